"""Where the training paths go, to tell when a point is far from them."""

from typing import Self

import numpy as np

from .._utils import Array, immutable

# In standard deviations of X: the least width at a node, and a pad for its range. All margins are
# wide, since a point beyond them costs a simulation.
_WIDTH_FLOOR, _PAD = 0.15, 0.3
# How far a skewed law reaches beyond the pilot's extremes, as a fraction of their distance.
_TAIL = 0.8
# The shell's walls are factor * extreme + offset; the offsets serve where distances are near zero.
_INNER_FACTOR, _INNER_OFFSET, _OUTER_FACTOR, _OUTER_OFFSET = 0.7, -0.1, 2, 2
# A point is in doubt before it reaches a wall: by this offset inside, and this factor outside.
_INNER_DOUBT, _OUTER_DOUBT = 0.07, 0.6
# Below this fraction of its scale, a coordinate does not move.
_NO_SPREAD = 1e-3
# Of a coordinate's final variance.
_SETTLED = 0.8


@immutable
class Envelope:
    """One row for each node of a uniform time grid."""

    centre: Array
    width: Array
    low: Array
    high: Array
    # In high dimension paths keep to a shell: the range of their mean squared distance.
    shell: Array

    @classmethod
    def around(cls, paths: Array, x_std: Array) -> Self:
        """For paths of shape (nodes, n, d)."""
        centre, width = paths.mean(axis=1), paths.std(axis=1) + _WIDTH_FLOOR * x_std
        shell = []
        for x, mean, scale in zip(paths, centre, width, strict=True):
            distance = np.mean(((x - mean) / scale) ** 2, axis=1)
            inner, outer = _INNER_FACTOR * distance.min(), _OUTER_FACTOR * distance.max()
            shell.append([inner + _INNER_OFFSET, outer + _OUTER_OFFSET])
        lowest, highest = paths.min(axis=1), paths.max(axis=1)
        # Paths that have spread reach further than a sample shows; those at the start do not.
        tail = np.where(np.arange(len(paths)) > 0, _TAIL, 0.0)[:, None]
        low = lowest - tail * (centre - lowest) - _PAD * x_std
        high = highest + tail * (highest - centre) + _PAD * x_std
        return cls(centre, width, low, high, np.array(shell))

    def never_moves(self, x_std: Array) -> Array:
        """For each coordinate. A mean of float32 numbers that are all alike is not quite exact."""
        spread = self.width.max(axis=0) - _WIDTH_FLOOR * x_std
        return spread + np.ptp(self.centre, axis=0) < _NO_SPREAD * x_std

    def settles_at_once(self, x_std: Array) -> bool:
        """Whether a coordinate reverts so fast that it has its whole spread by the first node."""
        variance = (self.width - _WIDTH_FLOOR * x_std) ** 2
        first, most = variance[1] - variance[0], variance.max(axis=0) - variance[0]
        return bool(
            np.any((first > _SETTLED * most) & (most > variance[0] + _NO_SPREAD * x_std**2))
        )

    def leaves_behind(self, x: Array, even_narrowly: bool = False) -> bool:
        """Whether x comes to lie in the hollow of the shell, as x0 does in high dimension."""
        distance = np.mean(((x - self.centre) / self.width) ** 2, axis=1)
        return bool(np.any(distance < self.shell[:, 0] + even_narrowly * _INNER_DOUBT))

    def is_far(self, s: Array, x: Array) -> Array:
        """For times s = t / T of shape (n,) and points (n, d)."""
        position = s * (len(self.centre) - 1)
        node = np.minimum(position.astype(int), len(self.centre) - 2)
        fraction = (position - node)[:, None]

        def between(table: Array, weight: Array) -> Array:
            return table[node] + weight * np.diff(table, axis=0)[node]

        # Paths leave their start like the root of time.
        reach = np.where(node[:, None] == 0, np.sqrt(fraction), fraction)
        outside = (x < between(self.low, reach)) | (x > between(self.high, reach))
        scaled = (x - between(self.centre, fraction)) / between(self.width, reach)
        distance, shell = np.mean(scaled**2, axis=1), between(self.shell, fraction)
        inner, outer = shell[:, 0] + _INNER_DOUBT, _OUTER_DOUBT * shell[:, 1]
        return outside.any(axis=1) | (distance < inner) | (distance > outer)
