"""One call from an equation to a fitted solver."""

import copy
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ._utils import Stopwatch, resolve_seed, runs_tensorflow
from .diagnosis._study import Study
from .equations._base import as_equation
from .equations._features import features_of
from .fitting._limits import fits_in_memory
from .fitting._residual_settings import ResidualSettings
from .fitting._settings import Settings
from .fitting._stages import MOST_RESIDUAL_DIMENSIONS
from .persistence._solver_file import SolverFile
from .solution._features import can_follow_payoff
from .solvers._base import BaseSolver
from .solvers._deep_backward import DeepBackwardSolver
from .solvers._deep_bsde import DeepBSDERegressor
from .solvers._deep_galerkin import DeepGalerkinSolver
from .solvers._fixed_point import FixedPointSolver
from .solvers._registry import SOLVERS, refusal, solvers_for

# With more dates, one network for all of them is cheaper than one for each.
_MOST_INTERVALS = 24


@runs_tensorflow
def solve(equation: Any, **params: Any) -> BaseSolver:
    """Pick a solver from what a pilot simulation shows of the equation, and return it fitted.

    It takes `DeepGalerkinSolver` if g is smooth, or if the network can follow each of its kinks
    and steps; `FixedPointSolver` for any other g; and `DeepBSDERegressor` beyond 300 dimensions.
    Obstacles, barriers and events go to `DeepBackwardSolver` if they have 1 to 24 dates before T,
    breakpoints included. With more or none they go to `DeepGalerkinSolver`, as do jumps, `u_at`,
    `d2u`, reflecting walls and ``T=np.inf``.

    Parameters
    ----------
    equation : Equation
    **params
        Parameters that all solvers share, such as `tol`, `max_time`, `region` or `random_state`.

    Returns
    -------
    solver
        Fitted.

    Examples
    --------
    >>> from sk_bsde import solve
    >>> from sk_bsde.equations import OscillatingSquare
    >>> round(solve(OscillatingSquare(d=10), random_state=0).y0_, 4)
    0.5715
    """
    shared = DeepGalerkinSolver().get_params()
    if unknown := sorted(set(params) - set(shared)):
        raise TypeError(
            f"solve() takes the parameters that all solvers share ({', '.join(shared)}); got "
            f"{', '.join(unknown)}. For a solver's own parameters, fit that solver."
        )
    watch, solver = Stopwatch(), DeepGalerkinSolver(**params)
    equation = copy.deepcopy(as_equation(equation))
    settings = ResidualSettings.read(solver.get_params())
    settings.check()
    if not (able := solvers_for(features := features_of(equation))):
        by_all = frozenset.intersection(*(one._supported_features for one in SOLVERS.values()))
        raise refusal("solve()", by_all, features)
    if settings.checkpoint is not None and Path(settings.checkpoint).exists():
        # The choice was made when the file was begun.
        resumed = SOLVERS.get(SolverFile.read(settings.checkpoint).solver, DeepGalerkinSolver)
        resumed = resumed if issubclass(resumed, BaseSolver) else DeepGalerkinSolver
        return resumed(**params).fit(equation)
    study = settings.make_study(equation, resolve_seed(settings.random_state))
    preferred = _preferences(settings, study, params.get("optimizer"))
    chosen = next((one for one in preferred if one in able), able[0])
    return chosen(**params)._fit_studied(equation, watch, study)


def _preferences(
    settings: Settings, study: Study, optimizer: str | None
) -> Iterator[type[BaseSolver]]:
    """The most suitable first. The first that supports the equation's features is taken."""
    problem = study.problem
    if 0 < len(problem.conditions.dates) <= _MOST_INTERVALS:
        yield DeepBackwardSolver
    if optimizer == "gauss_newton":
        yield DeepGalerkinSolver
    if problem.d > MOST_RESIDUAL_DIMENSIONS or not fits_in_memory(settings, problem):
        yield DeepBSDERegressor
    if not (problem.features or can_follow_payoff(study.diagnosis)):
        yield FixedPointSolver
    yield DeepGalerkinSolver
