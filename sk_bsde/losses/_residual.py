"""The residual of the PDE, at points along paths."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .._random import Key, Stream
from .._tensors import Graph, draw_rows
from .._typing import Array, Tensor
from ..evaluation._drifted import drifted_paths
from ..simulation._pilot import PILOT_STEPS, run_pilot
from ..simulation._simulator import Simulator
from ..simulation._summary import PilotSummary
from ..solution._residual_network import Parameters, Points, ResidualNetwork
from ._base import Loss

_N_NODES = 32
# A pool has several times the points that one period draws from it, within about 13 MB.
_POOL_NUMBERS, _POOL_PATHS = 100_000, (256, 2048)
# Starts move up to this share of the way to where paths end, so that Du is known at t = 0.
_START_JITTER = 0.4
# Paths get up to this much more noise, over the root of its dimension, to cover the tails.
_MORE_NOISE = 0.4
# Beside a kink the residual grows without bound towards T, and soon averages out in u.
_TIME_WEIGHT_POWER = 0.25
# If u does not end at g by itself: the nodes that are moved to T, and the weight of the gap there.
_TERMINAL_NODES, _TERMINAL_WEIGHT = 8, 2.0
# A few points may lie where widened or badly steered paths should not have gone.
_MOST_LOST = 0.05


class Rows(NamedTuple):
    t: Tensor
    x: Tensor


class ResidualLoss(Loss):
    network: ResidualNetwork
    n_steps = _N_NODES
    # Its check is dearer than the others', and takes a larger share.
    training_share = 0.7

    def __init__(
        self,
        simulator: Simulator,
        summary: PilotSummary,
        seed: int,
        *,
        network: type[ResidualNetwork],
        hidden: Sequence[int],
        guided: bool,
    ) -> None:
        super().__init__(simulator, summary, seed)
        self.network = network(simulator, summary, self.weights, hidden, guided)
        self._pilot_grid = simulator.grid(PILOT_STEPS)
        self.prepare = Graph(self.network.prepare)
        # Several graphs call it, and it is traced once.
        self.evaluate = Graph(self._evaluate)

    def begin(self, stored: dict[str, Array] | None) -> None:
        if stored is not None:
            return self.network.restore(stored)
        self.network.start_from(run_pilot(self.simulator, self.key(Stream.PILOT), start=self.start))

    @property
    def rows_per_sample(self) -> int:
        # A step goes through each point forwards, backwards, and forwards again.
        return round(3 * self.network.generator_cost)

    def draw_pool(self, key: Key) -> Rows:
        """A third of the paths are plain, where u is asked for; a third are steered by df/d(Du),
        which is where its errors come from; and the rest lie between."""
        simulator = self.simulator
        n = int(np.clip(_POOL_NUMBERS // simulator.d, *_POOL_PATHS))
        jitter, steering, widening = tf.unstack(simulator.uniform(key.fold(0), 3, n, 1))
        x = self.start.draw(key.fold(1), n)
        if not self.summary.jitter.size:
            ends = simulator.paths(key.fold(2), n, self._pilot_grid)[0][-1]
            x += _START_JITTER * jitter * (ends - x)
        nodes = drifted_paths(
            simulator,
            self.network,
            simulator.times(0.0, x),
            x,
            tf.constant(_N_NODES),
            tf.constant(1 if simulator.process.exact else 2),
            key.fold(3),
            steering=tf.clip_by_value(3 * steering - 1, 0, 1),
            noise=1 + _MORE_NOISE / simulator.m**0.5 * widening,
        )
        at_end = 0 if self.network.ends_at_payoff else _TERMINAL_NODES
        order = np.r_[np.arange(_N_NODES), np.full(at_end, _N_NODES)]
        t, path = tf.gather(nodes.t, order), tf.gather(nodes.x, order)
        # A path that was steered to infinity leaves its start in its place.
        path = tf.where(tf.reduce_all(tf.math.is_finite(path), axis=2, keepdims=True), path, x)
        return Rows(tf.reshape(t, [-1]), tf.reshape(path, [-1, simulator.d]))

    def draw(self, key: Key, pool: Rows, n: int) -> Rows:
        return draw_rows(key, pool, n)

    def residuals(self, points: Points, own: Parameters) -> Tensor:
        """In spreads of the solution. Their mean square is the loss."""
        simulator, (t, x, _) = self.simulator, points
        u, du, generator = self.network.at_points(points, own)
        weight = simulator.T * self.network.features.time_left(t)[:, 0] ** _TIME_WEIGHT_POWER
        residuals = weight * (generator + simulator.f(t, x, u, du))
        if not self.network.ends_at_payoff:
            residuals = tf.where(
                t < simulator.T, residuals, _TERMINAL_WEIGHT * (u - simulator.g(x))
            )
        finite = tf.math.is_finite(residuals)
        too_many = tf.reduce_mean(tf.cast(~finite, x.dtype)) > _MOST_LOST
        return tf.where(finite | too_many, residuals, 0) / self.summary.y_scale

    def _evaluate(self, points: Points, flat: Tensor) -> Tensor:
        return self.residuals(points, self.weights.unflatten(flat[0]))

    def value(self, batch: Rows, training: bool) -> Tensor:
        points = self.prepare(*batch)
        if training:
            residuals = self.residuals(points, self.weights.variables)
        else:
            residuals = self.evaluate(points, self.weights.flatten()[None])
        return self.summary.y_scale**2 * tf.reduce_mean(tf.square(residuals))
