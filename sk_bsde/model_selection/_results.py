"""The table of a sweep: one row for each candidate."""

from typing import Any

import numpy as np
from scipy.stats import rankdata

from .._utils import Array
from ._trial import Trial


def _objects(values: list[Any]) -> Array:
    """A flat column, even of tuples or arrays."""
    return np.fromiter(values, object, len(values))


def mean_and_deviation(runs: Array) -> tuple[Array, Array]:
    """Over the first axis. One run has no sample deviation."""
    with np.errstate(invalid="ignore", over="ignore"):
        mean = runs.mean(axis=0)
        return mean, runs.std(axis=0, ddof=1) if len(runs) > 1 else mean * np.nan


def tabulate(
    candidates: list[dict[str, Any]], groups: list[int], runs: list[list[Trial]], scores: list[str]
) -> dict[str, Any]:
    """`groups` numbers the equations. A candidate with a failed run has no mean and no rank."""
    table: dict[str, Any] = {"params": candidates}
    for key in sorted(set().union(*candidates)):
        table[f"param_{key}"] = _objects([candidate.get(key) for candidate in candidates])
    table["equation_index"] = np.array(groups)
    for name in [*scores, "y0", "y0_bound", "fit_time"]:
        values = np.array([[run.scores.get(name, np.nan) for run in row] for row in runs])
        table[f"mean_{name}"], table[f"std_{name}"] = mean_and_deviation(values.T)
        if name in scores:
            table[f"rank_{name}"] = np.full(len(candidates), np.nan)
            for group in set(groups):
                rows = table["equation_index"] == group
                means = table[f"mean_{name}"][rows]
                table[f"rank_{name}"][rows] = rankdata(-means, "min", nan_policy="omit")
            table |= {f"run{run}_{name}": column for run, column in enumerate(values.T)}
    table["n_converged"] = np.array([sum(run.converged for run in row) for row in runs])
    table["n_failed"] = np.array([sum(run.error is not None for run in row) for row in runs])
    table["error"] = _objects([next((r.error for r in row if r.error), None) for row in runs])
    return table
