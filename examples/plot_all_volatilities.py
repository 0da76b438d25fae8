"""
One fit for all volatilities
============================

The volatility is a second coordinate, with no drift and no noise, and ``region=`` varies it. Its
entry of Du is the call's vega.
"""

import os

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from sk_bsde import DeepGalerkinSolver, FunctionEquation

call = FunctionEquation(
    x0=[100.0, 0.25],
    T=1.0,
    mu=0.0,
    sigma=lambda t, x: np.column_stack([x[:, 1] * x[:, 0], 0 * t]),
    g=lambda x: np.maximum(x[:, 0] - 100, 0),
)
max_iter = 5 if os.environ.get("SK_BSDE_QUICK") else None
solver = DeepGalerkinSolver(region=([85, 0.1], [115, 0.4]), max_iter=max_iter, random_state=0)
solver.fit(call)

volatilities = np.linspace(0.1, 0.4, 31)
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for spot in (90, 100, 110):
    x = np.column_stack([np.full(31, spot), volatilities])
    d1 = np.log(spot / 100) / volatilities + volatilities / 2
    left.plot(volatilities, solver.predict(0, x), label=f"spot {spot}")
    left.plot(
        volatilities, spot * stats.norm.cdf(d1) - 100 * stats.norm.cdf(d1 - volatilities), "k:"
    )
    right.plot(volatilities, solver.predict_gradient(0, x)[:, 1])
    right.plot(volatilities, spot * stats.norm.pdf(d1), "k:")
left.set(xlabel="volatility", ylabel="price", title="dotted: Black-Scholes")
right.set(xlabel="volatility", ylabel="vega")
left.legend()
plt.show()
