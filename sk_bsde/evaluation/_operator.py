"""The fixed-point operator of the paper's section 4, one antithetic pair for each row.

Each form returns samples whose means are u(t, x) and z = sigma^T Du(t, x) if it is given the
true solution. Working in z needs no inverse of sigma.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import stats

from .._utils import Field, Key, Tensor, dot, finite_or_zero
from ..problem._calendar import MOMENT
from ..sampling._sampler import Move, Sampler

# A table stands for the chi law's quantiles, which TensorFlow lacks. It cuts off 3e-5 of each tail.
_N_RADII = 16_384
# The golden section, which spreads a lattice most evenly.
_GOLDEN = 0.382
# The least step that float32 resolves at T, as a fraction of T. Weights divide by it.
_LEAST_TIME = 1e-6
# The first Euler step, as a fraction of the others. A shorter one has less bias and more noise.
_FIRST_STEP_FRACTION = 0.1
# The standard normals of one step, (rows, m), by the number of the step.
Normals = Callable[[Tensor], Tensor]


class Pair(NamedTuple):
    """Antithetic ends stacked as (2 * rows, d), and the Malliavin weight of the first."""

    x: Tensor
    weight: Tensor
    # Sum of the Brownian increments that both paths share.
    shared_noise: Tensor


def _twice(values: Tensor) -> Tensor:
    return tf.concat([values, values], axis=0)


def _even_and_odd(values: Tensor) -> tuple[Tensor, Tensor]:
    plus, minus = tf.split(values, 2)
    return 0.5 * (plus + minus), 0.5 * (plus - minus)


def _first_step(sampler: Sampler, t: Tensor, x: Tensor, dt: Tensor, xi: Tensor) -> Pair:
    dw = tf.sqrt(dt[:, None]) * xi
    ends = tf.concat([sampler.advance(x, Move(t, dt, side)) for side in (dw, -dw)], axis=0)
    return Pair(ends, sampler.process.malliavin_weight(t, dt[:, None]), tf.zeros_like(xi))


def _go_on(
    sampler: Sampler, pair: Pair, t: Tensor, span: Tensor, dt: Tensor, n: int, normals: Normals
) -> Pair:
    """Up to n steps of size `dt` over `span`, on the same noise for both paths."""

    def plan(i: Tensor, x: Tensor, shared_noise: Tensor) -> tuple[Move, Tensor]:
        done = tf.minimum(tf.cast(i, dt.dtype) * dt, span)
        size = tf.minimum(span - done, dt)
        dw = tf.sqrt(size[:, None]) * normals(i)
        return Move(*map(_twice, (t + done, size, dw))), shared_noise + dw

    x, shared_noise = sampler.walk(pair.x, n, plan, pair.shared_noise)
    return Pair(x, pair.weight, shared_noise)


def _time_left(sampler: Sampler, t: Tensor) -> Tensor:
    return tf.maximum(sampler.problem.T - t, _LEAST_TIME * sampler.problem.T)


def _lattice(sampler: Sampler, key: Key, n: Tensor, size: int) -> list[Tensor]:
    """n randomly shifted, folded lattices of `size` points in the unit cube, as three columns.

    Each point is uniform, while the mean over a lattice is nearly exact for a smooth function.
    """
    step = 2 * round((_GOLDEN * size - 1) / 2) + 1
    nodes = sampler.problem.tensor(np.arange(size)[:, None] * [1, step, step] / size)
    shifted = (nodes + sampler.uniform(key, n, 1, 3)) % 1
    return tf.unstack(tf.reshape(tf.abs(2 * shifted - 1), [-1, 3]), axis=1)


def _stratify(
    sampler: Sampler, xi: Tensor, direction: Tensor, along: Tensor, across: Tensor
) -> Tensor:
    """Set the size of the normals along a unit vector and across it from two uniform levels.

    Most of the noise comes from these two sizes. The first sign is left to the antithetic path.
    """
    problem = sampler.problem
    # Levels stop just short of 1, whose quantile is infinite or past the table.
    size = tf.math.ndtri(0.5 + 0.4999999 * along)[:, None]
    if problem.m == 1:
        return size
    rest = xi - dot(direction, xi)[:, None] * direction
    radii = stats.chi.ppf((np.arange(_N_RADII) + 0.5) / _N_RADII, problem.m - 1)
    radius = tf.gather(problem.tensor(radii), tf.cast(across * (_N_RADII - 0.01), tf.int32))
    return size * direction + tf.math.divide_no_nan(radius, tf.norm(rest, axis=1))[:, None] * rest


class GammaOperator(NamedTuple):
    """The paper's: one Gamma time for each sample; f if it falls before T, and g otherwise."""

    sampler: Sampler
    # The paper's values.
    rate: float = 0.5
    shape: float = 1.0
    n_steps: int = 100

    def __call__(
        self, field: Field, t: Tensor, x: Tensor, n_inner: int, key: Key, shared: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Samples (n, n_inner) and (n, n_inner, m); `shared` uses the same for all points."""
        problem, n = self.sampler.problem, tf.shape(x)[0]
        drawn, copies = (n_inner, n) if shared else (n * n_inner, 1)

        def normals(i: Tensor) -> Tensor:
            return tf.tile(self.sampler.normal(key.fold(i + 1), drawn), [copies, 1])

        tau = key.fold(0).gamma(drawn, self.shape, problem.dtype)
        # A Gamma time of low shape can round to zero.
        tau = tf.tile(tf.maximum(tau / self.rate, 1e-9 * problem.T), [copies])
        t, x = tf.repeat(t, n_inner), tf.repeat(x, n_inner, axis=0)
        left, xi = _time_left(self.sampler, t), normals(0)
        span = tf.minimum(tau, left)
        if self.sampler.process.exact:
            pair = _first_step(self.sampler, t, x, span, xi)
        else:
            dt = tf.minimum(span, problem.T / self.n_steps)
            pair = _first_step(self.sampler, t, x, dt, xi)
            later = self.n_steps - 1
            pair = _go_on(
                self.sampler, pair, t + dt, span - dt, dt, later, lambda i: normals(i + 1)
            )

        survival = tf.math.igammac(problem.tensor(self.shape), self.rate * left)
        phi = problem.g(pair.x) / _twice(survival)
        # Only the samples that stop before T need the network.
        early = tf.where(_twice(tau < left))
        s, y, stop = (tf.gather_nd(v, early) for v in (_twice(t + tau), pair.x, _twice(tau)))
        driver = problem.driver_at(field, s, y, key.fold(-1)) / self._density(stop)
        even, odd = _even_and_odd(tf.tensor_scatter_nd_update(phi, early, driver))
        z = odd[:, None] * pair.weight * xi
        return tf.reshape(even, [n, n_inner]), tf.reshape(z, [n, n_inner, problem.m])

    def _density(self, tau: Tensor) -> Tensor:
        constant = self.shape * np.log(self.rate) - math.lgamma(self.shape)
        return tf.exp(float(constant) + (self.shape - 1) * tf.math.log(tau) - self.rate * tau)


class StratifiedOperator(NamedTuple):
    """g on every sample, and f at a stratified time t + (T - t) q^2.

    Times denser near t keep the variance of the Malliavin weight finite. The solution's own
    linear term is subtracted, and its known mean added back.
    """

    sampler: Sampler
    n_steps: int = 4

    def __call__(
        self, field: Field, t: Tensor, x: Tensor, n_inner: int, key: Key, z: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Samples (n, n_inner) and (n, n_inner, m); `z` (n, m) is any guess of sigma^T Du."""
        problem, n = self.sampler.problem, tf.shape(x)[0]
        q, *levels = _lattice(self.sampler, key.fold(0), n, n_inner)
        q = tf.maximum(q, math.sqrt(_LEAST_TIME))
        z = tf.stop_gradient(z)
        # Where z vanishes any direction serves.
        direction = tf.where(tf.norm(z, axis=1, keepdims=True) > 1e-15, z, tf.ones_like(z))
        direction /= tf.norm(direction, axis=1, keepdims=True)
        t, x, z, direction = (tf.repeat(v, n_inner, axis=0) for v in (t, x, z, direction))

        def normals(i: Tensor) -> Tensor:
            return self.sampler.normal(key.fold(i + 1), n * n_inner)

        xi = _stratify(self.sampler, normals(0), direction, *levels)
        left = _time_left(self.sampler, t)
        span = left * q**2
        if self.sampler.process.exact:
            middle, end = (_first_step(self.sampler, t, x, dt, xi) for dt in (span, left))
        else:
            middle, end = self._euler_legs(t, x, span, left, xi, normals)

        s = _twice(t + span)
        f_even, f_odd = _even_and_odd(problem.driver_at(field, s, middle.x, key.fold(-1)))
        g_even, g_odd = _even_and_odd(problem.g(end.x))
        duration = 2 * q * left
        u = g_even + duration * f_even
        if not self.sampler.process.exact:
            u -= dot(z, end.shared_noise)
        slope = g_odd[:, None] * end.weight + (duration * f_odd)[:, None] * middle.weight
        z += (slope - dot(z, xi)[:, None]) * xi
        return tf.reshape(u, [n, n_inner]), tf.reshape(z, [n, n_inner, problem.m])

    def _euler_legs(
        self, t: Tensor, x: Tensor, span: Tensor, left: Tensor, xi: Tensor, normals: Normals
    ) -> tuple[Pair, Pair]:
        """One path through the time of f and on to T.

        The weight ignores how the first step depends on x, so that step is kept short.
        """
        sampler, first = self.sampler, tf.minimum(span, _FIRST_STEP_FRACTION * left / self.n_steps)
        # The time of f falls, on average, a third of the way to T.
        n_early = max(1, self.n_steps // 3)
        n_late = max(1, self.n_steps - n_early)
        pair, early, late = _first_step(sampler, t, x, first, xi), span - first, left - span
        middle = _go_on(
            sampler, pair, t + first, early, early / n_early, n_early, lambda i: normals(1 + i)
        )
        steps = late / n_late, n_late, lambda i: normals(1 + n_early + i)
        return middle, _go_on(sampler, middle, t + span, late, *steps)


class CentredOperator(NamedTuple):
    """`StratifiedOperator`, with the network's own value v as a control variate.

    If v is g at T, Dynkin's formula gives E g(X_T) = v + E int L v ds. A sample then has the
    residual L v + f where it had f, so its noise and its time step's bias vanish at the solution.
    No gradient flows through v and L v: the loss keeps the mean gradient that it has with g.
    """

    sampler: Sampler
    n_steps: int
    # (t, x) -> v, Dv and L v.
    known: Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]

    def __call__(
        self, field: Field, t: Tensor, x: Tensor, n_inner: int, key: Key, z: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Samples (n, n_inner) and (n, n_inner, m). `z` is not needed."""
        sampler, problem, n = self.sampler, self.sampler.problem, tf.shape(x)[0]
        v, dv, _ = self.known(t, x)
        z = problem.project(t, x, dv)
        t, x = (tf.repeat(part, n_inner, axis=0) for part in (t, x))
        q = tf.maximum(_lattice(sampler, key.fold(0), n, n_inner)[0], math.sqrt(_LEAST_TIME))
        left, pace = problem.calendar.part_way(t, 1 - q**2)
        span = tf.maximum(
            problem.T - tf.maximum(left, MOMENT * problem.T) - t, _LEAST_TIME * problem.T
        )

        def normals(i: Tensor) -> Tensor:
            return sampler.normal(key.fold(i + 1), n * n_inner)

        xi = normals(0)
        first = span if sampler.process.exact else span / self.n_steps
        pair = _first_step(sampler, t, x, first, xi)
        if not sampler.process.exact:
            steps = first, self.n_steps - 1, lambda i: normals(i + 1)
            pair = _go_on(sampler, pair, t + first, span - first, *steps)
        s = _twice(t + span)
        seen = problem.reads.seen_once(field, s, pair.x, key.fold(-1))
        residuals = problem.residual(s, pair.x, *field(s, pair.x), self.known(s, pair.x)[2], seen)
        even, odd = (2 * q * pace * part for part in _even_and_odd(finite_or_zero(residuals)))
        slopes = tf.reshape(odd[:, None] * pair.weight * xi, [n, n_inner, problem.m])
        return v[:, None] + tf.reshape(even, [n, n_inner]), z[:, None] + slopes
