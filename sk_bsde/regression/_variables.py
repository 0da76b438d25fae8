"""What u is regressed on: g(x), and either the coordinates or a few summaries of them.

The summaries suit a u that treats the coordinates alike. They are taken only if they fit better.
"""

import numpy as np
import tensorflow as tf

from .._utils import Array, Graph, Tensor, finite_or_zero, value_and_gradient
from ..problem._problem import Problem

SORTED = ("largest", "smallest")
KINDS = ("coordinates", *SORTED, "moments")
_N_EXTREMES = 4


class Variables:
    def __init__(self, problem: Problem, kind: str) -> None:
        self.problem, self.kind = problem, kind
        self._values, self._chained = Graph(self._of), Graph(self._chain)

    def _summaries(self, x: Tensor) -> Tensor:
        if self.kind == "coordinates":
            return x
        mean = tf.reduce_mean(x, axis=1, keepdims=True)
        if self.kind == "moments":
            return tf.concat([mean, tf.reduce_mean((x - mean) ** 2, 1, keepdims=True)], axis=1)
        # Several times as fast as a sort, whose gradient is slower still.
        rest, extremes = x if self.kind == "largest" else -x, []
        for _ in range(min(_N_EXTREMES, self.problem.d - 1)):
            is_top = tf.one_hot(tf.argmax(rest, axis=1), x.shape[1], True, False)
            extremes.append(tf.reduce_sum(tf.where(is_top, x, 0), axis=1, keepdims=True))
            rest = tf.where(~is_top, rest, -np.inf)
        return tf.concat([*extremes, mean], axis=1)

    def _of(self, x: Tensor) -> Tensor:
        return tf.concat([self.problem.g(x)[:, None], self._summaries(x)], axis=1)

    def _chain(self, x: Tensor, slopes: Tensor) -> Tensor:
        def own(x: Tensor) -> Tensor:
            return tf.reduce_sum(self._summaries(x) * slopes[:, 1:], axis=1)

        of_payoff = finite_or_zero(self.problem.payoff_and_slope(x)[1])
        return slopes[:, :1] * of_payoff + value_and_gradient(own, x)[1]

    def __call__(self, x: Array | Tensor) -> Array:
        """A row for each point: g, then the summaries."""
        return self._values(self.problem.tensor(x)).numpy()

    def gradient(self, x: Array | Tensor, slopes: Array) -> Array:
        """In x, of a function that has these slopes in the variables."""
        return self._chained(*map(self.problem.tensor, (x, slopes))).numpy()
