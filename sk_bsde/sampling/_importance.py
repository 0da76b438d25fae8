"""Importance sampling: drifts of the Brownian motion, and Girsanov's likelihood ratio."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .._utils import Array, Key, Tensor
from ..problem._coefficients import Coefficients
from ..problem._problem import Problem

# The fraction of paths with no drift. It bounds the weights, so a wrong drift costs little.
_PLAIN_FRACTION = 0.5
# The variance that `TailWidening` adds to W(T), in units of T, and in total over the noises.
_MORE_VARIANCE = 3.0
NO_DRIFTS = np.zeros((0, 1, 1))


class LogLikelihood(NamedTuple):
    """For each path and each drift: 1 if the path has it, and its log-likelihood so far."""

    chosen: Tensor
    logs: Tensor


class ImportanceDrifts:
    """Half of the paths are plain, and the others get one of K drifts theta_k(t) added to dW.

    `rates` (K, blocks, m) holds them on equal blocks of time. By Girsanov's theorem a path weighs
        1 / (1/2 + mean_k exp(int theta_k . dW - |theta_k|^2 dt / 2) / 2).
    """

    def __init__(self, coefficients: Coefficients, rates: Array = NO_DRIFTS) -> None:
        self._coefficients, self.rates = coefficients, rates

    def __len__(self) -> int:
        return len(self.rates)

    def draw(self, key: Key, n: Tensor) -> LogLikelihood:
        dtype = self._coefficients.dtype
        if not self:
            return LogLikelihood(tf.zeros([n, 0], dtype), tf.zeros([n, 0], dtype))
        place = (key.uniform([n], dtype) - _PLAIN_FRACTION) / (1 - _PLAIN_FRACTION) * len(self)
        chosen = tf.one_hot(tf.cast(tf.floor(place), tf.int32), len(self), dtype=dtype)
        return LogLikelihood(chosen, tf.zeros_like(chosen))

    def push(
        self, likelihood: LogLikelihood, t: Tensor, dt: Tensor, dw: Tensor
    ) -> tuple[LogLikelihood, Tensor]:
        """The increment `dw` of the step from t, with each path's own drift added."""
        if not self:
            return likelihood, dw
        c, (_, n_blocks, _) = self._coefficients, self.rates.shape
        middle = tf.cast((t + dt / 2) * (n_blocks / c.T), tf.int32)
        rates = tf.gather(c.tensor(self.rates.swapaxes(0, 1)), tf.minimum(middle, n_blocks - 1))
        dt = tf.reshape(dt, [-1, 1])
        dw += dt * tf.reduce_sum(likelihood.chosen[:, :, None] * rates, axis=1)
        gain = tf.reduce_sum(rates * (dw[:, None] - rates * dt[:, None] / 2), axis=2)
        return LogLikelihood(
            likelihood.chosen, tf.ensure_shape(likelihood.logs + gain, likelihood.logs.shape)
        ), dw

    def tilt(self, likelihood: LogLikelihood) -> Tensor | None:
        """The shift of the marks of each path's jumps."""
        return None

    def after_jumps(self, likelihood: LogLikelihood, tally: Tensor) -> LogLikelihood:
        return likelihood

    def ratio(self, likelihood: LogLikelihood) -> Tensor:
        """Each path's weight: the likelihood ratio of the plain law to the mixture."""
        if not self:
            return 1 + tf.reduce_sum(likelihood.logs, axis=1)
        drifted = tf.reduce_mean(tf.exp(tf.minimum(likelihood.logs, np.log(1e30))), axis=1)
        return 1 / (_PLAIN_FRACTION + (1 - _PLAIN_FRACTION) * drifted)


class TailWidening(ImportanceDrifts):
    """Half of the paths get a random constant drift, of variance s, so that they reach the tails.

    Averaged over that drift, their likelihood relative to plain paths after a time t is
    (1 + s t)^(-1 / 2) exp(s W^2 / (2 (1 + s t))) for each noise W. The sum of the marks' scores is
    one more noise, whose time is their number. `LogLikelihood.logs` holds all W, and then all t.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._has_marks = problem.reads.is_random
        variances = [1 / (problem.m * problem.T)] * problem.m
        variances += [problem.reads.tilt_variance()] * self._has_marks
        self._variances = _MORE_VARIANCE * np.array(variances)

    def draw(self, key: Key, n: Tensor) -> LogLikelihood:
        size, dtype = len(self._variances), self._coefficients.dtype
        is_widened = tf.cast(key.fold(0).uniform([n, 1], dtype) > _PLAIN_FRACTION, dtype)
        drift = is_widened * self._variances**0.5 * key.fold(1).normal([n, size], dtype)
        return LogLikelihood(drift, tf.zeros([n, 2, size], dtype))

    def push(
        self, likelihood: LogLikelihood, t: Tensor, dt: Tensor, dw: Tensor
    ) -> tuple[LogLikelihood, Tensor]:
        dw += dt[:, None] * likelihood.chosen[:, : self._coefficients.m]
        gain = tf.stack([dw, dt[:, None] + 0 * dw], axis=1)
        gain = tf.pad(gain, [[0, 0], [0, 0], [0, int(self._has_marks)]])
        return likelihood._replace(logs=likelihood.logs + gain), dw

    def tilt(self, likelihood: LogLikelihood) -> Tensor | None:
        return likelihood.chosen[:, -1] if self._has_marks else None

    def after_jumps(self, likelihood: LogLikelihood, tally: Tensor) -> LogLikelihood:
        if not self._has_marks:
            return likelihood
        gain = tf.pad(tally[..., None], [[0, 0], [0, 0], [self._coefficients.m, 0]])
        return likelihood._replace(logs=likelihood.logs + gain)

    def ratio(self, likelihood: LogLikelihood) -> Tensor:
        w, growth = likelihood.logs[:, 0], 1 + likelihood.logs[:, 1] * self._variances
        logs = tf.reduce_sum(w * w * self._variances / growth - tf.math.log(growth), axis=1)
        return 1 / (_PLAIN_FRACTION + (1 - _PLAIN_FRACTION) * tf.exp(logs / 2))
