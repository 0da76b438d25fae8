"""The obstacle and the walls along plain paths, read from the equation as it is written."""

import numpy as np

from ..._utils._typing import Array
from ..._utils._untraced import Untraced
from ..._utils._warnings import collecting
from ...equations._base import Equation
from ...equations._features import as_times, stated_members
from ._plain import MOMENT, PlainEquation, Walk, row_wise

# A wall's slope is taken over this fraction of the noise of one step.
_NUDGE = 1e-3
# A step is tried if a wall is within this many times the largest change of height along its path.
_REACH = 2.0
_BATCH_NUMBERS = 4_000_000
# The relative step for a reflecting wall's normal; and the pushes, beside two for each wall.
_SLOPE_STEP, _MORE_PUSHES = 1e-5, 30


class PlainConditions:
    def __init__(self, equation: Equation, plain: PlainEquation) -> None:
        with collecting():  # the fit has already warned of members that it ignores
            given, self._equation = stated_members(equation), plain
        self._obstacle = row_wise(given["obstacle"], *plain.sample)
        self._rebate = row_wise(given["barrier_value"], *plain.sample)
        self._barrier = given["barrier"] and Untraced(given["barrier"], plain.sample)
        self.n_walls = int(np.prod(self._barrier.shape)) if self._barrier else 0
        walls = given["reflecting_barrier"]
        self._reflecting = walls and Untraced(walls, plain.sample)
        self._flux = row_wise(given["flux"], *plain.sample)
        # The dates on which each condition holds; None if it always does.
        self._exercise, self._watch = (
            None if given[name] and given[times] is None else as_times(times, given[times], plain.T)
            for name, times in (("obstacle", "exercise_times"), ("barrier", "barrier_times"))
        )
        self.dates = [dates for dates in (self._exercise, self._watch) if dates is not None]

    def _nodes_on(self, dates: Array | None, times: Array) -> Array:
        if dates is None:
            return np.arange(len(times))
        gaps = np.abs(times[:, None] - dates).min(axis=1, initial=np.inf)
        return np.flatnonzero(gaps <= MOMENT * self._equation.T)

    def _heights(self, t: Array, x: Array) -> Array:
        return self._barrier(t, x).reshape(len(t), self.n_walls)

    def beyond_walls(self, t: Array, x: Array) -> tuple[Array, Array]:
        """Whether each point lies beyond a wall that is always watched, and the rebate there."""
        if self._watch is not None:
            return np.zeros(len(t), bool), 0 * t
        return self._heights(t, x).min(axis=1) <= 0, self._rebate(t, x)

    def push_back(self, t: Array, x: Array, factor: int) -> tuple[Array, Array]:
        """x projected (1) or mirrored (2) into the reflecting walls, and what they pay for that."""
        paid, rows, d = np.zeros(len(t)), np.arange(len(t)), x.shape[1]
        if not self._reflecting:
            return x, paid
        x, size = x.copy(), np.nanmean(np.abs(x), axis=0) + np.nanstd(x) + 1e-30
        nudges = _SLOPE_STEP * size * np.eye(d)
        for _ in range(2 * int(np.prod(self._reflecting.shape)) + _MORE_PUSHES):
            heights = self._reflecting(t[rows], x[rows]).reshape(len(rows), -1)
            is_out = heights.min(axis=1) < 0
            if not len(rows := rows[is_out]):
                break
            wall, depth = heights[is_out].argmin(axis=1), -heights[is_out].min(axis=1)
            nudged = self._reflecting(
                np.repeat(t[rows], d), (x[rows, None] + nudges).reshape(-1, d)
            )
            own = nudged.reshape(len(rows), d, -1)[np.arange(len(rows)), :, wall]
            slope = (own + depth[:, None]) / nudges.diagonal()
            way = slope * (depth / np.sum(slope**2, axis=1))[:, None]
            paid[rows] += factor * np.linalg.norm(way, axis=1) * self._flux(t[rows], x[rows] + way)
            x[rows] += (factor + _SLOPE_STEP) * way
        return x, paid

    def survival(self, walk: Walk) -> tuple[Array, Array]:
        """For each step (k, n): the chance of passing all walls, and the rebate if it does not."""
        if self._watch is None:
            return self._crossings(walk)
        passes, rebates = np.ones(walk.read_at.shape), np.zeros(walk.read_at.shape)
        if len(steps := self._nodes_on(self._watch, walk.t[1:])):
            passes[steps] = walk.at(self._heights, steps + 1).min(axis=2) > 0
            rebates[steps] = np.where(passes[steps], 0, walk.at(self._rebate, steps + 1))
        return passes, rebates

    def exercise_values(self, walk: Walk) -> tuple[Array, Array]:
        """The nodes before T at which a path may be stopped, and what it then gets."""
        nodes = self._nodes_on(self._exercise, walk.t[:-1])
        return nodes, walk.at(self._obstacle, nodes) if len(nodes) else walk.read_at[:0]

    def _crossings(self, walk: Walk) -> tuple[Array, Array]:
        """`survival` for walls that are always watched.

        Between heights a and b, with a variance v, a Brownian bridge meets a wall with the chance
        exp(-2 a b / v). A step sees the walls as they stand when it reads its coefficients.
        """
        shape = walk.read_at.shape
        passes, rebates = np.ones(shape), np.zeros(shape)
        t, dt = walk.read_at.ravel(), np.repeat(np.diff(walk.t), shape[1])
        start, end = (x.reshape(-1, self._equation.d) for x in (walk.starts, walk.x[1:]))
        first, last = self._heights(t, start), self._heights(t, end)
        changes = np.nan_to_num(np.abs(last - first), posinf=0).reshape(*shape, -1)
        is_near = np.minimum(first, last).reshape(changes.shape) <= _REACH * changes.max(axis=0)
        is_alive = np.cumprod(first.min(axis=1).reshape(shape) > 0, axis=0, dtype=bool)
        is_alive = np.vstack([np.ones(shape[1], bool), is_alive[:-1]])
        (near,) = np.nonzero((is_near.any(axis=2) & is_alive).ravel())
        size = (
            _BATCH_NUMBERS // (self._equation.sigma_numbers + self.n_walls * self._equation.m) + 1
        )
        for rows in np.split(near, np.arange(size, len(near), size)) if len(near) else ():
            steps = (part[rows] for part in (t, dt, start, end, first, last))
            passes.flat[rows], rebates.flat[rows] = self._bridge(*steps)
        return passes, rebates

    def _bridge(
        self, t: Array, dt: Array, start: Array, end: Array, first: Array, last: Array
    ) -> tuple[Array, Array]:
        """For steps from the points `start` to `end`, where the heights are `first` and `last`."""
        sigma, root = self._equation.sigma(t, start), np.sqrt(dt)[:, None]
        units = np.eye(self._equation.m)
        nudged = (start + self._equation.diffuse(sigma, _NUDGE * root * unit) for unit in units)
        # The change of each height with each noise, over a step: (steps, walls, m).
        slopes = np.nan_to_num(np.stack([self._heights(t, x) - first for x in nudged], 2) / _NUDGE)
        variances = np.sum(slopes**2, axis=2) + 1e-300
        each = np.where(np.minimum(first, last) > 0, -np.expm1(-2 * first * last / variances), 0)
        passes, met = each.prod(axis=1), (np.arange(len(t)), each.argmin(axis=1))
        # The end of the step, moved along the noise onto the likeliest wall.
        way = np.nan_to_num(slopes[met] * (last[met] / variances[met])[:, None])
        hit = end - self._equation.diffuse(sigma, root * way)
        return passes, np.where(passes < 1 - 1e-9, self._rebate(t, hit), 0)
