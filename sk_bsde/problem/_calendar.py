"""An equation's breakpoints in time, and a change of time that runs faster around them."""

from typing import Any

import numpy as np
import tensorflow as tf
from scipy.stats import qmc

from .._utils import Array, Tensor, constant, immutable
from ..equations._features import as_times
from ._coefficients import Coefficients

# Times that are nearer than this fraction of T count as one. float32 still tells them apart.
MOMENT = 1e-6
# The most steps that a grid takes in order to follow coefficients that oscillate.
_MOST_GRID_STEPS = 256


@immutable
class Calendar:
    """Grids are uniform on its clock, which goes from 0 at t = 0 to 1 at T."""

    # The breakpoints. Each is the first time at which a coefficient has its new value.
    dates: Array
    # The clock is linear between the times `knots`, at which it shows the `readings`.
    knots: Array
    readings: Array
    # Edges between which the coefficients hardly change.
    cells: Array
    # The steps that a grid needs in order to follow their oscillations.
    least_steps: int

    @property
    def suits_grids(self) -> bool:
        return self.least_steps <= _MOST_GRID_STEPS

    @property
    def varies_sharply(self) -> bool:
        return len(self.knots) > 2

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
        """The middle of each span between dates; then ever denser ones, uniform on the clock."""
        edges = np.union1d([0, self.knots[-1]], self.dates)
        readings = qmc.Halton(1, scramble=False).random(1025)[1:, 0]
        return np.r_[(edges[1:] + edges[:-1]) / 2, self.time_at(readings)]

    def random_times(self, n: int) -> Array:
        """Uniform on the clock, and the same at each call."""
        return self.time_at(np.random.default_rng(1).uniform(size=n))

    def just_before(self, t: Tensor) -> Tensor:
        """For the end of a step, which must see the coefficients that held during it."""
        return t - MOMENT * self.knots[-1] / 2 if self.dates.size else t

    def next_date(self, t: Tensor) -> Tensor:
        """The first after each t; or infinity."""
        dates = constant(np.append(self.dates, np.inf), t.dtype)
        return tf.gather(dates, tf.searchsorted(dates[:-1], t, side="right"))

    def part_way(self, t: Tensor, left: Tensor) -> tuple[Tensor, Tensor]:
        """T - s, where the clock has the fraction `left` of its way from t to go; d/d(left)."""
        if not self.varies_sharply:
            horizon = self.knots[-1] - t
            return horizon * left, horizon
        times, readings = self.knots[-1] - self.knots[::-1], 1 - self.readings[::-1]
        way = _interpolate(self.knots[-1] - t, times, readings)[0]
        result, slope = _interpolate(way * left, readings, times)
        return result, way * slope


def _interpolate(x: Tensor, knots: Array, values: Array) -> tuple[Tensor, Tensor]:
    """Linearly; and the slope there."""
    cell = tf.searchsorted(constant(knots[1:-1], x.dtype), x)
    table = np.column_stack([knots[:-1], values[:-1], np.diff(values) / np.diff(knots)])
    knot, value, slope = tf.unstack(tf.gather(constant(table, x.dtype), cell), axis=1)
    return value + slope * (x - knot), slope


def merged(fixed: Array, others: Array, maturity: float) -> Array:
    """The `fixed` times, and those of the `others` that are more than a moment from them."""
    fixed = np.unique(fixed)
    after = np.clip(np.searchsorted(fixed, others), 1, len(fixed) - 1)
    gaps = np.minimum(others - fixed[after - 1], fixed[after] - others)
    return np.union1d(fixed, others[gaps > MOMENT * maturity])


def as_dates(c: Coefficients, name: str, times: Any) -> Array:
    """The user's times as the paths meet them: in their dtype, and exact at 0 and at T."""
    dates = as_times(name, times, c.T)
    dates = np.where(dates < MOMENT * c.T, 0, np.where(dates > (1 - MOMENT) * c.T, c.T, dates))
    return np.unique(dates.astype(c.dtype.name)).astype(np.float64)


def just_after(t: Any, maturity: float) -> Any:
    """A time at which what happens on the date t has happened."""
    return t + MOMENT * maturity / 2
