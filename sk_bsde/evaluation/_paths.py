"""Paths of X at the user's times, plain or under the fitted control, with the solution on them."""

import numpy as np
import tensorflow as tf
from sklearn.utils import gen_batches

from .._utils import Array, Key, Tensor
from ..diagnosis._control import without_overshoot
from ..problem._calendar import merged
from ..sampling._sampler import Sampler
from ..sampling._time_grid import TimeGrid
from ..sampling._transitions import Transitions
from ..solution._solution import Solution
from ._results import Paths

# Steps to T where one step from each time to the next is not exact. Under a control they crowd
# towards T by this power, since that is where it changes fastest.
_N_STEPS, _GRADING = 200, 1.5
# 32 MB for each array of a chunk of paths.
_CHUNK_NUMBERS = 4_000_000


def _grid_through(sampler: Sampler, times: Array, controlled: bool) -> TimeGrid:
    problem, nodes = sampler.problem, np.union1d(times, [0.0])
    if controlled or problem.features or not sampler.process.exact:
        last = max(problem.T, times[-1])
        nodes = merged(np.r_[nodes, last], problem.conditions.dates, problem.T)
        finer = problem.calendar.nodes(_N_STEPS, grading=_GRADING if controlled else 1.0)
        if problem.is_stationary:
            finer = np.arange(0, last, problem.T / _N_STEPS)
        nodes = sampler.legs(TimeGrid.through(problem, merged(nodes, finer, problem.T)))[0].times
        # The legs' own arithmetic may round a time.
        nodes = merged(np.r_[0, times, last], nodes, problem.T)
    return TimeGrid.through(problem, nodes[nodes <= times[-1]])


def _simulate(
    sampler: Sampler, solution: Solution, grid: TimeGrid, n: int, key: Key, controlled: bool
) -> Array:
    """(n, nodes, d)"""
    problem, field = sampler.problem, solution.network.full_field

    def control(t: Tensor, x: Tensor) -> Tensor:
        drift = problem.reads.linearise(field, t, x, *field(t, x)).drift
        return tf.zeros_like(x) if drift is None else drift

    def plan(i: int, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, ...]:
        dw = tf.sqrt(dt) * sampler.normal(key.fold(i + 1), n)
        if not controlled:
            return dw, None, problem.reference_slopes(t, x) if problem.hessian else None
        if problem.hessian:
            return dw, *problem.hessian.split(control(t, x))
        return dw, without_overshoot(problem, control, t, x, dt)

    first = sampler.start.draw(key.fold(0), n)
    transit = Transitions(problem, field, follows_driver=controlled), key.fold(-9)
    later = sampler.trace_eagerly(first, grid, plan, transit=transit)
    return np.stack([first, *later], axis=1, dtype=np.float64)


def paths_at(
    sampler: Sampler, solution: Solution, times: Array, n_paths: int, key: Key, controlled: bool
) -> Paths:
    """`times` increase. The control is the drift df/d(Du) at the fitted solution."""
    problem, grid = sampler.problem, _grid_through(sampler, times, controlled)
    wanted, chunks = np.searchsorted(grid.times, times), []
    for rows in gen_batches(n_paths, max(1, _CHUNK_NUMBERS // (len(grid.times) * problem.d))):
        n = rows.stop - rows.start
        x = _simulate(sampler, solution, grid, n, key.fold(rows.start), controlled)
        stop = solution.first_stop(grid.times, x)
        held = np.minimum(wanted, stop[:, None])
        x = x[np.arange(n)[:, None], held]
        points = grid.times[held].ravel(), x.reshape(-1, problem.d)
        y, z = solution.value(*points).reshape(held.shape), solution.evaluate(*points, 1)
        z = np.where((wanted < stop[:, None])[..., None], z.reshape(x.shape), 0)
        chunks.append((x, y, z, np.r_[grid.times, np.inf][stop]))
    x, y, z, stopped_at = map(np.concatenate, zip(*chunks, strict=True))
    return Paths(times, x, y, z, stopped_at if problem.conditions else None)
