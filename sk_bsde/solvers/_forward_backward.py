"""The forward-backward estimator."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

from .._utils import check_choice, check_integer
from ..diagnosis._study import Study
from ..fitting._settings import PAPER_TRAINING, PolishableSettings, network_size
from ..losses._base import Loss
from ..losses._forward_backward import OneStepLoss, UnbiasedStepLoss
from ..persistence._versions import Conventions
from ..problem._problem import Problem
from ..solution._trial_function import TrialFunction
from ._base import PolishableSolver
from ._doc import with_shared_doc
from ._registry import solver_supporting

_LOSSES = {"unbiased": UnbiasedStepLoss, "one_step": OneStepLoss}


@dataclasses.dataclass(frozen=True)
class ForwardBackwardSettings(PolishableSettings):
    # The fixed point's, whose steps evaluate about as many points.
    first_round = 1100
    advice = "a larger n_steps or batch_size, or FixedPointSolver"

    loss: str
    n_steps: int

    def check(self) -> None:
        super().check()
        check_choice("loss", self.loss, _LOSSES)
        check_integer("n_steps", self.n_steps)

    def numbers_held(self, problem: Problem) -> float:
        widths = self.widths(problem.d)
        rows = float(self.batch_size) * self.n_steps * (5 if self.loss == "unbiased" else 1)
        row = 12 * problem.d + 6 * sum(widths) + problem.sigma_numbers
        return rows * row + 10.0 * network_size(widths, problem.d)

    def make_network(self, study: Study, conventions: Conventions) -> TrialFunction:
        return self._solution_network(study, conventions)

    def make_loss(self, study: Study, network: TrialFunction) -> Loss:
        return _LOSSES[self.loss](study, network, int(self.n_steps))


@solver_supporting()
@with_shared_doc
class ForwardBackwardRegressor(PolishableSolver):
    """Raissi's formulation: one network for u, with the BSDE's steps as soft constraints.

    Parameters
    ----------
    loss : {"unbiased", "one_step"}, default="unbiased"
        "one_step" sums the squared Euler residuals, as in the paper's section 2, and is biased
        however small the step. "unbiased" multiplies two independent residuals from each node.
    hidden_layer_sizes : sequence of int or str, default=(32, 32)
        Widths; "2d" is twice the dimension.
    n_steps : int, default=16
        Time steps.
    batch_size : int, default=16
        Paths for each gradient step.
    {shared with polish}
    """

    _settings_type = ForwardBackwardSettings

    def __init__(
        self,
        *,
        loss: str = "unbiased",
        hidden_layer_sizes: Sequence[int | str] = (32, 32),
        n_steps: int = 16,
        batch_size: int = 16,
        ansatz: str = "guided",
        max_iter: int | None = None,
        max_time: float | None = None,
        learning_rate: float = 0.01,
        learning_rate_schedule: str = "cosine",
        optimizer: Any = "soap",
        validation_size: int = 128,
        region: Any = None,
        prior: Callable[..., Any] | None = None,
        refine: bool = True,
        tol: float = 0.01,
        dtype: Any = "float32",
        warm_start: bool = False,
        checkpoint: Any = None,
        random_state: Any = None,
        verbose: bool | int = False,
        polish: bool | str = "auto",
        callback: Callable[[dict[str, Any]], Any] | None = None,
        activation: Any = None,
    ) -> None:
        self._store_parameters(locals())

    @classmethod
    def paper(cls, **overrides: Any) -> Self:
        """Return a solver with the loss of the paper's section 2 and its usual training."""
        own: Any = {"loss": "one_step", "hidden_layer_sizes": ("2d", "2d")}
        return cls(**PAPER_TRAINING | own | overrides)._unpolished_unless_in(overrides)
