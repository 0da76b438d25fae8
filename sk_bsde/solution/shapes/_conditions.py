"""The shapes that walls and exercise dates give to u, built into the residual network."""

import numpy as np
import tensorflow as tf

from ..._utils import Graph, Tensor, constant
from ...approximations._mollified import Mollified
from ...diagnosis._diagnosis import Diagnosis
from ...diagnosis._pilot import PilotPaths
from ...networks._jets import Jet, concat
from ...networks._weights import Weights
from ...problem._problem import Problem
from ...problem.conditions._base import Schedule
from ...problem.conditions._obstacle import BARRED
from ._events import EventFronts
from ._layers import WallLayers

# The least time to a date, as a fraction of T. It keeps the widths there from being zero.
_LEAST_TIME = 1e-8
# The width at which a wall's corners are mollified, in standard deviations over the horizon.
_CORNER_WIDTH = 0.1
# The first width of the mollified maximum with the obstacle, in spreads of u.
_FRONT_WIDTH = 0.3
# For each wall: its width, and two layers or a shift and a fraction.
_WALL_OUTPUTS = 3
# A wall or an obstacle that is more standard deviations away than this counts as this far.
_OUT_OF_REACH = 8.0


class _MollifiedCondition:
    """A condition's function of (t, x), with its kinks mollified."""

    def __init__(
        self, problem: Problem, diagnosis: Diagnosis, weights: Weights, name: str, stored_as: str
    ) -> None:
        self._problem, self._function = problem, problem.function(name)
        kinks = diagnosis.kinks_of(name)
        self._mollified = Mollified(problem.program(name), kinks)
        self._spreads = [
            weights.add(f"features.{stored_as}.{k}", np.ones(kink.size), trainable=False)
            for k, kink in enumerate(kinks)
        ]

    def __call__(self, t: Tensor, x: Tensor, width: Tensor) -> Tensor:
        """`width` is a column, in standard deviations over the horizon."""
        if not self._spreads:
            return self._function(t, x)
        widths = [spread * width for spread in self._spreads]
        return self._mollified([t, x], [0 * w for w in widths], widths)[0]

    def measure(self, pilot: PilotPaths) -> None:
        tensor = self._problem.tensor
        nodes = ((pilot.t[i], tensor(pilot.x[i])) for i in (0, -1))
        ends = (self._mollified.inner(self._problem.times(t, x), x) for t, x in nodes)
        for spread, first, last in zip(self._spreads, *ends, strict=True):
            floor = 1e-3 * np.abs(last).mean(axis=0)
            spread.assign(tensor(np.std(last - first, axis=0) + floor + 1e-12))


class ConditionShapes:
    """Turns a smooth function V into u, with s the fraction of T until the next date.

    Before a date of exercise, u = E[max(V, obstacle + width sqrt(s) N(0, 1))]. Near a wall at the
    height h, u = B + (V - B) (2 Phi(h / sqrt(s)) - 1), where B is a learnt value on the wall and
    the factor is the probability that a Brownian motion does not reach it.
    """

    def __init__(self, problem: Problem, diagnosis: Diagnosis, weights: Weights) -> None:
        self._problem, self._diagnosis, self._conditions = problem, diagnosis, problem.conditions
        conditions = problem.conditions
        # Nothing lies before a date at 0, so nothing would train its shape.
        self._exercise = conditions.obstacle.schedule.after_start
        events = conditions.events.schedule
        # An event may make it best to stop just before it, which leaves the kink of a date.
        leads_to_exercise = conditions.obstacle.schedule.always and bool(events)
        if leads_to_exercise:
            self._exercise = events
        self._watch = conditions.barrier.schedule.after_start
        self._n_walls = conditions.barrier.n_walls if self._watch else 0
        self._obstacle = self._walls = None
        has_dates = np.intersect1d(conditions.obstacle.schedule.dates, conditions.dates).size
        if (has_dates or leads_to_exercise) and "obstacle" in diagnosis.usable_functions:
            self._obstacle = _MollifiedCondition(
                problem, diagnosis, weights, "obstacle", "obstacle"
            )
        if self._watch:
            self._walls = _MollifiedCondition(problem, diagnosis, weights, "barrier", "walls")
            if "barrier" not in diagnosis.usable_functions:
                raise ValueError(
                    "barrier must be continuous in x, like a distance from each wall, and have no "
                    "kinks but those of abs, minimum and maximum. Give each wall a column."
                )
            self._units = weights.add(
                "features.wall_units", np.ones(self._n_walls), trainable=False
            )
            self._level = weights.add("features.wall_level", 0.0, trainable=False)
        # 0 for each wall that paths can only jump over, and else 1.
        self._are_met = None
        if self._watch.always and (problem.reads or events):
            self._are_met = weights.add("features.met", np.ones(self._n_walls), trainable=False)
        self._breakpoints = conditions.breakpoints
        # V is then trained where stopping is best too. Else it may only touch the obstacle, as
        # it does between dates, and round off the kink.
        is_simple = not (self._walls or self._breakpoints)
        self.waits_on_dates = leads_to_exercise and bool(self._obstacle) and is_simple
        # Each wall then has a second column: where it will stand after the next breakpoint.
        self._n_coming = self._n_walls if self._breakpoints and self._watch.always else 0
        if self._n_coming:
            # For each breakpoint, and for T: 1 for the walls that move inwards there.
            shape = len(self._breakpoints.dates) + 1, self._n_walls
            self._closing = weights.add("features.closing", np.zeros(shape), trainable=False)
        schedules = [self._exercise, self._watch, self._breakpoints]
        self._schedules = [
            s for s in schedules + [events] * (not leads_to_exercise) if len(s.dates)
        ]
        self._fronts = EventFronts(problem, diagnosis, weights)
        n_columns = self._n_walls + self._n_coming
        self._n_own = n_columns + bool(self._obstacle)
        self._layers = WallLayers(problem, diagnosis, weights)
        self._first_layer = self._n_own + self._fronts.n_columns
        self.n_columns = self._first_layer + self._layers.n_columns
        self.n_times = 3 * len(self._schedules)
        self.n_outputs = 2 * bool(self._obstacle) + bool(self._walls) + _WALL_OUTPUTS * n_columns
        self.n_outputs += self._fronts.n_outputs + self._layers.n_outputs

    def _until(self, schedule: Schedule, t: Tensor) -> Tensor:
        """The fraction of T until the next date, or until T; in a column."""
        end = tf.minimum(schedule.next(t), self._problem.T)
        # Without the `where`, TensorFlow adds the small constant to `end`, and loses it.
        return (tf.where(end > t, (end - t) / self._problem.T, 0) + _LEAST_TIME)[:, None]

    def _until_jet(self, schedule: Schedule, t: Tensor, left: Jet) -> Jet:
        return Jet(self._until(schedule, t)[:, None], left.operator)

    def _after_breakpoint(self, t: Tensor) -> Tensor:
        return tf.minimum(
            self._conditions.past_breakpoint(self._breakpoints.next(t)), self._problem.T
        )

    def columns(self, t: Tensor, x: Tensor) -> list[Tensor]:
        """The walls, in units of their noise; the coming walls; the next obstacle and events; and
        the reflecting walls."""
        columns, exercise, diagnosis = [], self._exercise, self._diagnosis
        if self._walls:
            for when in [t, self._after_breakpoint(t)] if self._n_coming else [t]:
                heights = self._walls(when, x, _CORNER_WIDTH + 0 * t[:, None]) / self._units
                columns.append(self._bounded_heights(heights))
        if self._obstacle:
            until, date = self._until(exercise, t), tf.minimum(exercise.next(t), self._problem.T)
            value = self._obstacle(date, x, tf.sqrt(until))[:, None]
            columns.append(self._bounded_obstacle((value - diagnosis.y_mean) / diagnosis.y_scale))
        if self._fronts.n_columns:
            until = self._until(self._conditions.events.schedule, t)
            columns.append(self._fronts.columns(t, x, until))
        if self._layers.n_columns:
            columns.append(self._bounded_heights(self._layers.heights(t, x)))
        return columns

    def _bounded_heights(self, heights: Tensor) -> Tensor:
        """Nearly the same up to half of `_OUT_OF_REACH`, and never beyond it."""
        scaled = tf.clip_by_value(heights / _OUT_OF_REACH, -100, 100)
        return _OUT_OF_REACH * scaled * (1 + tf.square(tf.square(scaled))) ** -0.25

    def _bounded_obstacle(self, value: Tensor) -> Tensor:
        return tf.where(value > -BARRED, value, -_OUT_OF_REACH)

    def times(self, t: Tensor, left: Jet) -> list[Jet]:
        parts = []
        for schedule in self._schedules:
            until, n = self._until_jet(schedule, t, left), len(schedule.dates)
            after = tf.nn.relu(left.value - until.value)
            parts += [until * n - 0.5, (until * n).power(0.5) * 2.0 - 1.3]
            parts.append(left * 0.0 + tf.sqrt(after))
        return parts

    def __call__(self, t: Tensor, left: Jet, u: Jet, columns: Jet, outputs: Jet) -> Jet:
        k, exercise = self._n_walls, self._exercise
        if n := self._layers.n_outputs:
            u += self._layers(left, columns[self._first_layer : self.n_columns], outputs[:n])
            outputs = outputs[n:]
        if n := self._fronts.n_outputs:
            until = self._until_jet(self._conditions.events.schedule, t, left)
            u = self._fronts(t, until, u, columns[self._n_own : self._first_layer], outputs[:n])
            outputs = outputs[n:]
        if self._obstacle:
            until = self._until_jet(exercise, t, left)
            width = until.power(0.5) * outputs[:1].exp() * _FRONT_WIDTH
            gap = columns[self._n_own - 1 : self._n_own] - u + until * outputs[1:2]
            is_ahead = exercise.next(t) <= self._conditions.dates[-1]
            is_ahead &= ~(exercise.holds(t) & self.waits_on_dates)
            ramp = (gap * width.power(-1.0)).normal_shapes()[2]
            u, outputs = u + ramp * width * tf.cast(is_ahead, t.dtype)[:, None, None], outputs[2:]
        if not self._walls:
            return u
        on_wall = outputs[:1] + self._level
        sharpness, first, second = (
            outputs[1 + i * k : 1 + (i + 1) * k] for i in range(_WALL_OUTPUTS)
        )
        heights, watch = columns[:k] * sharpness.exp(), self._watch
        if watch.always:
            if self._n_coming:
                coming = self._past_coming_walls(t, left, columns[k : 2 * k], outputs[1 + 3 * k :])
                u = on_wall + (u - on_wall) * coming
                left = self._until_jet(self._breakpoints, t, left)
            a = heights * left.power(-0.5)
            bump, step, ramp = a.normal_shapes()
            if self._are_met is not None:
                first, second = first * self._are_met, second * self._are_met
            # They make up for the factor where g meets the rebate, and u has no corner.
            layers = (first * bump + second * (ramp - a)).total() * left.power(0.5)
            factors = step * 2.0 - 1.0
            if self._are_met is not None:
                factors = (factors - 1.0) * self._are_met + 1.0
            return on_wall + (u - on_wall + layers) * _product(factors)
        until = self._until_jet(watch, t, left)
        inside = ((heights + until * first) * until.power(-0.5)).normal_shapes()[1]
        # Frequent dates act like a wall that is always watched.
        spacing = until + 1 / len(watch.dates)
        room = (heights * spacing.power(-0.5)).normal_shapes()[2] * spacing.power(0.5)
        later = (room * (left + 1 / len(watch.dates)).power(-0.5)).normal_shapes()[1] * -2.0 + 2.0
        are_more = tf.cast(watch.next(t) < watch.dates[-1].astype(t.dtype.name), t.dtype)[
            :, None, None
        ]
        inside = inside * (later * (second + 1.0) * -are_more + 1.0)
        is_ahead = tf.cast(watch.next(t) < 1.5 * watch.maturity, t.dtype)[:, None, None]
        return u + (on_wall - u) * (_product(inside) * -1.0 + 1.0) * is_ahead

    def _past_coming_walls(self, t: Tensor, left: Jet, heights: Jet, outputs: Jet) -> Jet:
        """About the chance of passing the walls that move inwards at the next breakpoint.

        There it is the factor 2 Phi(h / sqrt(time they stand)) - 1 of a standing wall,
        for the positive part of h. Before, the noise until then smooths that part.
        """
        k, schedule = self._n_walls, self._breakpoints
        sharpness, shift, spread = (outputs[i * k : (i + 1) * k] for i in range(_WALL_OUTPUTS))
        until = self._until_jet(schedule, t, left)
        standing = self._until(schedule, self._after_breakpoint(t))[:, None]
        width = until.power(0.5) * spread.exp()
        room = ((heights + until * shift) * width.power(-1.0)).normal_shapes()[2] * width
        step = (room * sharpness.exp() * (until + standing).power(-0.5)).normal_shapes()[1]
        ahead = tf.searchsorted(constant(schedule.dates, t.dtype), t)
        closing = tf.gather(self._closing, ahead)
        return _product((step * 2.0 - 2.0) * closing[:, None] + 1.0)

    def measure(self, pilot: PilotPaths) -> None:
        self._fronts.measure(pilot)
        self._layers.measure(pilot)
        for smoothed in filter(None, (self._obstacle, self._walls)):
            smoothed.measure(pilot)
        if not self._walls:
            return
        problem, diagnosis = self._problem, self._diagnosis
        x = problem.tensor(pilot.x[1:, :256].reshape(-1, problem.d))
        t = problem.tensor(np.linspace(0, problem.T, len(x)))
        walls = Graph(self._conditions.barrier.heights_and_noises)
        heights, noises = map(np.array, walls(t, x))
        if self._n_coming:
            for i, date in enumerate(self._breakpoints.dates):
                now = problem.times(date, x)
                old, new = (
                    self._conditions.barrier.level(s, x) for s in (now, self._after_breakpoint(now))
                )
                moves_in = np.mean(old - new, axis=0) > 0.01 * np.std(new, axis=0)
                self._closing[i].assign(problem.tensor(moves_in))
            # Each wall as it stands when paths come nearest to it.
            for wall, row in enumerate(np.abs(heights).argmin(axis=0)):
                found = walls(problem.times(t[row], x), x)
                heights[:, wall], noises[:, wall] = (part[:, wall] for part in found)
        nearest = np.argsort(np.abs(heights), axis=0)[: len(x) // 20]
        if self._are_met is not None:
            is_met = self._conditions.barrier.is_met(t, x, problem.tensor(noises)).numpy()
            self._are_met.assign(problem.tensor(np.take_along_axis(is_met, nearest, 0).any(axis=0)))
        units = np.take_along_axis(noises, nearest, 0).mean(axis=0) * problem.T**0.5
        self._units.assign(problem.tensor(np.maximum(units, 0.1 * heights.std(axis=0)) + 1e-30))
        rebate = np.mean(self._conditions.barrier.payment(t, x).numpy()[nearest])
        self._level.assign(problem.tensor((rebate - diagnosis.y_mean) / diagnosis.y_scale))


def _product(factors: Jet) -> Jet:
    """The product of the columns, by repeated halving."""
    while (k := factors.value.shape[2]) > 1:
        paired = factors[: k // 2] * factors[k // 2 : 2 * (k // 2)]
        factors = concat([paired, factors[k - 1 :]]) if k % 2 else paired
    return factors
