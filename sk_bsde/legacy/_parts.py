"""The parts of a fit that versions 1 and 2 computed otherwise than later ones."""

from typing import Any

from .._utils import Array, Key, Tensor
from ..evaluation._checker import Checker
from ..evaluation.bounds._monte_carlo import Budget, PointEstimate
from ..sampling._sampler import Sampler
from ..solution._features import Features
from ..solution._solution import Solution
from ..solution._trial_function import TrialFunction
from ..solution.ansatzes._choice import by_regression
from ..solution.shapes._conditions import ConditionShapes


class _UnboundedShapes(ConditionShapes):
    """A wall or an obstacle enters the network as it is, however far away."""

    def _bounded_heights(self, heights: Tensor) -> Tensor:
        return heights

    def _bounded_obstacle(self, value: Tensor) -> Tensor:
        return value


class _Features2(Features):
    shapes_type = _UnboundedShapes


class _SteppingChecker(Checker):
    """Version 1 checked by stepping alone, on independent paths."""

    def __init__(self, sampler: Sampler, network: TrialFunction) -> None:
        super().__init__(sampler, network)
        self.residual, self._linear, self.newton.may_pair = None, None, False
        self.sharper = self.newton

    def estimate(self, t: float, x: Array, key: Key, budget: Budget) -> PointEstimate:
        return super().estimate(t, x, key, budget._replace(aim=0.0))


# The fields of `Conventions` in which each version differs from version 3.
OLD_PARTS: dict[int, dict[str, Any]] = {
    1: {
        "keeps_float64": False,
        "features": None,
        "solution": Solution,
        "checker": _SteppingChecker,
        "guided": by_regression,
        "corrects_later": False,
    },
    2: {
        "keeps_float64": False,
        "features": _Features2,
        "guided": by_regression,
        "corrects_later": False,
    },
}
