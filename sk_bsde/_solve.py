"""One call from an equation to a fitted solver."""

from typing import Any

from .diagnosis._summary import PilotSummary
from .equations._base import as_equation
from .fitting._memory import fits_in_memory
from .fitting._stages import MOST_RESIDUAL_DIMENSIONS
from .solution._conventions import latest_conventions
from .solution._features import can_follow_payoff
from .solvers._base import BaseSolver
from .solvers._deep_backward import DeepBackwardSolver
from .solvers._deep_bsde import DeepBSDERegressor
from .solvers._deep_galerkin import DeepGalerkinSolver
from .solvers._fixed_point import FixedPointSolver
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
    """With a seed of its own, so that a resumed fit makes the same choice."""
    solver, conventions = DeepGalerkinSolver(**params), latest_conventions()
    settings = solver._settings_type.read(solver.get_params(deep=False))
    settings.check()
    sampler = settings.make_sampler(equation, 0, conventions)
    if 0 < len(sampler.problem.stopping.inner_dates) <= _MOST_INTERVALS:
        return DeepBackwardSolver
    if sampler.problem.stopping or params.get("optimizer") == "gauss_newton":
        return DeepGalerkinSolver
    if sampler.problem.d > MOST_RESIDUAL_DIMENSIONS or not fits_in_memory(
        settings, sampler.problem
    ):
        return DeepBSDERegressor
    if sampler.problem.payoff_regularity.is_smooth:
        return DeepGalerkinSolver
    summary = PilotSummary.measure(sampler, 0, with_survey=False)[0]
    return DeepGalerkinSolver if can_follow_payoff(sampler.problem, summary) else FixedPointSolver
