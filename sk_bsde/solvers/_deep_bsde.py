"""The Deep BSDE estimator."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

from .._utils import Stream, check_choice, check_flag, check_integer
from ..diagnosis._diagnosis import Diagnosis
from ..diagnosis._study import Study
from ..fitting._settings import PAPER_TRAINING, PolishableSettings, network_size
from ..losses._base import Loss
from ..losses.deep_bsde._loss import DeepBSDELoss
from ..networks._stack import ARCHITECTURES, Architecture
from ..networks._weights import Weights
from ..persistence._versions import Conventions
from ..problem._problem import Problem
from ..solution._trial_function import TrialFunction
from ..solution.ansatzes._choice import STIFF_STEPS
from ..solution.ansatzes._guided import GuidedAnsatz
from ..solution.ansatzes._network import SolutionNetwork
from ..solution.ansatzes._plain import PlainAnsatz
from ._base import PolishableSolver
from ._doc import with_shared_doc
from ._registry import solver_supporting

# The network that is fitted to the scheme's paths has the other solvers' default size.
_SOLUTION_LAYERS = (32, 32)


@dataclasses.dataclass(frozen=True)
class DeepBSDESettings(PolishableSettings):
    # Fewer than the other methods take, since a regression follows and the check refines Y0.
    first_round = 400
    advice = "a larger n_steps, or FixedPointSolver, which copes better with strong drivers"

    n_steps: int | None
    feed_y: bool
    time_scheme: str

    def check(self) -> None:
        super().check()
        self._check_network(ARCHITECTURES)
        check_choice("time_scheme", self.time_scheme, ["milstein", "euler"])
        check_integer("n_steps", self.n_steps, optional=True)
        check_flag("feed_y", self.feed_y)

    @property
    def _architecture(self) -> Architecture:
        """A Keras model is fed as the merged network is."""
        named = ARCHITECTURES["merged" if self.own_model else self.network]
        return named.with_own(self.activation, self.own_model)

    def fewest_weights(self, diagnosis: Diagnosis) -> int:
        architecture, widths = self._architecture, self.widths(len(diagnosis.x_mean))
        # From a single point the first step has no network.
        one_start = self.region is None and not diagnosis.jitter.size
        copies = (self.n_steps or STIFF_STEPS) - one_start if architecture.per_step else 1
        recurrent = sum(width**2 for width in widths[: architecture.n_lstm_layers])
        return copies * super().fewest_weights(diagnosis) + recurrent

    def numbers_held(self, problem: Problem) -> float:
        architecture = self._architecture
        widths = self.widths(problem.d)
        gates = 4 if architecture.n_lstm_layers else 1
        n_steps = self.n_steps or STIFF_STEPS
        copies = n_steps if architecture.per_step else 1
        row = 10 * problem.d + 3 * gates * sum(widths) + problem.sigma_numbers
        rows = float(max(self.batch_size, 64)) * n_steps
        return rows * row + 10.0 * copies * gates * network_size(widths, problem.d)

    def make_network(self, study: Study, conventions: Conventions) -> TrialFunction:
        weights = Weights.seeded(study.problem.dtype, study.seed, Stream.REGRESSION)
        ansatz, diagnosis = self._ansatz(study, conventions)
        ansatz = ansatz if ansatz.starts_at_guess else GuidedAnsatz
        return SolutionNetwork(study.problem, diagnosis, weights, _SOLUTION_LAYERS, ansatz)

    def make_loss(self, study: Study, network: TrialFunction) -> Loss:
        sizes = self._architecture, self.widths(study.problem.d), self.n_steps and int(self.n_steps)
        flags = bool(self.feed_y), self.time_scheme == "milstein"
        assert isinstance(network, SolutionNetwork)
        ansatz = type(network.ansatz) if self.ansatz == "guided" else PlainAnsatz
        return DeepBSDELoss(study, network, *sizes, ansatz, *flags)


@solver_supporting("jumps")
@with_shared_doc
class DeepBSDERegressor(PolishableSolver):
    """The Deep BSDE method, with the ten networks of Chan-Wai-Nam, Mikael and Warin.

    A network gives Du at each time step, and is trained with Y0 so that Y, stepped forward, ends
    at g(X_T). A second, small network is then fitted to the values along those paths, and gives
    u and Du at any (t, x).

    Parameters
    ----------
    network : str or callable, default="merged_residual"
        "fc_dbsde", "fc_elu", "fc_residual" (one network for each time step); "merged",
        "merged_shortcut", "merged_residual"; "lstm", "augmented_lstm", "hybrid_lstm",
        "residual_lstm"; or the paper's letters for these, "a" to "j". "han" is the original
        network, with batch normalisation on its output. A function
        ``(n_inputs, n_outputs) -> keras.Model`` gives one of your own, for all time steps.
    hidden_layer_sizes : sequence of int or str, default=(32, 32)
        Widths; "2d" is twice the dimension. Residual links join layers of equal width only.
    n_steps : int or None, default=None
        Time steps. They crowd at breakpoints, and each span between two dates gets at least one.
        None takes 20; or up to 80, if X, the discount or a control changes fast.
    batch_size : int, default=64
        Paths for each gradient step.
    feed_y : bool, default=False
        Whether networks d to f and h to j see Y, as in the paper. One that does can steer a wrong
        Y0 to g, and cannot be evaluated for all steps at once.
    time_scheme : {"milstein", "euler"}, default="milstein"
        How Y is stepped. "euler" is the paper's. "milstein" adds learnt terms in dW^2, which have
        mean zero and cancel most of the noise. It integrates f by the trapezoid rule, and corrects
        it for a Du that stands for the middle of its step.
    {shared with polish}

    Examples
    --------
    >>> from sk_bsde import DeepBSDERegressor
    >>> from sk_bsde.equations import HJB
    >>> solver = DeepBSDERegressor(random_state=0).fit(HJB(d=10))
    >>> round(solver.y0_, 2)
    2.16
    """

    _settings_type = DeepBSDESettings

    def __init__(
        self,
        network: str | Callable[[int, int], Any] = "merged_residual",
        *,
        hidden_layer_sizes: Sequence[int | str] = (32, 32),
        n_steps: int | None = None,
        batch_size: int = 64,
        feed_y: bool = False,
        time_scheme: str = "milstein",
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
    ) -> None:
        self._store_parameters(locals())

    @classmethod
    def paper(cls, **overrides: Any) -> Self:
        """Return a solver with the settings of the paper's section 5.1.2, or `overrides`."""
        own: Any = {"hidden_layer_sizes": ("2d", "2d"), "feed_y": True, "time_scheme": "euler"}
        return cls(**PAPER_TRAINING | own | overrides)._unpolished_unless_in(overrides)
