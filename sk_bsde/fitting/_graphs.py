"""The TensorFlow side of a solver, which can be rebuilt from its FitState at any time."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from sklearn.utils import gen_batches

from ..diagnosis._summary import PilotSummary
from ..evaluation._checker import Checker
from ..evaluation._postprocessing import PostProcessing
from ..evaluation._results import Estimate, Paths
from ..evaluation._score import solution_error
from ..evaluation.bounds._quiet_directions import with_quiet_directions
from ..persistence._state import FitState
from ..sampling._sampler import Sampler
from ..solution._conventions import Conventions
from ..solution._fitted import FittedSolution
from ..solution._stopped import solution_of
from ..utils._random import Key, Stream
from ..utils._tensors import Graph
from ..utils._typing import Array
from ..utils._validation import Points
from ._residual_settings import ResidualSettings
from ._settings import Settings

# 8 MB for each array of a chunk. Chunks are always simulated whole, so they stay small. Each has
# its own key, so these two are part of what a stored fit's `sample_paths` returns.
_PATH_CHUNK_NUMBERS, _LARGEST_PATH_CHUNK = 2_000_000, 256
# Closer to T than this fraction of it, float32 cannot hold a time grid.
_AT_MATURITY = 1e-6
# A fixed-point sample is one jump, not a path: it is cheaper, and far noisier.
DEFAULT_N_EVAL = {"second_order": 10_000, "fixed_point": 100_000}
# In evaluations of u and Du. In high dimension the residual gets fewer paths, and needs fewer.
_DEFAULT_EFFORT = 800_000
# With more points than this, each stops once its bound is as tight as the fit's own.
_FEW_POINTS = 10


class FitGraphs:
    def __init__(
        self,
        settings: Settings,
        sampler: Sampler,
        summary: PilotSummary,
        seed: int,
        conventions: Conventions,
    ) -> None:
        self.settings, self.sampler, self.problem = settings, sampler, sampler.problem
        self.loss = loss = settings.make_loss(sampler, summary, seed, conventions)
        self._conventions = conventions
        make_solution = FittedSolution if settings.is_the_papers else conventions.make_solution
        self.solution = solution_of(loss.network, make_solution)
        with_residual = conventions.residual_network is not None
        self.checker = Checker(sampler, loss.network, self.solution.field, with_residual)
        chunk = _PATH_CHUNK_NUMBERS // (loss.grid.n_steps * sampler.problem.d)
        self._path_chunk = int(np.clip(chunk, 1, _LARGEST_PATH_CHUNK))
        self._trajectories = Graph(lambda key: loss.trajectories(key, self._path_chunk))

    def adopt_solution(self, other: "FitGraphs") -> None:
        """Predict and estimate as `other` does. `sample_paths` stays the method's own."""
        self.solution, self.checker = other.solution, other.checker

    @functools.cached_property
    def _postprocessing(self) -> PostProcessing:
        operator = self.settings.make_operator(self.sampler)
        return PostProcessing(operator, self.solution.field, self.checker.newton)

    def for_polish(self) -> "FitGraphs":
        settings, loss = ResidualSettings.polishing(self.settings), self.loss
        return FitGraphs(settings, self.sampler, loss.summary, loss.seed, self._conventions)

    def restore(self, state: FitState) -> None:
        assert state.result is not None
        if state.result.polished:
            self.adopt_solution(self.for_polish())
        self.solution.network.restore(state.result.weights)
        self.solution.correction = state.result.correction
        if state.result.polished or self.loss.weights is not self.loss.network.weights:
            self.loss.weights.restore(state.training.best)

    def estimate(
        self, points: Points, n_eval: int | None, method: str, seed: int, y0_error: float
    ) -> Estimate:
        # One key for all points, so that a point's estimate does not depend on the others.
        key = Key.of(seed, Stream.CHECK).fold(2)
        n_paths, effort = n_eval or DEFAULT_N_EVAL[method], 0.0 if n_eval else _DEFAULT_EFFORT
        has_aim = self._conventions.residual_network and not n_eval and len(points.t) > _FEW_POINTS
        aim = y0_error if has_aim and math.isfinite(y0_error) else 0.0

        def at(t: float, x: Array) -> Estimate:
            if known := self.solution.prescribed(t, x, t >= self.problem.T * (1 - _AT_MATURITY)):
                return self._exact(*known)
            if method == "fixed_point":
                return self._postprocessing.estimate(t, x, key, n_paths=n_paths)
            found = self.checker.estimate(t, x, key, n_paths=n_paths, effort=effort, aim=aim)
            return with_quiet_directions(found, found.source, t, x, n_paths, key.fold(-2))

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
        for rows in gen_batches(n_paths, self._path_chunk):
            for result, chunk in zip(
                (x, y, z), self._trajectories(key.fold(rows.start)), strict=True
            ):
                result[rows] = np.swapaxes(chunk, 0, 1)[: rows.stop - rows.start]
        t = self.loss.grid.times.copy()
        return Paths(t, *self.solution.stop(t, x, y, z))
