"""The law of a jump's marks, as a function of standard normal *scores* that a graph can take."""

from typing import Any

import numpy as np
import tensorflow as tf
from scipy import special, stats

from ..._utils import Array, Tensor, constant
from ...equations.terms._jumps import draw_marks, is_law

# Quantiles are tabulated at these scores. Beyond them lies a chance of 1e-16.
SCORES = np.linspace(-8.2, 8.2, 4097)
# A law that can only be drawn from stands as this many draws.
_N_DRAWS = 2**17
# A discrete law is cut off at this chance in each tail, and may have this many values.
_TAIL, _MOST_VALUES = 1e-13, 100_000
_TYPICAL_SCORES = np.array([-2.1, -0.5, 0.6, 1.9])


class Law:
    # The entries of a mark, and the scores that decide it.
    size: int
    n_scores: int
    # A few marks (4, size), by which a file knows the law.
    typical: Array
    # The number of draws that stand for the law, or 0 if it is exact.
    n_draws = 0

    def __call__(self, scores: Tensor) -> Tensor:
        """(n, n_scores) -> (n, size)"""
        raise NotImplementedError


class Quantiles(Law):
    """Independent entries. `table` has the quantiles of each at `SCORES`, in a column."""

    def __init__(self, table: Array) -> None:
        self.size = self.n_scores = table.shape[1]
        self.typical = table[np.searchsorted(SCORES, _TYPICAL_SCORES)]
        self._table, self._slopes = table.ravel(), np.diff(table, axis=0).ravel()

    def __call__(self, scores: Tensor) -> Tensor:
        last = len(SCORES) - 1
        place = tf.clip_by_value((scores - SCORES[0]) * (last / np.ptp(SCORES)), 0, last)
        knot = tf.minimum(tf.floor(place), last - 1)
        entry = tf.cast(knot, tf.int32) * self.size + tf.range(self.size)
        value, slope = (
            tf.gather(constant(v, scores.dtype), entry) for v in (self._table, self._slopes)
        )
        return value + (place - knot) * slope


class Normal(Law):
    def __init__(self, mean: Array, covariance: Array) -> None:
        variances, axes = np.linalg.eigh(covariance)
        is_kept = variances > 1e-12 * variances[-1]
        is_kept[-1] = True
        self._mean, self._root = mean, (axes * np.sqrt(variances.clip(0)))[:, is_kept].T[::-1]
        self.n_scores, self.size = self._root.shape
        ways = covariance @ np.cos(np.outer(np.arange(self.size), np.arange(4)))
        self.typical = mean + _TYPICAL_SCORES[:, None] * ways.T / (np.trace(covariance) or 1) ** 0.5

    def __call__(self, scores: Tensor) -> Tensor:
        return scores @ constant(self._root, scores.dtype) + constant(self._mean, scores.dtype)


class Atoms(Law):
    """`values` (m, size) with their `chances`. A higher score gives a later row."""

    n_scores = 1

    def __init__(self, values: Array, chances: Array, n_draws: int = 0) -> None:
        self.values, self.chances, self.n_draws = values, chances / chances.sum(), n_draws
        self.size = values.shape[1]
        mean = self.chances @ values
        deviation, variance = (self.chances @ np.abs(values - mean) ** p for p in (1, 2))
        self.typical = np.array([mean, mean + deviation, mean - variance**0.5, values.max(0)])
        # From the nearer tail, whose small chances a sum from the other end would lose.
        below, above = np.cumsum(self.chances)[:-1], np.cumsum(self.chances[::-1])[::-1][1:]
        self._edges = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))

    def sorted_by(self, keys: Array) -> "Atoms":
        order = np.argsort(keys, kind="stable")
        return Atoms(self.values[order], self.chances[order], self.n_draws)

    def __call__(self, scores: Tensor) -> Tensor:
        rows = tf.searchsorted(constant(np.append(self._edges, np.inf), scores.dtype), scores[:, 0])
        return tf.gather(constant(self.values, scores.dtype), rows)


@np.errstate(all="ignore")
def law_of(marks: Any) -> Law:
    if marks is None or not is_law(marks):
        values = np.asarray(0.0 if marks is None else marks, np.float64)
        rows = values.reshape(len(values) if values.ndim else 1, -1)
        return Atoms(*np.unique(rows, axis=0, return_counts=True))
    if isinstance(marks, type(stats.multivariate_normal())):
        return Normal(np.asarray(marks.mean, np.float64), np.asarray(marks.cov, np.float64))
    if not (hasattr(marks, "ppf") or hasattr(marks, "icdf")):
        draws = draw_marks(marks, _N_DRAWS, np.random.default_rng(0))
        return Atoms(*np.unique(draws, axis=0, return_counts=True), _N_DRAWS)
    lower, upper = (marks.ppf, marks.isf) if hasattr(marks, "ppf") else (marks.icdf, marks.iccdf)
    if hasattr(marks, "ppf") and hasattr(marks, "pmf") and not np.ndim(lower(0.5)):
        if hasattr(listed := getattr(marks, "dist", marks), "xk"):  # it may have been shifted
            return Atoms((listed.xk - listed.xk[0] + marks.support()[0])[:, None], listed.pk)
        if upper(1e-6) - lower(1e-6) < _MOST_VALUES / 100:
            values = np.arange(lower(_TAIL), min(upper(_TAIL), lower(_TAIL) + _MOST_VALUES) + 1)
            return Atoms(values[:, None], marks.pmf(values))
    tails = special.ndtr(-np.abs(SCORES))[:, None]
    return Quantiles(np.where(SCORES[:, None] < 0, lower(tails), upper(tails)))
