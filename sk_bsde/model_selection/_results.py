"""The table of a sweep: one row for each candidate."""

from typing import Any

import numpy as np
from scipy.stats import rankdata

from .._utils import Array
from ._trial import FACTS, Trial

# Scores that differ by less than this fraction differ by rounding.
_TIE = 1e-7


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
    for name in dict.fromkeys([*scores, *FACTS]):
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
    table["polished"] = np.array([sum(run.polished for run in row) for row in runs])
    table["n_failed"] = np.array([sum(run.error is not None for run in row) for row in runs])
    table["error"] = _objects([next((r.error for r in row if r.error), None) for row in runs])
    return table


def explain_ties(table: dict[str, Any], score: str) -> str | None:
    """If the candidates of every equation have one score, so that the sweep compares nothing."""
    scores, groups = table[f"mean_{score}"], table["equation_index"]
    rivals = [scores[groups == group] for group in set(groups) if np.sum(groups == group) > 1]
    if not rivals or not all(np.allclose(own, own[0], rtol=_TIE, atol=0) for own in rivals):
        return None
    if table["polished"].all():
        cause = "every fit was polished, by one and the same residual network. Set polish=False"
    else:
        cause = "the swept parameters change nothing that this score measures, at these settings"
    return f"All candidates have the same {score}, since {cause}."
