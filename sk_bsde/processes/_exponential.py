"""A step for any mu and sigma that treats each coordinate as the kind of process it is."""

import functools
import math

import numpy as np
import tensorflow as tf

from .._utils import Tensor
from ..problem._problem import Problem
from ._base import Process, crossing_growth, mean_growth
from ._coordinates import CoordinateKinds

# The ratio of variance to squared mean at which the QE step changes its form.
_SWITCH = 1.5


class ExponentialEuler(Process):
    """Euler's step, improved for each kind of coordinate. Coefficients are read at t + dt / 2.

    With k = d mu / dx where that is constant, and else 0, a step has the mean and the noise
        m = x + mu dt (exp(k dt) - 1) / (k dt),    n = sigma dW sqrt((exp(2 k dt) - 1) / (2 k dt)).
    A plain coordinate goes to m + n, and a price to x exp((m + n - x) / x - Var(n) / (2 x^2)). One
    with a floor goes to a variable above that floor, with the mean m and the variance of n.
    """

    def __init__(
        self, problem: Problem, kinds: CoordinateKinds, has_affine_drift: bool, floors_lead: bool
    ) -> None:
        super().__init__(problem)
        self._kinds, self._has_affine_drift = kinds, has_affine_drift
        self._floors_lead = floors_lead
        self.in_logs, self.bounded_below = kinds.in_logs, kinds.in_logs | kinds.has_floor

    def _expected_move(self, t: Tensor, x: Tensor, dt: Tensor, drift: Tensor) -> Tensor:
        c, rate = self.problem, self._kinds.rate
        mu = c.mu(t, x)
        length = dt * mean_growth(c.tensor(rate) * dt) if rate.any() else dt
        move = (mu if drift is None else mu + drift) * length + tf.zeros_like(x)
        if self._has_affine_drift:
            return move
        # A move does not go past the point at which the drift would turn it back.
        change = c.mu(t, c.into_domain(x + move)) - mu - c.tensor(rate) * move
        overshoot = -tf.math.divide_no_nan(change * length, move)
        return tf.where(overshoot > 1, move / overshoot, move)

    def step(self, t: Tensor, x: Tensor, dt: Tensor, dw: Tensor, drift: Tensor = None) -> Tensor:
        c, (rate, in_logs, has_floor, floor) = self.problem, vars(self._kinds).values()
        t += tf.reshape(dt, [-1]) / 2
        move = self._expected_move(t, x, dt, drift)
        # On its floor a coordinate has no noise, but it gets some as it leaves.
        midway = tf.where(has_floor, tf.maximum(x + move / 2, floor), x) if has_floor.any() else x
        sigma = c.sigma(t, midway)
        noise = c.diffuse(sigma, dw)
        variance = tf.square(c.noise_of_each(sigma, x)) * dt
        kept = mean_growth(2 * c.tensor(rate) * dt) if rate.any() else c.tensor(1.0)
        noise, variance = noise * tf.sqrt(kept), variance * kept
        moved = x + move + noise
        if has_floor.any():
            mean = x + move - floor
            above = floor + tf.where(mean > 0, _quadratic_exponential(mean, variance, noise), mean)
            if self._floors_lead:
                # The integral of the noise that would have led there.
                realised = (above - x - move) * (1 - c.tensor(rate) * dt / 2)
                later = c.sigma(t, tf.where(has_floor, (x + above) / 2, x))
                noise = tf.sqrt(kept) * self._following(sigma, later, dw, realised)
                variance = tf.square(c.noise_of_each(later, x)) * dt
            moved = tf.where(has_floor, above, x + move + noise)
        if in_logs.any():
            fraction = functools.partial(tf.math.divide_no_nan, y=x)
            if drift is None:
                growth = tf.exp(fraction(move + noise - fraction(variance) / 2))
            else:
                martingale = tf.exp(fraction(noise - fraction(variance) / 2))
                growth = crossing_growth(fraction(move)) * martingale
            moved = tf.where(in_logs, x * growth, moved)
        return c.into_domain(tf.ensure_shape(moved, x.shape))

    def _following(self, sigma: Tensor, later: Tensor, dw: Tensor, realised: Tensor) -> Tensor:
        """The noise of all coordinates, once those with a floor have had the noise `realised`.

        Along the floors' own rows of sigma, dW is replaced by the increment that gives `realised`.
        The rest of dW is multiplied by `later`, which is sigma in the middle of the step.
        """
        (leaders,) = np.nonzero(self._kinds.has_floor)
        rows = tf.gather(sigma, leaders, axis=1)
        inverse = tf.math.divide_no_nan(rows, tf.reduce_sum(rows * rows, axis=2, keepdims=True))

        def increment(noises: Tensor) -> Tensor:
            return tf.reduce_sum(inverse * noises[:, :, None], axis=1)

        shared = increment(tf.gather(realised, leaders, axis=1))
        rest = dw - increment(tf.reduce_sum(rows * dw[:, None], axis=2))
        return self.problem.diffuse(sigma, shared) + self.problem.diffuse(later, rest)


def _quadratic_exponential(mean: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """A variable >= 0 with this mean and variance, which rises with the normal `noise`.

    This is the QE step of Andersen (2008). For r = variance / mean^2 and a standard normal Z, it is
        mean (1 + sqrt(q) Z)^2 / (1 + q),  q = r / (2 - r + sqrt(2 (2 - r))),  if r <= 1.5;
        mean max(log(p / (1 - Phi(Z))), 0) / p,  p = 2 / (1 + r),  otherwise.
    """
    normal = tf.math.divide_no_nan(noise, tf.sqrt(variance))
    ratio = tf.minimum(tf.math.divide_no_nan(variance, tf.square(mean)), 1e12)
    rest = 2 - tf.minimum(ratio, _SWITCH)
    fraction = ratio / (rest + tf.sqrt(2 * rest))
    quadratic = tf.square(1 + tf.sqrt(fraction) * normal) / (1 + fraction)
    above = 2 / (1 + ratio)
    tail = tf.maximum(0.5 * tf.math.erfc(normal / math.sqrt(2)), 1e-30)
    return mean * tf.where(
        ratio <= _SWITCH, quadratic, tf.nn.relu(tf.math.log(above / tail)) / above
    )
