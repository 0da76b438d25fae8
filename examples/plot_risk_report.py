"""
A risk report, and a calibrated volatility
==========================================

One fit of a down-and-out call gives all its Greeks, each with a bound. Then ``scipy.optimize``
finds the volatility of a quoted price, over refits that each start from the last.
"""

import os

import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize

from sk_bsde import FunctionEquation, solve

call = FunctionEquation(
    x0=[100.0],
    T=1.0,
    params={"vol": 0.2, "rate": 0.05, "strike": 100.0, "level": 85.0},
    mu=lambda t, x, rate: rate * x,
    sigma=lambda t, x, vol: vol * x,
    f=lambda t, x, u, du, rate: -rate * u,
    g=lambda x, strike: np.maximum(x[:, 0] - strike, 0),
    barrier=lambda t, x, level: x[:, 0] - level,
)
max_iter = 8 if os.environ.get("SK_BSDE_QUICK") else None
solver = solve(call, warm_start=True, max_iter=max_iter, random_state=0)

print(f"price {solver.y0_:10.4f} +/- {solver.y0_error_:.1g}")
print(f"delta {solver.predict_gradient(0, call.x0)[0]:10.4f}")
print(f"gamma {solver.predict_hessian(0, call.x0)[0, 0]:10.4f}")
print(f"theta {solver.predict_time_derivative(0, call.x0):10.4f}")
for label, name in (("vega", "vol"), ("rho", "rate"), ("level", "level")):
    found = solver.sensitivity(name)
    print(f"{label:5} {found.value:10.4f} +/- {found.error:.1g}")

spots = np.linspace(88, 124, 3 if max_iter else 10)
vegas = solver.sensitivity("vol", t=0.5, x=spots)

# %%
# Newton's method, with the vega as its slope. Each refit is checked and audited afresh.
quote, tried = 10.6, []


def mispricing(vol):
    solver.fit(call.set_params(vol=float(vol)))
    tried.append((vol, solver.y0_))
    return solver.y0_ - quote, solver.sensitivity("vol").value


n_refits = 1 if max_iter else 4
implied = optimize.root_scalar(mispricing, x0=0.21, fprime=True, xtol=1e-3, maxiter=n_refits).root
print(f"the quote {quote} implies a volatility of {implied:.4f}, after {len(tried)} refits")

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.errorbar(spots, vegas.value, vegas.error, marker=".")
left.set(xlabel="spot", ylabel="vega", title="in six months")
right.plot(*zip(*tried, strict=True), "o", label="refits")
right.axhline(quote, color="black", label="quote")
right.set(xlabel="volatility", ylabel="price")
right.legend()
plt.show()
