"""An equation's obstacle and barrier, ready to evaluate."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..utils._tensors import dot, finite_or_zero, value_and_gradient
from ..utils._typing import Array, Tensor
from ._calendar import MOMENT, as_dates
from ._coefficients import Coefficients
from ._conditions import find_switches, require_distance
from ._probe import probe_points, probe_scalar_function, probe_walls

# Newton's steps towards a wall; a flat one needs one.
_PROJECTIONS = 3
# An obstacle that is this many times the size of u below it bars exercise, as minus infinity does.
BARRED = 1e3
# It stands for a wall at infinity, and its square is finite.
FARTHEST = 1e15


@dataclasses.dataclass(frozen=True)
class Schedule:
    """When a condition holds: always, or on `dates`, of which there may be none."""

    always: bool
    dates: Array
    maturity: float

    def __bool__(self) -> bool:
        return self.always or len(self.dates) > 0

    @property
    def after_start(self) -> "Schedule":
        return dataclasses.replace(self, dates=self.dates[self.dates > 0])

    def holds(self, t: Any) -> Tensor:
        t = tf.convert_to_tensor(t)
        if self.always or not self:
            return tf.fill(tf.shape(t), self.always)
        return tf.equal(self.next(t), t)

    def next(self, t: Tensor) -> Tensor:
        """The first date from each t on; or twice T."""
        dates = tf.constant(np.r_[self.dates, 2 * self.maturity], t.dtype)
        return tf.reshape(
            tf.gather(dates, tf.searchsorted(dates[:-1], tf.reshape(t, [-1]))), tf.shape(t)
        )


class Walls(NamedTuple):
    """Near some points: each wall's function and the size of its noise, (n, k)."""

    height: Tensor
    noise: Tensor


class Stopping:
    """It is false for an equation that has neither."""

    def __init__(self, coefficients: Coefficients, members: Mapping[str, Any]) -> None:
        self._coefficients = c = coefficients
        self._given = given = members
        self.exercise = self._schedule("obstacle", "exercise_times")
        self.watch = self._schedule("barrier", "barrier_times")
        # The last times before a barrier or an obstacle that always holds jumps. `vet` sets them.
        self.switches = Schedule(False, np.zeros(0), c.T)
        t, x = probe_points(c.equation, c.dtype)
        for name in ("obstacle", "barrier_value"):
            if callable(given[name]):
                probe_scalar_function(name, given[name], [t, x])
        self.n_walls = probe_walls(given["barrier"], t, x) if self.watch else 0
        if self.watch and self.is_out(c.tensor([0.0]), c.tensor([c.x0]))[0]:
            raise ValueError(
                "x0 lies on or beyond the barrier, which is watched at t = 0. barrier(t, x) must "
                "be positive where the equation holds."
            )

    def _schedule(self, name: str, times: str) -> Schedule:
        c, given = self._coefficients, self._given
        dates = as_dates(c, times, given[times])
        return Schedule(given[name] is not None and given[times] is None, dates, c.T)

    def vet(self, x: Array) -> None:
        """Try the conditions that always hold over all times, and over the points x."""
        c, conditions = self._coefficients, {}
        if self.watch.always:
            require_distance(c, self.heights, x)
            conditions["barrier"] = self.heights
        if self.exercise.always:
            conditions["obstacle"] = lambda t, x: tf.maximum(self.obstacle(t, x), -FARTHEST)
        if conditions:
            self.switches = Schedule(False, find_switches(c, conditions, x), c.T)

    def __bool__(self) -> bool:
        return bool(self.exercise or self.watch)

    @property
    def inner_dates(self) -> Array:
        """Those strictly between 0 and T, at which u may jump."""
        dates = np.unique(np.r_[self.exercise.dates, self.watch.dates, self.switches.dates])
        return dates[(dates > 0) & (dates < (1 - MOMENT) * self._coefficients.T)]

    def obstacle(self, t: Tensor, x: Tensor) -> Tensor:
        return self._coefficients.per_row(self._given["obstacle"](t, x), x)

    def raw_heights(self, t: Tensor, x: Tensor) -> Tensor:
        """(n, k)"""
        return tf.reshape(
            self._coefficients.tensor(self._given["barrier"](t, x)), [-1, self.n_walls]
        )

    def heights(self, t: Tensor, x: Tensor) -> Tensor:
        """The same, but finite where a wall is at infinity."""
        heights = self.raw_heights(t, x)
        return tf.where(heights > FARTHEST, tf.cast(FARTHEST, x.dtype), heights)

    def rebate(self, t: Tensor, x: Tensor) -> Tensor:
        value = self._given["barrier_value"]
        return self._coefficients.per_row(value(t, x) if callable(value) else value or 0.0, x)

    def is_out(self, t: Tensor, x: Tensor) -> Tensor:
        if not self.watch:
            return self.watch.holds(t)
        clearance = tf.reduce_min(self.heights(t, x), axis=1)
        if self.switches and self.watch.always:
            # A wall that jumps inwards stops the paths that it passes.
            later = tf.reduce_min(self.heights(self.past_switch(t), x), axis=1)
            clearance = tf.minimum(clearance, later)
        return self.watch.holds(t) & (clearance <= 0)

    def past_switch(self, t: Tensor) -> Tensor:
        """t; or if it is one of the `switches`, a time with the new conditions."""
        return tf.where(self.switches.holds(t), t + MOMENT * self._coefficients.T / 2, t)

    def exercise_value(self, t: Tensor, x: Tensor) -> Tensor:
        """The obstacle where it holds, and else minus infinity."""
        nothing = tf.fill(tf.shape(t), tf.constant(-np.inf, x.dtype))
        if not self.exercise:
            return nothing
        return tf.where(self.exercise.holds(t), self.obstacle(t, x), nothing)

    def walls(self, t: Tensor, x: Tensor) -> Walls:
        c = self._coefficients
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
            tape.watch(x)
            heights = self.heights(t, x)

        # One wall at a time, so that the memory does not grow with the square of their number.
        def noise(wall: Tensor) -> Tensor:
            own = tf.ones_like(heights) * tf.one_hot(wall, self.n_walls, dtype=x.dtype)
            slope = tape.gradient(heights, x, own)
            slope = tf.zeros_like(x) if slope is None else tf.ensure_shape(slope, x.shape)
            return tf.norm(c.project(t, x, finite_or_zero(slope)), axis=1)

        noises = tf.map_fn(
            noise, tf.range(self.n_walls), parallel_iterations=1, fn_output_signature=x.dtype
        )
        return Walls(heights, tf.transpose(noises))

    def onto_wall(self, t: Tensor, x: Tensor, chosen: Tensor, spread: Array) -> Tensor:
        """A point near x on the wall whose number is `chosen`; `spread` is the unit of x."""
        own = tf.one_hot(chosen, self.n_walls, dtype=x.dtype)
        for _ in range(_PROJECTIONS):
            height, slope = value_and_gradient(lambda x: dot(self.heights(t, x), own), x)
            way = finite_or_zero(slope * spread**2)
            x -= finite_or_zero(tf.math.divide_no_nan(height, dot(way, slope)))[:, None] * way
        return self._coefficients.into_domain(x)

    def values(self, t: Tensor, x: Tensor) -> dict[str, Any]:
        values = {"obstacle": self.obstacle(t, x)} if self.exercise else {}
        if self.watch:
            values |= {"barrier": self.heights(t, x), "barrier_value": self.rebate(t, x)}
        return values
