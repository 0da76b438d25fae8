"""Fits the solution's network to values and gradients that a scheme gives only along its paths."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..._utils import Key, Tensor, dot, draw_rows, finite_or_zero
from ...diagnosis._study import Study
from ...sampling._sampler import Move
from ...solution._trial_function import TrialFunction
from .._base import Loss

# Small, so that z shapes the solution between points, and its time step's bias does not move u.
_GRADIENT_WEIGHT = 0.1
# Paths that start late add about a quarter to the rows. Two digits serve on them.
_LATE_PATHS, _LATE_STEPS, _LATE_WEIGHT = 256, 6, 0.3


class Targets(NamedTuple):
    t: Tensor
    x: Tensor
    u: Tensor
    z: Tensor
    # 1 where z is a target, else 0.
    z_known: Tensor
    # The factor of an error of u there.
    weight: Tensor


def misfit(network: TrialFunction, rows: Targets) -> Tensor:
    problem, (u, du) = network.problem, network(rows.t, rows.x)
    z_gap = problem.project(rows.t, rows.x, du) - rows.z
    gradient_term = _GRADIENT_WEIGHT * problem.T * rows.z_known * dot(z_gap, z_gap)
    return tf.reduce_mean(rows.weight**2 * (tf.square(u - rows.u) + gradient_term))


class RegressionLoss(Loss):
    """`data(key)` gives fresh rows."""

    def __init__(
        self, study: Study, network: TrialFunction, data: Callable[[Key], Targets], is_guided: bool
    ) -> None:
        super().__init__(study, network)
        # Another seed, so that these paths are not those the scheme was trained on.
        self.reseed(study.seed + 1)
        self._data, self._may_start_late = data, is_guided and self.starts_late

    def draw_pool(self, key: Key) -> Targets:
        data = self._data(key)
        # Under a control, the iteration that gives those targets need not converge.
        if not self._may_start_late or self.diagnosis.survey.is_controlled:
            return data
        both = zip(data, self._on_late_paths(key.fold(-5)), strict=True)
        return Targets(*(tf.concat(pair, axis=0) for pair in both))

    def _on_late_paths(self, key: Key) -> Targets:
        """The scheme knows no such path, so Y is stepped back from g with this network's u and Du.

        Each period of training is then one step of Picard's iteration.
        """
        problem, sampler, n = self.problem, self.sampler, _LATE_PATHS
        starts = self.late_times(key.fold(0), n)
        dt = (problem.T - starts) / _LATE_STEPS
        times = starts + dt * np.arange(_LATE_STEPS + 1)[:, None]
        dw = sampler.normal(key.fold(1), _LATE_STEPS, n) * tf.sqrt(dt)[:, None]
        start = self.start.draw(key.fold(2), n)
        x = sampler.trace(start, _LATE_STEPS, lambda i, _: Move(times[i], dt, dw[i]))
        t, states = tf.minimum(tf.reshape(times, [-1]), problem.T), tf.reshape(x, [-1, problem.d])
        u, du = self.network.field(t, states)
        z, f = problem.project(t, states, du), tf.reshape(problem.f(t, states, u, du), [-1, n])
        gains = dt * (f[:-1] + f[1:]) / 2 - dot(tf.reshape(z[:-n], dw.shape), dw)
        y = problem.g(x[-1]) + tf.cumsum(tf.pad(gains, [(0, 1), (0, 0)]), reverse=True)
        y = tf.reshape(y, [-1])
        weight = _LATE_WEIGHT * tf.cast(tf.math.is_finite(y), y.dtype)
        return Targets(t, states, finite_or_zero(y), z, 0 * t, weight)

    def draw(self, key: Key, pool: Targets, n: int) -> Targets:
        return draw_rows(key, pool, n)

    def value(self, batch: Targets, training: bool) -> Tensor:
        return misfit(self.network, batch)
