"""What kind of process each coordinate is, as mu and sigma show when it alone is moved."""

import dataclasses
from typing import Self

import numpy as np
from sklearn.utils import gen_batches

from .._utils import Array, Mask, immutable
from ..problem._coefficients import Coefficients

# One call of a full sigma takes 80 MB at most.
_SIGMA_NUMBERS = 20_000_000
# Fractions of the way from a floor to the usual state, between which the noise's power is read.
_NEAR, _NEARER = 1e-2, 1e-3
# For a noise like (x - floor)^p: the least p that keeps a floor, and the least that is linear.
_LEAST_POWER, _LINEAR_POWER = 0.2, 0.9
# Where a floor is tried, on it and below it, as fractions of the usual height above it.
_ON_FLOOR, _BELOW_FLOOR = 1e-12, -0.1
# Below these fractions of their usual sizes, the drift and the noise on a floor count as zero.
_NO_DRIFT, _NO_NOISE = 1e-5, 0.01
# The least and the most points (t, x) on which the kinds are tried, and the numbers they take.
_TRIAL_LIMITS, _TRIAL_NUMBERS = (3, 2048), 4_000_000


@immutable
class CoordinateKinds:
    """One entry for each coordinate."""

    # d mu / dx, where that is constant; else zero.
    rate: Array
    # Its drift and its noise vanish with it, as a price's do.
    in_logs: Mask
    # Its noise vanishes at `floor`, as a square root's does.
    has_floor: Mask
    floor: Array

    @classmethod
    def plain(cls, d: int) -> Self:
        return cls(np.zeros(d), np.zeros(d, bool), np.zeros(d, bool), np.zeros(d))

    @classmethod
    @np.errstate(all="ignore")
    def measure(cls, c: Coefficients) -> Self:
        # A state that starts on its floor has left it a little later.
        drift, noise = _alone(c, c.x0, c.x0)
        base = np.where(noise > 1e-4 * np.abs(drift), c.x0, c.x0 + np.nan_to_num(drift) * c.T / 4)
        unit = np.where(base == 0, 1.0, np.abs(base))
        (drift, noise), (near, more), (far, _) = (
            _alone(c, base, base + s * unit) for s in (0, 0.3, 0.9)
        )
        later = [_alone(c, base, base + s * unit, np.array(0.77 * c.T))[0] for s in (0, 0.9)]
        slopes = np.array([(near - drift) / 0.3, (far - drift) / 0.9, (later[1] - later[0]) / 0.9])
        rate = np.where(np.ptp(slopes, axis=0) <= 0.01 * np.abs(slopes[1]), slopes[1] / unit, 0)

        def powers(floor: Array) -> Array:
            """The powers of x - floor with which the drift and the noise vanish."""
            one, other = (
                np.abs(_alone(c, base, floor + s * (base - floor))) for s in (_NEAR, _NEARER)
            )
            return np.where(one == 0, np.inf, np.log(one / other) / np.log(_NEAR / _NEARER))

        at_zero = powers(0 * base)
        in_logs = (noise > 0) & np.all(at_zero > _LINEAR_POWER, axis=0) & np.isfinite(at_zero[1])
        on_zero = (base > 0) & (at_zero[1] > _LEAST_POWER) & np.isfinite(at_zero[1])
        # Or where a variance that is linear in the state would end.
        floor = base - 0.3 * unit * noise**2 / (more**2 - noise**2)
        floor = np.where(on_zero | ~np.isfinite(floor), 0, floor)
        power = powers(floor)[1]
        has_floor = (noise > 0) & (floor < base) & (power > _LEAST_POWER) & np.isfinite(power)
        has_floor &= ~in_logs
        return cls(np.where(in_logs, 0, rate), in_logs, has_floor, np.where(has_floor, floor, 0))

    @np.errstate(all="ignore")
    def holding_at(self, c: Coefficients, times: Array, states: Array) -> Self:
        """Less the kinds that fail at one of these times, with the others at one of these states.

        The first times count most. A price whose drift at zero is positive keeps a floor there.
        """
        n = int(np.clip(_TRIAL_NUMBERS // (c.d * (c.d + c.sigma_numbers / 8)), *_TRIAL_LIMITS))
        t, base = np.resize(times, n), np.random.default_rng(0).choice(states, n)
        height = np.abs(base - self.floor).mean(axis=0)
        usual = _drift_and_noise(c, t, base)
        drift_size = np.nanmedian(np.abs(usual[0]), axis=0) + height / c.T
        no_drift, no_noise = _NO_DRIFT * drift_size, _NO_NOISE * np.nanmean(usual[1], axis=0)
        drift, noise = _alone(c, base, self.floor + _ON_FLOOR * height, t)
        # Comparisons are false for NaN, which shows nothing about the kind.
        vanishes = ~np.any(noise > no_noise, axis=0)
        vanishes_linearly = ~np.any(noise > _NO_DRIFT / _NO_NOISE * no_noise, axis=0)
        in_logs = self.in_logs & vanishes_linearly & ~np.any(np.abs(drift) > no_drift, axis=0)
        has_floor = (self.has_floor | self.in_logs) & vanishes & ~in_logs
        if (is_crossed := has_floor & np.any(drift < -no_drift, axis=0)).any():
            # The step for a floor gives no noise below it.
            below = _alone(c, base, self.floor + _BELOW_FLOOR * height, t)[1]
            has_floor &= ~(is_crossed & np.any(below > no_noise, axis=0))
        return dataclasses.replace(
            self, in_logs=in_logs, has_floor=has_floor, floor=np.where(has_floor, self.floor, 0)
        )


@np.errstate(all="ignore")
def grows_in_proportion(c: Coefficients) -> Mask:
    """For each coordinate: whether its drift vanishes with it, as a population's does."""
    at_x0, at_zero = (np.abs(_alone(c, c.x0, values)[0]) for values in (c.x0, 0 * c.x0))
    return at_zero < _NO_DRIFT * at_x0


def _drift_and_noise(c: Coefficients, times: Array, points: Array) -> Array:
    t, x = c.tensor(times), c.tensor(points)
    return np.array([np.broadcast_to(c.mu(t, x), x.shape), c.noise_of_each(c.sigma(t, x), x)])


def _alone(c: Coefficients, base: Array, values: Array, t: Array | None = None) -> Array:
    """Each coordinate's drift and noise, where it has its value and the others are at `base`.

    `base` is (d,), or (n, d) with a time for each row. The result is (2, *base.shape).
    """
    bases, parts = np.atleast_2d(base), []
    times = np.full(len(bases), 0.37 * c.T) if t is None else np.atleast_1d(t)
    for rows in gen_batches(bases.size, max(1, _SIGMA_NUMBERS // (c.d + c.sigma_numbers))):
        which, moved = np.divmod(np.arange(rows.start, rows.stop), c.d)
        points, own = bases[which].astype(np.float64), np.arange(len(moved))
        points[own, moved] = values[moved]
        parts.append(_drift_and_noise(c, times[which], points)[:, own, moved])
    return np.concatenate(parts, axis=1, dtype=np.float64).reshape(2, *base.shape)
