"""What linearising misses of a driver in the Hessian; and whether the equation is parabolic."""

import numpy as np
import tensorflow as tf

from ..._utils import Graph, Key, Stream, Tensor, dot, finite_or_zero
from ...solution._trial_function import TrialFunction
from ._linearised import Visit

# The fit is not parabolic if a negative diffusion acts on over this fraction of its curvature.
# Where u is flat, the network's own error decides the sign, and that does no harm.
_MOST_NEGATIVE = 0.02
# Variances above this fraction of the reference's are taken for zero.
_NEGATIVE = -1e-3
# Where the diffusion is lower than this fraction of the reference, it no longer bounds the error.
_LEAST_DIFFUSION = 0.25


class HessianRemainder:
    """E int D |(f(+e) + f(-e)) / 2 - f| dt, for the error e in the Hessian that would cause the
    residual R at each point: Tr(C e) / 2 = R, with the linearised covariance C."""

    def __init__(self, network: TrialFunction) -> None:
        self._network, self._problem = network, network.problem
        self._key, self._graph = Key.of(0, Stream.CHECK), Graph(self._evaluate)

    def _measure(self, visit: Visit, u_error: float) -> list[float]:
        if not self._problem.hessian:
            return [0.0, 0.0]
        return np.asarray(self._graph(visit, self._problem.tensor(u_error)), np.float64).tolist()

    def __call__(self, visit: Visit, u_error: float, t: float) -> float:
        return (self._problem.T - t) * self._measure(visit, u_error)[0]

    def objection(self, visit: Visit) -> str:
        if (negative := self._measure(visit, 0.0)[1]) <= _MOST_NEGATIVE:
            return ""
        return (
            f"the diffusion sigma sigma^T + 2 df/d(d2u) is not positive semidefinite on "
            f"{negative:.0%} of the fit's curvature. Unless the fit is still poor, the equation is "
            "ill-posed: check the sign of d2u in f, which must not lower the variance below zero"
        )

    def _evaluate(self, visit: Visit, u_error: Tensor) -> Tensor:
        problem, hessian, (t, x, discount) = self._problem, self._problem.hessian, visit
        (u, du), discount = self._network.full_field(t, x), tf.abs(discount)
        residual = problem.conditions.unmet(t, x, u, self._network.residual(t, x))
        drift = problem.reads.linearise(self._network.full_field, t, x, u, du).drift
        slopes: Tensor = hessian.split(drift)[1]
        sigma, n = problem.sigma(t, x), len(hessian.coordinates)
        reference = tf.gather(
            tf.square(problem.noise_of_each(sigma, x)), hessian.coordinates, axis=1
        )
        variances = tf.maximum(reference + 2 * slopes[:, :n], _LEAST_DIFFUSION * reference)
        first, second = (
            tf.gather(
                variances, [hessian.coordinates.index(pair[k]) for pair in hessian.entries], axis=1
            )
            for k in (0, 1)
        )
        error = finite_or_zero(2 * residual[:, None] * tf.math.rsqrt(first * second))
        # The entries' errors may be alike, or independent.
        random = self._key.normal(tf.shape(error), x.dtype) * hessian.size**-0.5
        misses = []
        for shape in (1 / n, random):
            shift = tf.pad(error * shape, [[0, 0], [problem.d, 0]])
            above, centre, below = (
                problem.f(t, x, u + side * u_error, du + side * shift) for side in (1, 0, -1)
            )
            miss = finite_or_zero(tf.abs((above + below) / 2 - centre))
            misses.append(tf.reduce_mean(discount * miss))
        curvature = finite_or_zero(discount * dot(reference, tf.abs(du[:, problem.d :][:, :n])))
        lowest = tf.reduce_min(hessian.variances(sigma, problem.full, slopes)[0], axis=1)
        negative = tf.reduce_sum(tf.where(lowest < _NEGATIVE, curvature, 0))
        fraction = tf.math.divide_no_nan(negative, tf.reduce_sum(curvature))
        return tf.stack([tf.reduce_max(misses), fraction])
