"""Functions of time, as piecewise cubics that a graph can evaluate."""

from typing import Self

import numpy as np
import tensorflow as tf

from .._utils import Array, Tensor, constant, immutable
from ..problem._problem import Problem
from ..problem._scan import Scan, scaled_signals

# The most principal components in time that are kept, and their least relative size.
_MOST_SIGNALS, _LEAST_SIGNAL = 4, 1e-3


@immutable
class Curves:
    """They are polynomials in the time to the end of each cell, so that they are exact at T."""

    edges: Array
    # (cells, 4, curves), lowest degree first.
    factors: Array

    @classmethod
    def through(cls, edges: Array, values: Array, early: Array, late: Array) -> Self:
        """Hermite's, from the values at the edges and each cell's slopes at its two ends."""
        span = np.diff(edges)[:, None]
        mean = np.diff(values, axis=0) / span
        square, cube = (2 * late + early - 3 * mean) / span, (2 * mean - early - late) / span**2
        return cls(edges, np.stack([values[1:], -late, square, cube], axis=1))

    def stretched(self, factor: float) -> "Curves":
        """The same values, at times that are this many times as late."""
        return Curves(factor * self.edges, self.factors / factor ** np.arange(4)[:, None])

    @property
    def size(self) -> int:
        return self.factors.shape[2]

    def __call__(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Values and slopes, (n, size) in float64."""
        t = tf.cast(t, tf.float64)
        cell = tf.searchsorted(constant(self.edges[1:-1], t.dtype), t, side="right")
        s = (tf.gather(self.edges[1:], cell) - t)[:, None]
        a, b, c, d = tf.unstack(tf.gather(self.factors, cell), axis=1)
        return a + s * (b + s * (c + s * d)), -(b + s * (2 * c + 3 * s * d))


def remaining_variation(problem: Problem) -> Curves | None:
    """The first and second integrals, from t to T, of the coefficients' principal components."""
    if not problem.calendar.varies_sharply:
        return None
    edges = problem.calendar.cells
    span = np.diff(edges)[:, None] / edges[-1]
    inside = edges[:-1] + np.outer([0.25, 0.75], np.diff(edges))
    signals = scaled_signals(Scan(problem)(inside.ravel())[0])
    if not signals.size:
        return None
    signals -= np.median(signals, axis=0)
    modes, sizes, _ = np.linalg.svd(signals, full_matrices=False)
    n_modes = min(_MOST_SIGNALS, np.sum(sizes > _LEAST_SIGNAL * sizes[0]))
    first, second = np.split(modes[:, :n_modes], 2)
    early, late = 1.5 * first - 0.5 * second, 1.5 * second - 0.5 * first

    def to_come(parts: Array) -> Array:
        return np.cumsum(np.pad(parts, [(0, 1), (0, 0)])[::-1], axis=0)[::-1]

    once = to_come(span * (early + late) / 2)
    twice = to_come(span * (once[1:] + span * (early + 2 * late) / 6))
    slopes = np.hstack([early, once[:-1]]), np.hstack([late, once[1:]])
    return Curves.through(edges, np.hstack([once, twice]), *(-s / edges[-1] for s in slopes))
