"""One fit of a sweep, with its scores and whatever went wrong."""

import contextlib
import dataclasses
import multiprocessing
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn.base import clone

from .._utils import Notice, collecting, resolve_seed
from ..equations._base import Equation
from ..solvers._estimator import Solver

Scorers = dict[str, Callable[..., float]]
# What is noted of every fit, beside its scores.
FACTS = ("y0", "y0_bound", "own_y0", "own_y0_error", "fit_time")


@dataclasses.dataclass
class Trial:
    solver: Any = None
    converged: bool = False
    scores: dict[str, float] = dataclasses.field(default_factory=dict)
    # Warnings do not cross processes by themselves.
    warnings: list[Notice] = dataclasses.field(default_factory=list)
    error: str | None = None
    polished: bool = False


def check_solver(solver: Any) -> None:
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be a solver such as DeepBSDERegressor(); got {solver!r}.")
    if solver.get_params().get("checkpoint") is not None:
        raise ValueError(
            "The fits would all write to the solver's one checkpoint. Set checkpoint=None; "
            "GridSearch resumes through memory=."
        )


def derive_seeds(random_state: Any, n: int) -> list[int]:
    """Independent seeds; asking for more leaves the first ones as they were."""
    children = np.random.SeedSequence(resolve_seed(random_state)).spawn(n)
    return [int(child.generate_state(1)[0]) for child in children]


@contextlib.contextmanager
def _carrying_warnings() -> Iterator[list[Notice]]:
    """Ours always; those of the user's functions too, where no other fit shares the process."""
    alone = (
        multiprocessing.parent_process() and threading.current_thread() is threading.main_thread()
    )
    others = warnings.catch_warnings(record=True, action="always")
    with collecting() as notices, others if alone else contextlib.nullcontext([]) as caught:
        yield notices
    notices += [(str(w.message), w.category) for w in caught if issubclass(w.category, UserWarning)]


def fit_once(solver: Any, equation: Equation) -> Trial:
    solver, started = clone(solver).set_params(verbose=False), time.perf_counter()
    with _carrying_warnings() as notices:
        solver.fit(equation)
    # A single fit absorbs Ctrl-C; a sweep must stop, and must not cache the stump.
    if solver.interrupted_:
        raise KeyboardInterrupt
    seconds = time.perf_counter() - started
    own = getattr(solver._result().record, "own_y0", np.nan)
    values = solver.y0_, solver.y0_error_, own, abs(own - solver.y0_), seconds
    facts = dict(zip(FACTS, values, strict=True))
    return Trial(solver, solver.converged_, facts, notices, polished=solver.polished_)


def fit_and_score(fit: Callable[[], Trial], scorers: Scorers) -> Trial:
    """A failure is recorded rather than raised, so that the other fits go on."""
    try:
        trial = fit()
        for name, scorer in scorers.items():
            trial.scores[name] = float(scorer(trial.solver, trial.solver.equation_))
    except Exception as error:
        return Trial(error=f"{type(error).__name__}: {error}")
    return trial
