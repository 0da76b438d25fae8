r"""Samples of u(0, x0) on plain paths, in which a fit only removes the noise.

For any v, with a = df/du and b = df/d(Du) = sigma theta at v, and up to second order in u - v,

    u(0, x0) = E[ G_T g(X_T) + int G (f - a v - b . Dv) dt - int G Dv . sigma dW ],

where dG = G (a dt + theta . dW) holds the discount and Girsanov's weight. Only values and first
derivatives of v enter, so a kink or a step of v does no harm. If f is linear, v may be anything.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._utils._typing import Array
from ._conditions import PlainConditions
from ._plain import MOMENT, Fit, PlainEquation, Walk

# The step of a difference of f, relative to u. It is well above float32's rounding.
_NUDGE = 1e-3
# Beyond this E[int theta^2 dt], a few paths would carry all of Girsanov's weight.
_MOST_GIRSANOV = 1.0
# The fraction of the drift b that may lie where no noise is, and so have no change of measure.
_MOST_NOISELESS = 0.02
# The points on which that is measured.
_N_PROBES = 1024
# The most entries of sigma that are held at once: 80 MB.
_SIGMA_NUMBERS = 10_000_000


class Samples(NamedTuple):
    """Of a lower and an upper bound, which are the same unless there is an obstacle."""

    low: Array
    high: Array


class _Driver:
    """f along a walk, and its derivatives by differences."""

    def __init__(self, equation: PlainEquation, walk: Walk, fit: Fit, size: float) -> None:
        self._equation, self._nudge = equation, _NUDGE * size
        self.dt = np.diff(walk.t)[:, None]
        self._t, self._x = walk.read_at.ravel(), walk.starts.reshape(-1, equation.d)
        self._dw, shape = walk.dw.reshape(-1, equation.m), walk.read_at.shape
        # On a date the fit gives u just before it, and a step needs it just after.
        times = walk.t[:-1] + np.minimum(2 * MOMENT * equation.T, self.dt[:, 0] / 2)
        fitted = fit(np.repeat(times, shape[1]), self._x)
        self._u, self._du = (np.where(np.isfinite(part), part, 0) for part in fitted)
        self._f = equation.f(self._t, self._x, self._u, self._du)
        rate = (
            equation.f(self._t, self._x, self._u + self._nudge, self._du) - self._f
        ) / self._nudge
        hedge = np.einsum("nd,nd->n", self._du, walk.noise.reshape(self._du.shape))
        self.u, self.f, self.rate, self.hedge = (
            part.reshape(shape) for part in (self._u, self._f, rate, hedge)
        )

    def _gain(self, change: Array, rows: slice) -> Array:
        """b . change"""
        t, x, u, du = (part[rows] for part in (self._t, self._x, self._u, self._du))
        step = self._nudge / self._equation.T
        return (self._equation.f(t, x, u, du + step * change) - self._f[rows]) / step

    def girsanov(self) -> Array | None:
        """theta . dW for each step; or None if weights cannot stand for the drift b."""
        equation = self._equation
        affordable = _SIGMA_NUMBERS // equation.sigma_numbers + 1
        rows = slice(None, None, len(self._t) // min(_N_PROBES, affordable) + 1)
        sigma, x = equation.sigma(self._t[rows], self._x[rows]), self._x[rows]
        spread = np.nanstd(x, axis=0) + 1e-2 * np.abs(equation.x0)
        random = np.random.default_rng(0).standard_normal(x.shape) / np.where(spread, spread, 1)
        noiseless = random - equation.unproject(sigma, equation.project(sigma, random))
        whole, unreached = (np.nanmean(np.abs(self._gain(v, rows))) for v in (random, noiseless))
        if not whole:
            return np.zeros(self.u.shape)
        if unreached > _MOST_NOISELESS * whole or (sigma.ndim == 3 and len(self._t) > affordable):
            return None
        change = equation.unproject(equation.sigma(self._t, self._x), self._dw)
        girsanov = np.nan_to_num(self._gain(change, slice(None))).reshape(self.u.shape)
        return girsanov if np.mean(np.sum(girsanov**2, axis=0)) <= _MOST_GIRSANOV else None


def sample(
    equation: PlainEquation, conditions: PlainConditions, walk: Walk, fit: Fit, size: float
) -> tuple[Samples, bool]:
    """And whether they are weighted. If not, they carry the fit's error in Du to first order."""
    driver, n = _Driver(equation, walk, fit, size), walk.x.shape[1]
    found = driver.girsanov()
    girsanov = np.zeros(driver.u.shape) if found is None else found
    growth, flow = np.exp(driver.rate * driver.dt), special.exprel(driver.rate * driver.dt)
    source = flow * driver.dt * (driver.f - driver.rate * driver.u)
    gains = (1 + girsanov) * (source - growth * driver.hedge) - growth * girsanov * driver.u
    gains += growth * (1 + girsanov) * walk.pushed
    factors, waiting = growth * (1 + girsanov), driver.u
    if (transits := walk.transits) is not None:
        is_on, waiting = transits.weight != 0, transits.waiting
        gains = transits.gain + np.where(is_on, transits.weight * gains, 0)
        factors = np.where(is_on, transits.weight * factors, 0)

    passes, rebates = conditions.survival(walk)
    weights = np.cumprod(np.vstack([np.ones(n), factors * passes]), axis=0)
    # What happens to a path after a wall has stopped it, finite or not, counts for nothing.
    weights[1:][np.cumprod(passes, axis=0) == 0] = 0

    def weighted(values: Array, nodes: Array | slice | int) -> Array:
        return np.where(weights[nodes] == 0, 0, weights[nodes] * values)

    paid = np.zeros(weights.shape)
    paid[1:] = np.cumsum(weighted(gains + factors * (1 - passes) * rebates, slice(-1)), axis=0)
    held = paid[-1] + weighted(equation.g(walk.x[-1]), -1)
    # Any rule for stopping gives a lower bound, and the best time in hindsight an upper one.
    nodes, exercise_values = conditions.exercise_values(walk)
    stopped = np.vstack([paid[nodes] + weighted(exercise_values, nodes), held])
    stops = (exercise_values >= waiting[nodes] - _NUDGE * np.abs(exercise_values)) & np.isfinite(
        exercise_values
    )
    first = np.vstack([stops & (exercise_values != 0), np.ones(n, bool)]).argmax(axis=0)
    return Samples(stopped[first, np.arange(n)], stopped.max(axis=0)), found is not None
