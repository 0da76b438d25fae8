"""The TensorFlow side of a solver, which can be rebuilt from its FitState at any time."""

from typing import Any

import numpy as np
from sklearn.utils import gen_batches

from .._random import Stream
from .._tensors import Graph, finite_or_zero, value_and_gradient
from .._typing import Array
from .._validation import Points
from ..evaluation._newton import NewtonEstimator
from ..evaluation._postprocessing import PostProcessing
from ..evaluation._results import Estimate, Paths
from ..persistence._state import FitState
from ..simulation._simulator import Simulator
from ..simulation._summary import PilotSummary
from ..solution._conventions import Conventions
from ._settings import Settings

# 8 MB for each array of a chunk. Chunks are always simulated whole, so they stay small. Each has
# its own key, so these two are part of what a stored fit's `sample_paths` returns.
_PATH_CHUNK_NUMBERS, _LARGEST_PATH_CHUNK = 2_000_000, 256
# Closer to T than this share of it, float32 cannot hold a time grid.
_AT_MATURITY = 1e-6


class FitGraphs:
    def __init__(
        self,
        settings: Settings,
        simulator: Simulator,
        summary: PilotSummary,
        seed: int,
        conventions: Conventions,
    ) -> None:
        self.settings, self.simulator = settings, simulator
        self.loss = loss = settings.make_loss(simulator, summary, seed, conventions)
        operator = settings.make_operator(simulator)
        self.solution = conventions.make_solution(loss.network)
        self.newton = NewtonEstimator(self.simulator, loss.summary, self.solution.field)
        self.postprocessing = PostProcessing(operator, self.solution.field, self.newton)
        chunk = _PATH_CHUNK_NUMBERS // (loss.grid.n_steps * simulator.d)
        self._path_chunk = int(np.clip(chunk, 1, _LARGEST_PATH_CHUNK))
        self._trajectories = Graph(lambda key: loss.trajectories(key, self._path_chunk))

    def restore(self, state: FitState) -> None:
        assert state.result is not None
        self.loss.weights.restore(state.training.best)
        self.loss.network.weights.restore(state.result.weights)
        self.solution.correction = state.result.correction

    def estimate(self, points: Points, n_eval: int, method: str, seed: int) -> Estimate:
        estimator = self.newton if method == "second_order" else self.postprocessing
        # One key for all points, so that a point's estimate does not depend on the others.
        key = self.simulator.key(seed, Stream.CHECK).fold(2)
        estimates = [
            estimator.estimate(float(t), x, key, n_paths=n_eval)
            if t < self.simulator.T * (1 - _AT_MATURITY)
            else self._estimate_at_maturity(x)
            for t, x in zip(points.t, points.x, strict=True)
        ]

        def column(values: list[Any], like: Array) -> Any:
            return points.shaped(np.array(values, np.float64).reshape(like.shape))

        return Estimate(
            value=column([e.value for e in estimates], points.t),
            gradient=column([e.gradient for e in estimates], points.x),
            std_error=column([e.std_error for e in estimates], points.t),
            error=column([e.error for e in estimates], points.t),
            gradient_std_error=column([e.gradient_std_error for e in estimates], points.x),
        )

    def _estimate_at_maturity(self, x: Array) -> Estimate:
        u, du = value_and_gradient(self.simulator.g, self.simulator.tensor(x[None]))
        rounding = self.simulator.rounding * abs(float(u[0]))
        return Estimate(float(u[0]), finite_or_zero(du[0]).numpy(), 0.0, rounding, np.zeros(len(x)))

    def sample_paths(self, n_paths: int, seed: int) -> Paths:
        key, n_nodes = self.simulator.key(seed, Stream.PATHS), self.loss.grid.n_steps + 1
        x, z = (np.empty((n_paths, n_nodes, self.simulator.d)) for _ in range(2))
        y = np.empty((n_paths, n_nodes))
        for rows in gen_batches(n_paths, self._path_chunk):
            for result, chunk in zip(
                (x, y, z), self._trajectories(key.fold(rows.start)), strict=True
            ):
                result[rows] = np.swapaxes(chunk, 0, 1)[: rows.stop - rows.start]
        return Paths(self.loss.grid.times.copy(), x, y, z)
