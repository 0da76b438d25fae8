"""The relative root-mean-square error of u on fresh paths."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .._utils import Array, Key, Stream
from ..equations._base import Equation, on_points
from ..sampling._sampler import Sampler
from ..sampling._time_grid import uniform_grid
from .bounds._monte_carlo import MonteCarlo

# Points lie at every twentieth of the horizon, short of T, where Du may not exist.
_N_NODES = 20
# A reference's cost grows with d. 200 points rank two fits; 2,000 give two digits.
_REFERENCE_NUMBERS, _REFERENCE_POINTS_PER_NODE = 10_000, (10, 100)
# Without one, each point costs a simulation: these keep a score cheaper than a fit.
_POINTS_PER_NODE, _PATHS_PER_POINT = 6, 96
# Their mean noise is known to about a tenth, so a smaller error cannot be told from that fraction.
_NOISE_FLOOR = 0.1
# Rows of (points, paths from each). Errors gather at few points, so many come first; the later rows
# are for an error that the noise hides.
_ERROR_SAMPLES = ((4000, 4), (400, 48), (160, 512))
# The most evaluations of the network that a later row may take; the first shrinks to half of it.
_MOST_ERROR_EFFORT = 5_000_000
_Predict = Callable[[Array, Array], Array]


class _Estimator(Protocol):
    def estimate_roughly(
        self, t: Array, x: Array, n_paths: int, key: Key, /
    ) -> tuple[Array, Any, Array]:
        """Values of u, anything, and their standard errors."""


def fresh_paths(sampler: Sampler, n: int, n_steps: int) -> Array:
    """Paths of shape (n_steps + 1, n, d) that no solver trains on, the same for all solvers.

    One that is absorbed stays where it last was inside.
    """
    problem = sampler.problem
    grid = uniform_grid(sampler.problem, n_steps)
    x = sampler.paths(Key.of(0, Stream.SCORE), n, grid)[0].numpy()
    is_out = np.zeros(n, bool)
    for i in range(1, n_steps + 1):
        now = problem.tensor(x[i])
        is_out |= problem.conditions.is_always_out(problem.times(grid.nodes[i], now), now).numpy()
        x[i, is_out] = x[i - 1, is_out]
    return x


def _fresh_points(sampler: Sampler, n: int) -> tuple[Array, Array]:
    """One node of each of n paths."""
    x = fresh_paths(sampler, n, _N_NODES)
    nodes = np.arange(n) % _N_NODES
    return nodes * sampler.problem.T / _N_NODES, x[nodes, np.arange(n)].astype(np.float64)


def score(
    predict: _Predict, equation: Equation, sampler: Sampler, estimator: Callable[[], _Estimator]
) -> float:
    """Minus the error against the equation's reference, or else against Monte Carlo."""
    if equation.reference is not None:
        per_node = int(
            np.clip(_REFERENCE_NUMBERS // sampler.problem.d, *_REFERENCE_POINTS_PER_NODE)
        )
        t, x = _fresh_points(sampler, _N_NODES * per_node)
        truth, noise = on_points(equation, equation.reference, t, x), 0.0
    else:
        t, x = _fresh_points(sampler, _N_NODES * _POINTS_PER_NODE)
        key = Key.of(0, Stream.SCORE).fold(2)
        truth, _, errors = estimator().estimate_roughly(t, x, _PATHS_PER_POINT, key)
        noise = float(np.mean(errors**2))
    with np.errstate(all="ignore"):
        squared = np.mean((predict(t, x) - truth) ** 2)
        relative = np.sqrt(max(squared - noise, _NOISE_FLOOR * noise) / (np.mean(truth**2) or 1.0))
    return -float(relative) if np.isfinite(relative) else -math.inf


@np.errstate(all="ignore")
def solution_error(predict: _Predict, estimator: MonteCarlo) -> float:
    """The same error against Monte Carlo, with as many paths as it takes to stand out."""
    sampler, relative = estimator.sampler, math.inf
    key = Key.of(0, Stream.SCORE).fold(4)
    parts = estimator.diagnosis.parts
    effort = _MOST_ERROR_EFFORT / (1 + parts.cost if parts else 1)
    for row, (n_points, n_paths) in enumerate(_ERROR_SAMPLES):
        affordable = int(effort / (n_paths * estimator.rough_path_cost))
        if not row:
            n_points = min(n_points, max(affordable // 2, n_points // 8))
        elif n_points > affordable:
            break
        t, x = _fresh_points(sampler, n_points)
        truth, _, errors = estimator.estimate_roughly(t, x, n_paths, key.fold(row))
        squares = (predict(t, x) - truth) ** 2 - errors**2
        noise = squares.std() / math.sqrt(n_points)
        relative = math.sqrt(max(squares.mean(), noise) / (np.mean(truth**2) or 1.0))
        if not squares.mean() < 3 * noise:
            break
    return relative if math.isfinite(relative) else math.inf
