"""The check of u(t, x0) at later times, for the high dimensions in which no path stays there."""

import contextlib
import math
import time

import numpy as np
import tensorflow as tf
from scipy.interpolate import CubicSpline

from .._utils import Array, Key
from ..solution._correction import later_fractions
from ..solution._solution import Solution
from ._verdict import trust
from .bounds._monte_carlo import Budget, MonteCarlo

# The times that are checked; and how many are stored for each, as a network may wiggle between.
_N_CHECKED, _REFINEMENT = 15, 5
# The most paths from each, and the fraction of u(0, x0) at which fewer do.
_MOST_PATHS, _AIM = 1024, 5e-4


def errors_at_x0(
    solution: Solution, estimator: MonteCarlo, key: Key, deadline: float
) -> tuple[Array, float]:
    """What `StartCorrection` keeps: corrections at `later_fractions` of T, and their error."""
    problem = solution.problem
    fractions = np.r_[0, later_fractions((_N_CHECKED + 1) * _REFINEMENT - 1), 1]
    fitted = solution.value(problem.T * fractions, np.tile(problem.x0, (len(fractions), 1)))
    budget = Budget(_MOST_PATHS, aim=_AIM * solution.diagnosis.size_of(fitted[0]))
    nodes = np.arange(0, len(fractions), _REFINEMENT)
    gaps, errors = np.zeros(len(nodes)), np.full(len(nodes), math.inf)
    for i, node in enumerate(nodes[1:-1], 1):
        if time.perf_counter() > deadline:
            return np.zeros(0), math.inf
        # The equation's functions may fail on paths that training never saw.
        with contextlib.suppress(ValueError, tf.errors.OpError):
            check = estimator.estimate(problem.T * fractions[node], problem.x0, key.fold(i), budget)
            if math.isfinite(gap := check.value - fitted[node]):
                gaps[i] = gap * trust(gap**2, (2 * check.std_error) ** 2 + check.step_error**2)
                errors[i] = check.error + abs(gap - gaps[i])
    if not np.isfinite(fitted).all():
        return np.zeros(0), math.inf
    # The smoother of the two is interpolated: the gap, or u itself.
    base = min(0 * fitted, fitted, key=lambda part: np.abs(np.diff(part[nodes] + gaps, 4)).sum())
    corrections = CubicSpline(nodes, base[nodes] + gaps)(np.arange(len(fitted))) - base
    return corrections[1:-1], float(errors[1:-1].max())
