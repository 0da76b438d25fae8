"""How jumps and events move a path, under the equation linearised around a solution.

An error e of the solution then obeys the same equation as a mean over paths. A term
rate (e(y) - e(x)) is a jump to y at that rate, and an event whose value has the slopes s_k in
u(y_k) is a choice among the y_k. A path takes them with other chances, and carries a weight.
"""

import dataclasses
import functools
from typing import Any

import tensorflow as tf

from .._utils import Field, Graph, Key, Tensor, finite_or_zero, loop
from ..equations.terms._jumps import MOST_JUMPS
from ..problem._calendar import just_after
from ..problem._problem import Problem
from ..problem._reader import evaluate, is_felt, slopes_in_values
from ..problem.reads._quadrature import Drawn

# The least number of jumps on a path, so that rare ones are seen: in a check, and in training.
CHECKED_JUMPS, EXPLORED_JUMPS = 0.3, 0.5
# Over the horizon. A poor solution may give the driver's reads any rate.
_MOST_BY_DRIVER = 500
# The part of the choices on dates that an exploring path leaves to chance.
_EXPLORED_CHOICES = 0.3


@dataclasses.dataclass
class Transitions:
    """With no `field`, a path takes the equation's own jumps, and events see g in the place of u.

    One that `explores` also goes where any other solution would read, and its weight is only
    that of its marks.
    """

    problem: Problem
    field: Field | None = None
    least_jumps: float = 0.0
    explores: bool = False
    # Whether it jumps to the points that f reads.
    follows_driver: bool = True

    def __post_init__(self) -> None:
        self._graphs = Graph(self._jump), Graph(self._pass_dates)

    def __bool__(self) -> bool:
        return bool(self.problem.reads or self.problem.conditions.events)

    def _payoff(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return finite_or_zero(self.problem.g(x)), tf.zeros_like(x)

    @property
    def _driver_field(self) -> Field | None:
        is_followed = self.follows_driver and (self.field or self.explores)
        return (self.field or self._payoff) if is_followed else None

    def jump(self, t: Tensor, x: Tensor, dt: Tensor, key: Key, tilt: Tensor = None) -> Drawn:
        """The state and the weight after the jumps of a time `dt` (n,), all at the time t.

        The `tilt` (n,) shifts the marks. Its likelihood follows from the sum of their tallies.
        """
        reads, tilt = self.problem.reads, tf.zeros_like(t) if tilt is None else tilt
        if not (reads.jumps or (reads and self._driver_field)):
            return Drawn(x, tf.ones_like(t), tf.stack([0 * t, 0 * t], axis=1))
        return (self._graphs[0] if tf.executing_eagerly() else self._jump)(t, x, dt, key, tilt)

    def _jump(self, t: Tensor, x: Tensor, dt: Tensor, key: Key, tilt: Tensor) -> Drawn:
        problem, n_own = self.problem, len(self.problem.reads.jumps)
        tilt = tilt if self.field and self.least_jumps else None

        def further(i: Tensor, left: Tensor, x: Tensor, weight: Tensor, tally: Tensor) -> Any:
            now = key.fold(i)
            targets, rates, possible, ratios, tallies = problem.reads.moves(
                self._driver_field, t, x, now.fold(0), self.explores, tilt
            )
            count = rates.shape[1]
            most = problem.tensor([2 * MOST_JUMPS] * n_own + [_MOST_BY_DRIVER] * (count - n_own))
            least = self.least_jumps / count
            taken = tf.clip_by_value(tf.abs(rates) * problem.T, least, most) / problem.T
            taken = tf.where(possible, taken, 0)
            total = tf.reduce_sum(taken, 1)
            lot, pick = tf.unstack(now.fold(1).uniform([2, tf.size(t)], x.dtype))
            wait = -tf.math.log(tf.maximum(1 - lot, 1e-30)) / total
            # A rate that has exploded is the pilot's to report.
            jumps = (wait < left) & (total * problem.T < 2 * MOST_JUMPS)
            # An exploring path counts as if the rates were those that it takes.
            rates = taken if self.explores else rates
            weight *= tf.exp((total - tf.reduce_sum(rates, 1)) * tf.where(jumps, wait, left))
            moved, ratio = self._choose(t, targets, rates * ratios, taken, pick)
            tally += tf.where(jumps[:, None], _picked(tallies, taken, pick), 0)
            weight = tf.where(jumps & ((ratio != 0) | (not self.explores)), weight * ratio, weight)
            x = tf.ensure_shape(tf.where(jumps[:, None], moved, x), x.shape)
            goes_on = jumps & ~problem.conditions.is_always_out(t, x)
            state = i + 1, tf.where(goes_on, left - wait, 0), x, weight, tally
            return list(map(tf.ensure_shape, state, shapes))

        first = [tf.constant(0), dt + 0 * t, x, tf.ones_like(t), tf.stack([0 * t, 0 * t], axis=1)]
        shapes = list(map(tf.TensorShape, ([], [None], [None, problem.d], [None], [None, 2])))
        moved, *rest = tf.while_loop(
            lambda i, left, *_: tf.reduce_any(left > 0), further, first, shapes, 1
        )[2:]
        return Drawn(tf.ensure_shape(moved, x.shape), *rest)

    def _choose(
        self, t: Tensor, targets: Tensor, slopes: Tensor, chances: Tensor, lot: Tensor
    ) -> tuple[Tensor, Tensor]:
        """One target for each row, by the `chances`; and its slope over its chance.

        That is zero beyond a wall, where u is given and has no error.
        """
        chosen = functools.partial(_picked, chances=chances, lot=lot)
        moved, ratio = chosen(targets), tf.math.divide_no_nan(chosen(slopes), chosen(chances))
        moved = self.problem.conditions.reflection.project(t, moved).x
        return moved, tf.where(~self.problem.conditions.is_always_out(t, moved), ratio, 0)

    def on_date(self, t: Tensor, x: Tensor, key: Key) -> tuple[Tensor, Tensor]:
        """The state and the weight after the events of each t, if there are any."""
        conditions, later = self.problem.conditions, just_after(t, self.problem.T)
        points = conditions.events.points(t, x)
        places = conditions.places(later, x, points)
        values = places.filled(evaluate(self.field or self._payoff)(later, places.points))
        value = functools.partial(conditions.events.value, t, x)
        slopes = slopes_in_values(value, values)
        chances = _normalised(tf.abs(slopes))
        if self.explores:
            others = tf.cast(is_felt(value, values, key.fold(0)), x.dtype)
            chances += _EXPLORED_CHOICES * (_normalised(others) - chances)
        lot = key.fold(1).uniform([tf.size(t)], x.dtype)
        moved, ratio = self._choose(later, points, slopes, chances, lot)
        # A path that has been paid off stays where it is.
        moved = tf.where(tf.reduce_any(chances > 0, axis=1, keepdims=True), moved, x)
        return tf.ensure_shape(moved, x.shape), tf.ones_like(t) if self.explores else ratio

    def pass_dates(self, start: Tensor, end: Tensor, x: Tensor, key: Key) -> Tensor:
        """The state after the events from the time `start` until just before `end`."""
        if not self.problem.conditions.events:
            return x
        return (self._graphs[1] if tf.executing_eagerly() else self._pass_dates)(start, end, x, key)

    def _pass_dates(self, start: Tensor, end: Tensor, x: Tensor, key: Key) -> Tensor:
        dates = self.problem.tensor(self.problem.conditions.events.schedule.dates)
        first, last = tf.unstack(tf.searchsorted(dates, tf.stack([start, end])))

        def happen(i: Tensor, x: Tensor) -> Tensor:
            return self.on_date(self.problem.times(dates[first + i], x), x, key.fold(i))[0]

        return tf.ensure_shape(loop(last - first, happen, x), x.shape)


def _picked(values: Tensor, chances: Tensor, lot: Tensor) -> Tensor:
    sums = tf.cumsum(chances, axis=1)
    column = tf.reduce_sum(tf.cast(sums[:, :-1] <= lot[:, None] * sums[:, -1:], tf.int32), 1)
    return tf.gather(values, column, batch_dims=1)


def _normalised(sizes: Tensor) -> Tensor:
    return tf.math.divide_no_nan(sizes, tf.reduce_sum(sizes, axis=1, keepdims=True))
