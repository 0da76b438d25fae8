"""
An exposure profile, and its valuation adjustment
=================================================

A risk reversal is long a call and short a put, so its value V takes both signs. If the
counterparty defaults, a part of V's positive side is lost. The price of that loss solves one more
equation, whose driver reads the first fit.
"""

import os

import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone

from sk_bsde import FunctionEquation, solve

rate, intensity, loss_given_default = 0.03, 0.02, 0.6
trade = FunctionEquation(
    x0=[100.0],
    T=2.0,
    mu=lambda t, x: rate * x,
    sigma=lambda t, x: 0.25 * x,
    f=lambda t, x, u, du: -rate * u,
    g=lambda x: np.maximum(x[:, 0] - 115, 0) - np.maximum(95 - x[:, 0], 0),
)
max_iter = 8 if os.environ.get("SK_BSDE_QUICK") else None
value = solve(trade, max_iter=max_iter, random_state=0)

paths = value.sample_paths(20_000, times=np.linspace(0, trade.T, 25))
exposure = np.maximum(paths.y, 0)


# %%
# The adjustment pays the expected loss for as long as the counterparty survives.
def expected_loss(t, x, u, du):
    at_risk = np.maximum(value.predict(t, x), 0)
    return loss_given_default * intensity * at_risk - (rate + intensity) * u


equation = clone(trade).set_params(f=expected_loss, g=lambda x: 0.0)
adjustment = solve(equation, max_iter=max_iter, random_state=0)
weights = loss_given_default * intensity * np.exp(-(rate + intensity) * paths.t)
losses = np.trapezoid(weights * exposure, paths.t)
print(f"value {value.y0_:.4f}; adjustment {adjustment.y0_:.5f} +/- {adjustment.y0_error_:.1g}")
print(f"from the paths: {losses.mean():.5f} +/- {2 * losses.std() / len(losses) ** 0.5:.1g}")

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(paths.t, exposure.mean(axis=0), label="expected")
left.plot(paths.t, np.quantile(exposure, 0.95, axis=0), label="95 % quantile")
left.set(xlabel="$t$", ylabel="exposure")
left.legend()
spots = np.linspace(65, 150)
right.plot(spots, adjustment.predict(1.0, spots))
right.set(xlabel="spot", ylabel="adjustment", title="after one year")
plt.show()
