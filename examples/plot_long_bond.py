"""
A forty-year bond
=================

Under Vasicek's short rate, which reverts fifty times over the bond's life. One fit gives the whole
yield curve, since u(T - s, r) is the price of a bond with s years left.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

from sk_bsde import DeepGalerkinSolver, FunctionEquation

speed, level, volatility, maturity = 1.2, 0.04, 0.02, 40.0
bond = FunctionEquation(
    x0=[0.01],
    T=maturity,
    mu=lambda t, x: speed * (level - x),
    sigma=volatility,
    f=lambda t, x, u, du: -x[:, 0] * u,
    g=lambda x: 1.0,
)
max_iter = 5 if os.environ.get("SK_BSDE_QUICK") else None
solver = DeepGalerkinSolver(max_iter=max_iter, random_state=0).fit(bond)
print(f"price {solver.y0_:.6f} +/- {solver.y0_error_:.1g}")

years = np.geomspace(0.25, 35, 60)
duration = -np.expm1(-speed * years) / speed
convexity = (volatility / speed) ** 2 / 2 * (years - duration - speed * duration**2 / 2)
_, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
for rate in (0.01, 0.04, 0.07):
    prices = solver.predict(maturity - years, np.full_like(years, rate))
    ax.semilogx(years, -100 * np.log(prices) / years, label=f"short rate {rate:.0%}")
    exact = level + ((rate - level) * duration - convexity) / years
    ax.semilogx(years, 100 * exact, "k:")
ax.set(xlabel="years left", ylabel="yield, %", title="dotted: Vasicek's formula")
ax.legend()
plt.show()
