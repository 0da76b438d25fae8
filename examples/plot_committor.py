"""
A committor
===========

A particle diffuses in a curved valley with two wells. The committor is its chance of reaching the
right well before the left, and it has no horizon. The states at which it is one half are those of
transition.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

from sk_bsde import FunctionEquation, solve

WELL_RADIUS = 0.3


def force(t, x):
    """Of the potential (a^2 - 1)^2 / 2 + 2 (b + (a^2 - 1) / 2)^2."""
    a, b = x.T
    off_valley = b + (a**2 - 1) / 2
    return -np.column_stack([2 * a * (a**2 - 1) + 4 * a * off_valley, 4 * off_valley])


def wells(t, x):
    distances = [np.linalg.norm(x - [side, 0], axis=1) for side in (-1, 1)]
    return np.column_stack(distances) - WELL_RADIUS


committor = FunctionEquation(
    x0=[-0.3, 0.4],
    T=np.inf,
    mu=force,
    sigma=0.8,
    barrier=wells,
    barrier_value=lambda t, x: np.where(x[:, 0] > 0, 1.0, 0.0),
)
max_iter = 5 if os.environ.get("SK_BSDE_QUICK") else None
solver = solve(committor, max_iter=max_iter, random_state=0)

a, b = np.meshgrid(np.linspace(-1.1, 1.1, 80), np.linspace(-0.3, 0.9, 50))
chance = solver.predict(0, np.column_stack([a.ravel(), b.ravel()])).reshape(a.shape)
_, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
plt.colorbar(axes.contourf(a, b, chance.clip(0, 1), np.linspace(0, 1, 11), cmap="coolwarm"))
axes.contour(a, b, chance, [0.5], colors="black")
axes.plot(*committor.x0, "ko")
axes.set(aspect="equal", title=f"{solver.y0_:.4f} ± {solver.y0_error_:.4f} at the dot")
plt.show()
