"""Backward induction: one interval at a time, each against the one after it."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from .._utils import Tensor
from ..solution._piecewise import PiecewiseNetwork
from ._residual import Batch, Rows
from ._stopping import StoppingLoss


class BackwardLoss(StoppingLoss):
    """A round sweeps back from T. In the first, an interval starts from the next one's weights."""

    network: PiecewiseNetwork
    _spans_dates = False

    @property
    def n_stages(self) -> int:  # type: ignore[override]
        return len(self.network.interval_ends) + 1

    def _interval(self, done: Tensor) -> Tensor:
        stage = tf.cast(tf.where(done < 1, done, done - 1) * self.n_stages + 1e-4, tf.int32)
        return tf.maximum(self.n_stages - 1 - stage, 0)

    def narrow(self, pool: Rows, done: Tensor) -> Rows:
        edges = self.problem.tensor(np.hstack([-1, self.network.interval_ends, 2 * self.problem.T]))
        i = self._interval(done)
        first, last = (tf.reduce_sum(tf.cast(pool.t <= edges[i + j], tf.int32)) for j in (0, 1))
        return tf.nest.map_structure(lambda column: column[first:last], pool)

    def take_step(self, step: Callable[[], Tensor], done: Tensor) -> Tensor:
        table, i = self.network.table, self._interval(done)
        for name, value in self.weights.unflatten(table[i]).items():
            self.weights.variables[name].assign(value, read_value=False)
        loss, rows = step(), tf.range(self.n_stages)[:, None]
        table.assign(
            tf.where(tf.where(done < 1, rows <= i, rows == i), self.weights.flatten(), table)
        )
        return loss

    def _test_residuals(self, batch: Batch) -> Tensor:
        return self.residuals(batch, self.network.weights_at(batch.points.t))
