"""Paths of X."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import tensorflow as tf

from ..equations._base import Equation
from ..problem._calendar import Calendar, merged
from ..problem._coefficients import Coefficients
from ..problem._problem import Problem
from ..problem.conditions._base import Schedule
from ..processes._base import Euler
from ..processes._exploration import explore
from ..tracing._comparison import OUT_OF_RANGE
from ..utils._random import Key, Stream
from ..utils._typing import Array, Tensor
from ._region import Box, Point, Start, make_start
from ._time_grid import TimeGrid
from ._vetting import hold_against_numpy

# Beside the dates. A quarter of them fall where a coefficient is unusual.
_SHARP_STEPS = 32


@dataclasses.dataclass(frozen=True)
class PathConventions:
    """How a seed becomes paths. `solution/_conventions.py` has those of each version."""

    make_calendar: Callable[[Coefficients], Calendar]
    make_process: Callable[[Coefficients, Calendar], Euler]
    make_grid: Callable[[Coefficients, Calendar, int], TimeGrid]
    # Whether a new fit looks beyond plain paths.
    surveys: bool
    # Whether what is read off the functions' code is tested on points all over the paths' range.
    vets: bool
    # Whether nothing that is read off their code is used at all.
    without_guesses: bool


class Sampler:
    """Paths of a problem, from a forward process and a law of starting points."""

    def __init__(
        self, problem: Problem, conventions: PathConventions, region: Any = None, seed: int = 0
    ) -> None:
        self.problem, self._conventions, self.surveys = problem, conventions, conventions.surveys
        self.start = make_start(region, problem, Key.of(seed, Stream.REGION))
        problem.has_region = not isinstance(self.start, Point)
        try:
            self._recognise()
        except tf.errors.InvalidArgumentError:  # on paths that are wilder than the equation's own
            if not any(
                [problem.functions[name].call_back(OUT_OF_RANGE) for name in ("mu", "sigma")]
            ):
                raise
            self._recognise()
        if not problem.vets:
            return
        if hold_against_numpy(
            problem, problem.random_times(len(problem.explored.x)), problem.explored
        ):
            self._recognise()
        dates = problem.conditions.find_breakpoints(problem.explored.x)
        problem.conditions.breakpoints = Schedule(False, dates, problem.T)

    @classmethod
    def of(
        cls,
        equation: Equation,
        conventions: PathConventions,
        dtype: Any = "float32",
        region: Any = None,
        prior: Callable[..., Any] | None = None,
        seed: int = 0,
    ) -> Self:
        problem = Problem(equation, dtype, prior, conventions.vets, conventions.without_guesses)
        return cls(problem, conventions, region, seed)

    def _recognise(self) -> None:
        problem, start = self.problem, self.start
        problem.probe_again()
        problem.calendar = self._conventions.make_calendar(problem)
        self.process = self._conventions.make_process(problem, problem.calendar)
        if problem.vets:
            corners = np.array([start.low, start.high]) if isinstance(start, Box) else None
            problem.explored = explore(self.process, self.process.least_steps, corners)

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
        """The grid of a scheme that asks for `n_steps` steps."""
        grid, dates = (
            self._conventions.make_grid(self.problem, self.problem.calendar, n_steps),
            self.problem.conditions.dates,
        )
        if not dates.size:
            return grid
        return TimeGrid.through(
            self.problem, merged(np.r_[0, dates, self.problem.T], grid.times, self.problem.T)
        )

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

    def paths(
        self, key: Key, n: Any, grid: TimeGrid, start: Start | None = None
    ) -> tuple[Tensor, Tensor]:
        """X of shape (n_steps + 1, n, d), and dW of shape (n_steps, n, m)."""
        fine, places = self.legs(grid)
        if self.process.exact or fine is grid:
            return self._paths(key, n, grid, start)
        x, dw = self._paths(key, n, fine, start)
        owners = np.repeat(np.arange(grid.n_steps), np.diff(places))
        return tf.gather(x, places), tf.math.unsorted_segment_sum(dw, owners, grid.n_steps)

    def _paths(
        self, key: Key, n: Any, grid: TimeGrid, start: Start | None
    ) -> tuple[Tensor, Tensor]:
        t, dt = self.problem.tensor(grid.nodes[:-1]), self.problem.tensor(grid.steps)
        first = (start or self.start).draw(key.fold(0), n)
        dw = self.normal(key.fold(1), grid.n_steps, n) * tf.sqrt(dt)[:, None, None]
        later = tf.scan(
            lambda x, now: self.process.step(self.problem.times(now[0], x), x, now[1], now[2]),
            (t, dt, dw),
            first,
        )
        return tf.concat([first[None], later], axis=0), dw
