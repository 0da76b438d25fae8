"""The paper's post-processing: the fixed-point operator applied with many samples."""

import numpy as np
import tensorflow as tf

from .._utils import Array, Field, Graph, Key, Tensor
from ._operator import GammaOperator
from ._results import Estimate
from .bounds._monte_carlo import Budget, from_z
from .bounds._newton import NewtonEstimator
from .bounds._noiseless_directions import with_noiseless_directions

# Paths of the second-order estimate that bounds this one. The most cost what its samples do.
_CROSS_CHECK_PATHS = (256, 4096)
# A sample holds far less than one of the check's paths, so more of them fit in a chunk.
_CHUNK_FACTOR = 4


class PostProcessing:
    def __init__(self, operator: GammaOperator, field: Field, newton: NewtonEstimator) -> None:
        self.operator, self.field, self.newton = operator, field, newton
        self._sums = Graph(self._chunk_sums)

    def _chunk_sums(self, t: Tensor, x: Tensor, n: Tensor, key: Key) -> tuple[Tensor, ...]:
        """The fitted (u, z), and sums and sums of squares of the samples' offsets from it."""
        u, du = self.field(t, x)
        fitted = tf.concat([u[:, None], self.operator.sampler.problem.project(t, x, du)], axis=1)
        u_bar, z_bar = self.operator(self.field, t, x, n, key)
        offsets = tf.cast(tf.concat([u_bar[0, :, None], z_bar[0]], axis=1) - fitted, tf.float64)
        return u[0], du[0], tf.reduce_sum(offsets, 0), tf.reduce_sum(tf.square(offsets), 0)

    def estimate(self, t: float, x: Array, key: Key, n_paths: int) -> Estimate:
        sampler, chunk = self.operator.sampler, _CHUNK_FACTOR * self.newton.chunk
        point = sampler.problem.tensor([t]), sampler.problem.tensor(x[None])
        totals = np.zeros((2, 1 + sampler.problem.m))
        for done in range(0, n_paths, chunk):
            n = tf.constant(min(chunk, n_paths - done))
            u, du, *sums = self._sums(*point, n, key.fold(0).fold(done))
            totals += np.array(sums)
        mean, square = totals / n_paths
        noise = np.sqrt(np.maximum(square - mean**2, 0) / (n_paths - 1))
        value = float(u) + mean[0]
        correction, du_noise = from_z(sampler, t, x, mean[1:], noise[1:])
        # This estimate is first order in the network's error, which only a sharper one reveals.
        n_checks = int(np.clip(n_paths, *_CROSS_CHECK_PATHS))
        check = self.newton.estimate(t, x, key.fold(1), Budget(n_checks))
        sharp = with_noiseless_directions(check, check.source, t, x, n_checks, key.fold(2))
        gradient = du.numpy() + correction
        error = max(abs(value - sharp.value) + sharp.error, 2 * noise[0])
        du_error = np.maximum(
            np.abs(gradient - sharp.gradient) + sharp.gradient_error, 2 * du_noise
        )
        return Estimate(value, gradient, noise[0], error, du_noise, du_error)
