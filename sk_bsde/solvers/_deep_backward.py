"""The Deep Backward estimator."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._utils import check_integer
from ..diagnosis._diagnosis import Diagnosis
from ..diagnosis._study import Study
from ..fitting._residual_settings import LEARNING_RATE, VALIDATION_SIZE, ResidualSettings
from ..losses._backward import BackwardLoss
from ..losses._base import Loss
from ..persistence._versions import Conventions
from ..problem._problem import Problem
from ..solution._piecewise import PiecewiseNetwork
from ..solution._trial_function import TrialFunction
from ._base import BaseSolver
from ._doc import with_shared_doc
from ._registry import solver_supporting

# Gauss-Newton steps for each interval in the first sweep. It starts from its neighbour's weights.
_STEPS_PER_INTERVAL, _FIRST_ORDER_FACTOR = 15, 40
_MOST_POINTS = 1000


@dataclasses.dataclass(frozen=True)
class BackwardSettings(ResidualSettings):
    advice = "larger hidden_layer_sizes or batch_size, or DeepGalerkinSolver"

    n_steps: int

    def check(self) -> None:
        super().check()
        check_integer("n_steps", self.n_steps)

    def batch(self, problem: Problem, diagnosis: Diagnosis | None = None) -> int:
        return int(self.batch_size or min(super().batch(problem), _MOST_POINTS))

    def first_round_steps(self, loss: Loss) -> int:
        factor = 1 if self.optimizer == "gauss_newton" else _FIRST_ORDER_FACTOR
        return self.max_iter or factor * max(self.first_round, _STEPS_PER_INTERVAL * loss.n_stages)

    def make_network(self, study: Study, conventions: Conventions) -> TrialFunction:
        interval_ends = study.problem.conditions.dates
        if not interval_ends.size:
            interval_ends = study.sampler.grid(int(self.n_steps)).nodes[1:-1].astype(np.float64)
        return PiecewiseNetwork(
            *self._network_arguments(study, conventions), interval_ends=interval_ends
        )

    def make_loss(self, study: Study, network: TrialFunction) -> Loss:
        return BackwardLoss(study, network)

    def numbers_held(self, problem: Problem) -> float:
        # Each interval's weights, as they are, at their best, and in the result.
        return super().numbers_held(problem) + 100.0 * self.n_steps * sum(self.widths(problem.d))


@solver_supporting("obstacle", "barrier", "jumps", "events", "u_at", "d2u", "reflecting_barrier")
@with_shared_doc
class DeepBackwardSolver(BaseSolver):
    """Goes back from T, one interval at a time (Hure, Pham and Warin, 2020).

    Each interval has a network of its own, which starts from the weights of the next, and is to
    end at that one's values, or at the obstacle where that is larger. Within the interval it is
    trained on the residual of the PDE, not on one Euler step of the BSDE as in their paper. So it
    has no time step's error, and gives u between the dates too.

    Parameters
    ----------
    n_steps : int, default=3
        Intervals, if the equation has no `exercise_times` or `barrier_times` to set them.
    hidden_layer_sizes : sequence of int or str, default=(12, 12)
        Widths of each interval's network; "2d" is twice the dimension.
    batch_size : int or None, default=None
        Points (t, x) for each step. None takes at most 1,000.
    ansatz : {"guided", "plain"}, default="guided"
        "guided" builds u on g. "plain" learns g from a term of the loss.
    max_iter : int or None, default=None
        Steps of one sweep over all intervals. None sweeps with 15 for each, and again with twice
        as many while that helps.
    learning_rate : float, default=0.01
        Peak learning rate, from which it falls within each interval.
    optimizer : {"gauss_newton", "soap", "adam"} or Keras optimiser, default="gauss_newton"
    {shared}

    Examples
    --------
    >>> from sk_bsde import DeepBackwardSolver
    >>> from sk_bsde.equations import BermudanMaxCall
    >>> call = BermudanMaxCall(d=1, n_dates=3)
    >>> solver = DeepBackwardSolver(max_iter=30, random_state=0).fit(call)
    >>> solver.predict_exercise(1.0, [90.0, 150.0])
    array([False,  True])
    """

    _settings_type = BackwardSettings

    def __init__(
        self,
        *,
        n_steps: int = 3,
        hidden_layer_sizes: Sequence[int | str] = (12, 12),
        batch_size: int | None = None,
        ansatz: str = "guided",
        max_iter: int | None = None,
        max_time: float | None = None,
        learning_rate: float = LEARNING_RATE,
        learning_rate_schedule: str = "cosine",
        optimizer: Any = "gauss_newton",
        validation_size: int = VALIDATION_SIZE,
        region: Any = None,
        prior: Callable[..., Any] | None = None,
        refine: bool = True,
        tol: float = 0.01,
        dtype: Any = "float32",
        warm_start: bool = False,
        checkpoint: Any = None,
        random_state: Any = None,
        verbose: bool | int = False,
        callback: Callable[[dict[str, Any]], Any] | None = None,
    ) -> None:
        self._store_parameters(locals())
