"""The fixed-point estimator."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from .._utils import check_choice, check_integer, check_real
from ..diagnosis._study import Study
from ..evaluation._operator import GammaOperator
from ..fitting._settings import PAPER_TRAINING, PolishableSettings, network_size
from ..losses._base import Loss
from ..losses._fixed_point import SCHEMES, FixedPointLoss, FixedSampleLoss, FreshSampleLoss
from ..persistence._versions import Conventions
from ..problem._problem import Problem
from ..sampling._sampler import Sampler
from ..solution._trial_function import TrialFunction
from ._base import PolishableSolver
from ._doc import with_shared_doc
from ._registry import solver_supporting

_LOSSES: dict[str, type[FixedPointLoss]] = {"fresh": FreshSampleLoss, "fixed": FixedSampleLoss}


@dataclasses.dataclass(frozen=True)
class FixedPointSettings(PolishableSettings):
    # Enough steps for an easy equation; a hard one gets further rounds.
    first_round = 1100
    advice = "larger hidden_layer_sizes, or a larger batch_size or n_inner"

    scheme: str
    n_inner: int
    inner_samples: str
    gamma_rate: float
    gamma_shape: float
    n_steps: int | None
    chunk_size: int

    def check(self) -> None:
        super().check()
        check_choice("scheme", self.scheme, SCHEMES)
        self._check_network([None])
        check_choice("inner_samples", self.inner_samples, _LOSSES)
        check_integer("n_inner", self.n_inner)
        check_integer("chunk_size", self.chunk_size)
        check_integer("n_steps", self.n_steps, optional=True)
        check_real("gamma_rate", self.gamma_rate, positive=True)
        check_real("gamma_shape", self.gamma_shape, positive=True)

    def numbers_held(self, problem: Problem) -> float:
        widths = self.widths(problem.d)
        per_point = 2.0 * self.n_inner
        rows = max(per_point, min(self.chunk_size, per_point * self.batch_size))
        row = 12 * problem.d + 6 * sum(widths) + problem.sigma_numbers
        return (
            rows * row + 3.0 * self.batch_size * problem.d + 10.0 * network_size(widths, problem.d)
        )

    def _steps(self, sampler: Sampler, usual: int) -> int:
        return int(self.n_steps or max(usual, sampler.process.least_steps))

    def make_operator(self, sampler: Sampler) -> GammaOperator:
        rate, shape = float(self.gamma_rate), float(self.gamma_shape)
        # The paper's 100 steps: nothing mends the bias of this estimate.
        return GammaOperator(sampler, rate, shape, self._steps(sampler, 100))

    def make_network(self, study: Study, conventions: Conventions) -> TrialFunction:
        return self._solution_network(study, conventions, SCHEMES[self.scheme])

    def make_loss(self, study: Study, network: TrialFunction) -> Loss:
        # Euler steps cost in proportion to d, and the check mends their bias at x0.
        n_steps = self._steps(study.sampler, int(np.clip(120 // study.problem.d, 4, 12)))
        sizes = int(self.n_inner), n_steps, int(self.chunk_size)
        gamma = float(self.gamma_rate), float(self.gamma_shape)
        return _LOSSES[self.inner_samples](study, network, self.scheme, *sizes, gamma)


@solver_supporting("jumps")
@with_shared_doc
class FixedPointSolver(PolishableSolver):
    """The fixed-point method of Chan-Wai-Nam, Mikael and Warin.

    A network for (u, Du) is trained to equal its own image under the Feynman-Kac operator. There
    is no time grid, unless the forward process has no exact step.

    Parameters
    ----------
    scheme : {"A", "B", "C", "Cbis"}, default="C"
        "A": separate networks for u and Du. "B": one network for both. "C": Du by automatic
        differentiation. "Cbis": the same, with u alone in the loss.
    hidden_layer_sizes : sequence of int or str, default=(32, 32)
        Widths; "2d" is twice the dimension.
    n_inner : int, default=16
        Antithetic pairs for each point. Fresh samples come in two halves, so an odd number of
        them is rounded up.
    inner_samples : {"fresh", "fixed"}, default="fresh"
        "fresh" draws them anew at stratified times, for a loss that is unbiased at any `n_inner`
        and may be negative. "fixed" is the paper's: drawn once, at Gamma times, with the squared
        residual as loss.
    gamma_rate : float, default=0.5
        Rate of the Gamma time, for fixed samples and for ``estimate(method="fixed_point")``.
    gamma_shape : float, default=1.0
        Its shape; 1 is the exponential law.
    n_steps : int or None, default=None
        Steps to T, if the forward process has no exact one. None takes 4 to 12, the more the
        lower the dimension, or as many as a stiff drift needs.
    batch_size : int, default=32
        Points (t, x) for each gradient step.
    chunk_size : int, default=32768
        Bounds memory: a step works through its points in groups of at most this many inner
        evaluations, or one point at a time.
    network : callable or None, default=None
        A function ``(n_inputs, n_outputs) -> keras.Model``, in the place of the hidden layers.
    {shared with polish}

    Examples
    --------
    >>> from sk_bsde import FixedPointSolver
    >>> from sk_bsde.equations import OscillatingSquare
    >>> solver = FixedPointSolver(random_state=0).fit(OscillatingSquare(d=10))
    >>> round(solver.y0_, 2)
    0.57
    """

    _settings_type = FixedPointSettings
    # For the pickles, and the users' subclasses, that are older than the parameter.
    network: Callable[[int, int], Any] | None = None

    def __init__(
        self,
        scheme: str = "C",
        *,
        hidden_layer_sizes: Sequence[int | str] = (32, 32),
        n_inner: int = 16,
        inner_samples: str = "fresh",
        gamma_rate: float = 0.5,
        gamma_shape: float = 1.0,
        n_steps: int | None = None,
        batch_size: int = 32,
        chunk_size: int = 32_768,
        ansatz: str = "guided",
        max_iter: int | None = None,
        max_time: float | None = None,
        learning_rate: float = 0.01,
        learning_rate_schedule: str = "cosine",
        optimizer: Any = "soap",
        validation_size: int = 256,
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
        network: Callable[[int, int], Any] | None = None,
    ) -> None:
        self._store_parameters(locals())

    @classmethod
    def paper(cls, **overrides: Any) -> Self:
        """Return a solver with the paper's settings (sections 4 and 5), or `overrides`."""
        own: Any = {"hidden_layer_sizes": ("2d",) * 3, "n_inner": 10_000, "inner_samples": "fixed"}
        return cls(**PAPER_TRAINING | own | overrides)._unpolished_unless_in(overrides)
