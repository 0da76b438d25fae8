"""Raissi's formulation: the steps of the BSDE as soft constraints on one network for u."""

from typing import Any

import numpy as np
import tensorflow as tf

from .._utils import Key, Tensor, dot
from ..diagnosis._study import Study
from ..sampling._sampler import Move
from ..solution._trial_function import TrialFunction
from ._base import Loss, flatten_paths, for_each_path

# The weight of the steps' term beside the terminal gap. It is the noisier of the two.
_STEP_WEIGHT = 0.3


class OneStepLoss(Loss):
    """The paper's equation (6): squared Euler residuals along paths, and the terminal gap."""

    def __init__(self, study: Study, network: TrialFunction, n_steps: int) -> None:
        super().__init__(study, network, n_steps)
        self.n_steps = self.grid.n_steps

    @property
    def rows_per_sample(self) -> int:
        return self.n_steps + 1

    def draw(self, key: Key, pool: Any, n: int) -> Any:
        return self.sampler.paths(key, n, self.grid, self.start)

    def value(self, batch: Any, training: bool) -> Tensor:
        (paths, dw), problem = batch, self.problem
        n = paths.shape[1]
        t, x = flatten_paths(self.grid.nodes, paths)
        u, du = self.network(t, x)
        now, dt = (t[:-n], x[:-n]), for_each_path(self.grid.steps, paths)
        gain = dot(problem.project(*now, du[:-n]), tf.reshape(dw, [-1, problem.m]))
        residual = u[n:] - u[:-n] + dt * problem.f(*now, u[:-n], du[:-n]) - gain
        terminal = u[-n:] - problem.g(paths[-1])
        return (dot(residual, residual) + dot(terminal, terminal)) / n


class UnbiasedStepLoss(OneStepLoss):
    """The product of two independent residuals from each node.

    A squared residual also counts its own variance, which the network lowers by flattening u;
    the product does not. Each residual averages an antithetic pair, and integrates f by the
    trapezoid rule.
    """

    @property
    def rows_per_sample(self) -> int:
        return 5 * self.n_steps + 4

    def draw(self, key: Key, pool: Any, n: int) -> Any:
        paths, dw = super().draw(key.fold(0), pool, n)
        spread = np.sqrt(self.grid.steps)[:, None, None]
        other = self.sampler.normal(key.fold(1), self.n_steps, n) * spread
        # The terminal condition is cheap, and gets points of its own.
        ends = super().draw(key.fold(2), pool, 4 * n)[0][-1]
        return paths, tf.stack([dw, -dw, other, -other]), ends

    def value(self, batch: Any, training: bool) -> Tensor:
        (paths, dw, ends), problem = batch, self.problem
        t, x = flatten_paths(self.grid.nodes[:-1], paths[:-1])
        dt = for_each_path(self.grid.steps, paths)
        from_t, from_x, from_dt = tf.tile(t, [4]), tf.tile(x, [4, 1]), tf.tile(dt, [4])
        dw = tf.reshape(dw, [-1, problem.m])
        to_x = self.sampler.advance(from_x, Move(from_t, from_dt, dw))
        to_t = problem.calendar.just_before(from_t + from_dt)
        all_t, all_x = tf.concat([t, to_t], 0), tf.concat([x, to_x], 0)
        u, du = self.network(all_t, all_x)
        u, f = (tf.reshape(v, [5, -1]) for v in (u, problem.f(all_t, all_x, u, du)))
        residuals = u[1:] - u[0] + dt / 2 * (f[1:] + f[0])
        first, second = tf.unstack(tf.reduce_mean(tf.reshape(residuals, [2, 2, -1]), axis=1))
        terminal = self.network.value(problem.times(problem.T, ends), ends) - problem.g(ends)
        # Residuals add up over the steps, hence the square of their number.
        steps = self.n_steps**2 * tf.reduce_mean(first * second)
        return _STEP_WEIGHT * steps + tf.reduce_mean(tf.square(terminal))
