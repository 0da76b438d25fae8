"""When things happen in an equation: its dates, and a clock that runs faster around them."""

import dataclasses
from typing import Any, Self

import numpy as np
import tensorflow as tf
from numpy.polynomial import legendre
from scipy.stats import qmc

from ..equations._features import as_times, stated
from ..utils._typing import Array, Tensor
from ._coefficients import Coefficients
from ._scan import Scan

# Of T: what float32 still tells apart with some room. Dates nearer than this are one.
MOMENT = 1e-6
# Each costs every path a step. The largest jumps are kept, and the clock follows the rest.
_MOST_DATES = 256
# Coefficients that a polynomial of this degree follows, to this fraction of their range, are calm.
_CALM_DEGREE, _CALM_MISS = 5, 0.02
# Of the clock: time itself, equal parts for the spans between dates, and unusual coefficients.
_FRACTIONS = (0.5, 0.25, 0.25)
_N_CELLS = 1024
# For each turn of a coefficient between rising and falling: steps of a grid, and cells of a table.
_STEPS_PER_TURN, _CELLS_PER_TURN = 2, 16
_MOST_GRID_STEPS, _MOST_CELLS = 256, 32_768
# If there are too many jumps, those that are this many times the rest still get a date.
_STANDS_OUT = 3


@dataclasses.dataclass(frozen=True)
class Calendar:
    """A date is the first time at which a coefficient has its new value. T may be one."""

    dates: Array
    # The clock goes from 0 to 1, linearly between these times.
    knots: Array
    readings: Array
    scan: Scan | None = None
    # Steps that follow what happens between the dates; and more edges for `cells`, which do too.
    least_steps: int = 1
    finer: Array = dataclasses.field(default_factory=lambda: np.zeros(0))

    @classmethod
    def blank(cls, coefficients: Coefficients) -> Self:
        return cls(np.zeros(0), np.array([0, coefficients.T]), np.array([0.0, 1.0]))

    @classmethod
    def scanned(cls, coefficients: Coefficients) -> Self:
        maturity, scan = coefficients.T, Scan(coefficients)
        given = as_times("breakpoints", stated(coefficients.equation, "breakpoints"), maturity)
        blank = dataclasses.replace(cls.blank(coefficients), scan=scan)
        if not scan.programs:
            return blank
        given = given.astype(coefficients.dtype.name).astype(np.float64)
        discontinuities, sizes = scan.discontinuities(given)
        chosen = np.argsort(-sizes, kind="stable")[:_MOST_DATES]
        if coefficients.vets and len(discontinuities) > _MOST_DATES:
            chosen = chosen[sizes[chosen] > _STANDS_OUT * sizes[chosen[-1]]]
        dates = _dates(discontinuities[chosen], given, maturity)
        edges = np.union1d(scan.times, dates)
        spans, middles = np.diff(edges), (edges[1:] + edges[:-1]) / 2
        signals = scaled_signals(scan(middles)[0])
        n_turns = _turns(scan, edges, dates) if coefficients.vets else 0
        if not dates.size and _is_calm(signals, middles / maturity) and n_turns <= _CALM_DEGREE:
            return blank
        piece = np.searchsorted(dates, middles)
        typical = np.median(signals, axis=0)
        unusual = spans * np.abs(signals - typical).max(axis=1, initial=0) + 1e-12 * spans
        parts = spans, spans / np.bincount(piece, spans)[piece], unusual
        ticks = sum(
            fraction * part / part.sum() for fraction, part in zip(_FRACTIONS, parts, strict=True)
        )
        readings = np.r_[0, np.cumsum(ticks)]
        even = np.interp(np.linspace(0, readings[-1], _N_CELLS + 1), readings, edges)
        knots = merged(np.r_[0, dates, maturity], even, maturity)
        calendar = cls(dates, knots, np.interp(knots, edges, readings / readings[-1]), scan)
        if not coefficients.vets:
            return calendar
        n_cells = min(_CELLS_PER_TURN * n_turns, _MOST_CELLS)
        finer = np.r_[
            np.delete(discontinuities, chosen),
            np.linspace(0, maturity, n_cells * (n_cells > _N_CELLS)),
        ]
        least_steps = _STEPS_PER_TURN * n_turns if n_turns > _CALM_DEGREE else 1
        return dataclasses.replace(calendar, least_steps=least_steps, finer=finer)

    @property
    def suits_grids(self) -> bool:
        return self.least_steps <= _MOST_GRID_STEPS

    @property
    def varies_sharply(self) -> bool:
        return len(self.knots) > 2

    def moves(self, *names: str) -> bool:
        """Whether any of these coefficients is written with t."""
        return self.scan is None or any(name in self.scan.programs for name in names)

    def time_at(self, readings: Array) -> Array:
        return np.interp(readings, self.readings, self.knots)

    def nodes(self, n_steps: int, start: float = 0.0, grading: float = 1.0) -> Array:
        """From `start` to T: the dates, and steps that are about equal on the clock.

        With a `grading` above 1 they crowd towards T. Each span between dates has at least one.
        """
        maturity = self.knots[-1]
        inner = (self.dates > start + MOMENT * maturity) & (self.dates < maturity)
        fixed = np.r_[start, self.dates[inner], maturity]
        left = 1 - np.interp(fixed, self.knots, self.readings)
        places = np.maximum(left / left[0], 0) ** (1 / grading)
        lengths, counts = -np.diff(places), np.ones(len(fixed) - 1, int)
        for _ in range(n_steps - len(counts)):
            counts[np.argmax(lengths / counts)] += 1
        steps = np.r_[0, np.cumsum(counts)]
        times = self.time_at(
            1 - left[0] * np.interp(np.arange(steps[-1] + 1), steps, places) ** grading
        )
        times[steps] = fixed
        return times

    def representative_times(self) -> Array:
        """The middle of each span between dates; then ever denser ones, even on the clock."""
        edges = np.union1d([0, self.knots[-1]], self.dates)
        fractions = qmc.Halton(1, scramble=False).random(_N_CELLS + 1)[1:, 0]
        return np.r_[(edges[1:] + edges[:-1]) / 2, self.time_at(fractions)]

    def cells(self) -> Array:
        """Edges between which the coefficients hardly change."""
        maturity = self.knots[-1]
        if not self.varies_sharply:
            return np.linspace(0, maturity, _N_CELLS + 1)
        return np.union1d(self.knots, self.finer)

    def just_before(self, t: Tensor) -> Tensor:
        """For the end of a step, which must see the coefficients that held during it."""
        return t - MOMENT * self.knots[-1] / 2 if self.dates.size else t

    def next_date(self, t: Tensor) -> Tensor:
        """The first after each t; or one beyond T."""
        dates = tf.constant(np.r_[self.dates, 2 * self.knots[-1]], t.dtype)
        return tf.gather(dates, tf.searchsorted(dates[:-1], t, side="right"))

    def part_way(self, t: Tensor, left: Tensor) -> tuple[Tensor, Tensor]:
        """The time left, where the clock has this fraction of its way from t still to go; and its
        derivative by that fraction."""
        if not self.varies_sharply:
            horizon = self.knots[-1] - t
            return horizon * left, horizon
        times, readings = self.knots[-1] - self.knots[::-1], 1 - self.readings[::-1]
        way = _interpolate(self.knots[-1] - t, times, readings)[0]
        result, slope = _interpolate(way * left, readings, times)
        return result, way * slope


def _interpolate(x: Tensor, knots: Array, values: Array) -> tuple[Tensor, Tensor]:
    """Linearly; and the slope there."""
    cell = tf.searchsorted(tf.constant(knots[1:-1], x.dtype), x)
    table = np.c_[knots[:-1], values[:-1], np.diff(values) / np.diff(knots)]
    knot, value, slope = tf.unstack(tf.gather(tf.constant(table, x.dtype), cell), axis=1)
    return value + slope * (x - knot), slope


def merged(fixed: Array, others: Array, maturity: float) -> Array:
    """The `fixed` times, and those of the `others` that are more than a moment from them."""
    fixed = np.unique(fixed)
    after = np.clip(np.searchsorted(fixed, others), 1, len(fixed) - 1)
    gaps = np.minimum(others - fixed[after - 1], fixed[after] - others)
    return np.union1d(fixed, others[gaps > MOMENT * maturity])


def scaled_signals(values: Array) -> Array:
    """The columns that vary by more than rounding, each over its range."""
    ranges = np.ptp(values, axis=0)
    varies = ranges > 1e-5 * np.abs(values).max(axis=0)
    return values[:, varies] / ranges[varies]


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
    # Of a cluster the last is kept, by which all its jumps have happened.
    dates = np.union1d(found, given)
    dates = dates[np.diff(dates, append=np.inf) > MOMENT * maturity]
    dates[dates > maturity * (1 - MOMENT)] = maturity
    return dates[dates > MOMENT * maturity]


def as_dates(c: Coefficients, name: str, times: Any) -> Array:
    """The user's times as the paths meet them: in their dtype, and exact at 0 and at T."""
    dates = as_times(name, times, c.T)
    dates = np.where(dates < MOMENT * c.T, 0, np.where(dates > (1 - MOMENT) * c.T, c.T, dates))
    return np.unique(dates.astype(c.dtype.name)).astype(np.float64)


def just_after(t: Any, maturity: float) -> Any:
    """A time at which what happens on the date t has happened."""
    return t + MOMENT * maturity / 2
