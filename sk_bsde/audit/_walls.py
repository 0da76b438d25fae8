"""Whether a path meets a wall between two of its nodes."""

import numpy as np

from .._typing import Array
from ._plain import PlainEquation, Walk

# Of the noise of one step: the length over which a wall's slope is taken.
_NUDGE = 1e-3
# A step is tried if a wall is within this many times the largest change of height along its path.
_REACH = 2.0


def crossings(equation: PlainEquation, walk: Walk) -> tuple[Array, Array]:
    """For each step (k, n): the chance of passing all walls, and the rebate if it does not.

    Between heights a and b, with a variance v, a Brownian bridge meets a wall with the chance
    exp(-2 a b / v). A step sees the walls as they stand when it reads its coefficients.
    """
    shape = walk.read_at.shape
    passes, rebates = np.ones(shape), np.zeros(shape)
    t, dt = walk.read_at.ravel(), np.repeat(np.diff(walk.t), shape[1])
    start, end = (x.reshape(-1, equation.d) for x in (walk.x[:-1], walk.x[1:]))
    first, last = equation.heights(t, start), equation.heights(t, end)
    changes = np.nan_to_num(np.abs(last - first), posinf=0).reshape(*shape, -1)
    is_near = np.minimum(first, last).reshape(changes.shape) <= _REACH * changes.max(axis=0)
    is_alive = np.cumprod(first.min(axis=1).reshape(shape) > 0, axis=0, dtype=bool)
    is_alive = np.vstack([np.ones(shape[1], bool), is_alive[:-1]])
    (near,) = np.nonzero((is_near.any(axis=2) & is_alive).ravel())
    if not len(near):
        return passes, rebates
    t, start, end, first, last = (part[near] for part in (t, start, end, first, last))
    sigma, nudge = equation.sigma(t, start), _NUDGE * np.sqrt(dt[near])[:, None]
    # The change of each height with each noise, over a step: (points, walls, m).
    slopes = np.stack(
        [
            equation.heights(t, start + equation.diffuse(sigma, nudge * unit)) - first
            for unit in np.eye(equation.m)
        ],
        axis=2,
    )
    slopes = np.nan_to_num(slopes / _NUDGE)
    variances = np.sum(slopes**2, axis=2) + 1e-300
    each = np.where(np.minimum(first, last) > 0, -np.expm1(-2 * first * last / variances), 0)
    passes.flat[near] = each.prod(axis=1)
    # The end of the step, moved along the noise onto the likeliest wall.
    met = np.arange(len(near)), each.argmin(axis=1)
    way = np.nan_to_num(slopes[met] * (last[met] / variances[met])[:, None])
    hit = end - equation.diffuse(sigma, way * nudge / _NUDGE)
    rebates.flat[near] = np.where(passes.flat[near] < 1 - 1e-9, equation.rebate(t, hit), 0)
    return passes, rebates
