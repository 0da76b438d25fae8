"""The parts of a fit that versions 1 and 2 computed otherwise than later ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .._utils import Array, Key, Tensor
from ..approximations._mollified import Kink, Mollified
from ..diagnosis._diagnosis import Diagnosis
from ..evaluation._checker import Checker
from ..evaluation.bounds._monte_carlo import Budget, PointEstimate
from ..networks._weights import Weights
from ..problem._problem import Problem
from ..sampling._sampler import Sampler
from ..solution._condition_shapes import ConditionShapes
from ..solution._features import Features
from ..solution._solution import Solution
from ..solution._trial_function import TrialFunction
from ..tracing._program import Program


class _UnboundedShapes(ConditionShapes):
    """A wall or an obstacle enters the network as it is, however far away."""

    def _bounded_heights(self, heights: Tensor) -> Tensor:
        return heights

    def _bounded_obstacle(self, value: Tensor) -> Tensor:
        return value


class _Skewed(Mollified):
    """A kink whose noise grows like 1 + skew h is mollified in h / stretch, about a logarithm."""

    def __init__(self, program: Program, kinks: Sequence[Kink], skews: dict[int, Tensor]) -> None:
        super().__init__(program, kinks)
        self._skews = skews

    def _place(self, k: int, h: Tensor, shift: Tensor, width: Tensor) -> tuple[Tensor, ...]:
        with tf.init_scope():
            is_skewed = k in self._skews and self._skews[k].numpy().any()
        if not is_skewed:
            return super()._place(k, h, shift, width)
        line = 1 + self._skews[k] * self.kinks[k].by_row(h)
        noise = (line + tf.sqrt(tf.square(line) + 1e-3)) / 2 + 1e-3
        stretch = ((1 + noise ** (1 / 3)) / 2) ** 3
        h, width, by_row = super()._place(k, h, shift * stretch, width * stretch)
        return h, width, by_row / stretch


class _Features2(Features):
    shapes_type = _UnboundedShapes

    def __init__(
        self, problem: Problem, diagnosis: Diagnosis, weights: Weights, guided: bool
    ) -> None:
        super().__init__(problem, diagnosis, weights, guided)
        skews = {
            k: weights.add(f"features.skew.{k}", np.zeros(self.kinks[k].size), trainable=False)
            for k in self._fronts
        }
        self._payoff = _Skewed(problem.program("g"), self.kinks, skews)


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
    },
    2: {"keeps_float64": False, "features": _Features2},
}
