"""The kind of each coordinate, as version 2 read it at one time."""

import numpy as np
from sklearn.utils import gen_batches

from .._utils import Array
from ..problem._coefficients import Coefficients
from ..processes._coordinates import CoordinateKinds

_SIGMA_NUMBERS = 20_000_000
_NEAR, _NEARER = 1e-2, 1e-3
_LEAST_POWER, _LINEAR_POWER = 0.2, 0.9


@np.errstate(all="ignore")
def measure_kinds(c: Coefficients) -> CoordinateKinds:
    # A state that starts on its floor has left it a little later.
    drift, noise = _alone(c, c.x0, c.x0)
    base = np.where(noise > 1e-4 * np.abs(drift), c.x0, c.x0 + np.nan_to_num(drift) * c.T / 4)
    unit = np.where(base == 0, 1.0, np.abs(base))
    (drift, noise), (near, more), (far, _) = (
        _alone(c, base, base + fraction * unit) for fraction in (0, 0.3, 0.9)
    )
    later = [
        _alone(c, base, base + fraction * unit, np.array(0.77 * c.T))[0] for fraction in (0, 0.9)
    ]
    slopes = np.array([(near - drift) / 0.3, (far - drift) / 0.9, np.diff(later, axis=0)[0] / 0.9])
    rate = np.where(np.ptp(slopes, axis=0) <= 0.01 * np.abs(slopes[1]), slopes[1] / unit, 0)

    def powers(floor: Array) -> Array:
        """Of the distance from `floor`, in the drift and in the noise."""
        one, other = (np.abs(_alone(c, base, floor + s * (base - floor))) for s in (_NEAR, _NEARER))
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
    return CoordinateKinds(
        np.where(in_logs, 0, rate), in_logs, has_floor, np.where(has_floor, floor, 0)
    )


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
