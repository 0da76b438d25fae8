"""How much of the noise an equation's `domain` cuts off.

A domain is meant for a state that keeps to it by itself. Clipping noise solves another equation.
"""

import numpy as np

from ..sampling._sampler import Sampler
from ..utils._random import Key, Stream
from ._pilot import run_pilot

# Of a coordinate's largest noise. A guarded root leaves less than this on its floor.
_NO_NOISE = 0.01


def fraction_clipped(sampler: Sampler, seed: int) -> float:
    """Of pilot paths: those that reach an edge with noise across it, before a wall stops them."""
    problem = sampler.problem
    low, high = problem.equation.domain
    if np.all(np.isinf(high) & (np.isinf(low) | (sampler.process.bounded_below & (low == 0)))):
        return 0.0
    pilot = run_pilot(sampler, Key.of(seed, Stream.PILOT))
    is_clipped, is_out = np.zeros((2, pilot.x.shape[1]), bool)
    largest = np.zeros(problem.d)
    for now, states in zip(pilot.t[1:], pilot.x[1:], strict=True):
        x = problem.into_domain(problem.tensor(states))
        t, edges = problem.times(now, x), np.array(np.broadcast_arrays(low, high), states.dtype)
        noise = problem.noise_of_each(problem.sigma(t, x), x).numpy()
        largest = np.maximum(largest, noise.max(axis=0))
        is_out |= problem.conditions.is_out(t, x).numpy()
        on_edge = (states <= edges[0]) | (states >= edges[1])
        is_clipped |= np.any(on_edge & (noise > _NO_NOISE * largest), axis=1) & ~is_out
    return float(is_clipped.mean())
