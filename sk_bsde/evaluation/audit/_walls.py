"""Whether a path meets a wall between two of its nodes."""

import numpy as np

from ...utils._typing import Array
from ._plain import PlainEquation, Walk

# Of the noise of one step: the length over which a wall's slope is taken.
_NUDGE = 1e-3
# A step is tried if a wall is within this many times the largest change of height along its path.
_REACH = 2.0
_BATCH_NUMBERS = 4_000_000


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
    size = _BATCH_NUMBERS // (equation.sigma_numbers + equation.n_walls * equation.m) + 1
    for rows in np.split(near, np.arange(size, len(near), size)) if len(near) else ():
        steps = (part[rows] for part in (t, dt, start, end, first, last))
        passes.flat[rows], rebates.flat[rows] = _bridge(equation, *steps)
    return passes, rebates


def _bridge(
    equation: PlainEquation,
    t: Array,
    dt: Array,
    start: Array,
    end: Array,
    first: Array,
    last: Array,
) -> tuple[Array, Array]:
    """For steps from the points `start` to `end`, where the heights are `first` and `last`."""
    sigma, root = equation.sigma(t, start), np.sqrt(dt)[:, None]
    nudged = (start + equation.diffuse(sigma, _NUDGE * root * unit) for unit in np.eye(equation.m))
    # The change of each height with each noise, over a step: (steps, walls, m).
    slopes = np.nan_to_num(np.stack([equation.heights(t, x) - first for x in nudged], 2) / _NUDGE)
    variances = np.sum(slopes**2, axis=2) + 1e-300
    each = np.where(np.minimum(first, last) > 0, -np.expm1(-2 * first * last / variances), 0)
    passes, met = each.prod(axis=1), (np.arange(len(t)), each.argmin(axis=1))
    # The end of the step, moved along the noise onto the likeliest wall.
    way = np.nan_to_num(slopes[met] * (last[met] / variances[met])[:, None])
    hit = end - equation.diffuse(sigma, root * way)
    return passes, np.where(passes < 1 - 1e-9, equation.rebate(t, hit), 0)
