"""Plain paths over ever longer times, for a problem with no horizon.

Y_t is what a path would get if the horizon were t: its payments so far, and g; or, under an
obstacle, the best that stopping would have given.
"""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..._utils import (
    Array,
    Graph,
    Key,
    Stream,
    Tensor,
    dot,
    finite_or_zero,
    loop,
    value_and_gradient,
)
from ...problem._problem import Problem
from ...processes._base import mean_growth
from ...processes._recognition import make_process, recognise_process
from ...sampling._region import Start
from ...sampling._sampler import Move, Sampler

_PATH_NUMBERS, _PATH_LIMITS = 8000, (128, 1024)
# Time grows by this factor in each block of at least so many steps, from the first to the last.
_GROWTH, _BLOCK_STEPS, _FIRST_TIME, _LAST_TIME = 1.25, 6, 1e-9, 1e10
# A step changes the drift by at most this multiple of the move, over dt; and has so many jumps.
_MOST_STIFFNESS, _MOST_JUMPS = 0.3, 1.0
# The most steps: while no path has ended or been discounted, and after that.
_MOST_STEPS = 3000, 20_000
# Nothing is left once the weight, and Y's relative change, are below this.
_NEGLIGIBLE = 1e-6
# The square of a larger x is beyond float32.
_LARGEST_STATE = 1e18


class LongRun(NamedTuple):
    """Each has a row for each time."""

    times: Array
    n_steps: Array
    # Y, with a column for each path.
    values: Array
    # Means over the paths: of being alive, of the discount if so, of the size of the payments so
    # far, and of what stopping would pay.
    alive: Array
    weights: Array
    paid: Array
    offers: Array
    # How far the paths that are alive have gone, with a column for each coordinate.
    ranges: Array


class _Paths(NamedTuple):
    x: Tensor
    is_alive: Tensor
    # The discount, which is zero once a wall has stopped the path.
    weight: Tensor
    paid: Tensor
    best: Tensor
    # The sums of squares of the changes of mu and of x, in each coordinate.
    drift_changes: Tensor
    moves: Tensor


class _Simulation:
    def __init__(self, sampler: Sampler) -> None:
        self._sampler, self._problem = sampler, sampler.problem

    def _step(self, paths: _Paths, dt: Tensor, shift: Tensor, key: Key) -> _Paths:
        problem, conditions, x = self._problem, self._problem.conditions, paths.x
        t, (guess, du) = tf.zeros_like(paths.paid), value_and_gradient(problem.g, x)
        u = finite_or_zero(guess) + shift
        f, rate, _ = problem.linearise(t, x, u, finite_or_zero(du))
        rate = 0 * t if rate is None else rate
        gain = finite_or_zero(f - rate * u) * dt * mean_growth(rate * dt)
        dw = tf.sqrt(dt) * self._sampler.normal(key.fold(0), tf.size(t))
        moved, pushes = self._sampler.reflected_step(x, Move(t, dt, dw))
        changes = (finite_or_zero(v) for v in (problem.mu(t, moved) - problem.mu(t, x), moved - x))
        squares = [tf.square(v + 0 * x) * paths.is_alive[:, None] for v in changes]
        gain += dot(pushes, conditions.reflection.flux(t, moved)[:, None])
        moved = self._sampler.transitions.jump(t, moved, dt + t, key.fold(1))[0]
        is_out, weight = conditions.is_out(t, moved), paths.weight * tf.exp(rate * dt)
        paid = paths.paid + paths.weight * gain + weight * conditions.paid_if_out(t, moved)
        weight, is_alive = (tf.where(~is_out, v, 0) for v in (weight, paths.is_alive))
        moved = tf.where(is_alive[:, None] > 0, moved, x)
        stopped = paid + weight * tf.maximum(conditions.exercise_value(t, moved), -1e30)
        sums = paths.drift_changes + squares[0], paths.moves + squares[1]
        return _Paths(moved, is_alive, weight, paid, tf.maximum(paths.best, stopped), *sums)

    def __call__(self, paths: _Paths, n: Tensor, dt: Tensor, shift: Tensor, key: Key) -> _Paths:
        paths = paths._replace(drift_changes=0 * paths.x, moves=0 * paths.x)
        return loop(n, lambda i, now: self._step(now, dt, shift, key.fold(i)), paths)


def _summary(problem: Problem, start: Tensor, paths: _Paths, t: float, n_steps: int) -> LongRun:
    weight, best = paths.weight.numpy(), paths.best.numpy()
    values = paths.paid + np.where(weight > 0, weight * problem.g(paths.x), 0)
    offers = weight * np.maximum(problem.conditions.exercise_value(0 * paths.paid, paths.x), 0)
    moves = np.abs(paths.x - start) * (weight > 0)[:, None]
    means = np.mean([paths.is_alive, weight, np.abs(paths.paid), np.nan_to_num(offers)], axis=1)
    parts = t, n_steps, best if problem.conditions.offers_exercise else values, *means
    return LongRun(*(np.asarray(v, float) for v in (*parts, np.quantile(moves, 0.98, axis=0))))


def run_long(problem: Problem, start: Start) -> LongRun:
    """Until nothing is left, or the paths cannot be followed further."""
    sampler = Sampler(make_process(problem, recognise_process(problem)), start)
    block, key, tensor = Graph(_Simulation(sampler)), Key.of(0, Stream.PILOT), problem.tensor
    n = int(np.clip(_PATH_NUMBERS // problem.d, *_PATH_LIMITS))
    x, ones = start.draw(key, n), tensor(np.ones(n))
    best = problem.conditions.exercise_value(0 * ones, x)
    paths, first = _Paths(x, ones, ones, 0 * ones, best, x, x), np.nanmean(problem.g(x))
    rows: list[LongRun] = []
    t, pace, n_steps, shift = _FIRST_TIME, 0.0, 0, 0.0
    jump_pace = problem.reads.usual_count() / problem.T / _MOST_JUMPS
    while t < _LAST_TIME:
        length = t * (_GROWTH - 1)
        count = max(_BLOCK_STEPS, math.ceil(length * max(pace, jump_pace)))
        if (n_steps := n_steps + count) > _MOST_STEPS[bool(rows and rows[-1].weights < 0.99)]:
            break
        paths = block(
            paths, tf.constant(count), tensor(length / count), tensor(shift), key.fold(n_steps)
        )
        row = _summary(problem, x, paths, t := t + length, n_steps)
        if not (np.isfinite(row.values).all() and np.abs(paths.x).max() < _LARGEST_STATE):
            break
        rows.append(row)
        change = np.abs(row.values - rows[-4:][0].values).mean()
        if row.weights < _NEGLIGIBLE and change <= _NEGLIGIBLE * np.abs(row.values).mean():
            break
        if not sampler.process.exact:
            ratios = np.sum(paths.drift_changes, axis=0) / np.sum(paths.moves, axis=0)
            pace = math.sqrt(np.nan_to_num(ratios, posinf=0).max()) / _MOST_STIFFNESS
        shift = float(row.values.mean() - first)
    if not rows:
        raise ValueError("mu, sigma, f or g is not finite near x0.")
    return LongRun(*map(np.array, zip(*rows, strict=True)))
