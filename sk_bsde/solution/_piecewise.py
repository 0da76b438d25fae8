"""A residual network with weights of its own in each interval of time."""

from typing import Any

import numpy as np
import tensorflow as tf

from .._utils import Array, Tensor, constant
from ..diagnosis._study import Study
from ._form import Parameters
from ._residual_network import ResidualNetwork


class PiecewiseNetwork(ResidualNetwork):
    """An interval owns its end. The trainable weights are a working copy of one interval's."""

    def __init__(self, *arguments: Any, interval_ends: Array) -> None:
        super().__init__(*arguments)
        self.interval_ends = interval_ends
        shape = len(interval_ends) + 1, self.weights.n_parameters
        self.table = self.weights.add("intervals", np.zeros(shape), trainable=False)

    def start_from(self, study: Study) -> None:
        super().start_from(study)
        self.table.assign(self.table + self.weights.flatten())

    def weights_at(self, t: Tensor) -> Parameters:
        rows = tf.searchsorted(constant(self.interval_ends, t.dtype), t)
        # One copy is several times faster than one for each row.
        rows = rows[: tf.where(tf.reduce_all(tf.equal(rows, rows[:1])), 1, tf.size(rows))]
        return self.weights.unflatten(tf.gather(self.table, rows))
