"""Sweeps over the parameters of a solver and of an equation."""

import copy
import functools
import os
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import ParameterGrid, ParameterSampler
from sklearn.utils.validation import check_is_fitted, check_memory

from .._utils import Array, EquationEstimator, check_integer, warn
from ..equations._base import Equation, as_equation, settable
from ..metrics import get_scorer
from ..persistence._content import digest
from ._cache import fit_cached, remembered_seed
from ._results import explain_ties, tabulate
from ._trial import Scorers, Trial, check_solver, derive_seeds, fit_and_score, fit_once
from ._workers import run_all

_EQUATION = "equation__"
# The parameters that a polished fit still depends on. Its network and its training are its own.
_KEPT_BY_POLISH = {"dtype", "max_time", "polish", "prior", "random_state", "refine", "region"}
_KEPT_BY_POLISH |= {"callback", "tol", "verbose", "warm_start"}


class GridSearch(EquationEstimator):
    """Fit and score every candidate with several seeds, and keep the best fit.

    Parameters
    ----------
    solver : solver
    param_grid : dict, list of dicts, ParameterGrid or ParameterSampler
        A key such as ``"equation__r"`` varies the equation. If it varies what a polish would
        discard, such as `network`, then ``polish="auto"`` means no polish.
    n_runs : int, default=1
        Seeds for each candidate; all candidates get the same ones.
    scoring : str, callable, list or dict, optional
        One or several of what `sk_bsde.metrics.get_scorer` accepts; the first picks the winner.
        By default the solver's `score`, which needs no reference.
    n_jobs : int, optional
        Parallel workers, as in joblib.
    memory : path or joblib.Memory, optional
        Caches finished fits, so that a killed sweep resumes. The cache holds pickles: use only
        a folder that you trust.
    random_state : int, optional
        The seed from which those of the runs derive. By default the solver's.
    verbose : bool or int, default=False
        Whether to show a progress bar over the fits.

    Attributes
    ----------
    results_ : dict of columns
        Ready for ``pandas.DataFrame``, with a row for each candidate: "params", "param_<key>",
        "equation_index"; "mean_<name>", "std_<name>", "rank_<name>" and "run<k>_<name>" for each
        scorer (a single one is named "score"); means and deviations of "y0", "y0_bound",
        "fit_time", "own_y0" (the method's, before any polish and before the check refines it) and
        "own_y0_error" (its distance from "y0"); "n_converged", "n_failed", "polished" (the number
        of such runs) and "error".
    best_estimator_ : solver
        The best run of the candidate with the best mean score; it is not refitted.
    best_params_ : dict
    best_score_ : float
    best_index_ : int
        Scores on different equations do not compare. If the equation varies, these four are for
        the one passed to `fit` if the grid holds it, else for the first that has a winner.
    best_estimators_ : list of solvers
        The winner for each "equation_index", or None where all failed.
    equation_ : Equation
        The equation of `best_estimator_`.
    """

    def __init__(
        self,
        solver: Any,
        param_grid: Any,
        n_runs: int = 1,
        scoring: Any = None,
        n_jobs: int | None = None,
        *,
        memory: Any = None,
        random_state: Any = None,
        verbose: bool | int = False,
    ) -> None:
        self.solver = solver
        self.param_grid = param_grid
        self.n_runs = n_runs
        self.scoring = scoring
        self.n_jobs = n_jobs
        self.memory = memory
        self.random_state = random_state
        self.verbose = verbose

    def _scorers(self) -> Scorers:
        scoring = self.scoring
        if isinstance(scoring, list | tuple):
            scoring = {getattr(getattr(s, "func", s), "__name__", str(s)): s for s in scoring}
            if len(scoring) < len(self.scoring):
                raise ValueError("Two scorers have the same name; pass scoring as a dict.")
        elif not isinstance(scoring, Mapping):
            scoring = {"score": scoring}
        if not scoring or scoring.keys() & {"y0", "y0_bound", "fit_time"}:
            raise ValueError("scoring needs a scorer, and none named y0, y0_bound or fit_time.")
        return {name: get_scorer(scorer) for name, scorer in scoring.items()}

    def _candidates(self, equation: Equation) -> list[dict[str, Any]]:
        grid = self.param_grid
        candidates = list(
            grid if isinstance(grid, ParameterGrid | ParameterSampler) else ParameterGrid(grid)
        )
        allowed = [*self.solver.get_params(), *(_EQUATION + key for key in settable(equation))]
        allowed = [key for key in allowed if key != "checkpoint"]
        for key in set().union(*candidates) - set(allowed):
            raise ValueError(
                f"param_grid has the unknown key {key!r}; allowed: {', '.join(allowed)}."
            )
        if not candidates:
            raise ValueError("param_grid holds no candidate.")
        return candidates

    def fit(self, equation: Any, y: None = None) -> Self:
        """Run the sweep on an equation, or on a list of one, and return self.

        A candidate that fails is recorded, with a ``FitFailedWarning``; if all do, that is a
        ``ValueError``.
        """
        check_solver(self.solver)
        check_integer("n_runs", self.n_runs)
        equation, scorers = as_equation(equation), self._scorers()
        candidates, memory = self._candidates(equation), check_memory(_as_text(self.memory))
        root = self.solver.random_state if self.random_state is None else self.random_state
        seeds = derive_seeds(remembered_seed(memory) if root is None else root, self.n_runs)
        fit = fit_once if memory.location is None else functools.partial(fit_cached, memory)
        tasks, may_polish = [], not _varies_the_method(self.solver, candidates)
        for candidate in candidates:
            is_seeded = "random_state" in candidate
            for seed in (
                derive_seeds(candidate["random_state"], self.n_runs) if is_seeded else seeds
            ):
                one_fit = functools.partial(
                    _fit_candidate, fit, self.solver, equation, candidate, seed, may_polish
                )
                tasks.append(functools.partial(fit_and_score, one_fit, scorers))

        groups, own_group = _group_by_equation(equation, candidates)
        runs, winners = self._collect(tasks, groups, next(iter(scorers)))
        results = tabulate(candidates, groups, runs, list(scorers))
        errors = [error for error in results["error"] if error]
        if not winners:
            cause = errors[0] if errors else "the scores are NaN"
            raise ValueError(f"All {len(candidates)} candidates failed. The first: {cause}")

        self.results_ = results
        self.best_estimators_ = [
            winners[g][1].solver if g in winners else None for g in range(max(groups) + 1)
        ]
        self.best_index_, best = winners[own_group if own_group in winners else min(winners)]
        self.best_params_, self.best_estimator_ = candidates[self.best_index_], best.solver
        self.best_score_ = float(results[f"mean_{next(iter(scorers))}"][self.best_index_])
        self.equation_ = best.solver.equation_
        if errors:
            message = (
                f"{len(errors)} of {len(candidates)} candidates failed; see results_['error']. "
                f"The first: {errors[0]}"
            )
            warn(message, FitFailedWarning)
        if tie := explain_ties(results, next(iter(scorers))):
            warn(tie)
        for message, category in best.warnings:
            warn(f"Best candidate: {message}", category)
        return self

    def _collect(
        self, tasks: list[Any], groups: list[int], decisive: str
    ) -> tuple[list[list[Trial]], dict[int, tuple[int, Trial]]]:
        """All trials by candidate, and each equation's best (candidate, trial).

        Only the leaders keep their solver, so that memory does not grow with the sweep.
        """
        finished: list[dict[int, Trial]] = [{} for _ in groups]
        runs: list[list[Trial]] = [[] for _ in groups]
        winners: dict[int, tuple[int, Trial]] = {}
        standing: dict[int, tuple[float, int]] = {}
        for index, trial in run_all(tasks, self.n_jobs, self.verbose or self.solver.verbose):
            row, run = divmod(index, self.n_runs)
            finished[row][run] = trial
            if len(finished[row]) < self.n_runs:
                continue
            runs[row] = [finished[row][run] for run in range(self.n_runs)]
            scores = np.array([trial.scores.get(decisive, np.nan) for trial in runs[row]])
            # A tie goes to the earlier candidate, whichever finished first.
            merit, group = (scores.mean(), -row), groups[row]
            if not np.isnan(merit[0]) and (group not in standing or merit > standing[group]):
                standing[group] = merit
                winners[group] = (row, copy.copy(runs[row][scores.argmax()]))
            for trial in runs[row]:
                trial.solver = None
        return runs, winners

    def _best(self) -> Any:
        check_is_fitted(self)
        return self.best_estimator_

    def predict(self, t: Any, x: Any) -> Any:
        """u, from the best estimator."""
        return self._best().predict(t, x)

    def predict_gradient(self, t: Any, x: Any) -> Array:
        """Du, from the best estimator."""
        return self._best().predict_gradient(t, x)

    def predict_time_derivative(self, t: Any, x: Any) -> Any:
        """du/dt, from the best estimator."""
        return self._best().predict_time_derivative(t, x)

    def predict_hessian(self, t: Any, x: Any) -> Array:
        """The Hessian of u, from the best estimator."""
        return self._best().predict_hessian(t, x)

    def predict_exercise(self, t: Any, x: Any) -> Any:
        """Where the best estimator stops."""
        return self._best().predict_exercise(t, x)

    def score(self, equation: Any = None, y: None = None) -> float:
        """The best estimator's score, by the scorer that picked it."""
        best, scorer = self._best(), next(iter(self._scorers().values()))
        return scorer(best, self.equation_ if equation is None else as_equation(equation))


def _as_text(memory: Any) -> Any:
    return os.fspath(memory) if isinstance(memory, os.PathLike) else memory


def _split(candidate: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The solver's parameters and the equation's."""
    constants = {
        k.removeprefix(_EQUATION): v for k, v in candidate.items() if k.startswith(_EQUATION)
    }
    return {k: v for k, v in candidate.items() if not k.startswith(_EQUATION)}, constants


def _varies_the_method(solver: Any, candidates: list[dict[str, Any]]) -> bool:
    """Whether candidates differ in a parameter that a polish would discard."""
    own = solver.get_params()
    names = (set().union(*candidates) & set(own)) - _KEPT_BY_POLISH
    return any(len({digest(one.get(name, own[name])) for one in candidates}) > 1 for name in names)


def _fit_candidate(
    fit: Any,
    solver: Any,
    equation: Equation,
    candidate: dict[str, Any],
    seed: int,
    may_polish: bool,
) -> Trial:
    settings, constants = _split(candidate)
    equation = clone(equation).set_params(**constants) if constants else equation
    solver = clone(solver).set_params(**settings | {"random_state": seed})
    if not may_polish and solver.get_params().get("polish") == "auto":
        solver.set_params(polish=False)
    return fit(solver, equation)


def _group_by_equation(
    equation: Equation, candidates: list[dict[str, Any]]
) -> tuple[list[int], int | None]:
    """Number the distinct equations as they appear; also give the number of `equation`."""
    own = settable(equation)
    numbers: dict[str, int] = {}
    digests = (digest(own | _split(candidate)[1]) for candidate in candidates)
    groups = [numbers.setdefault(one, len(numbers)) for one in digests]
    return groups, numbers.get(digest(own))
