"""Reading a solver back."""

import contextlib
import copy
import dataclasses
import os
from collections.abc import Callable
from typing import Any

from ._utils import Params, runs_tensorflow, warn
from .approximations._mollified import RewrittenPayoff
from .diagnosis._study import Study
from .equations._base import Equation, as_equation
from .fitting._graphs import FitGraphs
from .fitting._settings import Settings, StudySettings
from .networks._keras import as_activation
from .persistence._archive import blaming, damaged
from .persistence._solver_file import SolverFile
from .persistence._state import FitState
from .persistence._values import EXTERNAL
from .solvers._registry import SOLVERS
from .solvers.classical._base import ClassicalSolver

# Ten thousand times the paper's.
_MOST_TIME_STEPS = 1_000_000
# A fit refuses it, and so shows it.
_UNSAVED_OPTIMIZER = "a Keras optimiser that was not passed to load"


@runs_tensorflow
def load(
    path: str | os.PathLike[str],
    equation: Equation | None = None,
    *,
    prior: Callable[..., Any] | None = None,
    region: Any = None,
    callback: Callable[..., Any] | None = None,
    optimizer: Any = None,
    network: Callable[..., Any] | None = None,
    activation: Callable[..., Any] | None = None,
    regressor: Any = None,
) -> Any:
    """Read a solver that `save` wrote. No pickle is run, and nothing is imported.

    Parameters
    ----------
    path : path
    equation : Equation, optional
        Needed unless the equation is from the catalogue. One that differs from the fitted
        equation is refused.
    prior : callable, optional
        Needed, and checked, if the solver was fitted with one.
    network, activation : callable, optional
        Needed, and checked, if they were functions.
    region : distribution, optional
        Needed only if it was neither a box, a named univariate SciPy law nor a multivariate
        normal. One that draws other starts than the fitted region gives a warning.
    callback, optimizer : optional
        For further training: neither a callback nor a Keras optimiser is saved. The optimiser's
        state is, and goes to the one that is passed.
    regressor : scikit-learn regressor, optional
        Needed, and checked, if a `RegressionSolver` had one. It is fitted again to the file's data.

    Returns
    -------
    solver
        Fitted. A checkpoint gives an unfitted solver, whose `fit` resumes from the file.
        The solver's `checkpoint` is None unless it names this very file.

    Raises
    ------
    ValueError
        If the file is damaged, foreign, past a limit or of a newer format, or an argument is
        missing or does not match.
    """
    stored = SolverFile.read(path)
    if stored.solver not in SOLVERS:
        raise damaged(path, f"it names the unknown solver {stored.solver!r}")
    state = stored.state
    code = {"prior": prior, "region": region, "network": network, "activation": activation}
    code["regressor"] = regressor
    needed = {name for name in code if state.params.get(name) is EXTERNAL}
    for name, value in code.items():
        _put_back(name, value, stored)
    if "activation" in needed:
        as_activation(activation)
    if "network" in needed and not callable(network):
        raise TypeError(f"network must be the function that was fitted with; got {network!r}.")
    if issubclass(SOLVERS[stored.solver], ClassicalSolver):
        return _load_untrained(path, stored, equation, bool(needed))
    state.params["callback"], stored.params["callback"] = None, callback
    if stored.params.get("optimizer") is EXTERNAL:
        stored.params["optimizer"] = optimizer or _UNSAVED_OPTIMIZER
    with blaming(path):
        solver = SOLVERS[stored.solver](**stored.params | _own_checkpoint(stored.params, path))
        settings = solver._settings_type.read(state.params | {"checkpoint": None})
        # A wrong prior of the user's is no fault of the file.
        checked = dataclasses.replace(settings, prior=None if "prior" in needed else settings.prior)
        is_keras = settings.optimizer is EXTERNAL
        dataclasses.replace(checked, optimizer="adam" if is_keras else settings.optimizer).check()
        _check_sizes(settings, state)
    if state.result is None:
        return solver.set_params(checkpoint=os.fspath(path))

    equation, study, is_users = _reopen(path, stored, settings, equation, bool(needed))
    if "region" in needed and not study.has_same_starts():
        warn("region draws other starts than the one that was fitted; predict is not affected.")
    has_own_layers = bool(needed & {"network", "activation"})
    blame = blaming(path, unless=(RewrittenPayoff,) if is_users else ())
    with contextlib.nullcontext() if has_own_layers else blame:
        graphs = FitGraphs(settings, study, state.conventions)
        graphs.restore(state)
        if has_own_layers:  # those that `predict` does not need are compared here
            graphs.loss.weights.restore(state.training.best)
    solver._adopt(equation, state, graphs)
    return solver


def _load_untrained(
    path: str | os.PathLike[str], stored: SolverFile, equation: Equation | None, has_code: bool
) -> ClassicalSolver[Any]:
    with contextlib.nullcontext() if has_code else blaming(path):
        solver = SOLVERS[stored.solver](**stored.params)
        settings = solver._settings_type.read(stored.state.params)
        settings.check()
    equation, study, _ = _reopen(path, stored, settings, equation, False)
    with contextlib.nullcontext() if has_code else blaming(path):
        method = solver._make_graphs(settings, study, stored.state)
        method.restore(stored.state)
        solver._adopt(equation, stored.state, method)
    return solver


def _reopen(
    path: str | os.PathLike[str],
    stored: SolverFile,
    settings: StudySettings,
    equation: Equation | None,
    has_code: bool,
) -> tuple[Equation, Study, bool]:
    """The fitted equation and its study; and whether the user passed it."""
    state = stored.state
    if equation is not None:
        stored.equation = copy.deepcopy(as_equation(equation))
    if stored.equation is None:
        raise ValueError(
            "The solver's equation is not from the catalogue, and code is never saved. Pass it "
            "again: load(path, equation=...)."
        )
    differences = ["d"]
    if stored.equation.d == len(state.diagnosis.x_mean):
        # What the user passed has errors of its own.
        passed = equation is not None or has_code
        with contextlib.nullcontext() if passed else blaming(path):
            study = settings.reopen(stored.equation, state)
        with blaming(path):
            differences = state.fingerprint.differences(study.problem)
    if differences:
        raise ValueError(
            f"The equation does not match the one that was saved: {', '.join(differences)} differs."
        )
    return stored.equation, study, equation is not None


def _put_back(name: str, value: Any, stored: SolverFile) -> None:
    """Set a parameter that holds code, in the fit and in the solver."""
    was_fitted = stored.state.params.get(name) is EXTERNAL
    if was_fitted and value is None:
        raise ValueError(
            f"The solver's {name} holds code, which is never saved. Pass it again: "
            f"load(path, {name}=...)."
        )
    if value is not None and not was_fitted:
        is_stored = stored.state.params.get(name) is not None
        cause = f"with a {name} that the file holds" if is_stored else f"without a {name}"
        warn(f"The solver was fitted {cause}, so load's {name}= has no effect on its results.")
    for params in (stored.state.params, stored.params):
        if params.get(name) is EXTERNAL:
            params[name] = value


def _own_checkpoint(params: Params, path: str | os.PathLike[str]) -> Params:
    """A later fit must write to no file that the reader did not name."""
    checkpoint = params.get("checkpoint")
    with contextlib.suppress(OSError, ValueError):
        if isinstance(checkpoint, str) and os.path.realpath(checkpoint) == os.path.realpath(path):
            return {"checkpoint": checkpoint}
    return {"checkpoint": None}


def _check_sizes(settings: Settings, state: FitState) -> None:
    """Before anything of those sizes is built."""
    d, weights = len(state.diagnosis.x_mean), state.training.best.values()
    if (getattr(settings, "n_steps", None) or 0) > _MOST_TIME_STEPS:
        raise ValueError(f"its n_steps is over the limit of {_MOST_TIME_STEPS:,}")
    has_model = callable(getattr(settings, "network", None))
    too_deep = len(settings.widths(d)) > len(weights) and not has_model
    if too_deep or settings.fewest_weights(state.diagnosis) > sum(array.size for array in weights):
        raise ValueError("its hidden_layer_sizes or n_steps need more weights than it holds")
