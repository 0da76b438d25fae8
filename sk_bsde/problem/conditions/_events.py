"""Dated events: just before a date, u is a function of u just after it at some other points."""

import math
from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from ..._utils import Array, Tensor, constant, finite_or_zero
from ...equations._features import named_terms
from ...equations.terms._event import MOST_DATES, Event, dates_of
from .._calendar import MOMENT, as_dates
from .._coefficients import Coefficients
from .._reader import MOST_READS, Reader
from ._base import Schedule

# Each set of events that share a date is evaluated on all points, and the right one is chosen.
MOST_COMBINATIONS = 100


class EventTerm:
    """One `Event`. Its function is only ever called on its own `dates`."""

    def __init__(self, c: Coefficients, event: Event, name: str, x: Array) -> None:
        self.name, self.dates = f"{name}.value", as_dates(c, name, dates_of(event, c.T))
        times = self.dates[np.linspace(0, len(self.dates) - 1, len(x)).astype(int)]
        self.reader = Reader(c, self.name, "u", event.value, [times.astype(x.dtype), x])

    def next_date(self, t: Tensor) -> Tensor:
        """Its first from each t on, or else its last."""
        dates = constant(self.dates, t.dtype)
        return tf.gather(dates, tf.searchsorted(dates[:-1], t))

    def on_level(self, t: Tensor, states: Tensor) -> Tensor:
        """Its value on the next date, if u is the last column of `states` and x the others."""
        level = tf.tile(states[:, -1:], [1, self.reader.size])
        return self.reader.value(self.next_date(t), states[:, :-1], level)


class Events:
    """It is false if none happens before T. Those of T are a part of the terminal condition."""

    def __init__(self, c: Coefficients, events: object, x: Array) -> None:
        self._coefficients = c
        self.terms = [EventTerm(c, one, name, x) for name, one in named_terms("events", events)]
        dates = np.unique(np.concatenate([[], *(term.dates for term in self.terms)]))
        # Sums of steps give one date in several roundings.
        dates = dates[(np.diff(dates, prepend=-np.inf) > 2 * MOMENT * c.T) & (dates < c.T)]
        self.schedule = Schedule(False, dates, c.T)
        happens = np.zeros((len(dates), len(self.terms)), bool)
        for i, term in enumerate(self.terms):
            rows = np.searchsorted(dates, term.dates[term.dates < c.T], "right") - 1
            happens[rows, i] = True
        sets, which = np.unique(happens, axis=0, return_inverse=True)
        # The events of each combination, in order; and the combination of each date, then none.
        self.combinations = [tuple(np.flatnonzero(row).tolist()) for row in sets]
        self._which = np.append(which, -1).astype(np.float64)
        self.size = max(map(self._count, self.combinations), default=1)
        for count, most, what in (
            (len(dates), MOST_DATES, "dates"),
            (len(sets), MOST_COMBINATIONS, "different combinations on their dates"),
            (self.size, MOST_READS, "reads of u on one date"),
        ):
            if count > most:
                raise ValueError(
                    f"The events have {count:,} {what}, and the limit is {most:,}. One event may "
                    "serve many dates, since its value is given t."
                )

    def __bool__(self) -> bool:
        return bool(self.schedule)

    def coming(self, t: Tensor) -> Tensor:
        """The number of the combination on the first date from each t on; or -1."""
        rows = tf.searchsorted(constant(self.schedule.dates, t.dtype), t)
        return tf.gather(constant(self._which, t.dtype), rows)

    def _happening(self, t: Tensor) -> Iterator[tuple[Tensor, tuple[int, ...]]]:
        which = tf.where(self.schedule.holds(t), self.coming(t), -1) if self else t
        return ((which == i, combination) for i, combination in enumerate(self.combinations))

    def _stages(
        self, t: Tensor, x: Tensor, combination: tuple[int, ...]
    ) -> tuple[list[tuple[Tensor, Tensor]], Tensor]:
        """The rows (t, x) that each event is given; and the points at which the last reads u."""
        c, stages = self._coefficients, []
        for term in (self.terms[i] for i in combination):
            stages.append((date := term.next_date(t), x))
            x = tf.reshape(term.reader.points(date, x), [-1, c.d])
            # The next event may have another rounding of this date.
            t = tf.repeat(date, term.reader.size) - 2 * MOMENT * c.T
        return stages, x

    def _count(self, combination: tuple[int, ...]) -> int:
        return math.prod(self.terms[i].reader.size for i in combination)

    def points(self, t: Tensor, x: Tensor) -> Tensor:
        """Where u is read just after each t: (n, size, d). With no event then, that is at x."""
        result = tf.tile(x[:, None], [1, self.size, 1])
        for happens, combination in self._happening(t):
            count = self._count(combination)
            own = tf.reshape(self._stages(t, x, combination)[1], [-1, count, x.shape[1]])
            result = tf.where(
                happens[:, None, None], tf.concat([own, result[:, count:]], 1), result
            )
        return result

    def value(self, t: Tensor, x: Tensor, values: Tensor) -> Tensor:
        """u just before each t, from its `values` (n, size) at the `points`."""
        result = values[:, 0]
        for happens, combination in self._happening(t):
            # The other rows would else pass on gradients that are not finite.
            own = tf.where(happens[:, None], values[:, : self._count(combination)], 0)
            stages = self._stages(t, x, combination)[0]
            for i, rows in zip(reversed(combination), reversed(stages), strict=True):
                reader = self.terms[i].reader
                own = reader.value(*rows, tf.reshape(own, [-1, reader.size]))
            result = tf.where(happens, own, result)
        return result

    def on_paths(self, start: float, end: float, x: Tensor) -> Iterator[tuple[str, Tensor, Tensor]]:
        """For the dates in a span: (name, t, a value that must be finite if paths are at x)."""
        c = self._coefficients
        for term in self.terms:
            if (dates := term.dates[(term.dates >= start) & (term.dates <= end)]).size:
                t, level = c.tensor(np.resize(dates, len(x))), finite_or_zero(c.g(x))
                level = tf.where(level != 0, level, 1)[:, None]
                yield term.name, t, term.on_level(t, tf.concat([x, level], axis=1))
                # Points that it reads and ignores may be anything.
                yield term.name, t, tf.reduce_min(tf.abs(term.reader.points(t, x)), axis=1)

    def outline(self, t: Tensor, x: Tensor) -> dict[str, Array]:
        """What changes with any of their functions or dates."""
        if not self.terms:
            return {}
        columns = [term.reader.outline(term.next_date(t), x) for term in self.terms]
        dates = np.concatenate([term.dates for term in self.terms])
        return {"events": np.hstack(columns), "events on dates": dates}
