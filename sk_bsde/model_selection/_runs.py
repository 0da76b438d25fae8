"""The paper's repeated runs."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.utils.validation import check_is_fitted

from .._utils import Array, EquationEstimator, check_integer, warn
from ..equations._base import as_equation
from ._results import mean_and_deviation
from ._trial import check_solver, derive_seeds, fit_once
from ._workers import run_all


@dataclasses.dataclass(frozen=True)
class Spread:
    """How a prediction varies between runs.

    Attributes
    ----------
    mean, std : float or ndarray
        With the shape of the prediction. `std` is the sample standard deviation; NaN for one run.
    quantiles : ndarray
        One more axis in front, with an entry for each level that was asked for.
    """

    mean: Any
    std: Any
    quantiles: Array


class IndependentRuns(EquationEstimator):
    """Fit one solver several times with independent seeds, and average the results.

    Parameters
    ----------
    solver : solver
    n_runs : int, default=5
    n_jobs : int, optional
        Parallel workers, as in joblib.
    random_state : int, optional
        The seed from which those of the runs derive. By default the solver's.
    verbose : bool or int, default=False
        Whether to show a progress bar over the runs.

    Attributes
    ----------
    estimators_ : list of solvers
        A run whose worker died is left out, with a ``FitFailedWarning``.
    y0_, z0_ : float and ndarray of shape (d,)
        The mean prediction at (0, x0).
    y0_std_ : float
        Standard deviation of `y0_` between runs. It does not show a bias that all runs share.
    y0_error_ : float
        The mean of the runs' bounds, which bounds the error of their mean.
    converged_ : bool
        Whether every run finished and converged.
    equation_ : Equation
    """

    def __init__(
        self,
        solver: Any,
        n_runs: int = 5,
        n_jobs: int | None = None,
        *,
        random_state: Any = None,
        verbose: bool | int = False,
    ) -> None:
        self.solver = solver
        self.n_runs = n_runs
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, equation: Any, y: None = None) -> Self:
        """Fit all runs to an equation, or to a list of one, and return self."""
        check_solver(self.solver)
        check_integer("n_runs", self.n_runs)
        equation = as_equation(equation)
        root = self.solver.random_state if self.random_state is None else self.random_state
        seeds = derive_seeds(root, self.n_runs)
        seeded = (clone(self.solver).set_params(random_state=seed) for seed in seeds)
        tasks = [functools.partial(fit_once, solver, equation) for solver in seeded]
        trials = dict(run_all(tasks, self.n_jobs, self.verbose or self.solver.verbose))
        runs = [trials[index].solver for index in range(self.n_runs) if not trials[index].error]
        if not runs:
            raise RuntimeError(f"All {self.n_runs} runs failed. {trials[0].error}")
        self.estimators_ = runs
        self.equation_ = runs[0].equation_
        self.y0_, self.y0_std_ = map(float, mean_and_deviation(np.array([run.y0_ for run in runs])))
        self.z0_ = np.mean([run.z0_ for run in runs], axis=0)
        self.y0_error_ = float(np.mean([run.y0_error_ for run in runs]))
        self.converged_ = all(trial.converged for trial in trials.values())
        for index in range(self.n_runs):
            if trials[index].error:
                warn(f"Run {index} is left out. {trials[index].error}", FitFailedWarning)
            for message, category in trials[index].warnings:
                warn(f"Run {index}: {message}", category)
        return self

    def _each(self, method: str, t: Any, x: Any) -> Any:
        check_is_fitted(self)
        return (getattr(run, method)(t, x) for run in self.estimators_)

    def predict(self, t: Any, x: Any) -> Any:
        """The mean of the runs' u."""
        return sum(self._each("predict", t, x)) / len(self.estimators_)

    def predict_gradient(self, t: Any, x: Any) -> Any:
        """The mean of the runs' Du."""
        return sum(self._each("predict_gradient", t, x)) / len(self.estimators_)

    def predict_time_derivative(self, t: Any, x: Any) -> Any:
        """The mean of the runs' du/dt."""
        return sum(self._each("predict_time_derivative", t, x)) / len(self.estimators_)

    def predict_hessian(self, t: Any, x: Any) -> Any:
        """The mean of the runs' Hessians."""
        return sum(self._each("predict_hessian", t, x)) / len(self.estimators_)

    def predict_exercise(self, t: Any, x: Any) -> Any:
        """True where most of the runs stop."""
        return 2 * sum(self._each("predict_exercise", t, x)) > len(self.estimators_)

    def spread(
        self, t: Any, x: Any, quantiles: Sequence[float] = (0.05, 0.95), gradient: bool = False
    ) -> Spread:
        """The mean, standard deviation and quantiles between runs of u, or of Du if `gradient`."""
        method = "predict_gradient" if gradient else "predict"
        results = np.array(list(self._each(method, t, x)))
        return Spread(*mean_and_deviation(results), np.quantile(results, quantiles, axis=0))

    def score(self, equation: Any = None, y: None = None) -> float:
        """The solvers' score, for the mean prediction."""
        check_is_fitted(self)

        def mean(t: Array, x: Array) -> Array:
            return np.mean([run._values(t, x) for run in self.estimators_], axis=0)

        return self.estimators_[0]._score_of(mean, equation)
