"""The modes of a drift that reverts many times before T, so that u forgets them away from T."""

from typing import NamedTuple, Self

import numpy as np
import tensorflow as tf

from .._utils import Array, Tensor
from ..problem._problem import Problem

# A mode is fast if its rate times T is larger. The network follows a slower one unaided.
_FAST = 8.0
# The points of the regression, and the most coordinates for which they are enough.
_N_POINTS, _MOST_DIMENSIONS = 4096, 300
# Modes that are nearly parallel, as under critical damping, are parted by this change of the rates.
_MOST_CONDITION, _PARTING = 300, 0.03


class Modes(NamedTuple):
    """Of the affine map that is nearest to mu. Real and imaginary parts lie along the first axis.

    With z = [x, 1] `reading`, the mean after the fraction s of T is
    x + Re((exp(s `rates`) - 1) z `effect`). A slow mode has a rate of zero, and so stays.
    """

    # (2, d), (2, d + 1, d) and (2, d, d).
    rates: Tensor
    reading: Tensor
    effect: Tensor

    @classmethod
    def none(cls, d: int) -> Self:
        return cls(np.zeros((2, d)), np.zeros((2, d + 1, d)), np.zeros((2, d, d)))

    @classmethod
    def measure(cls, problem: Problem, points: Array) -> Self | None:
        """By a regression on the points, just before T. None if no mode is fast."""
        x, d = problem.tensor(points[:: -(-len(points) // _N_POINTS)]), problem.d
        if d > _MOST_DIMENSIONS:
            return None
        mu = np.broadcast_to(problem.mu(problem.times(problem.T * (1 - 1e-5), x), x), x.shape)
        mean, unit = np.mean(x, axis=0, dtype=np.float64), np.std(x, axis=0, dtype=np.float64)
        if not (unit.all() and np.isfinite(mu).all()):
            return None
        design = np.c_[(x.numpy() - mean) / unit, np.ones(len(x))]
        affine = np.linalg.lstsq(design, problem.T * mu / unit, rcond=1e-4)[0]
        rates, vectors = np.linalg.eig(affine[:-1])
        if np.linalg.cond(vectors) > _MOST_CONDITION:
            affine[:-1] += _PARTING * np.diag(np.abs(rates).max() * np.linspace(-1, 1, d))
            rates, vectors = np.linalg.eig(affine[:-1])
        is_fast = rates.real < -_FAST
        if not is_fast.any() or np.linalg.cond(vectors) > _MOST_CONDITION:
            return None
        reading = affine @ vectors * is_fast / np.where(is_fast, rates, 1)
        reading = np.vstack(
            [reading[:-1] / unit[:, None], reading[-1] - mean / unit @ reading[:-1]]
        )
        parts = rates * is_fast, reading, np.linalg.inv(vectors) * unit
        return cls(*(problem.tensor(np.array([part.real, part.imag])) for part in parts))

    def ahead(self, left: Tensor, x: Tensor) -> Tensor:
        """`left` is the fraction of T: a column, or one for each mode."""
        real, imaginary = (x @ self.reading[i, :-1] + self.reading[i, -1] for i in range(2))
        size, angle = tf.exp(left * self.rates[0]), left * self.rates[1]
        a, b = size * tf.cos(angle) - 1, size * tf.sin(angle)
        changes = a * real - b * imaginary, a * imaginary + b * real
        return x + changes[0] @ self.effect[0] - changes[1] @ self.effect[1]
