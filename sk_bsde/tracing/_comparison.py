"""A traced function against the user's own in float64, in value and in slope."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from .._utils import Array, Graph, Tensor
from ._user_function import UserFunction

MISREAD = "its trace gives other values than NumPy"
IMPRECISE = "float32 loses its digits; dtype='float64' keeps them in the trace"
WRONG_SLOPE = "automatic differentiation misses its slope"
OUT_OF_RANGE = "an index leaves its table on far paths"

# The largest relative gap in value: above the rounding of a few dozen float32 operations.
_VALUE_TOLERANCE = 2e-5
# The mean relative gap beyond which rounding would show in a result.
_ROUNDING_TOLERANCE = 1e-4
# Two steps, as fractions of the way to another point, and the largest relative gap in slope.
_STEPS, _SLOPE_TOLERANCE = (1e-4, 1e-5), 1e-2
# Squares of larger values overflow in float32, whichever way they were computed.
_LARGEST = 1e18
# A full sigma may have millions of entries, and is then tried on fewer points.
_MOST_NUMBERS, _FEWEST_POINTS = 1_000_000, 8


def disagreement(
    function: UserFunction, arguments: Sequence[Array], is_usual: Array, differentiated: list[int]
) -> str | None:
    """One of this module's findings, or None.

    `arguments` are in the dtype of the trace. `is_usual` marks the rows that paths often visit.
    `differentiated` has the numbers of the arguments in which slopes are taken.
    """
    untraced = function.untraced
    if untraced is None:
        return None
    n = max(_FEWEST_POINTS, _MOST_NUMBERS // math.prod(untraced.shape))
    if n < len(is_usual):
        chosen = np.r_[0, np.random.default_rng(0).choice(len(is_usual), n - 1)]
        arguments, is_usual = [argument[chosen] for argument in arguments], is_usual[chosen]
    exact = [argument.astype(np.float64) for argument in arguments]
    truth = untraced(*exact).reshape(len(is_usual), -1)
    # The trace would raise on the host, and give zero on a GPU.
    if isinstance(untraced.error, IndexError | tf.errors.InvalidArgumentError):
        return OUT_OF_RANGE
    # Where paths go, a trace may not make up a value that the function refuses to give.
    counts = ~(np.abs(truth) > _LARGEST) & (np.isfinite(truth) | is_usual[:, None])
    size = _mean(np.abs(truth), counts & is_usual[:, None])

    def misses(trace: Callable[..., Tensor], inputs: Sequence[Array]) -> Array:
        values = np.asarray(trace(*map(tf.constant, inputs)), np.float64)
        values = np.broadcast_to(values, (len(truth), *untraced.shape)).reshape(truth.shape)
        agree = ~counts | (np.isnan(truth) & ~np.isfinite(values))
        return np.where(agree, 0, np.nan_to_num(np.abs(values - truth), nan=np.inf))

    def stand_out(gaps: Array) -> bool:
        return bool(np.any(gaps > _VALUE_TOLERANCE * (np.nan_to_num(np.abs(truth)) + size)))

    with np.errstate(all="ignore"):
        try:
            gaps = misses(function.as_probed, arguments)
        except (ValueError, tf.errors.InvalidArgumentError):  # another shape, or a far index
            return MISREAD
        if stand_out(gaps):
            try:
                if stand_out(misses(Graph(UserFunction(function.function)), exact)):
                    return MISREAD
            except (TypeError, ValueError, tf.errors.OpError):  # it is written for float32
                pass
            # Over all points too, for a function that is zero on the usual ones.
            for rows in (is_usual, slice(None)):
                allowed = _ROUNDING_TOLERANCE * _mean(np.abs(truth[rows]), counts[rows])
                if np.any(gaps[rows].mean(axis=0) > allowed):
                    return IMPRECISE
        if differentiated and _misses_slope(function, exact, differentiated, is_usual):
            return WRONG_SLOPE
    return None


def _mean(values: Array, chosen: Array) -> Array:
    """Of each column's finite entries among the chosen ones."""
    chosen = chosen & np.isfinite(values)
    return np.where(chosen, values, 0).sum(axis=0) / np.maximum(chosen.sum(axis=0), 1)


def _misses_slope(
    function: UserFunction, exact: list[Array], differentiated: list[int], is_usual: Array
) -> bool:
    """Along the way from each point to another. A slope that is not finite counts as zero."""
    n, rng, untraced = len(is_usual), np.random.default_rng(0), function.untraced
    assert untraced
    others = rng.choice(np.flatnonzero(is_usual), n)
    ways = [(a[others] - a) * (i in differentiated) for i, a in enumerate(exact)]

    def total(step: float) -> Array:
        values = untraced(*(a + step * way for a, way in zip(exact, ways, strict=True)))
        return np.where(np.isinf(values), 0, values).reshape(n, -1).sum(axis=1)

    def gradients(*inputs: Tensor) -> list[Tensor]:
        watched = [inputs[i] for i in differentiated]
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(watched)
            value = tf.cast(function(*inputs), inputs[0].dtype)
        slopes = tape.gradient(value, watched, unconnected_gradients="zero")
        return list(map(tf.convert_to_tensor, slopes))

    try:
        found = Graph(gradients)(*(tf.constant(a, function.sample[0].dtype) for a in exact))
    except LookupError:  # an operation has no gradient, which the solvers allow for
        return False
    slopes = (np.nan_to_num(slope, posinf=0, neginf=0) for slope in found)
    terms = np.column_stack([s * ways[i] for i, s in zip(differentiated, slopes, strict=True)])
    coarse, fine = ((total(step) - total(-step)) / (2 * step) for step in _STEPS)
    is_sure = (np.abs(coarse - fine) < _SLOPE_TOLERANCE / 10 * np.abs(fine)) & (
        np.abs(total(0)) < _LARGEST
    )
    size = np.abs(terms).sum(axis=1) + _mean(np.abs(fine), is_sure & is_usual)
    # Below this a change is the function's own rounding.
    size += 1e-4 * np.abs(total(0))
    # One point may lie within float32's rounding of a kink.
    return np.sum(is_sure & (np.abs(terms.sum(axis=1) - fine) > _SLOPE_TOLERANCE * size)) > 1
