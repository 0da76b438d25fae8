"""Points all over the range that paths may reach, on which guesses about an equation are tried."""

import itertools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .._utils import Array, Key, Stream, Tensor
from ._region import Box
from ._sampler import Sampler
from ._time_grid import uniform_grid

# The paths that have more noise than the equation's own have up to this many times as much.
_MOST_NOISE = 3.0
# The least steps of a path, and the nodes that are kept of it.
_N_STEPS, _N_NODES = 16, 8
_PATH_NUMBERS, _PATH_LIMITS = 20_000, (16, 256)


class Explored(NamedTuple):
    """`x` is (n, d), in the equation's dtype. `is_usual` marks the points of plain paths."""

    x: Array
    is_usual: Array


def explore(sampler: Sampler) -> Explored:
    """From x0, or from a box. A path stays where it is if a step fails; the pilot reports that."""
    c, start, rng = sampler.problem, sampler.start, np.random.default_rng(0)
    n = int(np.clip(_PATH_NUMBERS // (c.d + c.sigma_numbers / 16), *_PATH_LIMITS))
    noise = np.maximum(np.linspace(2 - _MOST_NOISE, _MOST_NOISE, n), 1)[:, None]
    low, high = np.array([start.low, start.high] if isinstance(start, Box) else [c.x0, c.x0])
    per_node = -(-max(_N_STEPS, sampler.process.least_steps) // _N_NODES)
    limit = np.finfo(c.dtype.name).max ** 0.25

    def plan(i: int, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, None]:
        return c.tensor(noise * float(dt) ** 0.5 * rng.standard_normal((n, c.m))), None

    first = c.tensor(low + (high - low) * rng.uniform(size=(n, c.d)))
    grid = uniform_grid(c, per_node * _N_NODES)
    transit = sampler.exploring, Key.of(0, Stream.PILOT)
    nodes = sampler.trace_eagerly(
        first, grid, plan, lambda _, x, new: tf.where(tf.abs(new) < limit, new, x), transit
    )
    kept = list(itertools.islice(nodes, per_node - 1, None, per_node))
    return Explored(np.concatenate(kept), np.tile(noise[:, 0] == 1, _N_NODES))
