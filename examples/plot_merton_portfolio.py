"""
Merton's portfolio, with its policy
===================================

An investor holds an amount of a share that earns 6 % a year, with a volatility of 20 %. The best
amount is -0.06 Du / (0.2^2 D^2 u), and putting it into the HJB equation leaves a driver in the
Hessian. Under a power utility, Merton's formula gives a fixed fraction of wealth.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

from sk_bsde import FunctionEquation, solve

premium, volatility, aversion = 0.06, 0.2, 3.0


def best_gain(t, x, u, du, d2u):
    return -((premium / volatility * du[:, 0]) ** 2) / (2 * d2u[:, 0, 0])


portfolio = FunctionEquation(
    x0=[1.0],
    T=5.0,
    mu=0.0,
    sigma=0.0,
    f=best_gain,
    g=lambda x: x[:, 0] ** (1 - aversion) / (1 - aversion),
)
max_iter = 5 if os.environ.get("SK_BSDE_QUICK") else None
solver = solve(portfolio, max_iter=max_iter, random_state=0)

wealth = np.linspace(0.7, 1.6, 100)
slope, bend = solver.predict_gradient(2.5, wealth), solver.predict_hessian(2.5, wealth)
paths = solver.sample_paths(20, times=np.linspace(0, 5, 51), controlled=True)

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(wealth, -premium / volatility**2 * slope[:, 0] / bend[:, 0, 0], label="fitted")
left.plot(wealth, premium / (aversion * volatility**2) * wealth, "--", label="Merton's formula")
left.set(xlabel="wealth", ylabel="amount in the share", title="The policy, halfway")
left.legend()
right.plot(paths.t, paths.x[:, :, 0].T, linewidth=0.7)
right.set(xlabel="years", ylabel="wealth", title="Wealth under that policy")
plt.show()
