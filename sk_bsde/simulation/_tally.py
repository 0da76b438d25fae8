"""Running moments of one term's samples."""

import numpy as np
import tensorflow as tf

from .._utils import Array, Tensor

# The largest deviations that are kept, and the fewest samples in which they are a tail.
_TAIL, _FEWEST_FOR_TAIL = 64, 8192


class Tally:
    """At each of several points, all of which have `count` samples."""

    def __init__(self, n_points: int, width: int) -> None:
        self.count, self.mean = 0, np.zeros((n_points, width))
        self._squares, self._largest = np.zeros((n_points, width)), np.zeros(0)

    def add(self, samples: Tensor) -> None:
        """(points, k, width)."""
        k, mean = samples.shape[1], tf.reduce_mean(samples, axis=1, keepdims=True)
        deviations = samples - mean
        # A long sum of float32 drifts, and its second pass takes that back.
        drift = np.asarray(tf.reduce_mean(deviations, axis=1), np.float64)
        change, total = mean[:, 0].numpy() + drift - self.mean, self.count + k
        self._squares += tf.reduce_sum(deviations * deviations, axis=1).numpy()
        self._squares += change**2 * self.count * k / total
        self.mean, self.count = self.mean + change * k / total, total
        sizes = np.r_[self._largest, np.abs(samples[..., 0] - self.mean[:, :1]).ravel()]
        self._largest = np.partition(sizes, max(len(sizes) - _TAIL, 0))[-_TAIL:]

    @property
    def variance(self) -> Array:
        return self._squares / max(self.count - 1, 1)

    @property
    def tail_index(self) -> float:
        """Hill's estimate of a, if P(deviation > y) falls like y^-a. The variance needs a > 2."""
        if self.count < _FEWEST_FOR_TAIL or not self._largest.min() > 0:
            return np.inf
        return 1 / max(float(np.log(self._largest / self._largest.min()).mean()), 1e-9)
