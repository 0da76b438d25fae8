"""Finds the times at which the coefficients or the conditions change abruptly."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import legendre

from .._utils import Array, Tensor
from ..equations._features import as_times, stated
from ._calendar import MOMENT, Calendar, merged
from ._coefficients import Coefficients
from ._scan import Scan, scaled_signals

# Each breakpoint costs every path a step. Of more, only those that are `_STANDS_OUT` times the
# size of the rest are kept, and the clock follows the others.
_MOST_DATES, _STANDS_OUT = 256, 3
# Coefficients need no clock if a polynomial of this degree fits them to this fraction of their
# range.
_CALM_DEGREE, _CALM_MISS = 5, 0.02
# The clock is a mixture of three, with these weights: time itself; one that gives all spans between
# breakpoints the same length; and one that runs where the coefficients are far from their medians.
_CLOCK_WEIGHTS = (0.5, 0.25, 0.25)
# Cells of time in a table of the coefficients: as a rule, and under fast oscillations.
_N_CELLS, _MOST_CELLS = 1024, 32_768
# For each turn of a coefficient between rising and falling: steps of a grid, and cells of a table.
_STEPS_PER_TURN, _CELLS_PER_TURN = 2, 16
# The states at which a condition is scanned, and those at which its discontinuities are sized.
_N_STATES, _N_POINTS = 6, 256
# The least discontinuity that counts, in standard deviations of the function over x.
_LEAST_DISCONTINUITY = 1e-3


def find_calendar(c: Coefficients) -> Calendar:
    scan, uniform_cells = Scan(c), np.linspace(0, c.T, _N_CELLS + 1)
    given = as_times("breakpoints", stated(c.equation, "breakpoints"), c.T)
    uniform = Calendar(np.zeros(0), np.array([0, c.T]), np.array([0.0, 1.0]), uniform_cells, 1)
    if not scan.programs:
        return uniform
    given = given.astype(c.dtype.name).astype(np.float64)
    found, sizes = scan.discontinuities(given)
    chosen = np.argsort(-sizes, kind="stable")[:_MOST_DATES]
    if len(found) > _MOST_DATES:
        chosen = chosen[sizes[chosen] > _STANDS_OUT * sizes[chosen[-1]]]
    dates = _dates(found[chosen], given, c.T)
    edges = np.union1d(scan.times, dates)
    spans, middles = np.diff(edges), (edges[1:] + edges[:-1]) / 2
    signals, n_turns = scaled_signals(scan(middles)[0]), _turns(scan, edges, dates)
    if not dates.size and _is_calm(signals, middles / c.T) and n_turns <= _CALM_DEGREE:
        return uniform
    piece, deviations = np.searchsorted(dates, middles), signals - np.median(signals, axis=0)
    unusual = spans * np.abs(deviations).max(axis=1, initial=0) + 1e-12 * spans
    clocks = spans, spans / np.bincount(piece, spans)[piece], unusual
    ticks = sum(w * clock / clock.sum() for w, clock in zip(_CLOCK_WEIGHTS, clocks, strict=True))
    readings = np.r_[0, np.cumsum(ticks)]
    even = np.interp(np.linspace(0, readings[-1], _N_CELLS + 1), readings, edges)
    knots = merged(np.r_[0, dates, c.T], even, c.T)
    n_cells = min(_CELLS_PER_TURN * n_turns, _MOST_CELLS)
    finer = np.r_[np.delete(found, chosen), np.linspace(0, c.T, n_cells * (n_cells > _N_CELLS))]
    least_steps = _STEPS_PER_TURN * n_turns if n_turns > _CALM_DEGREE else 1
    readings = np.interp(knots, edges, readings / readings[-1])
    return Calendar(dates, knots, readings, np.union1d(knots, finer), least_steps)


def _is_calm(signals: Array, fractions: Array) -> bool:
    powers = legendre.legvander(2 * fractions - 1, _CALM_DEGREE)
    misses = signals - powers @ np.linalg.lstsq(powers, signals)[0]
    return bool(np.all(np.abs(misses) < _CALM_MISS))


def _turns(scan: Scan, edges: Array, dates: Array) -> int:
    """How often a coefficient turns between rising and falling, other than on a date.

    It is read at a random time of each cell, so that no period can hide.
    """
    times = edges[:-1] + np.diff(edges) * np.random.default_rng(0).uniform(0.1, 0.9, len(edges) - 1)
    values = scan(times)[0]
    changes = np.diff(values, axis=0)[np.diff(np.searchsorted(dates, times)) == 0]
    is_real = np.abs(changes) > 1e-5 * np.abs(values).max(axis=0)
    signs = (np.sign(column[real]) for column, real in zip(changes.T, is_real.T, strict=True))
    return int(max(np.count_nonzero(np.diff(one)) for one in signs))


def _dates(found: Array, given: Array, maturity: float) -> Array:
    # Of a cluster of discontinuities the last is kept, by which all of them have happened.
    dates = np.union1d(found, given)
    dates = dates[np.diff(dates, append=np.inf) > MOMENT * maturity]
    dates[dates > maturity * (1 - MOMENT)] = maturity
    return dates[dates > MOMENT * maturity]


def find_discontinuities(
    c: Coefficients, functions: Sequence[Callable[[Tensor, Tensor], Tensor]], x: Array
) -> Array:
    """The last time before each discontinuity in t of functions of (t, x), given many points x."""
    swapped = {str(i): lambda x, t, one=one: one(t, x) for i, one in enumerate(functions)}
    scan, points = Scan(c, swapped, few_states(c, x)), c.tensor(x[:: max(1, len(x) // _N_POINTS)])
    if not (moving := [functions[int(name)] for name in scan.programs]):
        return np.zeros(0)

    def is_large(*times: float) -> bool:
        for function in moving:
            old, new = (
                np.reshape(function(c.times(t, points), points), (len(points), -1)) for t in times
            )
            spread = np.minimum(old.std(axis=0), new.std(axis=0))
            if np.any(np.abs(new - old).mean(axis=0) > _LEAST_DISCONTINUITY * spread):
                return True
        return False

    after = scan.discontinuities(np.zeros(0))[0].astype(c.dtype.name)
    before = np.nextafter(after, 0)
    dates = before[list(map(is_large, before, after))]
    dates = np.unique(dates[(dates > 2 * MOMENT * c.T) & (dates < (1 - 2 * MOMENT) * c.T)])
    return dates[np.diff(dates, prepend=-np.inf) > 2 * MOMENT * c.T].astype(np.float64)


def few_states(c: Coefficients, x: Array) -> Array:
    """A few of the points x, spread over the range of g."""
    order = np.argsort(c.g(c.tensor(x)))
    return x[order[(np.linspace(0.05, 0.95, _N_STATES) * len(x)).astype(int)]]
