"""The warning for points that training did not reach, and at which the fit is indeed off."""

import copy
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from .._utils import Array, Key, Stream, is_holding_a_thread, is_nested, warn
from ..solution._correction import StartCorrection
from ..solution._solution import Solution
from .bounds._monte_carlo import MonteCarlo

FAR_FROM_PATHS = "far from the paths"
# Of more far points, this many are tried.
_MOST_TRIED = 16
# Paths from each point, and more for those that are still in doubt.
_N_PATHS, _SURE = (32, 256, 2048), 3.0
# Evaluations times the dimension, beyond which a doubt is not worth the wait.
_MOST_WORK = 30_000_000
# The largest relative error that passes in silence, whatever tol is.
_LOOSEST = 0.01
# Within this many standard deviations of x0, the fit's own check of later times holds.
_AT_X0 = 1e-3


def warn_if_off(
    solution: Solution,
    estimator: Callable[[], MonteCarlo],
    t: Array,
    x: Array,
    tol: float,
    order: int,
) -> None:
    """Only points far from the paths cost a simulation. It is of u, whatever the `order`."""
    solution.warn_between_levels(x)
    far, correction = solution.far_rows(t, x), solution.correction
    if order and correction.later.size:
        # The corrections of later times mend u alone, and would hide a poor derivative.
        solution = copy.copy(solution)
        solution.correction = StartCorrection(correction.value, correction.gradient)
    if len(far) and solution.correction.later_error < min(tol, _LOOSEST) * _size(solution):
        offsets = np.abs(x[far] - solution.problem.x0) / solution.diagnosis.x_std
        far = far[offsets.max(axis=1) > _AT_X0]
    if not len(far):
        return
    # Inside another fit there is no time for one.
    is_hurried = is_nested() or is_holding_a_thread()
    if is_hurried or _is_off(solution, estimator, *_extremes(solution, t, x, far), tol):
        warn(
            f"{len(far)} of {len(t)} points lie {FAR_FROM_PATHS} that the solver was trained on, "
            "and a short simulation does not confirm the result there. Fit with a region= that "
            "covers them, or check them with estimate()."
        )


def _size(solution: Solution) -> float:
    return solution.diagnosis.size_of(solution.at_start()[0])


def _extremes(solution: Solution, t: Array, x: Array, far: Array) -> tuple[Array, Array]:
    """A few of the far points, from the nearest to the furthest, and from first to last."""
    if len(far) > _MOST_TRIED:
        # Memory stays bounded.
        far, diagnosis = far[:: 1 + len(far) // 10_000], solution.diagnosis
        distances = np.linalg.norm((x[far] - diagnosis.x_mean) / diagnosis.x_std, axis=1)
        ranks = np.linspace(0, len(far) - 1, _MOST_TRIED // 2).astype(int)
        far = far[np.union1d(*(np.argsort(by)[ranks] for by in (distances, t[far])))]
    return t[far], x[far]


@np.errstate(all="ignore")
def _is_off(
    solution: Solution, estimator: Callable[[], MonteCarlo], t: Array, x: Array, tol: float
) -> bool:
    fitted, size = solution.value(t, x), _size(solution)
    allowed = min(tol, _LOOSEST) * np.maximum(np.abs(fitted), size)
    known = [solution.prescribed(*point) for point in zip(t, x, strict=True)]
    if any(
        own and not abs(own[0] - u) <= a for own, u, a in zip(known, fitted, allowed, strict=True)
    ):
        return True
    rows = np.flatnonzero([own is None for own in known])
    for n_paths in _N_PATHS:
        if not len(rows):
            return False
        work = n_paths * len(rows) * estimator().rough_path_cost * solution.problem.d
        if n_paths > _N_PATHS[0] and work > _MOST_WORK:
            return True
        try:
            key = Key.of(0, Stream.SCORE).fold(5).fold(n_paths)
            values, _, noise = estimator().estimate_roughly(t[rows], x[rows], n_paths, key)
        except (ValueError, tf.errors.OpError):  # out there, the equation's functions may fail
            return True
        margin = allowed[rows] - np.abs(values - fitted[rows])
        if not np.all(margin > -_SURE * noise):
            return True
        is_doubtful = margin < (_SURE if n_paths < _N_PATHS[-1] else 1) * noise
        rows = rows[is_doubtful]
    return bool(len(rows))
