"""Paths of X."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
import tensorflow as tf

from .._utils import Array, Key, Tensor, loop
from ..problem._calendar import merged
from ..problem.conditions._reflection import Pushed
from ..processes._base import Process
from ._region import Start
from ._time_grid import TimeGrid, uniform_grid
from ._transitions import CHECKED_JUMPS, Transitions

# The steps, besides its breakpoints, that a path takes through sharply varying coefficients.
_SHARP_STEPS = 32


class Move(NamedTuple):
    """One step: its start and length, each a scalar or (n,); dW; and what f adds to the motion."""

    t: Tensor
    dt: Tensor
    dw: Tensor
    # Its slopes in Du, which are added to mu; and in the Hessian's entries, added to the diffusion.
    drift: Tensor = None
    diffusion: Tensor = None


# (number of the step, t, x, dt) -> the rest of a `Move`.
Plan = Callable[[int, Tensor, Tensor, Tensor], tuple[Tensor, ...]]
# (the move, x before it, x after it) -> x to go on from.
Guard = Callable[[Move, Tensor, Tensor], Tensor]
_Carried = TypeVar("_Carried")
# How paths take jumps and events, and the key of those.
Transit = tuple[Transitions, Key]


class Sampler:
    """Paths of a problem, from a forward process and a law of starting points."""

    def __init__(self, process: Process, start: Start) -> None:
        self.problem, self.process, self.start = process.problem, process, start
        self.transitions = Transitions(self.problem)
        # For paths on which something is measured. They go wherever the equation may read u.
        self.exploring = Transitions(self.problem, None, CHECKED_JUMPS, explores=True)

    @property
    def least_check_steps(self) -> int:
        """Two grids that are coarser may agree on a wrong value."""
        calendar = self.problem.calendar
        return max(self.process.least_steps, calendar.least_steps * calendar.suits_grids)

    def normal(self, key: Key, *rows: Any) -> Tensor:
        """Standard normals of shape (*rows, m)."""
        return key.normal([*rows, self.problem.m], self.problem.dtype)

    def uniform(self, key: Key, *shape: Any) -> Tensor:
        return key.uniform(shape, self.problem.dtype)

    def grid(self, n_steps: int) -> TimeGrid:
        """The grid of a scheme that asks for `n_steps` steps. It gets more, to have all dates."""
        c = self.problem
        is_sharp = c.calendar.varies_sharply
        grid = (
            TimeGrid.through(c, c.calendar.nodes(n_steps)) if is_sharp else uniform_grid(c, n_steps)
        )
        if not c.conditions.dates.size:
            return grid
        return TimeGrid.through(c, merged(np.r_[0, c.conditions.dates, c.T], grid.times, c.T))

    def legs(self, grid: TimeGrid) -> tuple[TimeGrid, Array]:
        """A grid fine enough to follow the coefficients, and the old nodes' places in it."""
        times = grid.times
        if self.problem.calendar.varies_sharply:
            variation = self.problem.calendar.nodes(_SHARP_STEPS + len(self.problem.calendar.dates))
            times = merged(times, variation, self.problem.T)
        parts = np.ceil(np.diff(times) * self.process.least_steps / self.problem.T - 1e-6).clip(1)
        if parts.sum() == grid.n_steps:
            return grid, np.arange(grid.n_steps + 1)
        places = np.r_[0, np.cumsum(parts)]
        times = np.interp(np.arange(places[-1] + 1), places, times)
        return TimeGrid.through(self.problem, times), np.searchsorted(times, grid.times)

    def advance(self, x: Tensor, move: Move) -> Tensor:
        return self.reflected_step(x, move).x

    def reflected_step(self, x: Tensor, move: Move) -> Pushed:
        """One step of X. Every path but the audit's is made of these."""
        dt = move.dt if move.dt.shape.rank == 0 else move.dt[:, None]
        problem, dw, drift = self.problem, move.dw, move.drift
        t = problem.times(move.t, x)
        if move.diffusion is not None:
            dw, added = problem.hessian.steered(
                problem.sigma(t, x), problem.full, move.diffusion, dw
            )
            # Ito's term, of which a step in the logarithm has only sigma's part.
            ito = tf.where(self.process.in_logs, tf.math.divide_no_nan(added, 2 * x), 0)
            drift = -ito if drift is None else drift - ito
        moved = self.process.step(t, x, dt, dw, drift)
        return problem.conditions.reflection.mirror(t + move.dt, moved)

    def advance_through(self, x: Tensor, move: Move, end: Tensor, transit: Transit) -> Tensor:
        """With the events from the time of all rows until just before `end`, and with the jumps."""
        transitions, key = transit
        if not transitions:
            return self.advance(x, move)
        t = self.problem.times(move.t, x)
        x = self.advance(transitions.pass_dates(t[0], end, x, key.fold(0)), move)
        return transitions.jump(t + move.dt / 2, x, move.dt + 0 * t, key.fold(1))[0]

    def walk(
        self,
        x: Tensor,
        n_steps: Any,
        plan: Callable[[Tensor, Tensor, _Carried], tuple[Move, _Carried]],
        carried: _Carried,
    ) -> tuple[Tensor, _Carried]:
        """Where paths from x end. `plan(i, x, carried)` gives step i, and what to carry on."""

        def step(i: Tensor, state: tuple[Tensor, _Carried]) -> tuple[Tensor, _Carried]:
            move, carried = plan(i, *state)
            return self.advance(state[0], move), carried

        end, carried = loop(n_steps, step, (x, carried))
        return tf.ensure_shape(end, x.shape), carried

    def trace(
        self,
        x: Tensor,
        n_steps: int,
        plan: Callable[[Tensor, Tensor], Move],
        transit: Transit | None = None,
        ends: Tensor = None,
    ) -> Tensor:
        """All nodes (n_steps + 1, n, d) of paths from x. `plan(i, x)` gives step i.

        Under events, the steps end at the times `ends` (n_steps,).
        """

        def step(x: Tensor, i: Tensor) -> Tensor:
            if not (transit and transit[0]):
                return self.advance(x, plan(i, x))
            end = None if ends is None else ends[i]
            return self.advance_through(x, plan(i, x), end, (transit[0], transit[1].fold(i)))

        return tf.concat([x[None], tf.scan(step, tf.range(n_steps), x)], axis=0)

    def trace_eagerly(
        self,
        x: Tensor,
        grid: TimeGrid,
        plan: Plan,
        guard: Guard | None = None,
        transit: Transit | None = None,
    ) -> Iterator[Tensor]:
        """The later nodes one by one, for plans and guards that look at numbers."""
        for i, (now, step) in enumerate(zip(grid.nodes, grid.steps, strict=False)):
            t, dt = self.problem.times(now, x), self.problem.tensor(step)
            move = Move(t, dt, *plan(i, t, x, dt))
            if transit and transit[0]:
                end = self.problem.tensor(grid.nodes[i + 1])
                moved = self.advance_through(x, move, end, (transit[0], transit[1].fold(i)))
            else:
                moved = self.advance(x, move)
            yield (x := guard(move, x, moved) if guard else moved)

    def paths(
        self,
        key: Key,
        n: Any,
        grid: TimeGrid,
        start: Start | Tensor | None = None,
        explores: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """Plain paths: X of shape (n_steps + 1, n, d), and dW of shape (n_steps, n, m).

        `start` is a law, or the n points. If it `explores`, they have rare jumps more often.
        """
        fine, places = (grid, np.zeros(0)) if self.process.exact else self.legs(grid)
        t, dt = self.problem.tensor(fine.nodes), self.problem.tensor(fine.steps)
        law = self.start if start is None else start
        first = law if isinstance(law, tf.Tensor) else law.draw(key.fold(0), n)
        dw = self.normal(key.fold(1), fine.n_steps, n) * tf.sqrt(dt)[:, None, None]
        transitions = self.exploring if explores else self.transitions
        transit = (transitions, key.fold(2)) if transitions else None
        x = self.trace(first, fine.n_steps, lambda i, _: Move(t[i], dt[i], dw[i]), transit, t[1:])
        if fine is grid:
            return x, dw
        owners = np.repeat(np.arange(grid.n_steps), np.diff(places))
        return tf.gather(x, places), tf.math.unsorted_segment_sum(dw, owners, grid.n_steps)
