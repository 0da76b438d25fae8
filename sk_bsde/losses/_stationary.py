"""The residual loss of an equation with no horizon, whose u does not depend on t."""

import numpy as np
import tensorflow as tf

from .._utils import Array, Key, Tensor
from ..problem._horizon import Horizon
from ..solution._form import Parameters
from ._residual import Batch, Rows
from ._stopping import StoppingLoss

# Paths go on to the horizon's end, unless that takes more steps and more of its scales than these.
_MOST_STEPS, _LEAST_REACH = 1000, 2.5
_CELLS_PER_SCALE = 20
# A point counts less once it is discounted by more than this factor.
_DISCOUNTED = 10.0
# Paths have run away beyond so many standard deviations: of plain paths, or of controlled ones.
_FARTHEST = 30.0, 6.0
# Where paths escape, one in this many may not have done so by the end.
_ONE_LATE_IN = 10
# The first step of the horizon, as a fraction of its scale; and the fraction of the first round
# after which the steps are infinite.
_FIRST_STEP, _GROWING = 0.3, 0.3


class StationaryLoss(StoppingLoss):
    """L u + f = 0 may have several solutions, and the one that is wanted is the limit from g.

    So the first steps of training are implicit steps of a horizon that grows:
    R - (u - the last u) / step = 0. And at the ends of the paths, u is held to g as firmly as
    their discount says, which bars the solutions that grow as fast as it falls.
    """

    # Over so long a time, a first control may take many paths beyond the range of the floats.
    _most_lost = 0.6

    @property
    def is_slow(self) -> bool:
        return True

    @property
    def _horizon(self) -> Horizon:
        assert self.problem.horizon
        return self.problem.horizon

    def _edges(self) -> tuple[Array, bool]:
        horizon = self._horizon
        reach = max(_LEAST_REACH, _MOST_STEPS / self.sampler.process.least_steps) * horizon.scale
        end = horizon.end if horizon.escapes else min(reach, horizon.end)
        return horizon.edges(_CELLS_PER_SCALE, end), end == horizon.end

    def _is_end(self, t: Tensor) -> Tensor:
        return t >= np.float32(0.999999) * self._edges()[0][-1]

    def _importance(self, t: Tensor, discount: Tensor, on_edge: Tensor) -> Tensor:
        # These paths go on through walls, and their discount does not show that.
        at_end = tf.minimum(discount, 1.0 if self._horizon.escapes else self._horizon.weight_left)
        return tf.where(self._is_end(t), at_end, tf.minimum(tf.sqrt(_DISCOUNTED * discount), 1))

    def draw_pool(self, key: Key) -> Rows:
        rows, problem, diagnosis = super().draw_pool(key), self.problem, self.diagnosis
        is_end = self._is_end(rows.t)
        # The times stay random, since the marks of jumps are drawn from them.
        t = tf.where(~is_end, 0.9 * (rows.t % problem.T), problem.T)
        survey = diagnosis.survey
        # A coordinate with a long tail is expected to go far.
        offsets = (rows.x - diagnosis.x_mean) * ((survey.tails[1] == 0) / diagnosis.x_std)
        counts = tf.reduce_max(tf.abs(offsets), axis=1) < _FARTHEST[survey.is_controlled]
        counts &= tf.math.is_finite(rows.weight)
        x = tf.where(counts[:, None], rows.x, problem.x0)
        if self._horizon.escapes:
            gaps = tf.where(is_end, tf.abs(self.network.value_alone(t, x) - problem.g(x)), 0)
            n_late = tf.reduce_sum(tf.cast(is_end, tf.int32)) // _ONE_LATE_IN
            counts &= gaps <= tf.sort(gaps)[-1 - n_late]
        rows = rows._replace(t=t, pull=0 * t)
        return tf.nest.map_structure(lambda column: tf.boolean_mask(column, counts), rows)

    def narrow(self, pool: Rows, done: Tensor) -> Rows:
        pull = tf.square(tf.nn.relu(1 - done / _GROWING)) / (_FIRST_STEP * self.problem.T)
        return pool._replace(pull=pool.pull + pull)

    def prepare(self, rows: Rows) -> Batch:
        last = tf.stop_gradient(self.network.value_alone(rows.t, rows.x))
        return super().prepare(rows)._replace(last_step=(rows.pull, last))

    def _of_pde(self, batch: Batch, own: Parameters) -> tuple[Tensor, Tensor, Tensor]:
        (u, du, residual), (pull, last) = super()._of_pde(batch, own), batch.last_step
        return u, du, residual - pull * (u - last)
