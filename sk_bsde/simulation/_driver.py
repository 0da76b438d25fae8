"""What a simulation needs to know of f, measured along the pilot's paths."""

import numpy as np
from numpy.polynomial import chebyshev

from .._utils import Array, Tensor, immutable
from ..diagnosis._study import Study
from ._legs import Legs

# The polar form of a higher degree loses too many digits.
MOST_DEGREE = 6
_N_POINTS = 1024
# Samples are far wilder than u, so f is tried at these multiples of its size, each at some nodes.
_REACHES, _N_NODES = (0.1, 1, 10, 1000), 12
# In units of the problem's rounding: what a polynomial's higher coefficients may be.
_ROUNDINGS = 30


@immutable
class DriverSizes:
    # T |df/du| and sqrt(T) |df/dz|: the Lipschitz constants over the horizon, at most points.
    growth: float
    shift: float
    # T |f| / (T |f| + |g|).
    share: float
    # Whether f reads Du along a direction with no noise, of which Malliavin weights tell nothing.
    reads_off_the_noise: bool


class DriverProbe:
    def __init__(self, study: Study, legs: Legs) -> None:
        self._legs, self._problem, self._diagnosis = legs, study.problem, study.diagnosis
        self._rng, pilot, tensor = np.random.default_rng(0), study.pilot, study.problem.tensor
        t = self._problem.calendar.random_times(_N_POINTS)
        paths = np.arange(_N_POINTS) % pilot.g.shape[1]
        self._t, self._x = tensor(t), tensor(pilot.x[np.searchsorted(pilot.t[:-1], t), paths])
        self._payoffs = pilot.g[-1, paths]

    def _random_slopes(self) -> Array:
        unit = self._diagnosis.y_scale / (self._problem.d**0.5 * self._diagnosis.x_std)
        return unit * self._rng.standard_normal(self._x.shape)

    def _f(self, u: Array | Tensor, du: Array | Tensor) -> Array:
        tensor = self._problem.tensor
        return np.asarray(self._problem.f(self._t, self._x, tensor(u), tensor(du)), np.float64)

    @np.errstate(all="ignore")
    def sizes(self) -> DriverSizes:
        """At u = g, which is all that is known of it."""
        c, t, x = self._problem, self._t, self._x
        guess = self._legs.guess(t, x)
        u, du = guess[:, 0], c.unproject(t, x, guess[:, 1:])
        _, rate, drift = c.linearise(t, x, u, du)
        growth, shift, is_off = 0.0, 0.0, False
        if rate is not None:
            growth = c.T * float(max(np.quantile(np.abs(rate), 0.9), np.abs(rate).mean()))
        if drift is not None:
            noise = c.noise_of_each(c.sigma(t, x), x)
            sizes = np.linalg.norm(np.nan_to_num(drift / noise, posinf=0, neginf=0), axis=1)
            shift = c.T**0.5 * float(np.quantile(sizes, 0.9))
        if self._legs.reads_z and self._diagnosis.degenerate:
            slopes = c.tensor(self._random_slopes())
            seen = c.unproject(t, x, c.project(t, x, slopes))
            whole, part = self._f(u, slopes), self._f(u, seen)
            is_off = np.nanmean(np.abs(whole - part)) > 1e-3 * np.nanmean(np.abs(whole))
        f = self._f(self._payoffs, du)
        source = c.T * float(np.abs(np.nan_to_num(f, posinf=0, neginf=0)).mean())
        share = source / (source + float(np.abs(self._payoffs).mean()) or 1.0)
        return DriverSizes(growth, shift, share, bool(is_off))

    @np.errstate(all="ignore")
    def degree(self) -> int | None:
        """Of f in u and Du, along random lines. None if it is no polynomial of a low degree."""
        nodes, degree = chebyshev.chebpts1(_N_NODES), 0
        size = abs(self._diagnosis.y_mean) + self._diagnosis.y_scale
        for reach in _REACHES:
            u, du = (
                reach * size * self._rng.standard_normal(_N_POINTS),
                reach * self._random_slopes(),
            )
            # Each line passes near zero, where a kink is most likely.
            values = np.stack([self._f((s + 0.3) * u, (s - 0.2) * du) for s in nodes])
            if not np.isfinite(values).all():
                return None
            # Terms of f may cancel at a point, so its rounding is that of the usual point at least.
            largest = np.abs(values).max(axis=0)
            level = _ROUNDINGS * self._problem.rounding * (largest + largest.mean())
            is_there = np.abs(chebyshev.chebfit(nodes, values, _N_NODES - 1)) > level
            degree = max(degree, int(np.flatnonzero(is_there.any(axis=1)).max(initial=0)))
        return degree if degree <= MOST_DEGREE else None
