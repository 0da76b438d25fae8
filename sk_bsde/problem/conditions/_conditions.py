"""All the conditions of a problem, behind one interface that also serves if there are none."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..._utils import Array, Tensor
from .._breakpoints import find_discontinuities
from .._calendar import MOMENT, just_after
from .._coefficients import Coefficients
from .._probe import probe_points
from ._barrier import Barrier
from ._base import Condition, Schedule
from ._events import Events
from ._obstacle import BARRED, Obstacle
from ._reflection import Reflection

# Seconds of one training step and the smallest check, on two cores: for each date, at which all
# paths stop; and for each number in the second derivatives of the walls at one point.
_SECONDS_PER_DATE, _SECONDS_PER_WALL_NUMBER = 3e-3, 4e-4


class Places(NamedTuple):
    """K points (n, K, d) at which u is read. x stands in for those where a wall gives u."""

    points: Tensor
    # 0 or 1; and the barrier's value, or else what a reflecting wall pays. Both are (n, K).
    is_given: Tensor
    given: Tensor

    def filled(self, values: Tensor) -> Tensor:
        return tf.where(self.is_given > 0, self.given, values + self.given)


class Conditions:
    """Iterating gives all but the events. On a date the barrier acts first, and events last."""

    # The functions that no residual network can do without, even if no guess is trusted.
    essential = ("barrier",)

    def __init__(self, c: Coefficients, members: Mapping[str, Any]) -> None:
        self._coefficients, points = c, list(probe_points(c.equation, c.dtype))
        self.obstacle, self.barrier = Obstacle(c, members, points), Barrier(c, members, points)
        self.reflection = Reflection(c, members, points)
        self.events = Events(c, members["events"], points[1])
        # The last time before each discontinuity in t of a condition that always holds.
        self.breakpoints = Schedule(False, np.zeros(0), c.T)

    def __iter__(self) -> Iterator[Condition]:
        return filter(None, (self.obstacle, self.barrier, self.reflection))

    def __bool__(self) -> bool:
        return any(self) or bool(self.events)

    @property
    def bend_u(self) -> bool:
        """Whether they give u kinks or steps, which reflecting walls alone do not."""
        return bool(self.obstacle or self.barrier or self.events)

    @property
    def dates(self) -> Array:
        """The times strictly between 0 and T at which u may be discontinuous in t."""
        schedules = self.breakpoints, self.events.schedule, *(one.schedule for one in self)
        dates = np.unique(np.concatenate([schedule.dates for schedule in schedules]))
        return dates[(dates > 0) & (dates < (1 - MOMENT) * self._coefficients.T)]

    @property
    def always_watches(self) -> bool:
        """Whether a wall can stop a path at any time."""
        return self.barrier.schedule.always

    @property
    def numbers_per_point(self) -> int:
        """The memory that they add: each wall is differentiated on a copy of the point."""
        return 10 * self.barrier.n_walls * (self.barrier.n_walls + 2 * self._coefficients.d)

    def least_seconds(self) -> dict[str, float]:
        """What the shortest fit spends on them, by its cause."""
        c, n_dates, n_walls = self._coefficients, len(self.dates), self.barrier.n_walls
        numbers = n_walls * c.m * (n_walls + c.d)
        return {
            f"{n_dates:,} dates": _SECONDS_PER_DATE * n_dates,
            f"{n_walls:,} walls in {c.d} dimensions": _SECONDS_PER_WALL_NUMBER * numbers,
        }

    def is_out(self, t: Tensor, x: Tensor) -> Tensor:
        """Whether a path that reaches (t, x) is absorbed there."""
        is_out = self.barrier.is_beyond(t, x)
        if self.breakpoints and self.always_watches:
            # A wall that leaps inwards stops the paths that it passes.
            is_out |= self.barrier.is_beyond(self.past_breakpoint(t), x)
        return is_out

    @property
    def offers_exercise(self) -> bool:
        return bool(self.obstacle)

    @property
    def always_offers_exercise(self) -> bool:
        return self.obstacle.schedule.always

    def paid_if_out(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.where(self.is_out(t, x), self.barrier.payment(t, x), 0)

    def exercise_value(self, t: Tensor, x: Tensor) -> Tensor:
        return self.obstacle.exercise_value(t, x)

    def is_always_out(self, t: Tensor, x: Tensor) -> Tensor:
        """The same for the walls that are always watched, beyond which u is of no interest."""
        return self.is_out(t, x) & self.always_watches

    def brought_inside(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """x projected onto the reflecting walls that it lies beyond, and what that pays."""
        inside, pushes = self.reflection.project(t, x)
        length = tf.reduce_sum(pushes, axis=1)
        return inside, tf.where(length > 0, length * self.reflection.flux(t, inside), 0)

    def places(self, t: Tensor, x: Tensor, points: Tensor) -> Places:
        """For the points (n, K, d) that are read from each x, at its time t."""
        (count, d), paid = points.shape[1:], tf.zeros_like(points[..., 0])
        if self.reflection:
            found = self.brought_inside(tf.repeat(t, count), tf.reshape(points, [-1, d]))
            points, paid = tf.reshape(found[0], [-1, count, d]), tf.reshape(found[1], [-1, count])
        if not self.always_watches:
            return Places(points, tf.zeros_like(paid), paid)
        rows = tf.repeat(t, count), tf.reshape(points, [-1, d])
        is_out, rebate = (
            tf.reshape(f(*rows), [-1, count]) for f in (self.is_out, self.barrier.payment)
        )
        inside = tf.where(is_out[..., None], x[:, None], points)
        return Places(inside, tf.cast(is_out, x.dtype), tf.where(is_out, rebate, 0) + paid)

    def places_after(self, t: Tensor, x: Tensor) -> Places:
        """Where u just after each t is read, for `events.value` to give u just before."""
        return self.places(just_after(t, self._coefficients.T), x, self.events.points(t, x))

    def value_before(self, t: Tensor, x: Tensor, values: Tensor) -> Tensor:
        """u just before each t at a point inside the walls, from its `values` at `places_after`."""
        return tf.maximum(self.events.value(t, x, values), self.obstacle.exercise_value(t, x))

    def past_breakpoint(self, t: Tensor) -> Tensor:
        """t; or if it is a breakpoint, a time at which the new conditions hold."""
        return tf.where(self.breakpoints.holds(t), just_after(t, self._coefficients.T), t)

    def is_free(self, t: Tensor, x: Tensor, u: Array | float) -> Array:
        """Whether the PDE holds at these points, if the solution there is `u`."""
        return ~self.is_out(t, x).numpy() & (self.obstacle.exercise_value(t, x).numpy() < u)

    def unmet(self, t: Tensor, x: Tensor, u: Tensor, residual: Tensor) -> Tensor:
        """The residual, but zero where u rests on an obstacle that always holds."""
        if not self.obstacle.schedule.always:
            return residual
        gap = self.obstacle.level(t, x) - u
        return self.obstacle.complementarity(residual, gap, gap > -BARRED * tf.abs(u), 0.0)

    def check_terminal(self, t: Tensor, x: Tensor, g: Array) -> None:
        excess = np.where(self.is_out(t, x), 0, self.obstacle.exercise_value(t, x) - g).max()
        if (
            not self._coefficients.is_stationary
            and excess > 100 * self._coefficients.rounding * np.abs(g).max()
        ):
            raise ValueError(
                f"obstacle exceeds g at T by up to {excess:.3g}, although T is an exercise time. "
                "Make g the larger of the two, or leave T out of exercise_times."
            )

    def find_breakpoints(self, x: Array) -> Array:
        """Scan the conditions that always hold over all times, at the explored points x."""
        if self.always_watches:
            self.barrier.require_distance(x)
        levels = [condition.level for condition in self if condition.schedule.always]
        return find_discontinuities(self._coefficients, levels, x) if levels else np.zeros(0)

    def objection(self, x: Array) -> str:
        """Why no fit can follow the conditions at the explored points x. Empty if one can."""
        barrier = self.barrier
        if self.always_watches and (when := barrier.find_steep_move(x, self.breakpoints.dates)):
            return (
                f"the barrier moves too fast near t = {when:.4g} for training or the check to "
                "follow. Let it jump there, as in np.where(t > date, new, old)."
            )
        walls = [self.reflection.heights] if self.reflection and self.breakpoints else []
        if walls and len(dates := find_discontinuities(self._coefficients, walls, x)):
            return f"a reflecting wall leaps at t = {dates[0]:.4g}, and may only move continuously."
        return ""
