"""The relative root-mean-square error of u on fresh paths."""

import math
from collections.abc import Callable

import numpy as np

from .._random import Stream
from .._typing import Array
from ..equations._base import Equation, on_points
from ..simulation._simulator import Simulator
from ..simulation._time_grid import uniform_grid
from ._newton import NewtonEstimator

# Points lie at every twentieth of the horizon, short of T, where Du may not exist.
_N_NODES = 20
# A reference's cost grows with d. 200 points rank two fits; 2,000 give two digits.
_REFERENCE_NUMBERS, _REFERENCE_POINTS_PER_NODE = 10_000, (10, 100)
# Without one, each point costs a simulation: these keep a score cheaper than a fit.
_POINTS_PER_NODE, _PATHS_PER_POINT = 6, 96
# Their mean noise is known to about a tenth, so a smaller error cannot be told from that share.
_NOISE_FLOOR = 0.1


def fresh_paths(simulator: Simulator, n: int, n_steps: int) -> Array:
    """Paths of shape (n_steps + 1, n, d) that no solver trains on, the same for all solvers."""
    grid = uniform_grid(simulator, n_steps)
    return simulator.paths(simulator.key(0, Stream.SCORE), n, grid)[0].numpy()


def _fresh_points(simulator: Simulator, n: int) -> tuple[Array, Array]:
    """One node of each of n paths."""
    x = fresh_paths(simulator, n, _N_NODES)
    nodes = np.arange(n) % _N_NODES
    return nodes * simulator.T / _N_NODES, x[nodes, np.arange(n)].astype(np.float64)


def score(
    predict: Callable[[Array, Array], Array], equation: Equation, newton: NewtonEstimator
) -> float:
    """Minus the error against the equation's reference, or else against Monte Carlo."""
    simulator = newton.simulator
    if equation.reference is not None:
        per_node = int(np.clip(_REFERENCE_NUMBERS // simulator.d, *_REFERENCE_POINTS_PER_NODE))
        t, x = _fresh_points(simulator, _N_NODES * per_node)
        truth, noise = on_points(equation, equation.reference, t, x), 0.0
    else:
        t, x = _fresh_points(simulator, _N_NODES * _POINTS_PER_NODE)
        key = simulator.key(0, Stream.SCORE).fold(2)
        truth, _, errors = newton.estimate_roughly(t, x, _PATHS_PER_POINT, key)
        noise = float(np.mean(errors**2))
    with np.errstate(all="ignore"):
        squared = np.mean((predict(t, x) - truth) ** 2)
        relative = np.sqrt(max(squared - noise, _NOISE_FLOOR * noise) / (np.mean(truth**2) or 1.0))
    return -float(relative) if np.isfinite(relative) else -math.inf
