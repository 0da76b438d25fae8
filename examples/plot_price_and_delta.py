"""
Price and delta for a range of spots
====================================

With ``region=``, one fit gives a call's price and delta for every spot from 25 to 45.
"""

import os

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import ndtr

from sk_bsde import FixedPointSolver, FunctionEquation
from sk_bsde.plotting import plot_slice

strike, rate, volatility = 30.0, 0.04, 0.05


def black_scholes(t, x):
    spread, discounted = volatility * np.sqrt(1 - t), strike * np.exp(-rate * (1 - t))
    d1 = np.log(x[:, 0] / discounted) / spread + spread / 2
    return x[:, 0] * ndtr(d1) - discounted * ndtr(d1 - spread)


call = FunctionEquation(
    x0=[strike],
    T=1.0,
    mu=lambda t, x: rate * x,
    sigma=lambda t, x: volatility * x,
    f=lambda t, x, u, du: -rate * u,
    g=lambda x: np.maximum(x[:, 0] - strike, 0),
    reference=black_scholes,
    process="geometric",
)
max_iter = 30 if os.environ.get("SK_BSDE_QUICK") else None
solver = FixedPointSolver(region=(25, 45), max_iter=max_iter, random_state=0).fit(call)

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
plot_slice(solver, left).set(xlabel="spot", ylabel="price", title="beside Black-Scholes")
plot_slice(solver, right, gradient=True).set(xlabel="spot", ylabel="delta")
plt.show()
