"""An equation made ready to simulate."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from ..equations._base import Equation
from ..problem._calendar import Calendar, merged
from ..problem._coefficients import Coefficients
from ..problem._probe import probe_points, probe_scalar_function
from ..problem._smoothness import is_continuous_in_t, is_smooth_in_x
from ..problem._stopping import Stopping
from ..processes._base import Euler
from ..processes._exploration import Explored, explore
from ..tracing._comparison import OUT_OF_RANGE
from ..tracing._program import Program, Regularity
from ..utils._random import Key, Stream
from ..utils._typing import Array, Tensor
from ._region import Box, Point, Start, make_start
from ._time_grid import TimeGrid
from ._vetting import FEW_DIFFERENCES, hold_against_numpy

# Beside the dates. A quarter of them fall where a coefficient is unusual.
_SHARP_STEPS = 32


@dataclasses.dataclass(frozen=True)
class PathConventions:
    """How a seed becomes paths. `solution/_conventions.py` has those of each version."""

    key: type[Key]
    make_calendar: Callable[[Coefficients], Calendar]
    make_process: Callable[[Coefficients, Calendar], Euler]
    make_grid: Callable[[Coefficients, Calendar, int], TimeGrid]
    # Whether a new fit looks beyond plain paths.
    surveys: bool
    # Whether what is read off the functions' code is tested on points all over the paths' range.
    vets: bool
    # Whether nothing that is read off their code is used at all.
    without_guesses: bool


class Simulator(Coefficients):
    """The coefficients, with a forward process, a law of starting points and the user's prior."""

    def __init__(
        self,
        equation: Equation,
        conventions: PathConventions,
        dtype: Any = "float32",
        region: Any = None,
        prior: Callable[..., Any] | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(equation, dtype, conventions.vets, conventions.without_guesses)
        self._conventions, self.surveys = conventions, conventions.surveys
        self.start = make_start(region, self, self.key(seed, Stream.REGION))
        self.has_region = not isinstance(self.start, Point)
        self._prior = None if prior is None else self.user_function("prior", prior)
        self.has_prior = prior is not None
        if not self.vets:
            self._recognise()
            return
        try:
            self._recognise()
            explored = self.explored
        except tf.errors.InvalidArgumentError:  # on paths that are wilder than the equation's own
            if not any([self.functions[name].call_back(OUT_OF_RANGE) for name in ("mu", "sigma")]):
                raise
            self._recognise()
            explored = self.explored
        if hold_against_numpy(self, self.random_times(len(explored.x)), explored):
            del self.explored
            self._recognise()
        self.stopping.vet(self.explored.x)

    def _recognise(self) -> None:
        if any(function.why_called_back for function in self.functions.values()):
            self._probe()
        self.calendar = self._conventions.make_calendar(self)
        self.process = self._conventions.make_process(self, self.calendar)
        self.stopping = Stopping(self)
        if self._prior is not None:
            points = list(probe_points(self.equation, self.dtype))
            probe_scalar_function("prior", self._prior, points)

    @functools.cached_property
    def explored(self) -> Explored:
        start = self.start
        corners = np.array([start.low, start.high]) if isinstance(start, Box) else None
        return explore(self.process, self.process.least_steps, corners)

    def random_times(self, n: int) -> Array:
        """Always the same. They are even on the calendar's clock."""
        return self.calendar.time_at(np.random.default_rng(1).uniform(size=n))

    def prior(self, t: Tensor, x: Tensor) -> Tensor:
        assert self._prior is not None
        # Formulas such as Black-Scholes divide by the time left; float32 still resolves 1e-5 of T.
        return self.per_row(self._prior(tf.minimum(t, self.T * (1 - 1e-5)), x), x)

    @functools.cached_property
    def payoff_program(self) -> Program:
        return Program(self.g, self.rows_of_x)

    @property
    def payoff_regularity(self) -> Regularity:
        return self.payoff_program.regularity

    @functools.cached_property
    def driver_reads_u(self) -> bool:
        """By its code: u may decide a branch, and so leave no gradient."""
        numbers, rows = tf.TensorSpec([None], self.dtype), self.rows_of_x
        driver = Program(lambda t, x, du, u: self.f(t, x, u, du), numbers, rows, rows, numbers)
        return not driver.is_constant

    @functools.cached_property
    def prior_regularity(self) -> Regularity:
        if not self.has_prior:
            return Regularity.SMOOTH
        if self.prior_is_discontinuous:
            return Regularity.KINKS
        return Program(self.prior, tf.TensorSpec([None], self.dtype), self.rows_of_x).regularity

    @functools.cached_property
    def prior_is_discontinuous(self) -> bool:
        """In time."""
        x = self.explored.x[self.explored.is_usual]
        return self.vets and not is_continuous_in_t(self, self.prior, x)

    def is_smooth(self, name: str, x: Array, regularity: Regularity) -> bool:
        """Whether the residual can be built on this function, by its values near the points x.

        Not on a callback in many dimensions, whose second differences take too many calls.
        """
        function = self.functions[name]
        is_costly = function.why_called_back and self.d > FEW_DIFFERENCES
        if is_costly or (self.without_guesses and name != "barrier"):
            return False

        def summed(t: Tensor, x: Tensor) -> Tensor:
            if name == "barrier":
                return tf.reduce_sum(self.stopping.heights(t, x), axis=1)
            return self.g(x) if name == "g" else self.per_row(function(t, x), x)

        # Just before T, a prior may come as near to g's kinks as it likes.
        last = 0.95 if name == "prior" else 1.0
        return is_smooth_in_x(self, summed, last * self.random_times(len(x)), x, regularity)

    @property
    def least_check_steps(self) -> int:
        """Two grids that are coarser may agree on a wrong value."""
        calendar = self.calendar
        return max(self.process.least_steps, calendar.least_steps * calendar.suits_grids)

    def key(self, seed: int, use: Stream) -> Key:
        return self._conventions.key.of(seed, use)

    def normal(self, key: Key, *rows: Any) -> Tensor:
        """Standard normals of shape (*rows, m)."""
        return key.normal([*rows, self.m], self.dtype)

    def uniform(self, key: Key, *shape: Any) -> Tensor:
        return key.uniform(shape, self.dtype)

    def grid(self, n_steps: int) -> TimeGrid:
        """The grid of a scheme that asks for `n_steps` steps."""
        grid, dates = (
            self._conventions.make_grid(self, self.calendar, n_steps),
            self.stopping.inner_dates,
        )
        if not dates.size:
            return grid
        return TimeGrid.through(self, merged(np.r_[0, dates, self.T], grid.times, self.T))

    def legs(self, grid: TimeGrid) -> tuple[TimeGrid, Array]:
        """A grid fine enough to follow the coefficients, and the old nodes' places in it."""
        times = grid.times
        if self.calendar.varies_sharply:
            variation = self.calendar.nodes(_SHARP_STEPS + len(self.calendar.dates))
            times = merged(times, variation, self.T)
        parts = np.ceil(np.diff(times) * self.process.least_steps / self.T - 1e-6).clip(1)
        if parts.sum() == grid.n_steps:
            return grid, np.arange(grid.n_steps + 1)
        places = np.r_[0, np.cumsum(parts)]
        times = np.interp(np.arange(places[-1] + 1), places, times)
        return TimeGrid.through(self, times), np.searchsorted(times, grid.times)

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
        t, dt = self.tensor(grid.nodes[:-1]), self.tensor(grid.steps)
        first = (start or self.start).draw(key.fold(0), n)
        dw = self.normal(key.fold(1), grid.n_steps, n) * tf.sqrt(dt)[:, None, None]
        later = tf.scan(
            lambda x, now: self.process.step(self.times(now[0], x), x, now[1], now[2]),
            (t, dt, dw),
            first,
        )
        return tf.concat([first[None], later], axis=0), dw
