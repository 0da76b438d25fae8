"""The TensorFlow side of a solver, which can be rebuilt from a snapshot at any time."""

import numpy as np
from sklearn.utils import gen_batches

from .._random import Stream, fold, stream
from .._tensors import Graph, finite_or_zero, value_and_gradient
from .._validation import Points
from ..evaluation._newton import Newton
from ..evaluation._operator import GammaOperator
from ..evaluation._postprocessing import PostProcessing
from ..evaluation._results import Estimate, Paths
from ..losses._base import Objective
from ..persistence._state import Snapshot
from ..solution._fitted import Solution

_PATH_CHUNK_NUMBERS = 2_000_000


class Model:
    def __init__(self, objective: Objective, operator: GammaOperator) -> None:
        self.objective, self.problem = objective, objective.problem
        self.solution = Solution(objective.surface)
        self.newton = Newton(self.problem, objective.profile, self.solution.field)
        self.postprocessing = PostProcessing(operator, self.solution.field, self.newton)
        self._path_chunk = int(
            np.clip(_PATH_CHUNK_NUMBERS // (objective.path_steps * self.problem.d), 1, 256)
        )
        self._trajectories = Graph(lambda key: objective.trajectories(key, self._path_chunk))

    def restore(self, snapshot: Snapshot) -> None:
        assert snapshot.outcome is not None
        self.objective.weights.restore(snapshot.training.best)
        self.objective.surface.weights.restore(snapshot.outcome.surface)
        self.solution.anchor = snapshot.outcome.anchor

    def estimate(self, points: Points, n_eval: int, method: str, seed: int) -> Estimate:
        estimator = self.newton if method == "second_order" else self.postprocessing
        # One key for all points, so that a point's estimate does not depend on the others.
        key, n, d = fold(stream(seed, Stream.CHECK), 2), len(points.t), self.problem.d
        shapes = {
            "value": n,
            "gradient": (n, d),
            "std_error": n,
            "error": n,
            "gradient_std_error": (n, d),
        }
        table = {name: np.zeros(shape) for name, shape in shapes.items()}
        for row, (t, x) in enumerate(zip(points.t, points.x, strict=True)):
            if t < self.problem.T * (1 - 1e-6):
                estimate = estimator.estimate(float(t), x, key, n_paths=n_eval)
                for name, column in table.items():
                    column[row] = getattr(estimate, name)
            else:
                u, du = value_and_gradient(self.problem.g, self.problem.tensor(x[None]))
                table["value"][row], table["gradient"][row] = u[0], finite_or_zero(du[0])
                table["error"][row] = 8 * np.finfo(u.numpy().dtype).eps * abs(float(u[0]))
        return Estimate(**{name: points.shaped(column) for name, column in table.items()})

    def sample_paths(self, n_paths: int, seed: int) -> Paths:
        key, n_nodes = stream(seed, Stream.PATHS), self.objective.path_steps + 1
        x, z = (np.empty((n_paths, n_nodes, self.problem.d)) for _ in range(2))
        y = np.empty((n_paths, n_nodes))
        for rows in gen_batches(n_paths, self._path_chunk):
            for result, chunk in zip(
                (x, y, z), self._trajectories(fold(key, rows.start)), strict=True
            ):
                result[rows] = np.swapaxes(chunk, 0, 1)[: rows.stop - rows.start]
        return Paths(np.linspace(0, self.problem.T, n_nodes), x, y, z)
