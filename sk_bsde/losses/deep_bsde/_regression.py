"""Fits the solution's network to values and gradients that a scheme gives only along its paths."""

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from ..._utils import Key, Tensor, dot, draw_rows
from ...diagnosis._study import Study
from ...solution._trial_function import TrialFunction
from .._base import Loss

# Small, so that z shapes the solution between points, and its time step's bias does not move u.
_GRADIENT_WEIGHT = 0.1


class Targets(NamedTuple):
    t: Tensor
    x: Tensor
    u: Tensor
    z: Tensor
    # 1 where z is a target, else 0.
    z_known: Tensor


class RegressionLoss(Loss):
    """`data(key)` gives fresh rows."""

    def __init__(
        self, study: Study, network: TrialFunction, data: Callable[[Key], Targets]
    ) -> None:
        super().__init__(study, network)
        # Another seed, so that these paths are not those the scheme was trained on.
        self.reseed(study.seed + 1)
        self._data = data

    def draw_pool(self, key: Key) -> Targets:
        return self._data(key)

    def draw(self, key: Key, pool: Targets, n: int) -> Targets:
        return draw_rows(key, pool, n)

    def value(self, batch: Targets, training: bool) -> Tensor:
        u, du = self.network(batch.t, batch.x)
        z_gap = self.problem.project(batch.t, batch.x, du) - batch.z
        gradient_term = _GRADIENT_WEIGHT * self.problem.T * batch.z_known * dot(z_gap, z_gap)
        return tf.reduce_mean(tf.square(u - batch.u) + gradient_term)
