"""
An optimal control from the gradient
====================================

``HJB`` is the value of steering :math:`dX = 2\\sqrt\\lambda\\, m\\, dt + \\sqrt2\\, dW` in 100
dimensions, at the cost :math:`\\int |m|^2 dt + g(X_T)`. The best control is
:math:`m = -\\sqrt\\lambda\\, Du`, so `predict_gradient` is a feedback law.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

from sk_bsde import FixedPointSolver
from sk_bsde.equations import HJB

max_iter = 30 if os.environ.get("SK_BSDE_QUICK") else None
equation = HJB(d=100, lam=10)
solver = FixedPointSolver(max_iter=max_iter, random_state=0).fit(equation)
print(f"u(0, x0) = {solver.y0_:.5f} +/- {solver.y0_error_:.5f}; true {equation.reference_y0:.5f}")


# %%
# Apply the control. Its mean cost comes out at u(0, x0), below that of doing nothing.
def simulate(controlled, n_paths=2000, n_steps=50):
    rng, dt, root = np.random.default_rng(0), equation.T / n_steps, np.sqrt(equation.lam)
    x, cost, radii = np.zeros((n_paths, equation.d)), np.zeros(n_paths), [0.0]
    for step in range(n_steps):
        control = -root * solver.predict_gradient(step * dt, x) if controlled else 0 * x
        cost += dt * np.sum(control**2, axis=1)
        x = x + 2 * root * control * dt + np.sqrt(2 * dt) * rng.standard_normal(x.shape)
        radii.append(np.mean(np.sum(x**2, axis=1)))
    return cost + equation.g(x).numpy(), radii


_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for label, controlled in (("no control", False), ("learnt control", True)):
    cost, radii = simulate(controlled)
    left.plot(np.linspace(0, equation.T, len(radii)), radii, label=label)
    right.hist(cost, 40, alpha=0.6, label=f"{label}: mean {cost.mean():.3f}")
right.axvline(solver.y0_, color="black", label=f"u(0, x0) = {solver.y0_:.3f}")
left.set(xlabel="$t$", ylabel="mean of $|X_t|^2$")
right.set(xlabel="cost", ylabel="paths")
right.margins(y=0.35)
left.legend()
right.legend()
plt.show()
