"""The README's basket by plain Sobol points, with no network and no time step."""

import time

import numpy as np
from scipy import special
from scipy.stats import qmc

D, SPOT, STRIKE, RATE, VOLATILITY = 5, 100.0, 100.0, 0.05, 0.2
SCRAMBLINGS = 16


def price(n_points, seed):
    """With two standard errors, over independent scramblings."""
    rng, means = np.random.default_rng(seed), []
    for _ in range(SCRAMBLINGS):
        normals = special.ndtri(qmc.Sobol(D, seed=rng).random(n_points // SCRAMBLINGS) + 2.0**-31)
        ends = SPOT * np.exp(RATE - VOLATILITY**2 / 2 + VOLATILITY * normals)
        means.append(np.exp(-RATE) * np.maximum(ends.mean(axis=1) - STRIKE, 0).mean())
    return np.mean(means), 2 * np.std(means, ddof=1) / SCRAMBLINGS**0.5


if __name__ == "__main__":
    truth, doubt = price(2**27, seed=0)
    print(f"truth: {truth:.7f} +/- {doubt:.1e}")
    for power in range(14, 25, 2):
        runs = []
        for seed in range(1, 6):
            started = time.perf_counter()
            value, bound = price(2**power, seed)
            runs.append([abs(value / truth - 1), bound / truth, time.perf_counter() - started])
        print(
            "2^{} points: error {:.1e}, bound {:.1e}, {:.2g} s".format(power, *np.median(runs, 0))
        )
