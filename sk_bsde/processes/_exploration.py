"""Points all over the range that paths may reach, on which guesses about an equation are tested.

They follow from the equation alone, not from a fit's seed, so `load` decides as `fit` did.
"""

from typing import NamedTuple

import numpy as np

from ..utils._typing import Array
from ._base import Euler

# The paths that have more noise than the equation's own have up to this many times as much.
_MOST_NOISE = 3.0
_N_STEPS, _N_NODES = 16, 8
_PATH_NUMBERS, _PATH_LIMITS = 20_000, (16, 256)


class Explored(NamedTuple):
    """`x` is (n, d), in the equation's dtype. `is_usual` marks the points of plain paths."""

    x: Array
    is_usual: Array


def explore(process: Euler, least_steps: int = 1, corners: Array | None = None) -> Explored:
    """From x0, or from a box. A path stays where it is if a step fails; the pilot reports that."""
    c, rng = process.coefficients, np.random.default_rng(0)
    n = int(np.clip(_PATH_NUMBERS // (c.d + c.sigma_numbers / 16), *_PATH_LIMITS))
    noise = np.maximum(np.linspace(2 - _MOST_NOISE, _MOST_NOISE, n), 1)[:, None]
    low, high = (c.x0, c.x0) if corners is None else corners
    x = (low + (high - low) * rng.uniform(size=(n, c.d))).astype(c.dtype.name)
    per_node = -(-max(_N_STEPS, least_steps) // _N_NODES)
    dt, nodes = c.T / (per_node * _N_NODES), []
    for i in range(per_node * _N_NODES):
        dw, states = noise * dt**0.5 * rng.standard_normal((n, c.m)), c.tensor(x)
        moved = np.asarray(process.step(c.times(i * dt, states), states, *map(c.tensor, (dt, dw))))
        x = np.where(np.abs(moved) < np.finfo(x.dtype).max ** 0.25, moved, x)
        if (i + 1) % per_node == 0:
            nodes.append(x)
    return Explored(np.concatenate(nodes), np.tile(noise[:, 0] == 1, _N_NODES))
