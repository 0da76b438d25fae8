"""What the three methods have in common: u is a sum of terms, each of which is a mean."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf
from sklearn.utils import gen_batches

from .._utils import Tensor
from ._legs import Legs


class Scheme:
    """The terms 0 to n add up to the method's estimate at depth n."""

    # Whether term 0 is all of u, with no bias.
    is_unbiased = False

    def __init__(self, legs: Legs) -> None:
        self.legs = legs

    def term(self, level: int, t: Tensor, x: Tensor, with_z: bool) -> Tensor:
        """One sample for each row."""
        raise NotImplementedError

    def cost(self, level: int) -> float:
        """The mean number of legs in a sample of that term."""
        raise NotImplementedError

    def _fanned_out(
        self, function: Callable[[Tensor, Tensor], Any], t: Tensor, x: Tensor, copies: int
    ) -> Any:
        """`function` of the rows, each repeated. It gets a chunk at most, which bounds memory."""
        parts = [
            function(*(repeated(part[rows], copies) for part in (t, x)))
            for rows in gen_batches(len(t), max(1, self.legs.chunk // copies))
        ]
        return tf.nest.map_structure(lambda *all_: tf.concat(all_, 0), *parts)

    def _driver_over(self, t: Tensor, x: Tensor, samples: Tensor) -> Tensor:
        """f (n, k) at k samples (n, k, c) for each point."""
        return tf.stack([self.legs.driver(t, x, one) for one in tf.unstack(samples, axis=1)], 1)

    def _mean_driver(self, t: Tensor, x: Tensor, samples: Tensor) -> Tensor:
        return tf.reduce_mean(self._driver_over(t, x, samples), axis=1, keepdims=True)


def repeated(rows: Tensor, copies: int) -> Tensor:
    """As `tf.repeat`, at a fraction of its cost outside a graph."""
    if copies == 1:
        return rows
    return tf.gather(rows, tf.range(len(rows) * copies) // copies)


def in_groups(samples: Tensor, size: int) -> Tensor:
    """(n * size, c) as (n, size, c)."""
    return tf.reshape(samples, [-1, size, samples.shape[-1]])


def group_means(samples: Tensor, size: int) -> Tensor:
    return tf.reduce_mean(in_groups(samples, size), axis=1)
