"""
Optimal liquidation
===================

Selling at the rate v earns v (price - impact v), and what is left at T is sold at a steep discount.
The best rate is (price - du/d inventory) / (2 impact), and putting it in gives the driver. The
inventory has neither drift nor noise: only the control moves it.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

from sk_bsde import DeepGalerkinSolver, FunctionEquation

impact, maturity = 0.01, 0.25
liquidation = FunctionEquation(
    x0=[35.0, 10.0],
    T=maturity,
    mu=0.0,
    sigma=[0.5, 0.0],
    f=lambda t, x, u, du: (x[:, 0] - du[:, 1]) ** 2 / (4 * impact) - 0.5 * x[:, 1] ** 2,
    g=lambda x: x[:, 1] * (x[:, 0] - x[:, 1]),
)
max_iter = 2 if os.environ.get("SK_BSDE_QUICK") else None
solver = DeepGalerkinSolver(max_iter=max_iter, random_state=0).fit(liquidation)

times, dt = np.linspace(0, maturity, 101, retstep=True)
state, inventories = liquidation.x0, []
for t in times:
    inventories.append(state[1])
    state[1] -= dt * (state[0] - solver.predict_gradient(t, state)[1]) / (2 * impact)

_, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
ax.plot(times, inventories, label="best, with a cost of 0.5 inventory squared for risk")
ax.plot([0, maturity], [10, 0], "k:", label="at a constant rate")
ax.set(xlabel="t", ylabel="inventory", title=f"expected proceeds {solver.y0_:.3f}")
ax.legend()
plt.show()
