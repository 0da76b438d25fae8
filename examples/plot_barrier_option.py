"""
A barrier option's price and delta
==================================

A call that is void once the share leaves the range from 80 to 120. Each wall is one column.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

from sk_bsde import FunctionEquation, solve

call = FunctionEquation(
    x0=[100.0],
    T=0.25,
    mu=lambda t, x: 0.1 * x,
    sigma=lambda t, x: 0.25 * x,
    f=lambda t, x, u, du: -0.1 * u,
    g=lambda x: np.maximum(x[:, 0] - 100, 0),
    barrier=lambda t, x: np.column_stack([x[:, 0] - 80, 120 - x[:, 0]]),
)
max_iter = 5 if os.environ.get("SK_BSDE_QUICK") else None
solver = solve(call, region=(80, 120), max_iter=max_iter, random_state=0)

spots = np.linspace(80.01, 119.99, 200)
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for t in (0, 0.15, 0.23):
    left.plot(spots, solver.predict(t, spots), label=f"t = {t}")
    right.plot(spots, solver.predict_gradient(t, spots)[:, 0])
left.set(xlabel="spot", ylabel="price", title=f"{solver.y0_:.4f} at 100; the formula gives 2.6387")
right.set(xlabel="spot", ylabel="delta")
left.legend()
plt.show()
