"""Reading a solver back."""

import copy
import os
from collections.abc import Callable
from typing import Any

from .equations._base import Equation, as_equation
from .persistence._archive import damaged
from .persistence._solver_file import SolverFile
from .persistence._values import EXTERNAL
from .solvers._base import BaseSolver
from .solvers._deep_bsde import DeepBSDERegressor
from .solvers._fixed_point import FixedPointSolver
from .solvers._forward_backward import ForwardBackwardRegressor
from .solvers._graphs import FitGraphs

_SOLVERS: dict[str, type[BaseSolver]] = {
    solver.__name__: solver
    for solver in (DeepBSDERegressor, FixedPointSolver, ForwardBackwardRegressor)
}


def load(
    path: str | os.PathLike[str],
    equation: Equation | None = None,
    *,
    prior: Callable[..., Any] | None = None,
    region: Any = None,
) -> BaseSolver:
    """Read a solver that `save` wrote. No pickle is run, and nothing is imported.

    Parameters
    ----------
    path : path
    equation : Equation, optional
        Needed unless the equation is from the catalogue. One that differs from the fitted
        equation is refused.
    prior : callable, optional
        Needed, and checked, if the solver was fitted with one.
    region : distribution, optional
        Needed only if it was neither a box, a named univariate SciPy law nor a multivariate
        normal.

    Returns
    -------
    solver
        Fitted. A checkpoint gives an unfitted solver, whose `fit` resumes from the file.

    Raises
    ------
    ValueError
        If the file is damaged, foreign or of a newer format, or an argument is missing or does
        not match.
    """
    stored = SolverFile.read(path)
    if stored.solver not in _SOLVERS:
        raise damaged(path, f"it names the unknown solver {stored.solver!r}")
    for name, value in {"prior": prior, "region": region}.items():
        for params in (stored.state.params, stored.params):
            if params.get(name) is EXTERNAL:
                if value is None and params is stored.state.params:
                    raise ValueError(
                        f"The solver's {name} holds code, which is never saved. Pass it again: "
                        f"load(path, {name}=...)."
                    )
                params[name] = value
    try:
        solver = _SOLVERS[stored.solver](**stored.params)
    except TypeError as error:
        raise damaged(path, error) from None
    if stored.state.result is None:
        return solver.set_params(checkpoint=os.fspath(path))

    if equation is not None:
        stored.equation = copy.deepcopy(as_equation(equation))
    if stored.equation is None:
        raise ValueError(
            "The solver's equation is not from the catalogue, and code is never saved. Pass it "
            "again: load(path, equation=...)."
        )
    state = stored.state
    try:
        settings = solver._settings_type.read(state.params)
    except KeyError as error:
        raise damaged(path, f"it lacks the parameter {error}") from None
    if stored.equation.d == len(state.summary.x_mean):
        simulator = settings.make_simulator(stored.equation, state.seed, state.conventions)
        differences = state.fingerprint.differences(simulator)
    else:
        differences = ["d"]
    if differences:
        raise ValueError(
            f"The equation does not match the one that was saved: {', '.join(differences)} differs."
        )
    try:
        graphs = FitGraphs(settings, simulator, state.summary, state.seed, state.conventions)
        graphs.restore(state)
    except (KeyError, ValueError) as error:
        raise damaged(path, f"its weights do not fit its parameters: {error}") from None
    solver._adopt(stored.equation, state, graphs)
    return solver
