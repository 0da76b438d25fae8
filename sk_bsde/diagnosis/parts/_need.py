"""Whether u needs many directions, although it may look so from the equation's code."""

import numpy as np

from ..._utils import Array, Graph, Tensor, finite_or_zero, value_and_gradient
from ...problem._operator import with_parabolic_operator
from ...problem._problem import Problem

_N_POINTS = 64
# The half step of a difference, in standard deviations of X; and the least change that counts, as
# a fraction of the spread of u.
_STEP, _LEAST_CHANGE = 0.02, 3e-3


def leaves_level_sets(problem: Problem, ends: Array, spread: Array) -> bool:
    """Whether u, going back from T, comes to differ between points at which g is the same.

    If not, as for an option on a product of prices, the plain network needs g alone.
    """

    def pace(t: Tensor, x: Tensor) -> Tensor:
        parts = with_parabolic_operator(problem, lambda t, x: problem.g(x), t, x)
        return problem.T * problem.residual(t, x, *parts)

    x = ends[:_N_POINTS]
    g, slopes = map(finite_or_zero, value_and_gradient(problem.g, problem.tensor(x)))
    normals = np.asarray(slopes, np.float64) * spread
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    moves = np.random.default_rng(0).standard_normal(x.shape)
    moves = _STEP * spread * (moves - normals * np.sum(moves * normals, axis=1, keepdims=True))
    points = problem.into_domain(problem.tensor(np.vstack([x + moves, x - moves])))
    # With no g, it is a running cost that shapes u, and that may end at zero.
    when = problem.T * (1 - 1e-5 if np.ptp(g) else 0.5)
    paces = Graph(pace)(problem.times(when, points), points).numpy().reshape(2, -1)
    above, below = paces[:, np.isfinite(paces).all(axis=0)].astype(np.float64)
    if not len(above):
        return False
    change = np.sqrt(np.mean((above - below) ** 2)) / (2 * _STEP)
    return bool(change > _LEAST_CHANGE * (np.std(g) + above.std()))
