"""Brownian increments from scrambled Sobol points, by a bridge."""

from collections.abc import Iterator

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._utils import Array

# Later coordinates carry little of the variance, and Sobol's are no better than random there.
_MOST_COORDINATES = 128
_BITS = 30


def bridge(times: Array) -> Array:
    """From normals to increments. The first normal gives the end, the next the middle."""
    n = len(times) - 1
    order = sorted(range(1, n + 1), key=lambda i: (i < n, -(i & -i)))
    elapsed = times[order] - times[0]
    levels = np.zeros((n + 1, n))
    levels[order] = np.linalg.cholesky(np.minimum.outer(elapsed, elapsed))
    return np.diff(levels, axis=0)


def sobol_increments(times: Array, m: int, n: int, rng: np.random.Generator) -> Iterator[Array]:
    """Successive blocks (steps, n, m) of one scrambled sequence. n is a power of two."""
    matrix = bridge(times).astype(np.float32)
    size = len(matrix) * m
    sobol = qmc.Sobol(min(size, _MOST_COORDINATES), bits=_BITS, seed=rng)
    while True:
        even = special.ndtri(sobol.random(n) + 0.5 ** (_BITS + 1))
        rest = rng.standard_normal((n, size - sobol.d), np.float32)
        normals = np.hstack([even, rest], dtype=np.float32).reshape(n, -1, m)
        yield np.tensordot(matrix, normals, axes=(1, 1))
