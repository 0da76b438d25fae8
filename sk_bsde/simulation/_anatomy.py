"""What kind of process each coordinate is, as mu and sigma show when it alone is moved."""

from typing import NamedTuple, Self

import numpy as np
from sklearn.utils import gen_batches

from .._typing import Array
from ._coefficients import Coefficients

# One call of a full sigma takes 80 MB at most.
_SIGMA_NUMBERS = 20_000_000
# Shares of the way from a floor to the usual state, between which the noise's power is read.
_NEAR, _NEARER = 1e-2, 1e-3
# Powers of the distance: the least that keeps a floor, and the least that counts as linear.
_LEAST_POWER, _LINEAR_POWER = 0.2, 0.9


class Anatomy(NamedTuple):
    """One entry for each coordinate."""

    # d mu / dx, where that is constant; else zero.
    rate: Array
    # Its drift and its noise vanish with it, as a price's do.
    in_logs: Array
    # Its noise vanishes at `floor`, as a square root's does.
    has_floor: Array
    floor: Array

    @classmethod
    @np.errstate(all="ignore")
    def measure(cls, c: Coefficients) -> Self:
        # A state that starts on its floor has left it a little later.
        drift, noise = _alone(c, c.x0, c.x0)
        base = np.where(noise > 1e-4 * np.abs(drift), c.x0, c.x0 + np.nan_to_num(drift) * c.T / 4)
        unit = np.where(base == 0, 1.0, np.abs(base))
        (drift, noise), (near, more), (far, _) = (
            _alone(c, base, base + share * unit) for share in (0, 0.3, 0.9)
        )
        later = [_alone(c, base, base + share * unit, 0.77)[0] for share in (0, 0.9)]
        slopes = np.array(
            [(near - drift) / 0.3, (far - drift) / 0.9, np.diff(later, axis=0)[0] / 0.9]
        )
        rate = np.where(np.ptp(slopes, axis=0) <= 0.01 * np.abs(slopes[1]), slopes[1] / unit, 0)

        def powers(floor: Array) -> Array:
            """Of the distance from `floor`, in the drift and in the noise."""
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


def _alone(c: Coefficients, base: Array, values: Array, when: float = 0.37) -> tuple[Array, Array]:
    """Each coordinate's drift and noise, where it has its value and the others are at `base`."""
    parts = []
    for rows in gen_batches(c.d, max(1, _SIGMA_NUMBERS // (c.d + c.sigma_numbers))):
        own = np.arange(rows.stop - rows.start), np.arange(c.d)[rows]
        points = np.tile(base, (len(own[0]), 1))
        points[own] = values[rows]
        x = c.tensor(points)
        t = c.times(when * c.T, x)
        found = np.broadcast_to(c.mu(t, x), x.shape), c.noise_of_each(c.sigma(t, x), x).numpy()
        parts.append([part[own] for part in found])
    drift, noise = np.concatenate(parts, axis=1, dtype=np.float64)
    return drift, noise
