"""The fixed-point loss: the distance between the network and its image under the operator."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from .._utils import Graph, Key, Stream, Tensor, dot, draw_rows, loop, untaped
from ..diagnosis._study import Study
from ..evaluation._operator import CentredOperator, GammaOperator, StratifiedOperator
from ..sampling._sampler import Move
from ..solution._trial_function import TrialFunction
from ..solution.ansatzes._network import SolutionNetwork
from ..tracing._program import Regularity
from ._base import Loss

# How each scheme gets Du.
SCHEMES = {"A": "separate", "B": "shared", "C": "autodiff", "Cbis": "autodiff"}
# The weight of z's squared residual beside u's, as z's is the noisier; and the dimension above
# which it falls like 1 / m, as the noise of the Malliavin estimate grows.
_GRADIENT_WEIGHT, _NOISY_DIMENSION = 0.3, 10
# Nodes and paths of a pool: about two points for each that a period of default training draws.
_POOL_NODES, _POOL_PATHS = 12, 512
# Early times are a little denser, since (0, x0) lies on the edge of the data.
_TIME_POWER = 1.2
# The drift df/d(Du) of an untrained network is cut to this many standard deviations of X over T.
_DRIFT_LIMIT = 5
# The most noise that one point's loss may discount, in variances of the solution. Ordinary points
# stay far below it, and so unbiased.
_NOISE_CAP = 2.0
# Of a point on a path that starts late. The check corrects u(t, x0), so one digit serves there.
_LATE_WEIGHT = 0.03
# The network's parabolic operator takes a pass for each noise. With more than a few it gets fewer
# samples, and pays only against the bias of inexact steps.
_FEW_NOISES, _MOST_NOISES = 3, 24


class Pool(NamedTuple):
    t: Tensor
    x: Tensor
    # The factor of an error of u there.
    weight: Tensor


class Batch(NamedTuple):
    """Outer points, and the key of their inner samples."""

    t: Tensor
    x: Tensor
    weight: Tensor
    key: Key


class FixedPointLoss(Loss):
    """Chooses the outer points, and works through them a few at a time."""

    network: SolutionNetwork

    def __init__(
        self,
        study: Study,
        network: TrialFunction,
        scheme: str,
        n_inner: int,
        n_steps: int,
        chunk_size: int,
        gamma: tuple[float, float],
    ) -> None:
        """`gamma` has the rate and the shape of the fixed samples' times."""
        super().__init__(study, network)
        self.scheme, self.n_inner, self.n_steps, self.gamma = scheme, n_inner, n_steps, gamma
        self.points_per_chunk = max(1, chunk_size // self.rows_per_sample)

    @property
    def rows_per_sample(self) -> int:
        return 2 * self.n_inner + 1

    def point_losses(self, t: Tensor, x: Tensor, weight: Tensor, key: Key) -> Tensor:
        raise NotImplementedError

    def _sum_over_chunks(self, batch: Batch, evaluate: Callable[..., Any], zero: Any) -> Any:
        """The loss is a mean over outer points, so its chunks add up exactly."""
        n, size = batch.x.shape[0], self.points_per_chunk

        def chunk(i: Any, rows: slice) -> Any:
            points = batch.t[rows], batch.x[rows], batch.weight[rows], batch.key.fold(i)
            return evaluate(lambda: tf.reduce_sum(self.point_losses(*points)) / n)

        def add(i: Tensor, total: Any) -> Any:
            part = chunk(i, slice(i * size, (i + 1) * size))
            return tf.nest.map_structure(tf.add, total, part)

        if n <= size:
            return chunk(0, slice(None))
        total = loop(-(-n // size), add, zero)
        return tf.nest.map_structure(lambda a, b: tf.ensure_shape(a, b.shape), total, zero)

    def value(self, batch: Batch, training: bool) -> Tensor:
        return self._sum_over_chunks(batch, lambda loss: loss(), self.problem.tensor(0.0))

    def value_and_gradients(self, batch: Batch) -> tuple[Tensor, list[Tensor]]:
        zero = self.problem.tensor(0.0), [tf.zeros_like(v) for v in self.weights.trainable]
        return self._sum_over_chunks(batch, self.differentiate, zero)


class FreshSampleLoss(FixedPointLoss):
    """The product of the residuals of two independent half-samples.

    Its mean is the squared exact residual, however few the inner samples. The product is the
    squared mean residual less an estimate of its noise. That estimate is capped: otherwise one
    wild sample makes the loss hugely negative, and its gradient throws the network off.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        network = self.network
        self._points = self.collocation(network.field) if network.form else None
        self._operator: Any = StratifiedOperator(self.sampler, self.n_steps)
        is_smooth = network.regularity > Regularity.KINKS
        self._n_half = -(-self.n_inner // 2)
        most_noises = _FEW_NOISES if self.sampler.process.exact else _MOST_NOISES
        if network.ends_at_payoff and is_smooth and self.problem.m <= most_noises:
            self._known = Graph(network.with_parabolic_operator)
            self._operator = CentredOperator(self.sampler, self.n_steps, self._held_fixed)
            self._n_half = max(1, round(self._n_half * min(1, _FEW_NOISES / self.problem.m)))

    def _held_fixed(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with untaped():
            return self._known(t, x)

    def draw_pool(self, key: Key) -> Pool:
        if not self._points:
            return self._plain_pool(key)
        problem, (paths, start) = self.problem, self._points.paths(key, _POOL_PATHS)
        zero = problem.times(0.0, start)
        nodes = paths(zero, start, tf.constant(_POOL_NODES), tf.constant(2), key.fold(3))
        n = _POOL_PATHS // (1 if self.diagnosis.has_region else 2)
        t, x, discount = (
            tf.concat([first[:n], tf.reshape(later[:-1], [-1, *later.shape[2:]])], axis=0)
            for first, later in zip((zero, start, zero + 1), nodes, strict=False)
        )
        x = tf.where(tf.reduce_all(tf.math.is_finite(x), axis=1, keepdims=True), x, problem.x0)
        x = self._points.in_tube(t, x, key.fold(4))
        return Pool(t, x, self.weight_at(self.network.field, t, x, discount))

    def _plain_pool(self, key: Key) -> Pool:
        """Outer points along paths, most with some multiple of the drift df/d(Du) added.

        Under a strong driver the solution depends on places that plain paths never visit.
        """
        problem, n = self.problem, _POOL_PATHS
        fractions = np.arange(_POOL_NODES)[:, None] + self.sampler.uniform(
            key.fold(0), _POOL_NODES, n
        )
        fractions = (fractions / _POOL_NODES) ** _TIME_POWER
        times = problem.T * fractions
        if problem.calendar.varies_sharply:
            left = problem.calendar.part_way(
                problem.tensor([0.0]), 1 - tf.reshape(fractions, [-1])
            )[0]
            times = problem.T - tf.reshape(left, fractions.shape)
        limit = problem.tensor(_DRIFT_LIMIT * self.diagnosis.x_std / problem.T)
        # A third stay plain; the others take up to twice the drift, whose size is uncertain.
        drifting = problem.tensor(np.linspace(-1, 2, n).clip(0)[:, None])

        times = tf.pad(times, [(1, 0), (0, 0)])
        # Until then a path waits at its start.
        starts = self.start_times(key.fold(3), n)
        normals = self.sampler.normal(key.fold(2), _POOL_NODES, n)

        def plan(i: Tensor, x: Tensor) -> Move:
            t, dt = times[i], tf.nn.relu(times[i + 1] - tf.maximum(times[i], starts))
            drift = problem.linearise(t, x, *self.network.field(t, x)).drift
            if drift is not None:
                drift = drifting * tf.clip_by_value(drift, -limit, limit)
            return Move(t, dt, tf.sqrt(dt[:, None]) * normals[i], drift)

        transit = self.sampler.exploring, key.fold(-9)
        x = self.sampler.trace(self.start.draw(key.fold(1), n), _POOL_NODES, plan, transit)
        # One point needs fewer copies than a region needs samples.
        rows = np.r_[: n if self.diagnosis.has_region else n // 4, n : n * (_POOL_NODES + 1)]
        weight = 1 - (1 - _LATE_WEIGHT) * tf.sign(starts * times)
        columns = times, x, weight
        return Pool(*(tf.gather(tf.reshape(v, [-1, *v.shape[2:]]), rows) for v in columns))

    def draw(self, key: Key, pool: Pool, n: int) -> Batch:
        return Batch(*draw_rows(key.fold(0), pool, n), key.fold(1))

    def point_losses(self, t: Tensor, x: Tensor, weight: Tensor, key: Key) -> Tensor:
        problem = self.problem
        u, du = self.network(t, x)
        z = problem.project(t, x, du)
        both_t, both_x, both_u, both_z = (tf.concat([v, v], axis=0) for v in (t, x, u, z))
        u_bar, z_bar = self._operator(self.network, both_t, both_x, self._n_half, key, both_z)
        residuals = (tf.reduce_mean(u_bar, axis=1) - both_u)[:, None]
        if self.scheme != "Cbis":
            factor = (_GRADIENT_WEIGHT * min(1, _NOISY_DIMENSION / problem.m) * problem.T) ** 0.5
            residuals = tf.concat([residuals, factor * (tf.reduce_mean(z_bar, axis=1) - both_z)], 1)
        first, second = (weight[:, None] * half for half in tf.split(residuals, 2))
        noise = dot(first - second, first - second) / 4
        losses = dot(first, second) + tf.nn.relu(noise - _NOISE_CAP * self.diagnosis.y_scale**2)
        if self.diagnosis.degenerate and self.network.kind != "autodiff":
            # z leaves some directions of Du free; there the slope of u decides.
            gap = (
                du - tf.stop_gradient(self.network.differentiate(t, x)[1])
            ) * self.diagnosis.x_std
            losses += _GRADIENT_WEIGHT * weight**2 * dot(gap, gap)
        return losses


class FixedSampleLoss(FixedPointLoss):
    """The paper's: the squared residual, with inner samples drawn once and for all."""

    def draw(self, key: Key, pool: Any, n: int) -> Batch:
        problem = self.problem
        t, n_steps = problem.T * self.sampler.uniform(key.fold(0), n), self.n_steps
        n_steps = 1 if self.sampler.process.exact else n_steps
        dt = t / n_steps

        def plan(i: Tensor, x: Tensor, nothing: tuple[()]) -> tuple[Move, tuple[()]]:
            dw = tf.sqrt(dt[:, None]) * self.sampler.normal(key.fold(2 + i), n)
            return Move(tf.cast(i, dt.dtype) * dt, dt, dw), ()

        x = self.sampler.walk(self.start.draw(key.fold(1), n), n_steps, plan, ())[0]
        return Batch(t, self.sampler.exploring.jump(t, x, t, key.fold(-9))[0], tf.ones_like(t), key)

    def point_losses(self, t: Tensor, x: Tensor, weight: Tensor, key: Key) -> Tensor:
        u, du = self.network(t, x)
        inner_key = self.key(Stream.INNER)
        operator = GammaOperator(self.sampler, *self.gamma, self.n_steps)
        u_bar, z_bar = operator(self.network, t, x, self.n_inner, inner_key, shared=True)
        losses = tf.square(tf.reduce_mean(u_bar, axis=1) - u)
        if self.scheme == "Cbis":
            return losses
        z_gap = tf.reduce_mean(z_bar, axis=1) - self.problem.project(t, x, du)
        gap = self.problem.unproject(t, x, z_gap)
        return losses + dot(gap, gap)
