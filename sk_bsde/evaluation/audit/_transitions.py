r"""Jumps, events and `u_at` along plain paths, read from the equation as it is written.

Each makes u(x) a function F of u at some points y_k. With the slopes s_k of F at the fit v, a path
moves to y_k with the chance |s_k| / sum |s|, takes the weight w = sign(s_k) sum |s|, and is paid
F(v) - w v(y_k). Up to second order in u - v, that leaves the mean of what it gets unchanged.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._utils._typing import Array
from ..._utils._untraced import Untraced
from ..._utils._warnings import collecting
from ...equations._base import Equation
from ...equations._features import as_list, reads_u_at, stated_members
from ...equations.terms._event import Event, dates_of
from ...equations.terms._jumps import draw_marks
from ...equations.terms._reading import Reading
from ...equations.terms._stated import reading_driver
from ._conditions import PlainConditions
from ._plain import MOMENT, Fit, PlainEquation, Transit, row_wise

# The step of a difference, relative to u. It is well above float32's rounding.
_NUDGE = 1e-3


class _Reader(NamedTuple):
    points: Callable[..., Array]
    value: Callable[..., Array]

    @classmethod
    def of(cls, function: Callable[..., Any], *sample: Array) -> "_Reader":
        """Its points are (n, 1 + K, d), with x first, and its value takes u at the K others."""
        reading, (t, x) = Reading(function, "u"), sample[:2]
        found = Untraced(reading.points, (*sample, 1 + 0 * t))
        values = np.ones((len(t), found.shape[0] // x.shape[1]))

        def points(t: Array, x: Array, *more: Array) -> Array:
            return found(t, x, *more, 1 + 0 * t).reshape(len(t), -1, x.shape[1])

        return cls(points, row_wise(reading.value, *sample, values))


def _in_turn(events: tuple[Event, ...], t: Any, x: Any, u: Callable[..., Any]) -> Any:
    def later(points: Any) -> Any:
        return np.reshape(_in_turn(events[1:], t, points, u), -1) + np.zeros(len(t))

    return events[0].value(t, x, later if events[1:] else u)


class PlainTransitions:
    def __init__(
        self,
        equation: Equation,
        plain: PlainEquation,
        conditions: PlainConditions,
        fit: Fit,
        size: float,
    ) -> None:
        with collecting():  # the fit has already warned of members that it ignores
            given = stated_members(equation)
        self._plain, self._conditions, self._fit = plain, conditions, fit
        self._nudge, (t, x) = _NUDGE * size, plain.sample
        self._events = [(event, dates_of(event, plain.T)) for event in as_list(given["events"])]
        self.dates = [dates for _, dates in self._events]
        self._readers: dict[tuple[Event, ...], _Reader] = {}
        self._jumps = []
        for jumps in as_list(given["jumps"]):
            marks = draw_marks(jumps.marks, len(t), np.random.default_rng(0))
            move = Untraced(jumps.move or (lambda t, x, e: x + e), (t, x, marks))
            self._jumps.append((row_wise(jumps.rate, t, x), jumps.marks, move))
        self._driver = None
        if reads_u_at(equation):
            self._driver = _Reader.of(
                reading_driver(equation, plain.entries), t, x, t, plain.sample_du
            )

    def __bool__(self) -> bool:
        return bool(self._events or self._jumps or self._driver)

    def __call__(
        self, rng: np.random.Generator, now: float, read_at: Array, dt: float, x: Array
    ) -> Transit:
        """The events of the time `now`, and then the jumps of the step that begins there."""
        later = np.full(len(x), now + min(2 * MOMENT * self._plain.T, dt / 2))
        near = 2 * MOMENT * self._plain.T
        happen = tuple(event for event, dates in self._events if np.abs(dates - now).min() <= near)
        result = Transit(x, 0 * later, 1 + 0 * later, self._values(later, x[:, None])[0][:, 0], 0.0)
        if happen:
            result = self._on_date(happen, rng, np.full(len(x), now), later, x)
        if not (self._jumps or self._driver):
            return result
        step = self._over_step(rng, read_at, later, dt, result.x)
        gain = result.gain + np.where(result.weight == 0, 0, result.weight * step.gain)
        return Transit(step.x, gain, result.weight * step.weight, result.waiting, step.load)

    def _values(self, t: Array, points: Array) -> tuple[Array, Array]:
        """The fit at points (n, K, d), or the barrier's value; and whether it is the latter."""
        rows = np.repeat(t, points.shape[1]), points.reshape(-1, points.shape[2])
        is_out, rebates = self._conditions.beyond_walls(*rows)
        values = np.where(is_out, rebates, np.nan_to_num(self._fit(*rows)[0], posinf=0, neginf=0))
        return values.reshape(points.shape[:2]), is_out.reshape(points.shape[:2])

    def _move(
        self, rng: np.random.Generator, t: Array, points: Array, value: Callable[[Array], Array]
    ) -> Transit:
        """`value` is F, of u at the `points`. The first of those is x."""
        rows = np.repeat(t, points.shape[1]), points.reshape(-1, points.shape[2])
        inside, paid = self._conditions.push_back(*rows, factor=1)
        values, is_out = self._values(t, points := inside.reshape(points.shape))
        read = values + paid.reshape(values.shape)
        centre, nudges = value(read), self._nudge * np.eye(values.shape[1])
        slopes = np.column_stack([value(read + nudge) - centre for nudge in nudges]) / self._nudge
        sums = np.cumsum(np.abs(slopes), axis=1)
        lots = rng.uniform(size=(len(t), 1)) * sums[:, -1:]
        chosen = np.arange(len(t)), np.sum(sums[:, :-1] < lots, axis=1)
        weight = np.where(is_out[chosen], 0, np.sign(slopes[chosen]) * sums[:, -1])
        load = float(np.nanmean(sums[:, -1] - sums[:, 0]))
        return Transit(points[chosen], centre - weight * values[chosen], weight, centre, load)

    def _on_date(
        self, events: tuple[Event, ...], rng: np.random.Generator, t: Array, later: Array, x: Array
    ) -> Transit:
        if events not in self._readers:
            self._readers[events] = _Reader.of(functools.partial(_in_turn, events), t[:2], x[:2])
        reader = self._readers[events]
        found = self._move(rng, later, reader.points(t, x), lambda v: reader.value(t, x, v[:, 1:]))
        return found._replace(load=0.0)

    def _over_step(
        self, rng: np.random.Generator, t: Array, later: Array, dt: float, x: Array
    ) -> Transit:
        points, rates, driver = [x[:, None]], [], self._driver
        for rate, marks, move in self._jumps:
            rates.append(rate(t, x))
            landed = move(t, x, draw_marks(marks, len(t), rng)).reshape(x.shape)
            points.append(np.where(rates[-1][:, None] == 0, x, landed)[:, None])
        if driver:
            du = self._plain.with_entries(t, x, np.nan_to_num(self._fit(later, x)[1]))
            points.append(driver.points(t, x, t, du)[:, 1:])

        def value(values: Array) -> Array:
            u, first = values[:, 0], 1 + len(rates)
            pace = sum(rate * (values[:, i] - u) for i, rate in enumerate(rates, 1))
            if driver:  # the step itself has f for a level u
                read, f = values[:, first:], functools.partial(driver.value, t, x, u, du)
                pace += f(read) - f(u[:, None] + 0 * read)
            return u + dt * pace

        return self._move(rng, later, np.concatenate(points, axis=1), value)
