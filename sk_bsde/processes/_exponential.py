"""A step for any mu and sigma that treats each coordinate as the kind of process it is."""

import functools
import math

import numpy as np
import tensorflow as tf

from ..problem._coefficients import Coefficients
from ..problem._probe import probe_points
from ..utils._typing import Array, Tensor
from ._base import Euler, crossing_growth, mean_growth
from ._coordinates import CoordinateKinds
from ._exploration import explore

# Andersen's: above this ratio of variance to squared mean, the law gets a mass at its floor.
_SWITCH = 1.5
# A step may change the drift by this fraction of what it changes the state, over its length.
_MOST_STIFFNESS = 0.4
_FIRST_STEPS, MOST_STEPS, _TRIAL_PATHS = 16, 4096, 32


class ExponentialEuler(Euler):
    """Linear reversion is integrated exactly, a price moves in its logarithm, and a coordinate
    with a floor takes the quadratic-exponential step of Andersen (2008). Coefficients are taken
    in the middle of the step's time.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        has_affine_drift: bool,
        kinds: CoordinateKinds | None = None,
    ) -> None:
        super().__init__(coefficients)
        self._kinds = kinds or CoordinateKinds.measure(coefficients)
        self._has_affine_drift = has_affine_drift
        self.bounded_below = self._kinds.in_logs | self._kinds.has_floor
        # As a variance leads its price. Several must have independent noises.
        self._floors_lead = False
        if coefficients.sigma_numbers and 0 < self._kinds.has_floor.sum() < coefficients.d:
            t, x = map(coefficients.tensor, probe_points(coefficients.equation, coefficients.dtype))
            rows = coefficients.sigma(t, x).numpy()[:, self._kinds.has_floor]
            products = np.abs(rows @ rows.swapaxes(1, 2))
            self._floors_lead = np.allclose(
                products.sum(axis=2), np.einsum("nkk->nk", products), 1e-4, 0
            )

    @property
    def description(self) -> str:  # type: ignore[override]
        kinds = {
            "stepped in the logarithm": self._kinds.in_logs,
            "with a floor, where the noise vanishes": self._kinds.has_floor,
            "with linear reversion, integrated exactly": self._kinds.rate != 0,
        }
        found = (f"; {has.sum()} coordinate(s) {kind}" for kind, has in kinds.items() if has.any())
        return "Euler steps" + "".join(found)

    def vetted(self, times: Array) -> "ExponentialEuler":
        """With the kinds that hold at these times, wherever its own paths take the others."""
        if not self.bounded_below.any():
            return self
        c = self.coefficients
        kinds = self._kinds.holding_at(c, times, explore(self).x)
        if all(map(np.array_equal, kinds, self._kinds)):
            return self
        # A coordinate that is freed may take another through its floor.
        return ExponentialEuler(c, self._has_affine_drift, kinds).vetted(times)

    def _expected_move(self, t: Tensor, x: Tensor, dt: Tensor, drift: Tensor) -> Tensor:
        c, rate = self.coefficients, self._kinds.rate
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
        c, (rate, in_logs, has_floor, floor) = self.coefficients, self._kinds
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
            if drift is not None and c.vets:
                growth = crossing_growth(fraction(move)) * tf.exp(
                    fraction(noise - fraction(variance) / 2)
                )
            else:
                growth = tf.exp(fraction(move + noise - fraction(variance) / 2))
            moved = tf.where(in_logs, x * growth, moved)
        return c.into_domain(tf.ensure_shape(moved, x.shape))

    def _following(self, sigma: Tensor, later: Tensor, dw: Tensor, realised: Tensor) -> Tensor:
        """The others' noise: what they share with the floors', and the rest at `later` sizes."""
        (leaders,) = np.nonzero(self._kinds.has_floor)
        rows = tf.gather(sigma, leaders, axis=1)
        inverse = tf.math.divide_no_nan(rows, tf.reduce_sum(rows * rows, axis=2, keepdims=True))

        def increment(noises: Tensor) -> Tensor:
            return tf.reduce_sum(inverse * noises[:, :, None], axis=1)

        shared = increment(tf.gather(realised, leaders, axis=1))
        rest = dw - increment(tf.reduce_sum(rows * dw[:, None], axis=2))
        return self.coefficients.diffuse(sigma, shared) + self.coefficients.diffuse(later, rest)

    def carry(self, drift: Tensor, x: Tensor, x_next: Tensor) -> Tensor:
        return tf.where(self._kinds.in_logs, drift * tf.math.divide_no_nan(x_next, x), drift)

    @functools.cached_property
    def least_steps(self) -> int:  # type: ignore[override]
        n_steps = _FIRST_STEPS
        with tf.init_scope():
            while (needed := n_steps * self._stiffness(n_steps) / _MOST_STIFFNESS) > n_steps:
                if n_steps >= MOST_STEPS:
                    raise ValueError(
                        f"mu is too stiff: its paths need more than {MOST_STEPS} steps to T. "
                        "Shorten T, or put the fastest coordinates at their equilibrium."
                    )
                n_steps = min(
                    max(2 * n_steps, 2 ** math.ceil(math.log2(min(needed, 8 * n_steps)))),
                    MOST_STEPS,
                )
        return max(1, math.ceil(needed))

    @np.errstate(all="ignore")
    def _stiffness(self, n_steps: int) -> float:
        """The largest over the coordinates, for the part of the drift that a step holds fixed."""
        c, rng = self.coefficients, np.random.default_rng(0)
        dt, x = c.tensor(c.T / n_steps), c.tensor(np.tile(c.x0, (_TRIAL_PATHS, 1)))
        sums = np.zeros((2, c.d))
        for i in range(n_steps):
            t, normals = c.times(i * dt, x), c.tensor(rng.standard_normal((_TRIAL_PATHS, c.m)))
            moved = self.step(t, x, dt, tf.sqrt(dt) * normals)
            change = np.asarray(c.mu(t, moved) - c.mu(t, x) - self._kinds.rate * (moved - x))
            squares = np.square([change * c.T / n_steps, moved - x], dtype=np.float64)
            # What is not finite is the pilot's to report.
            sums += np.where(np.isfinite(squares).all(axis=0), squares, 0).sum(axis=1)
            x = moved
        return float(np.sqrt(np.nan_to_num(sums[0] / sums[1], posinf=0)).max())


def _quadratic_exponential(mean: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """A positive variable with this mean and variance, which rises with the normal `noise`."""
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
