"""
The smile of a jump-diffusion
=============================

Under Merton's model a share crashes now and then, which makes low strikes costly, and most so at
short maturities. Prices scale with the strike, and depend on the time left alone. So one fit
over a range of spots gives every strike and every maturity.
"""

import os

import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize, stats

from sk_bsde import FunctionEquation, Jumps, solve

RATE, MEAN, SPREAD, VOLATILITY = 0.5, -0.15, 0.15, 0.15
log_gain = MEAN + SPREAD**2 / 2
drift = -RATE * np.expm1(log_gain)  # between jumps, so that the share is a martingale

call = FunctionEquation(
    x0=[1.0],
    T=1.0,
    mu=lambda t, x: drift * x,
    sigma=lambda t, x: VOLATILITY * x,
    g=lambda x: np.maximum(x[:, 0] - 1, 0),
    jumps=Jumps(RATE, stats.norm(MEAN, SPREAD), move=lambda t, x, e: x * np.exp(e)),
)
max_iter = 5 if os.environ.get("SK_BSDE_QUICK") else None
solver = solve(call, region=(0.8, 1.4), max_iter=max_iter, random_state=0)


def black(forward, strike, variance):
    spread = np.sqrt(variance)
    d1 = np.log(forward / strike) / spread + spread / 2
    return forward * stats.norm.cdf(d1) - strike * stats.norm.cdf(d1 - spread)


def merton(strike, years):
    k = np.arange(30)
    prices = black(
        np.exp(drift * years + k * log_gain), strike, VOLATILITY**2 * years + k * SPREAD**2
    )
    return stats.poisson.pmf(k, RATE * years) @ prices


def implied(prices, strikes, years):
    def gaps(volatilities):
        return black(1, strikes, volatilities**2 * years) - prices

    return optimize.least_squares(gaps, 0.2 + 0 * strikes, bounds=(0.01, 2), gtol=1e-14).x


strikes = np.linspace(0.75, 1.2, 19)
_, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
for years in (0.25, 0.5, 1.0):
    prices = strikes * solver.predict(1 - years, 1 / strikes)
    axes.plot(strikes, implied(prices, strikes, years), label=f"{12 * years:.0f} months")
    axes.plot(strikes, implied([merton(k, years) for k in strikes], strikes, years), "k.", ms=3)
axes.set(xlabel="strike / spot", ylabel="implied volatility", title="Dots are Merton's series")
axes.legend()
plt.show()
