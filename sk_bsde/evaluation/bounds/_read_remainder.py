"""What linearising misses, where the driver or an event reads u at other points."""

import math
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from ..._utils import Field, Graph, Key, Stream, Tensor, finite_or_zero
from ...diagnosis._diagnosis import Diagnosis
from ...problem._calendar import just_after
from ...problem._problem import Problem
from ...problem._reader import evaluate
from ._linearised import Visit

# A kink is met by few points. It is also tried with errors this many times as large.
_MAGNIFIED = 10.0


class ReadRemainder:
    """E |(F(u + e) + F(u - e)) / 2 - F(u)| for a random wave e over x, in time and on dates."""

    def __init__(self, problem: Problem, diagnosis: Diagnosis, field: Field) -> None:
        self._problem, self._diagnosis, self._field = problem, diagnosis, field
        self._key, self._graph = Key.of(0, Stream.CHECK), Graph(self._evaluate)

    def __call__(self, visit: Visit, u_error: float, t: float) -> float:
        problem, reads = self._problem, self._problem.reads
        has_table = any(term.marks.law.n_draws for term in reads.jumps)
        if not (reads.driver or problem.conditions.events or has_table):
            return 0.0
        in_time, on_date = np.asarray(self._graph(visit, problem.tensor(u_error)), np.float64)
        n_dates = np.sum(problem.conditions.events.schedule.dates >= t)
        return float((problem.T - t) * in_time + n_dates * on_date)

    def _wave(self, points: Tensor) -> Tensor:
        """(n, K), with a mean square of one. It changes over about a standard deviation of x."""
        n, d, dtype = tf.shape(points)[0], self._problem.d, points.dtype
        pace = self._key.fold(0).normal([n, 1, d], dtype) * (2 / self._diagnosis.x_std)
        phase = self._key.fold(1).uniform([n, 1], dtype) * (2 * math.pi)
        return math.sqrt(2) * tf.sin(tf.reduce_sum(pace * points, axis=2) + phase)

    def _evaluate(self, visit: Visit, u_error: Tensor) -> Tensor:
        problem, reads, events = self._problem, self._problem.reads, self._problem.conditions.events
        (t, x, discount), values_at = visit, evaluate(self._field)

        def mean_miss(with_error: Callable[[Tensor], Tensor]) -> Tensor:
            misses = []
            for size in (1.0, _MAGNIFIED):
                above, below = (with_error(side * size * u_error) for side in (1, -1))
                miss = finite_or_zero(tf.abs((above + below) / 2 - with_error(0.0)))
                misses.append(tf.reduce_mean(discount * miss) / size**2)
            return tf.reduce_max(misses)

        in_time = on_date = 0 * u_error
        (u, du), seen = self._field(t, x), reads.seen_in(self._field, t, x)
        if seen:
            in_time += 2 * tf.reduce_mean(discount * finite_or_zero(reads.table_error(seen, u)))
        if seen and (driver := reads.driver):
            own, wave = seen.values[:, : driver.size], self._wave(driver.points(t, x))
            here = self._wave(x[:, None])[:, 0]
            in_time += mean_miss(lambda e: reads.reading_f(t, x, u + e * here, du, own + e * wave))
        if events:
            date = tf.minimum(events.schedule.next(t), problem.tensor(events.schedule.dates[-1]))
            later = just_after(date, problem.T)
            places = problem.conditions.places(later, x, events.points(date, x))
            values = places.filled(values_at(later, places.points))
            waves = self._wave(places.points)
            on_date += mean_miss(lambda e: events.value(date, x, values + e * waves))
        return tf.stack([in_time, on_date])
