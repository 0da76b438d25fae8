"""The regression estimator."""

from typing import Any

from ..._utils import runs_tensorflow
from ...fitting.untrained._regressed import Regressed
from ...fitting.untrained._settings import RegressionSettings
from .._registry import solver_supporting
from ._base import ClassicalSolver, with_shared_doc


@solver_supporting("obstacle")
@with_shared_doc
class RegressionSolver(ClassicalSolver[Regressed]):
    """Regresses backward on paths, with Longstaff and Schwartz's rule for exercise.

    It takes any f. The bound comes from the check that the networks get; with an obstacle, it
    reaches from the value of the rule to a dual upper bound.

    Parameters
    ----------
    regressor : scikit-learn regressor or None, default=None
        A copy is fitted at each time, to standardised values, on g(x) and x, which are
        standardised too. Du is a finite difference of it. None takes polynomials in g and either
        x or a few summaries of its coordinates, whichever predict better.
    n_paths : int or None, default=None
        None takes up to 30,000, and four times as many if the fit then fails its check. Under
        `max_time` it takes as many as polynomials would have time for.
    n_steps : int or None, default=None
        Time steps, to which the equation's dates are added. None takes 16 or more; or the exercise
        dates alone, if that is exact.
    {shared}

    Examples
    --------
    >>> from sk_bsde import RegressionSolver
    >>> from sk_bsde.equations import BermudanMaxCall
    >>> round(RegressionSolver(random_state=0).fit(BermudanMaxCall()).y0_, 1)
    13.9
    """

    _settings_type, _method_type = RegressionSettings, Regressed

    def __init__(
        self,
        regressor: Any = None,
        *,
        n_paths: int | None = None,
        n_steps: int | None = None,
        tol: float = 0.01,
        max_time: float | None = None,
        dtype: Any = "float32",
        random_state: Any = None,
        verbose: bool | int = False,
    ) -> None:
        self._store_parameters(locals())

    @runs_tensorflow
    def predict_exercise(self, t: Any, x: Any) -> Any:
        """Return True where stopping is best, with the arguments of `predict`."""
        points, method = self._points(t, x), self._live()
        if not method.problem.conditions.offers_exercise:
            raise ValueError("predict_exercise needs an equation with an obstacle.")
        return points.shaped(method.predict_exercise(points.t, points.x))
