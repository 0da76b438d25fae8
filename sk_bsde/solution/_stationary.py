"""The fitted solution of an equation with no horizon, which ignores t."""

import functools

import numpy as np

from .._utils import Array, Tensor
from ._solution import Solution
from ._stopped import StoppedSolution
from ._trial_function import TrialFunction


class StationarySolution(StoppedSolution):
    def at_points(self, t: Tensor, x: Tensor, order: int) -> Tensor:
        return super().at_points(0 * t, x, order)

    def exercises(self, t: Array, x: Array) -> Array:
        return super().exercises(0 * t, x)

    def far_rows(self, t: Array, x: Array) -> Array:
        """Those that are far from the paths at all times."""
        far = super().far_rows
        times = self.problem.T * np.array([0, 1 / 64, 1 / 16, 1 / 4, 1])
        return functools.reduce(np.intersect1d, (far(0 * t + now, x) for now in times))


def solution_of(network: TrialFunction, plain: type[Solution]) -> Solution:
    if network.problem.is_stationary:
        return StationarySolution(network)
    return (StoppedSolution if network.problem.conditions else plain)(network)
