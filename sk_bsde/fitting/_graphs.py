"""The TensorFlow side of a solver, which can be rebuilt from its FitState at any time."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from sklearn.utils import gen_batches

from .._utils import Array, Graph, Key, Points, Stream
from ..diagnosis._study import Study
from ..evaluation._checker import Checker
from ..evaluation._later import errors_at_x0
from ..evaluation._postprocessing import PostProcessing
from ..evaluation._reach import warn_if_off
from ..evaluation._results import Estimate, Paths
from ..evaluation._score import solution_error
from ..evaluation.bounds._monte_carlo import Budget
from ..evaluation.bounds._noiseless_directions import with_noiseless_directions
from ..losses._base import Loss
from ..persistence._state import FitResult, FitState
from ..persistence._versions import Conventions
from ..solution._portable import PortableSolution
from ..solution._solution import Solution
from ..solution._stationary import solution_of
from ..solution._trial_function import TrialFunction
from ._residual_settings import ResidualSettings
from ._settings import Settings

# 8 MB for each array of a chunk. Chunks are always simulated whole, so they stay small. Each has
# its own key, so these two are part of what a stored fit's `sample_paths` returns.
_PATH_CHUNK_NUMBERS, _LARGEST_PATH_CHUNK = 2_000_000, 256
# A fixed-point sample is one step, not a path: it is cheaper, and far noisier.
DEFAULT_N_EVAL = {"second_order": 10_000, "fixed_point": 100_000}
# Evaluations of u and Du for each point of `estimate`. In high dimension fewer paths serve.
_DEFAULT_EFFORT = 800_000
# With more points than this, each stops once its bound is as tight as the fit's own.
_FEW_POINTS = 10


class FitGraphs:
    """Each part is built when first needed, so that `predict` builds neither a loss nor a check."""

    def __init__(self, settings: Settings, study: Study, conventions: Conventions) -> None:
        self.settings, self.study, self._conventions = settings, study, conventions
        self.sampler, self.problem = study.sampler, study.problem
        self._stored_weights: dict[str, Array] | None = None

    @functools.cached_property
    def _network(self) -> TrialFunction:
        return self.settings.make_network(self.study, self._conventions)

    @functools.cached_property
    def solution(self) -> Solution:
        plain = Solution if self.settings.is_the_papers else self._conventions.solution
        return solution_of(self._network, plain)

    @functools.cached_property
    def portable(self) -> PortableSolution:
        return PortableSolution(self.solution)

    @functools.cached_property
    def checker(self) -> Checker:
        return self._conventions.checker(self.sampler, self.solution.network)

    @functools.cached_property
    def loss(self) -> Loss:
        loss = self.settings.make_loss(self.study, self._network)
        if self._stored_weights and loss.weights is not self.solution.network.weights:
            loss.weights.restore(self._stored_weights)
        return loss

    @functools.cached_property
    def _trajectories(self) -> tuple[Graph[Any], int]:
        """The graph of a chunk of paths, and their number."""
        chunk = _PATH_CHUNK_NUMBERS // (self.loss.grid.n_steps * self.problem.d)
        n = int(np.clip(chunk, 1, _LARGEST_PATH_CHUNK))
        return Graph(lambda key: self.loss.trajectories(key, n)), n

    def adopt_solution(self, other: "FitGraphs") -> None:
        """Predict and estimate as `other` does. `sample_paths` stays the method's own."""
        self.solution, self.checker = other.solution, other.checker

    @functools.cached_property
    def _postprocessing(self) -> PostProcessing:
        operator = self.settings.make_operator(self.sampler)
        return PostProcessing(operator, self.solution.field, self.checker.newton)

    def for_polish(self) -> "FitGraphs":
        return FitGraphs(ResidualSettings.polishing(self.settings), self.study, self._conventions)

    def restore(self, state: FitState) -> None:
        assert state.result is not None
        if state.result.polished:
            self.solution = self.for_polish().solution
        self.solution.network.restore(state.result.weights)
        self.solution.correction = state.result.correction
        self._stored_weights = state.training.best

    def correct_later(self, result: FitResult, deadline: float) -> None:
        """Refine u(t, x0) at later times, if paths leave x0 behind."""
        solution, problem, diagnosis = self.solution, self.problem, self.solution.diagnosis
        solution.correction = result.correction
        is_wanted = self.settings.refine and self._conventions.corrects_later
        is_wanted &= diagnosis.envelope.leaves_behind(problem.x0, even_narrowly=True)
        is_special = diagnosis.has_region or diagnosis.parts or problem.features
        if is_wanted and problem.calendar.suits_grids and not is_special:
            key = self.loss.key(Stream.CHECK).fold(-7)
            later = errors_at_x0(solution, self.checker.newton, key, deadline)
            result.correction.later, result.correction.later_error = later

    def warn_if_off(self, t: Array, x: Array, order: int = 0) -> None:
        warn_if_off(self.solution, lambda: self.checker.sharper, t, x, self.settings.tol, order)

    def estimate(
        self, points: Points, n_eval: int | None, method: str, seed: int, y0_error: float
    ) -> Estimate:
        # One key for all points, so that a point's estimate does not depend on the others.
        key = Key.of(seed, Stream.CHECK).fold(2)
        n_paths, effort = n_eval or DEFAULT_N_EVAL[method], 0.0 if n_eval else _DEFAULT_EFFORT
        has_aim = not n_eval and len(points.t) > _FEW_POINTS
        aim = y0_error if has_aim and math.isfinite(y0_error) else 0.0

        def at(t: float, x: Array) -> Estimate:
            if known := self.solution.prescribed(t, x):
                return self._exact(*known)
            if method == "fixed_point":
                return self._postprocessing.estimate(t, x, key, n_paths=n_paths)
            found = self.checker.estimate(t, x, key, Budget(n_paths, effort, aim=aim))
            return with_noiseless_directions(found, found.source, t, x, n_paths, key.fold(-2))

        estimates = [at(float(t), x) for t, x in zip(points.t, points.x, strict=True)]

        def column(name: str) -> Any:
            shape = points.x.shape if name.startswith("gradient") else points.t.shape
            values = np.array([getattr(estimate, name) for estimate in estimates], np.float64)
            return points.shaped(values.reshape(shape))

        return Estimate(*(column(field.name) for field in dataclasses.fields(Estimate)))

    @functools.cached_property
    def solution_error(self) -> float:
        return solution_error(self.solution.value, self.checker.sharper)

    def _exact(self, value: float, gradient: Array) -> Estimate:
        errors = (self.problem.rounding * np.abs(part) for part in (value, gradient))
        return Estimate(value, gradient, 0.0, next(errors), np.zeros(len(gradient)), next(errors))

    def sample_paths(self, n_paths: int, seed: int) -> Paths:
        key, n_nodes = Key.of(seed, Stream.PATHS), self.loss.grid.n_steps + 1
        x, z = (np.empty((n_paths, n_nodes, self.problem.d)) for _ in range(2))
        y = np.empty((n_paths, n_nodes))
        simulate, size = self._trajectories
        for rows in gen_batches(n_paths, size):
            for result, chunk in zip((x, y, z), simulate(key.fold(rows.start)), strict=True):
                result[rows] = np.swapaxes(chunk, 0, 1)[: rows.stop - rows.start]
        t = self.loss.grid.times.copy()
        return Paths(t, *self.solution.stop(t, x, y, z))
