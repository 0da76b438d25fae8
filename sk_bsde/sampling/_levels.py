"""Coordinates that take a few values, as a regime, a flag or an inventory does."""

import numpy as np
import tensorflow as tf

from .._utils import Array, Key, Tensor, constant, immutable
from ..problem._problem import Problem

# The most values of one coordinate; and the most of their combinations that are kept.
_MOST_VALUES, _MOST_ROWS = 200, 2048
# Values that are nearer than this fraction of their range are one.
_ALIKE = 1e-4
# The fraction of the training paths that start from any of the levels.
_SCATTERED = 0.3


@immutable
class Levels:
    # Their numbers; and the combinations of their values that paths meet, one in each row.
    coordinates: Array
    values: Array

    @classmethod
    def find(cls, problem: Problem, times: Array, paths: Array) -> "Levels | None":
        """On paths (k, n, d): those that only jumps and events move, between a few values."""
        if not (problem.reads or problem.conditions.events):
            return None
        x = problem.tensor(paths[:, :256].reshape(-1, problem.d))
        t = problem.tensor(np.repeat(times, len(x) // len(times)))
        motion = np.abs(problem.mu(t, x)) + problem.noise_of_each(problem.sigma(t, x), x).numpy()
        points, chosen, columns = paths.reshape(-1, problem.d), [], []
        for i in np.flatnonzero(~motion.any(axis=0)):
            values = np.unique(points[:, i]).astype(np.float64)
            values = values[np.diff(values, prepend=-np.inf) > _ALIKE * np.ptp(values)]
            # A coordinate that seldom moves has few values in a sample, yet each on one path only.
            which = np.searchsorted(values, points[:, i], "right") - 1
            n = paths.shape[1]
            visitors = np.bincount(np.unique(which * n + np.arange(len(which)) % n) // n)
            if 1 < len(values) <= _MOST_VALUES and np.median(visitors) > 1:
                chosen.append(i)
                columns.append(values[which])
        if not chosen:
            return None
        rows = np.unique(np.column_stack(columns), axis=0)
        each = np.concatenate([np.unique(column, return_index=True)[1] for column in rows.T])
        kept = np.union1d(each, np.arange(0, len(rows), -(-len(rows) // _MOST_ROWS)))
        return cls(np.array(chosen, np.float64), rows[kept])

    def mask(self, d: int) -> Array:
        return np.isin(np.arange(d), self.coordinates)

    def scatter(self, x: Tensor, key: Key) -> Tensor:
        """Some of the starts x get other levels, so that u is known for them from t = 0 on."""
        n, d = tf.shape(x)[0], x.shape[1]
        drawn = tf.gather(constant(self.values, x.dtype), key.fold(0).indices(n, len(self.values)))
        placed = drawn @ constant(np.equal.outer(self.coordinates, np.arange(d)), x.dtype)
        is_moved = key.fold(1).uniform([n, 1], x.dtype) < _SCATTERED
        return tf.where(is_moved & (constant(self.mask(d), x.dtype) > 0), placed, x)

    def between(self, x: Array) -> dict[int, Array]:
        """The coordinates in which one of the points x lies off the values, with those values."""
        found = {}
        for i, column in zip(self.coordinates.astype(int), self.values.T, strict=True):
            values = np.unique(column)
            gaps = np.diff(values)
            after = np.searchsorted(values, x[:, i]).clip(1, len(values) - 1)
            off = np.minimum(x[:, i] - values[after - 1], values[after] - x[:, i])
            if np.any(off > 1e-3 * gaps[after - 1]):
                found[int(i)] = values
        return found

    def __str__(self) -> str:
        counts = [len(np.unique(column)) for column in self.values.T]
        return (
            f"the coordinates {self.coordinates.astype(int).tolist()} take {counts} values, and Du "
            "is given as zero in them"
        )
