"""
A basket option: deltas and a hedge
===================================

A call on the mean of ten correlated assets. The gradient gives the deltas; rebalancing to them
fifty times removes most of the risk of having sold the option.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

from sk_bsde import FixedPointSolver, FunctionEquation

d, rate, strike = 10, 0.03, 100.0
volatilities = np.linspace(0.15, 0.35, d)
root = volatilities[:, None] * np.linalg.cholesky(0.4 + 0.6 * np.eye(d))
basket = FunctionEquation(
    x0=np.full(d, 100.0),
    T=1.0,
    mu=lambda t, x: rate * x,
    sigma=lambda t, x: x[:, :, None] * root,  # (n, d, d)
    f=lambda t, x, u, du: -rate * u,
    g=lambda x: np.maximum(np.mean(x, axis=1) - strike, 0),
    process="geometric",
)
max_iter = 30 if os.environ.get("SK_BSDE_QUICK") else None
solver = FixedPointSolver(max_iter=max_iter, random_state=0).fit(basket)
print(f"price {solver.y0_:.3f} +/- {solver.y0_error_:.3f}")

# %%
# Sell at that price and hold the deltas. All amounts are discounted to time 0.
paths = solver.sample_paths(2000)
t, x, deltas = paths.t[::2], paths.x[:, ::2], paths.z[:, ::2]
moves = np.diff(np.exp(-rate * t)[:, None] * x, axis=1)
unhedged = solver.y0_ - np.exp(-rate) * basket.g(x[:, -1])
hedged = unhedged + np.sum(deltas[:, :-1] * moves, axis=(1, 2))

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.bar(volatilities, solver.z0_, width=0.015)
left.set(xlabel="volatility of the asset", ylabel="delta at the start")
for label, profit in (("unhedged", unhedged), ("hedged", hedged)):
    bins = np.linspace(-30, 10, 81)
    right.hist(profit, bins, alpha=0.6, label=f"{label}: deviation {profit.std():.2f}")
right.set(xlabel="profit and loss", ylabel="paths")
right.legend()
plt.show()
