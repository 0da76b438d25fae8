"""The exact step of Gaussian and lognormal processes whose parameters change with time."""

import numpy as np
import tensorflow as tf
from scipy import special

from .._utils import Array, Tensor, constant
from ..problem._problem import Problem
from ._base import Process, crossing_growth, mean_growth


class Tabulated(Process):
    """Each coordinate, or its logarithm, follows dy = (pull + rate y) dt + noise dB.

    The parameters are constant within each of many cells, and the correlations throughout. The
    mean and the variance of a path from zero give those of any step, and cannot overflow.
    """

    exact = True
    description = "Gaussian or lognormal, with parameters that depend on time, stepped exactly"

    def __init__(self, problem: Problem) -> None:
        """For mu and sigma that are affine in x. `fits` says whether they have this form."""
        super().__init__(problem)
        c, self._edges = problem, problem.calendar.cells
        t = c.tensor((self._edges[1:] + self._edges[:-1]) / 2)
        unit = np.where(c.x0 == 0, 1.0, np.abs(c.x0))
        other = unit * np.random.default_rng(0).uniform(0.5, 2, c.d)

        def at(point: Array) -> tuple[Array, Array]:
            x = c.tensor(np.tile(point, (len(t), 1)))
            sigma = np.broadcast_to(c.sigma(t, x), (*x.shape, c.m) if c.full else x.shape)
            mu = np.broadcast_to(c.mu(t, x), x.shape)
            return mu.astype(np.float64), sigma.reshape(*x.shape, -1).astype(np.float64)

        (pull, at_zero), (mu, sigma), (other_mu, other_sigma) = map(at, (0 * unit, unit, other))
        rate = (mu - pull) / unit
        in_logs = sigma.any(axis=(0, 2)) & ~at_zero.any(axis=(0, 2)) & ~pull.any(axis=0)
        sigma = sigma / np.where(in_logs, unit, 1)[:, None]
        noise = np.linalg.norm(sigma, axis=2)
        strongest = noise.argmax(axis=0), np.arange(c.d)
        directions = sigma[strongest] / (noise[strongest][:, None] + 1e-300)
        mu_miss = np.abs(pull + rate * other - other_mu)
        sigma_miss = np.abs(
            (noise * np.where(in_logs, other, 1))[..., None] * directions - other_sigma
        )
        self.fits = np.all(mu_miss <= 1e-5 * np.max(np.abs(pull) + np.abs(mu), axis=0))
        self.fits &= np.all(sigma_miss <= 1e-5 * np.abs(other_sigma).max(axis=(0, 2))[:, None])
        pull, rate = np.where(in_logs, rate - noise**2 / 2, pull), np.where(in_logs, 0, rate)
        # Under different rates, correlated noises would change their correlation within a step.
        self.fits &= not c.full or np.all(np.ptp(rate, axis=1) <= 1e-5 * np.abs(rate).max())
        self.in_logs = self.bounded_below = in_logs
        self._directions = directions if c.full else directions[:, 0]
        self._table = self._integrated(np.stack([pull, rate, noise**2]))

    @np.errstate(all="ignore")
    def _integrated(self, parameters: Array) -> Array:
        """For each cell: the parameters, and what `_at` gives at its start."""
        (pull, rate, variance), sums = parameters, np.zeros(parameters.shape)
        for i, span in enumerate(np.diff(self._edges)[:-1]):
            exponent, (total, mean, spread) = rate[i] * span, sums[:, i]
            sums[:, i + 1] = (
                total + exponent,
                mean * np.exp(exponent) + pull[i] * span * special.exprel(exponent),
                spread * np.exp(2 * exponent) + variance[i] * span * special.exprel(2 * exponent),
            )
        table = np.concatenate([parameters, sums]).swapaxes(0, 1)
        return table[..., :1] if np.all(table == table[..., :1]) else table

    def _at(self, t: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The integral of the rate, the mean and the variance up to t; and the variance rate."""
        cell = tf.searchsorted(constant(self._edges[1:-1], t.dtype), t, side="right")
        span = (t - tf.gather(self._edges, cell))[:, None]
        pull, rate, variance, total, mean, spread = tf.unstack(tf.gather(self._table, cell), axis=1)
        exponent = rate * span
        return (
            total + exponent,
            mean * tf.exp(exponent) + pull * span * mean_growth(exponent),
            spread * tf.exp(2 * exponent) + variance * span * mean_growth(2 * exponent),
            variance,
        )

    def _law(self, t: Tensor, dt: Tensor) -> list[Tensor]:
        """a, b and s of the step y -> exp(a) y + b + s N(0, 1); and the volatility at t."""
        start = tf.cast(t, tf.float64)
        first, last = self._at(start), self._at(start + tf.cast(tf.reshape(dt, [-1]), tf.float64))
        exponent = last[0] - first[0]
        variance = tf.nn.relu(last[2] - tf.exp(2 * exponent) * first[2])
        law = exponent, last[1] - tf.exp(exponent) * first[1], tf.sqrt(variance), tf.sqrt(first[3])
        return [tf.cast(part, t.dtype) for part in law]

    def step(self, t: Tensor, x: Tensor, dt: Tensor, dw: Tensor, drift: Tensor = None) -> Tensor:
        c, (exponent, shift, spread, _) = self.problem, self._law(t, dt)
        normal = tf.math.divide_no_nan(c.diffuse(c.tensor(self._directions), dw), tf.sqrt(dt))
        shift += spread * normal
        growth = tf.exp(shift)
        if drift is not None:
            own = tf.where(self.in_logs, tf.math.divide_no_nan(drift, x), drift)
            shift += own * dt * mean_growth(exponent)
            growth *= crossing_growth(own * dt)
        moved = tf.where(self.in_logs, x * growth, x * tf.exp(exponent) + shift)
        return tf.ensure_shape(moved, x.shape)

    def malliavin_weight(self, t: Tensor, dt: Tensor) -> Tensor:
        exponent, _, spread, noise = self._law(t, dt)
        weight = tf.math.divide_no_nan(noise * tf.exp(exponent), spread)
        # One for each noise: exact if the volatilities of correlated coordinates move together.
        return tf.reduce_max(weight, axis=1, keepdims=True) if self.problem.full else weight
