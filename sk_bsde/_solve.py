"""One call from an equation to a fitted solver."""

from collections.abc import Iterator
from typing import Any

from .diagnosis._summary import PilotSummary
from .equations._base import as_equation
from .equations._features import features_of
from .fitting._memory import fits_in_memory
from .fitting._stages import MOST_RESIDUAL_DIMENSIONS
from .solution._conventions import latest_conventions
from .solution._features import can_follow_payoff
from .solvers._base import BaseSolver
from .solvers._deep_backward import DeepBackwardSolver
from .solvers._deep_bsde import DeepBSDERegressor
from .solvers._deep_galerkin import DeepGalerkinSolver
from .solvers._fixed_point import FixedPointSolver
from .solvers._registry import SOLVERS, refusal, solvers_for
from .utils._devices import runs_tensorflow

# With more dates, one network for all of them is cheaper than one for each.
_MOST_INTERVALS = 24


@runs_tensorflow
def solve(equation: Any, **params: Any) -> BaseSolver:
    """Pick a solver from what a pilot simulation shows of the equation, and return it fitted.

    It takes `DeepGalerkinSolver` if g is smooth, or if the network can follow each of its kinks
    and jumps; `FixedPointSolver` for any other g; and `DeepBSDERegressor` beyond 300 dimensions.
    An obstacle or a barrier goes to `DeepBackwardSolver` if it has up to 24 dates before T, its
    jumps included, and else to `DeepGalerkinSolver`.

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
    equation = as_equation(equation)
    return _choose(equation, params)(**params).fit(equation)


def _choose(equation: Any, params: dict[str, Any]) -> type[BaseSolver]:
    """The most suitable of the solvers that support the equation's features."""
    features = features_of(equation)
    if not (able := solvers_for(features)):
        raise refusal(
            "solve()",
            frozenset.intersection(*(s._supported_features for s in SOLVERS.values())),
            features,
        )
    return next((solver for solver in _preferences(equation, params) if solver in able), able[0])


def _preferences(equation: Any, params: dict[str, Any]) -> Iterator[type[BaseSolver]]:
    """With a seed of its own, so that a resumed fit makes the same choice."""
    solver, conventions = DeepGalerkinSolver(**params), latest_conventions()
    settings = solver._settings_type.read(solver.get_params(deep=False))
    settings.check()
    sampler = settings.make_sampler(equation, 0, conventions)
    problem = sampler.problem
    if 0 < len(problem.conditions.dates) <= _MOST_INTERVALS:
        yield DeepBackwardSolver
    if params.get("optimizer") == "gauss_newton":
        yield DeepGalerkinSolver
    if problem.d > MOST_RESIDUAL_DIMENSIONS or not fits_in_memory(settings, problem):
        yield DeepBSDERegressor
    if not problem.payoff_regularity.is_smooth:
        summary = PilotSummary.measure(sampler, 0, with_survey=False)[0]
        if not can_follow_payoff(problem, summary):
            yield FixedPointSolver
    yield DeepGalerkinSolver
