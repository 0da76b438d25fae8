"""Paths that explode where nothing is paid, as those of a density do when time is reversed."""

import numpy as np
import tensorflow as tf

from .._utils import Array, Key, Stream, Tensor
from ..problem._coefficients import NO_BOX
from ._exploration import explore
from ._sampler import Sampler
from ._time_grid import uniform_grid

# A path has run away this many interquartile ranges from x0.
_FAR = 1e3
# The trial: its steps, its paths and the numbers that they hold; and the most noise of a path.
_N_STEPS, _PATH_LIMITS, _PATH_NUMBERS, _MOST_NOISE = 128, (256, 2048), 40_000, 2.0
# A payment counts down to this fraction of the mean over plain paths.
_NEGLIGIBLE = 1e-5
# Where g is read on the way out, in multiples of the distance to the box.
_BEYOND = np.geomspace(1.5, 100, 32)


@np.errstate(all="ignore")
def find_box(sampler: Sampler) -> Array:
    """The corners of a box that holds all paths that pay, if others run away; else `NO_BOX`."""
    problem = sampler.problem
    if problem.features or not problem.is_linear:
        return NO_BOX
    explored = explore(sampler)
    usual = explored.x[explored.is_usual]
    unit = np.subtract(*np.nanquantile(usual, [0.75, 0.25], axis=0))
    unit = np.where(unit > 0, unit, np.inf)
    runs_away = np.any((np.abs(explored.x - problem.x0) > _FAR * unit) & ~sampler.process.in_logs)
    if not runs_away or problem.linearise(*problem.origin(), *problem.origin())[2] is not None:
        return NO_BOX
    x, paid, n_plain = _trial(sampler, unit)
    least = _NEGLIGIBLE * paid[-1, :n_plain].mean()
    # A point counts if its path is paid there or later.
    counts = np.maximum.accumulate(~(paid <= least)[::-1])[::-1]
    is_gone = np.any(np.abs(x[-1] - problem.x0) > _FAR / 10 * unit, axis=1)
    if not (least > 0 and is_gone.any()) or counts[-1, is_gone].any():
        return NO_BOX
    box = np.array([x[counts].min(axis=0), x[counts].max(axis=0)])
    # A step out there is long, and may leap over a place that pays.
    ways = x[-1, is_gone] - problem.x0
    ways /= np.nanmax(ways / np.where(ways > 0, *(box - problem.x0)[::-1]), axis=1, keepdims=True)
    beyond = (problem.x0 + _BEYOND[:, None, None] * ways).reshape(-1, problem.d)
    return box if np.all(np.abs(problem.g(problem.tensor(beyond))) <= least) else NO_BOX


def _trial(sampler: Sampler, unit: Array) -> tuple[Array, Array, int]:
    """Paths; the discounted |g| + T |f(t, x, 0, 0)| on them; and how many of them are plain."""
    problem, rng = sampler.problem, np.random.default_rng(0)
    n = int(np.clip(_PATH_NUMBERS // (problem.d + problem.sigma_numbers / 16), *_PATH_LIMITS))
    noise = np.maximum(np.linspace(2 - _MOST_NOISE, _MOST_NOISE, n), 1)[:, None]
    states, paid, growth = [], [], np.zeros(n)

    def note(t: Tensor, x: Tensor) -> Array:
        source, rate, _ = problem.linearise(t, x, 0 * t, tf.zeros_like(x))
        payment = np.abs(problem.g(x)) + problem.T * np.abs(source)
        states.append(x.numpy())
        paid.append(np.where(payment == 0, 0, payment * np.exp(growth)))
        return np.zeros(n) if rate is None else rate.numpy()

    def is_near(x: Tensor) -> Tensor:
        return tf.reduce_all(tf.abs(x - problem.x0) <= _FAR / 10 * unit, axis=1)

    def plan(i: int, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, None]:
        growth[:] += np.where(is_near(x), note(t, x), 0) * float(dt)
        return problem.tensor(noise * float(dt) ** 0.5 * rng.standard_normal((n, problem.m))), None

    start, grid = sampler.start.draw(Key.of(0, Stream.PILOT), n), uniform_grid(problem, _N_STEPS)
    *_, end = sampler.trace_eagerly(
        start, grid, plan, lambda _, x, moved: tf.where(is_near(x)[:, None], moved, x)
    )
    note(problem.times(problem.T, end), end)
    return np.array(states, np.float64), np.array(paid), n // 2
