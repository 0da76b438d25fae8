"""Absorbing walls: the PDE holds where each wall's height is positive, and u is given beyond."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from ..._utils import Array, Key, Tensor, dot, finite_or_zero, value_and_gradient
from .._breakpoints import few_states
from .._calendar import MOMENT
from .._coefficients import Coefficients
from .._probe import probe_scalar_function, probe_walls
from ._base import FARTHEST, Condition, Placed

# Newton's steps towards a wall; a flat one needs one.
_PROJECTIONS = 3
# The fractions of the collocation points that are moved onto a wall, and near one.
_ON_WALL, _NEAR_WALL = 0.1, 0.2
# A wall is steep if it moves by this many spreads of its height within one of so many cells of
# time. Moves count only within `_REACH` spreads of its nearest approach to the paths.
_STEEP, _N_CELLS, _REACH = 0.25, 4096, 10
# A wall is an indicator if, after so many halvings of segments that cross it, over 5 % of them
# still span over 5 % of their change in height.
_HALVINGS, _MOST_LEFT, _MOST_SEGMENTS = 16, 0.05, 0.05
_NO_NOISE = 1e-15


class Barrier(Condition):
    name = "barrier"

    def __init__(self, c: Coefficients, members: Mapping[str, Any], points: list[Array]) -> None:
        super().__init__(c, members["barrier"], "barrier_times", members["barrier_times"])
        self._rebate = members["barrier_value"]
        if callable(self._rebate):
            probe_scalar_function("barrier_value", self._rebate, points)
        self.n_walls = probe_walls(self.name, self._function, *points) if self else 0
        if self.is_beyond(*c.origin())[0]:
            raise ValueError(
                "x0 lies on or beyond the barrier, which is watched at t = 0. barrier(t, x) must "
                "be positive where the equation holds."
            )

    def payment(self, t: Tensor, x: Tensor) -> Tensor:
        rebate = self._rebate
        return self._coefficients.per_row(rebate(t, x) if callable(rebate) else rebate or 0.0, x)

    def function(self, t: Tensor, x: Tensor) -> Tensor:
        """The height above each wall, with a column for each wall."""
        return tf.reshape(self._coefficients.tensor(self._function(t, x)), [-1, self.n_walls])

    def level(self, t: Tensor, x: Tensor) -> Tensor:
        heights = self.function(t, x)
        return tf.where(heights > FARTHEST, tf.cast(FARTHEST, x.dtype), heights)

    def on_paths(self, t: Tensor, x: Tensor) -> dict[str, Tensor]:
        return {"barrier": self.level(t, x), "barrier_value": self.payment(t, x)}

    def is_beyond(self, t: Tensor, x: Tensor) -> Tensor:
        """Whether a point lies on or past a wall at a time at which it is watched."""
        is_watched = self.schedule.holds(t)
        return is_watched & (tf.reduce_min(self.level(t, x), axis=1) <= 0) if self else is_watched

    def heights_and_noises(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each wall's height h, and its volatility |sigma^T Dh|; both (n, k)."""
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
            tape.watch(x)
            heights = self.level(t, x)

        # One wall at a time, so that the memory does not grow with the square of their number.
        def noise(wall: Tensor) -> Tensor:
            own = tf.ones_like(heights) * tf.one_hot(wall, self.n_walls, dtype=x.dtype)
            slope = tape.gradient(heights, x, own)
            slope = tf.zeros_like(x) if slope is None else tf.ensure_shape(slope, x.shape)
            return tf.norm(self._coefficients.project(t, x, finite_or_zero(slope)), axis=1)

        walls = tf.range(self.n_walls)
        noises = tf.map_fn(noise, walls, parallel_iterations=1, fn_output_signature=x.dtype)
        return heights, tf.maximum(tf.transpose(noises), _NO_NOISE)

    def is_met(self, t: Tensor, x: Tensor, noises: Tensor) -> Tensor:
        """(n, k): whether noise or drift takes x towards each wall.

        A wall that can only be jumped over is no boundary: u has a step there.
        """
        c, dt = self._coefficients, self._coefficients.T / 100
        falls = self.level(t + dt, x + dt * c.mu(t, x)) < self.level(t, x)
        return (noises > 2 * _NO_NOISE) | falls

    def distances(self, t: Tensor, x: Tensor) -> Tensor:
        """h / |sigma^T Dh|: how far a standard Brownian motion has to go to each wall."""
        return tf.divide(*self.heights_and_noises(t, x))

    def onto_wall(self, t: Tensor, x: Tensor, wall: Tensor, spread: Array) -> Tensor:
        """Project each x onto the wall of that number, in coordinates whose unit is `spread`."""
        own = tf.one_hot(wall, self.n_walls, dtype=x.dtype)
        for _ in range(_PROJECTIONS):
            height, slope = value_and_gradient(lambda x: dot(self.level(t, x), own), x)
            way = finite_or_zero(slope * spread**2)
            x -= finite_or_zero(tf.math.divide_no_nan(height, dot(way, slope)))[:, None] * way
        return self._coefficients.into_domain(x)

    def place(
        self, t: Tensor, x: Tensor, on_date: Tensor, key: Key, spread: Array
    ) -> Placed | None:
        """Mirror the points that lie beyond a wall, and move some onto it or near it."""
        if not self.schedule.always:
            return None
        c, (heights, noises) = self._coefficients, self.heights_and_noises(t, x)
        lot, depth = tf.unstack(key.uniform([2, tf.size(t)], x.dtype))
        nearest = tf.reduce_min(heights / noises, axis=1)
        hit = self.onto_wall(t, x, wall := tf.argmin(heights / noises, axis=1), spread)
        # Points that are far from every wall would land where no path gets to.
        is_near = (nearest < 2.5 * tf.sqrt(t + c.T / 8)) & ~on_date
        is_near &= tf.gather(self.is_met(t, hit, noises), wall, batch_dims=1)
        on_wall = is_near & (lot < _ON_WALL)
        depth = tf.where(is_near & (lot < _ON_WALL + _NEAR_WALL), depth**2, 1)
        moved = c.into_domain(
            hit + (tf.where(on_wall, 0 * depth, depth) * tf.sign(nearest))[:, None] * (x - hit)
        )
        clearance = tf.reduce_min(self.level(t, moved) / noises, axis=1)
        return Placed(
            moved, on_wall, tf.where(on_wall, tf.abs(clearance) < 1e-3 * c.T**0.5, clearance > 0)
        )

    def check_reference(
        self, u: Callable[[Array], Array], t: Tensor, x: Tensor, tolerance: float
    ) -> None:
        if not self.schedule.always:
            return
        hit = self.onto_wall(t, x, np.argmin(np.abs(self.level(t, x)), axis=1), np.std(x, axis=0))
        is_met = np.any(self.is_met(t, hit, self.heights_and_noises(t, hit)[1]), axis=1)
        if (gap := np.median(is_met * np.abs(u(hit.numpy()) - self.payment(t, hit)))) > tolerance:
            raise ValueError(
                f"The reference misses barrier_value on the barrier, by about {gap:.3g}."
            )

    def require_distance(self, x: Array) -> None:
        """Bisect segments from x0 to the points x. A distance tends to zero at the wall."""
        c = self._coefficients
        t = c.tensor(np.random.default_rng(0).uniform(0, c.T, len(x)))

        def clearance(points: Array) -> Array:
            return self.level(t, c.tensor(points)).numpy().min(axis=1)

        inside, outside = np.broadcast_to(c.x0, x.shape), x
        first, last = clearance(inside), clearance(outside)
        if not (crosses := (first > 0) & (last <= 0)).any():
            return
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            is_in = clearance(middle)[:, None] > 0
            inside, outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
        left = (clearance(inside) - clearance(outside))[crosses] / (first - last)[crosses]
        if np.mean(left > _MOST_LEFT) > _MOST_SEGMENTS:
            raise ValueError(
                "barrier jumps at its wall, as an indicator does. It must be like a distance, "
                "which is positive inside: x[:, 0] - 80, and not x[:, 0] > 80."
            )

    def find_steep_move(self, x: Array, breakpoints: Array) -> float | None:
        """A time at which a wall moves too fast for points at random times, yet continuously."""
        c = self._coefficients
        times, states = np.linspace(0, c.T, _N_CELLS + 1), few_states(c, x)
        rows = [
            self.level(c.tensor(times), c.tensor(np.tile(one, (len(times), 1)))) for one in states
        ]
        # (states, times, walls)
        table = np.array(rows, np.float64)
        spread, least = table.std(axis=0).max(axis=0), np.abs(table).min(axis=(0, 1))
        near = np.clip(table, -least - _REACH * spread, least + _REACH * spread)
        is_steep = np.any(np.abs(np.diff(near, axis=1)).mean(axis=0) > _STEEP * spread, axis=1)
        for side in (-1, 1):
            is_steep[np.searchsorted(times[1:-1], breakpoints + side * MOMENT * c.T)] = False
        # A discontinuity at either end of the horizon does no harm.
        (cells,) = np.nonzero(is_steep[1:-1])
        return float(times[cells[0] + 1]) if len(cells) else None
