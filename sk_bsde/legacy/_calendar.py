"""Version 2's breakpoints and clock."""

import numpy as np
from numpy.polynomial import legendre

from .._utils import Array
from ..equations._features import as_times, stated
from ..problem._calendar import Calendar, merged
from ..problem._coefficients import Coefficients
from ._scan import OldScan

_MOMENT, _MOST_DATES, _N_CELLS = 1e-6, 256, 1024
_CALM_DEGREE, _CALM_MISS = 5, 0.02
_FRACTIONS = (0.5, 0.25, 0.25)


def uniform_calendar(maturity: float) -> Calendar:
    cells = np.linspace(0, maturity, _N_CELLS + 1)
    return Calendar(np.zeros(0), np.array([0, maturity]), np.array([0.0, 1.0]), cells, 1)


def scanned_calendar(c: Coefficients, scan: OldScan) -> Calendar:
    given = as_times("breakpoints", stated(c.equation, "breakpoints"), c.T)
    if not scan.programs:
        return uniform_calendar(c.T)
    given = given.astype(c.dtype.name).astype(np.float64)
    found, sizes = scan.discontinuities(given)
    dates = np.union1d(found[np.argsort(-sizes, kind="stable")[:_MOST_DATES]], given)
    dates = dates[np.diff(dates, append=np.inf) > _MOMENT * c.T]
    dates[dates > c.T * (1 - _MOMENT)] = c.T
    dates = dates[dates > _MOMENT * c.T]
    edges = np.union1d(scan.times, dates)
    spans, middles = np.diff(edges), (edges[1:] + edges[:-1]) / 2
    values = scan(middles)[0]
    ranges = np.ptp(values, axis=0)
    varies = ranges > 1e-5 * np.abs(values).max(axis=0)
    signals = values[:, varies] / ranges[varies]
    if not dates.size and _is_calm(signals, middles / c.T):
        return uniform_calendar(c.T)
    piece = np.searchsorted(dates, middles)
    typical = np.median(signals, axis=0)
    unusual = spans * np.abs(signals - typical).max(axis=1, initial=0) + 1e-12 * spans
    parts = spans, spans / np.bincount(piece, spans)[piece], unusual
    ticks = sum(weight * part / part.sum() for weight, part in zip(_FRACTIONS, parts, strict=True))
    readings = np.r_[0, np.cumsum(ticks)]
    even = np.interp(np.linspace(0, readings[-1], _N_CELLS + 1), readings, edges)
    knots = merged(np.r_[0, dates, c.T], even, c.T)
    return Calendar(dates, knots, np.interp(knots, edges, readings / readings[-1]), knots, 1)


def _is_calm(signals: Array, fractions: Array) -> bool:
    powers = legendre.legvander(2 * fractions - 1, _CALM_DEGREE)
    misses = signals - powers @ np.linalg.lstsq(powers, signals)[0]
    return bool(np.all(np.abs(misses) < _CALM_MISS))
