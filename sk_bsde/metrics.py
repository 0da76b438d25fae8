"""The paper's error measures, against an equation's reference.

Each measure takes ``(solver, equation=None)``, for a fitted solver or meta-estimator, and
returns an error: lower is better. `GridSearch` accepts the measures or their names as
``scoring``; `get_scorer` turns one into a scorer for scikit-learn's own tools.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ._utils import Array, check_choice, check_integer, ignoring, runs_tensorflow
from .diagnosis._study import Study
from .equations._base import Equation, as_equation, on_points
from .evaluation._check_equation import difference_gradient
from .evaluation._reach import FAR_FROM_PATHS
from .evaluation._score import fresh_paths
from .problem._problem import Problem

__all__ = [
    "PathErrors",
    "errors_over_time",
    "get_scorer",
    "integral_y_error",
    "integral_z_error",
    "y0_error",
    "z0_error",
]


@dataclasses.dataclass(frozen=True)
class PathErrors:
    """Errors along paths, on a time grid of k nodes.

    Attributes
    ----------
    t : ndarray of shape (k,)
    y : ndarray of shape (n_paths, k)
        Absolute error of u.
    z : ndarray of shape (n_paths, k)
        Euclidean norm of the error of Du.
    """

    t: Array
    y: Array
    z: Array


def _equation_of(solver: Any, equation: Any) -> Equation:
    if equation is None:
        check_is_fitted(solver)
        return solver.equation_
    return as_equation(equation)


def _true_value(equation: Equation, t: Array, x: Array) -> Array:
    if equation.reference is None:
        raise ValueError(f"{equation!r} has no reference to measure against; use score() instead.")
    return on_points(equation, equation.reference, t, x)


def _true_gradient(equation: Equation, t: Array, x: Array) -> Array:
    if equation.reference_gradient is not None:
        return on_points(equation, equation.reference_gradient, t, x, equation.d)
    _true_value(equation, t[:1], x[:1])
    size = np.abs(x).mean(axis=0)
    return difference_gradient(equation, t, x, np.where(size > 0, size, 1.0))


def y0_error(solver: Any, equation: Any = None, *, relative: bool = True) -> float:
    """The error of u(0, x0): relative, unless `relative` is False or the true value is zero."""
    equation = _equation_of(solver, equation)
    truth = equation.reference_y0
    if truth is None:
        raise ValueError(f"{equation!r} has no reference_y0; read the solver's y0_error_ instead.")
    error = abs(float(solver.predict(0, equation.x0)) - truth)
    return error / abs(truth) if relative and truth else error


def z0_error(solver: Any, equation: Any = None, *, relative: bool = True) -> float:
    """The error of Du(0, x0).

    As in the paper, the relative error is a ratio of *squared* norms. If `relative` is False, or
    the true gradient is zero as for HJB, the result is the plain norm of the error.
    """
    equation = _equation_of(solver, equation)
    truth = _true_gradient(equation, np.zeros(1), equation.x0[None])[0]
    gap = solver.predict_gradient(0, equation.x0) - truth
    return float(gap @ gap / (truth @ truth) if relative and truth.any() else np.linalg.norm(gap))


@runs_tensorflow
def _along_paths(
    predict: Callable[..., Array],
    truth: Callable[..., Array],
    equation: Equation,
    n_paths: int,
    n_steps: int,
) -> tuple[Array, Array]:
    check_integer("n_paths", n_paths)
    check_integer("n_steps", n_steps)
    sampler = Study(Problem(equation)).sampler
    grid, errors = np.linspace(0, sampler.problem.T, n_steps + 1), []
    paths = fresh_paths(sampler, n_paths, n_steps)
    # The far tails of the paths belong to the measure.
    with ignoring(FAR_FROM_PATHS):
        for now, x in zip(grid, paths, strict=True):
            t, x = np.full(n_paths, now), x.astype(np.float64)
            gap = truth(equation, t, x) - predict(t, x)
            errors.append(np.linalg.norm(gap.reshape(n_paths, -1), axis=1))
    return grid, np.column_stack(errors)


def errors_over_time(
    solver: Any, equation: Any = None, *, n_paths: int = 200, n_steps: int = 100
) -> PathErrors:
    """The errors of `predict` and `predict_gradient` on paths from x0, the same for all solvers."""
    paths = _equation_of(solver, equation), n_paths, n_steps
    t, y = _along_paths(solver.predict, _true_value, *paths)
    return PathErrors(t, y, _along_paths(solver.predict_gradient, _true_gradient, *paths)[1])


def integral_y_error(
    solver: Any, equation: Any = None, *, n_paths: int = 200, n_steps: int = 100
) -> float:
    """The mean over paths of the time integral of the absolute error of u."""
    equation = _equation_of(solver, equation)
    t, errors = _along_paths(solver.predict, _true_value, equation, n_paths, n_steps)
    return float(np.trapezoid(errors.mean(axis=0), t))


def integral_z_error(
    solver: Any,
    equation: Any = None,
    *,
    n_paths: int = 200,
    n_steps: int = 100,
    include_terminal: bool = True,
) -> float:
    """The mean over paths of the time integral of the *squared* norm of the error of Du.

    Where Dg is not square-integrable, as for `NonLipschitzTerminal`, the trapezoid's term at T
    has no finite mean. With ``include_terminal=False`` the last step takes its left value.
    """
    equation = _equation_of(solver, equation)
    t, errors = _along_paths(solver.predict_gradient, _true_gradient, equation, n_paths, n_steps)
    squares = np.mean(errors**2, axis=0)
    if not include_terminal:
        squares[-1] = squares[-2]
    return float(np.trapezoid(squares, t))


_MEASURES: dict[str, Callable[..., float]] = {
    "y0_error": y0_error,
    "z0_error": z0_error,
    "integral_y_error": integral_y_error,
    "integral_z_error": integral_z_error,
}


# Pickles of the first release name these two.
def _negated(measure: Callable[..., float], solver: Any, equation: Any, y: None = None) -> float:
    return -measure(solver, equation)


def _own_score(solver: Any, equation: Any, y: None = None) -> float:
    return solver.score(equation)


class _Scorer(functools.partial[float]):
    """Pickles as the public call that made it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return get_scorer, self.args or (None,)


def get_scorer(scoring: Any) -> Callable[..., float]:
    """Return a scorer ``(solver, equation) -> float``, for which higher is better.

    Parameters
    ----------
    scoring : str, callable or None
        None or "score" is the solver's own `score`. One of this module's four measures, a
        ``functools.partial`` of one, or its name, is negated. Any other callable is taken to be
        a scorer already.
    """
    if callable(scoring):
        is_measure = getattr(scoring, "func", scoring) in _MEASURES.values()
        return _Scorer(_negated, scoring) if is_measure else scoring
    if scoring in (None, "score"):
        return _Scorer(_own_score)
    name = scoring.removeprefix("neg_") if isinstance(scoring, str) else scoring
    check_choice("scoring", name, ["score", *_MEASURES])
    return _Scorer(_negated, _MEASURES[name])
