"""The parameters that all solvers share, with their types and their checks."""

import dataclasses
import os
import re
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import tensorflow as tf

from .._utils import Params, check_choice, check_flag, check_integer, check_real, is_keras_optimizer
from ..diagnosis._diagnosis import Diagnosis
from ..diagnosis._study import Study
from ..equations._base import Equation
from ..evaluation._operator import GammaOperator
from ..evaluation._verdict import Verdict
from ..legacy._keys import OLD_VERSIONS
from ..legacy._study import OldStudy
from ..losses._base import Loss
from ..networks._keras import ModelMaker, as_activation
from ..networks._weights import Weights
from ..persistence._state import FitState
from ..persistence._versions import Conventions
from ..problem._problem import Problem
from ..sampling._sampler import Sampler
from ..solution._trial_function import TrialFunction
from ..solution.ansatzes._choice import Choice
from ..solution.ansatzes._network import SMOOTH, SolutionNetwork
from ..solution.ansatzes._plain import PlainAnsatz
from ..training._optimizers import FIRST_ORDER
from ..training._schedules import SCHEDULES, Progress

# Section 5.1.2 of the paper.
PAPER_TRAINING: dict[str, Any] = {
    "ansatz": "plain",
    "batch_size": 300,
    "learning_rate": 1e-2,
    "learning_rate_schedule": "plateau",
    "max_iter": 16_000,
    "n_steps": 100,
    "optimizer": "adam",
    "refine": False,
    "validation_size": 1000,
}


# For the fits and the users' subclasses that are older than a parameter.
_ADDED_PARAMETERS: Params = {"polish": "auto", "callback": None}
_ADDED_PARAMETERS |= {"activation": None, "network": None}
# Rounds double, so a default fit trains for at most seven times its first.
_MAX_ROUNDS = 3
# Doubling the effort cuts noise alone to 0.71; a round that did no better has stalled.
_HELPED = 0.7
# Each round costs twice the last, so each must be this many times more clearly needed.
_NEED_FACTOR = 3


@dataclasses.dataclass(frozen=True)
class StudySettings:
    """A solver's parameters at one moment, so that `set_params` after a fit cannot alter it.

    A method's subclass adds its own parameters, and says what follows from them.
    """

    max_time: float | None
    region: Any
    prior: Callable[..., Any] | None
    tol: float
    dtype: Any
    random_state: Any
    verbose: bool | int

    @classmethod
    def read(cls, params: Params) -> Self:
        """Parameters that a user's subclass of a solver adds are left out."""
        params = _ADDED_PARAMETERS | params
        values: list[Any] = [params[field.name] for field in dataclasses.fields(cls)]
        return cls(*values)

    def check(self) -> None:
        check_real("max_time", self.max_time, positive=True, optional=True)
        check_real("tol", self.tol, positive=True)
        check_choice("dtype", _dtype_name(self.dtype), ["float32", "float64"])
        if not isinstance(self.verbose, bool):
            check_integer("verbose", self.verbose, 0)

    def make_problem(self, equation: Equation, keeps_float64: bool = True) -> Problem:
        return Problem(equation, _dtype_name(self.dtype), self.prior, keeps_float64)

    def make_study(self, equation: Equation, seed: int, without_guesses: bool = False) -> Study:
        return Study(self.make_problem(equation), self.region, seed, None, without_guesses)

    def reopen(self, equation: Equation, state: FitState, is_same: bool = True) -> Study:
        """The study of a stored fit. If the equation `is_same`, nothing is measured again."""
        problem = self.make_problem(equation, state.conventions.keeps_float64)
        # The fingerprint reports another dimension, for which no stored decision makes sense.
        fits = problem.d == len(state.diagnosis.x_mean)
        if fits and state.version in OLD_VERSIONS:
            return OldStudy(state.version, problem, self.region, state.seed, state.diagnosis)
        return Study(
            problem, self.region, state.seed, state.diagnosis if fits and is_same else None
        )


@dataclasses.dataclass(frozen=True)
class Settings(StudySettings):
    """Those of a solver that trains a network."""

    # Gradient steps of the first round, and what to try if a fit does not converge.
    first_round: ClassVar[int]
    advice: ClassVar[str]
    sizes_its_batch: ClassVar[bool] = False
    optimizers: ClassVar[Collection[str]] = FIRST_ORDER

    hidden_layer_sizes: Sequence[int | str]
    batch_size: Any
    ansatz: str
    max_iter: int | None
    learning_rate: float
    learning_rate_schedule: str
    optimizer: Any
    validation_size: int
    refine: bool
    warm_start: bool
    checkpoint: str | os.PathLike[str] | None
    callback: Callable[[dict[str, Any]], Any] | None

    def check(self) -> None:
        super().check()
        check_integer("batch_size", self.batch_size, optional=self.sizes_its_batch)
        check_integer("validation_size", self.validation_size)
        check_integer("max_iter", self.max_iter, optional=True)
        check_real("learning_rate", self.learning_rate, positive=True)
        check_choice("ansatz", self.ansatz, ["guided", "plain"])
        if not is_keras_optimizer(self.optimizer):
            check_choice("optimizer", self.optimizer, self.optimizers, "a Keras optimiser")
        check_choice("learning_rate_schedule", self.learning_rate_schedule, SCHEDULES)
        check_flag("refine", self.refine)
        check_flag("warm_start", self.warm_start)
        self.widths(1)
        if self.prior is not None and not callable(self.prior):
            raise TypeError(f"prior must be a callable (t, x) -> u or None; got {self.prior!r}.")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(
                f"callback must be a function of a dict or None; got {self.callback!r}."
            )
        _check_checkpoint(self.checkpoint)

    @property
    def is_the_papers(self) -> bool:
        """Whether `predict` is to give the network as it was trained, with nothing mended."""
        return self.ansatz == "plain" and not self.refine

    def batch(self, problem: Problem, diagnosis: Diagnosis | None = None) -> int:
        return int(self.batch_size)

    def first_round_steps(self, loss: Loss) -> int:
        # A region asks for u(0, .) as a function, where x0 asks for one number.
        return self.max_iter or self.first_round * (2 if loss.diagnosis.has_region else 1)

    def wants_another_round(self, loss: Loss, progress: Progress, verdict: Verdict) -> bool:
        """Train again while the check falls short of its aim, and the last round helped."""
        earlier = progress.shortfalls
        helped = not earlier or verdict.shortfall < _HELPED * earlier[-1]
        needed = verdict.shortfall > _NEED_FACTOR ** len(earlier)
        return needed and helped and len(earlier) + 1 < _MAX_ROUNDS

    def widths(self, d: int) -> list[int]:
        return _layer_widths(self.hidden_layer_sizes, d)

    def make_network(self, study: Study, conventions: Conventions) -> TrialFunction:
        """The network that gives u. With the diagnosis, it is all that `predict` needs."""
        raise NotImplementedError

    def make_loss(self, study: Study, network: TrialFunction) -> Loss:
        raise NotImplementedError

    def make_operator(self, sampler: Sampler) -> GammaOperator:
        """The operator of ``estimate(method="fixed_point")``."""
        return GammaOperator(sampler, n_steps=max(100, sampler.process.least_steps))

    def fewest_weights(self, diagnosis: Diagnosis) -> int:
        """A floor for the size of the networks, found without building them."""
        d = len(diagnosis.x_mean)
        widths = self.widths(d)
        return sum(a * b for a, b in zip([d, *widths], widths, strict=False))

    def numbers_held(self, problem: Problem) -> float:
        """Roughly how many numbers a training step keeps in memory.

        Its factors count the arrays of each size that a step and the optimiser keep. They only
        have to refuse settings that are far too large.
        """
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class PolishableSettings(Settings):
    """Those of a method that the residual loss may follow."""

    polish: bool | str
    activation: Any
    network: Any

    @property
    def own_model(self) -> ModelMaker | None:
        return self.network if callable(self.network) else None

    def _ansatz(self, study: Study, conventions: Conventions) -> Choice:
        if self.ansatz == "guided":
            return conventions.guided(study.diagnosis)
        return PlainAnsatz, dataclasses.replace(study.diagnosis, parts=None)

    def _solution_network(
        self, study: Study, conventions: Conventions, gradient: str = "autodiff"
    ) -> SolutionNetwork:
        problem, (ansatz, diagnosis) = study.problem, self._ansatz(study, conventions)
        weights, hidden = Weights.seeded(problem.dtype, study.seed), self.widths(problem.d)
        is_own = self.activation is not None or self.own_model
        layers = SMOOTH.with_own(self.activation, self.own_model) if is_own else SMOOTH
        return SolutionNetwork(problem, diagnosis, weights, hidden, ansatz, gradient, layers)

    def fewest_weights(self, diagnosis: Diagnosis) -> int:
        return 0 if self.own_model else super().fewest_weights(diagnosis)

    def _check_network(self, names: Collection[str | None]) -> None:
        maker = "a function (n_inputs, n_outputs) -> keras.Model"
        if hasattr(self.network, "trainable_variables"):
            raise TypeError(f"network must be {maker}, not a model: the solver sets those sizes.")
        if not self.own_model:
            check_choice("network", self.network, names, maker)
        elif self.activation is not None:
            raise ValueError("activation has no effect on a Keras model, which has its own.")

    def check(self) -> None:
        super().check()
        if not isinstance(self.polish, bool | np.bool_):
            check_choice("polish", self.polish, ["auto", True, False])
        if self.activation is not None:
            as_activation(self.activation)

    @property
    def may_polish(self) -> bool:
        return self.max_iter is None if self.polish == "auto" else bool(self.polish)

    @property
    def must_polish(self) -> bool:
        return self.may_polish and self.polish != "auto"


def _check_checkpoint(path: Any) -> None:
    if path is None:
        return
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be a file's path or None; got {path!r}.")
    if Path(path).is_dir() or not os.access(Path(os.path.realpath(path)).parent, os.W_OK):
        raise ValueError(f"checkpoint must name a file in a writable folder; got {str(path)!r}.")


def _dtype_name(dtype: Any) -> Any:
    """The name of a NumPy or TensorFlow dtype; anything else as it is."""
    if isinstance(dtype, tf.DType):
        return dtype.name
    return np.dtype(dtype).name if isinstance(dtype, type | np.dtype) else dtype


def _layer_widths(sizes: Any, d: int) -> list[int]:
    """Resolve `hidden_layer_sizes`, in which "2d" stands for twice the dimension."""
    widths = []
    for size in sizes if isinstance(sizes, tuple | list | np.ndarray) and len(sizes) else [sizes]:
        multiple = re.fullmatch(r"([1-9]\d*)?d", size) if isinstance(size, str) else None
        if multiple:
            widths.append(int(multiple[1] or 1) * d)
        elif isinstance(size, int | np.integer) and not isinstance(size, bool) and size > 0:
            widths.append(int(size))
        else:
            raise ValueError(
                "hidden_layer_sizes must be a sequence of integers >= 1 or of multiples of the "
                f"dimension such as '2d'; got {sizes!r}."
            )
    return widths


def network_size(widths: list[int], d: int) -> int:
    """Roughly the weights of a network from d inputs to d outputs."""
    return sum(a * b for a, b in zip([d, *widths], [*widths, d], strict=True))
