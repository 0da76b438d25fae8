"""Whether a function's derivatives account for its changes.

Automatic differentiation sees no curvature in a table and no slope in a step. A residual that is
built on such a function lacks those terms, in training and in the check alike.
"""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from .._utils import Array, Graph, Tensor, dot, finite_or_zero, value_and_gradient
from ..problem._coefficients import Coefficients
from ..problem._problem import Problem
from ..problem.conditions._base import FARTHEST
from ..tracing._program import Regularity

# A test segment, as a fraction of the way to another point: short beside a smooth bend, and long
# beside float32's rounding.
_SEGMENT = 0.004
# The fraction of a function's change that its derivatives may leave unexplained. The tip of a cone,
# as of a norm in the plane, stays below the first.
_MOST_UNEXPLAINED = {Regularity.ROOTS: 2e-2, Regularity.KINKS: 1e-3}
_MOST_NUMBERS = 200_000
# Cells in time, which crowd towards T; and the largest miss in one, relative to the mean value.
_N_CELLS, _N_STATES, _MOST_MISS_IN_TIME = 512, 8, 3e-4

# Up to this dimension, second differences of a function cost less than training on them gains.
FEW_DIFFERENCES = 8

# The relative step that probes g: small beside g's own scale, large beside float32's rounding.
_PROBE_STEP = 0.004
# The thresholds of `classify`, each between the orders that it tells apart: 1, h and h^2.
_ROUGH_FRACTION, _KINKED_FRACTION = 0.05, 1e-4
# Only about a fraction h of the steps cross a kink, so one point in 50 carries most of the miss.
_ONE_POINT_IN, _MOST_OF_THE_MISS = 50, 0.7

Function = Callable[[Tensor, Tensor], Tensor]


def _simpson_miss(ends: Array, rates: Array) -> Array:
    """|F(1) - F(0) - integral of F'|, from rows of each at 0, 1/2 and 1."""
    return np.abs(ends[2] - ends[0] - (rates[0] + 4 * rates[1] + rates[2]) / 6)


def _ways(c: Coefficients, x: Array, rng: np.random.Generator) -> Array:
    """From each point to another. A driver in the Hessian cannot start without g's curvature, so a
    utility's root at zero must not pass for a kink: the way then shrinks with a positive x."""
    ways = rng.permutation(x) - x
    return np.where(np.all(x > 0, axis=0), np.minimum(ways, x), ways) if c.hessian else ways


@np.errstate(all="ignore")
def _derivatives_explain(
    c: Coefficients, function: Function, t: Array, x: Array, regularity: Regularity
) -> bool:
    """Along short segments from the points (t, x). `regularity` is that of the function's code."""
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(x))[: max(256, _MOST_NUMBERS // c.d)]
    t, x = t[rows], x[rows]
    way = _SEGMENT * _ways(c, x, rng)

    def derivatives(t: Tensor, x: Tensor, way: Tensor) -> Tensor:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(x)
            value, gradient = value_and_gradient(lambda x: function(t, x), x)
            slope = dot(gradient, way)
        bend = dot(tf.convert_to_tensor(tape.gradient(slope, x, None, "zero")), way)
        # The last two are the sizes on which the value and the slope are rounded.
        sizes = tf.abs(value) + dot(tf.abs(gradient), tf.abs(x)), dot(tf.abs(gradient * way), 1.0)
        return finite_or_zero(tf.stack([value, slope, bend, *sizes]))

    graph = Graph(derivatives)
    try:
        runs = [graph(*map(c.tensor, (t, x + part * way, way))) for part in (0, 0.5, 1)]
    except LookupError:  # an operation has no second derivative
        return False
    value, slope, bend, *sizes = np.array(runs, np.float64).swapaxes(0, 1)
    for ends, rates, size in zip((value, slope), (slope, bend), sizes, strict=True):
        unexplained = np.maximum(_simpson_miss(ends, rates) - c.rounding * size[0], 0).sum()
        if unexplained > _MOST_UNEXPLAINED[regularity] * np.abs(ends[2] - ends[0]).sum():
            return False
    return True


@np.errstate(all="ignore")
def is_continuous_in_t(c: Coefficients, function: Function, x: Array) -> bool:
    """At a few of the points x. A ramp that is too steep for the cells is a discontinuity."""
    edges = c.T * (1 - np.linspace(1, 0.005, _N_CELLS + 1) ** 2)
    times = np.stack([edges[:-1], (edges[:-1] + edges[1:]) / 2, edges[1:]])
    states = x[np.linspace(0, len(x) - 1, _N_STATES).astype(int)]
    graph = Graph(lambda t, x: value_and_gradient(lambda t: function(t, x), t))
    try:
        runs = [graph(c.tensor(times.ravel()), c.tensor([one] * times.size)) for one in states]
    except LookupError:
        return False
    values, rates = np.array(runs, np.float64).reshape(-1, 2, *times.shape).transpose(1, 2, 0, 3)
    misses = _simpson_miss(values, rates * np.diff(edges))
    return not np.any(misses > _MOST_MISS_IN_TIME * np.nanmean(np.abs(values)))


def is_smooth(problem: Problem, name: str, x: Array, without_guesses: bool) -> bool:
    """Whether the residual can be built on this function, by its values near the points x.

    Not on a callback in many dimensions, whose second differences take too many calls.
    """
    if (regularity := problem.regularity(name)).is_smooth:
        return True
    is_costly = problem.functions[name].why_called_back and problem.d > FEW_DIFFERENCES
    if is_costly or (without_guesses and name not in problem.conditions.essential):
        return False

    def summed(t: Tensor, x: Tensor) -> Tensor:
        values = problem.g(x) if name == "g" else tf.minimum(problem.function(name)(t, x), FARTHEST)
        return tf.reduce_sum(values, axis=1) if values.shape.rank > 1 else values

    # Just before T, a prior may come as near to the kinks of g as it likes.
    times = problem.calendar.random_times(len(x)) * (0.95 if name == "prior" else 1.0)
    return _derivatives_explain(problem, summed, times, x, regularity)


def classify(
    g: Callable[[Tensor], Tensor], problem: Problem, late: Array, rng: np.random.Generator
) -> str:
    """Compare small changes of g with its linearisation.

    For a relative step h the unexplained fraction of their squares is about h^2 if g is smooth, h
    at a kink, and of order one at a discontinuity or a root.
    """
    # 8 MB of points at most.
    ends = late[-2_000_000 // problem.d :]
    # Steps towards other visited points stay inside the domain.
    x = problem.tensor(ends)
    moved = x + _PROBE_STEP * problem.tensor(_ways(problem, ends, rng))
    try:
        value, gradient = value_and_gradient(g, x)
    except LookupError:  # g uses an operation that has no gradient
        return "rough"
    change = np.asarray(g(moved) - value, np.float64)
    miss = np.abs(change - np.sum(gradient * (moved - x), axis=1))
    rounding = problem.rounding * np.abs(value)
    energy, unexplained = np.sum(change**2), np.maximum(miss - rounding, 0) ** 2
    if not unexplained.sum() < _ROUGH_FRACTION * energy:
        return "rough"
    few = np.sort(unexplained)[-max(1, len(unexplained) // _ONE_POINT_IN) :].sum()
    is_concentrated = few > _MOST_OF_THE_MISS * unexplained.sum()
    is_kinked = is_concentrated and unexplained.sum() > _KINKED_FRACTION * energy
    return "kinked" if is_kinked else "smooth"
