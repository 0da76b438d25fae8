"""Any function of time, as a table that a graph can read."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import interpolate

from .._utils._typing import Array
from .._utils._validation import as_finite_array, check_real
from ._features import as_times

# A day in twenty years falls on one of the first points.
_FIRST_CELLS, _MOST_POINTS = 8192, 200_000
# The tolerance relative to the largest value; and the shortest cell, as a fraction of T.
_TOLERANCE, _DISCONTINUITY_WIDTH = 1e-7, 1e-13
# A relative error above this, at a random time, shows a feature that the table lacks.
_MISSED = 1e-4


@dataclasses.dataclass(frozen=True, eq=False)
class _Table:
    """Linear from each knot on."""

    knots: Array
    values: Array
    slopes: Array

    def __call__(self, t: Any) -> Any:
        tail = [None] * (self.values.ndim - 1)
        if not tf.is_tensor(t):
            cell = np.searchsorted(self.knots[1:], t, side="right")
            return self.values[cell] + self.slopes[cell] * (t - self.knots[cell])[(..., *tail)]
        times = tf.cast(tf.reshape(t, [-1]), tf.float64)
        cell = tf.searchsorted(tf.constant(self.knots[1:]), times, side="right")
        knot, value, slope = (tf.gather(v, cell) for v in (self.knots, self.values, self.slopes))
        result = tf.add(value, tf.multiply(slope, tf.subtract(times, knot)[(..., *tail)]))
        return tf.cast(result if t.shape.rank else result[0], t.dtype)


def tabulate(
    function: Callable[[float], Any], T: float, breakpoints: Any = None
) -> Callable[..., Any]:
    """Make any function of t alone usable in an equation: a spline, a curve, a table of steps.

    Parameters
    ----------
    function : callable
        Takes one Python float in [0, T], and returns a number or an array of a fixed shape.
    T : float
        The equation's maturity.
    breakpoints : array-like, optional
        Times inside or at the edge of any rare feature shorter than T / 16,384, which might be
        missed.

    Returns
    -------
    callable
        Maps `t` of shape (n,) to values of shape (n, ...). It is linear between points that are
        dense enough for a relative error of 1e-7, and its steps are sharp.

    Examples
    --------
    >>> from sk_bsde import tabulate
    >>> rate = tabulate(lambda t: 0.02 if t < 0.5 else 0.03, T=1.0)
    >>> rate([0.499999, 0.500001])
    array([0.02, 0.03])
    """
    check_real("T", T, positive=True)

    def sample(times: Array) -> Array:
        values = as_finite_array("What the function returned", [function(float(t)) for t in times])
        return values.astype(np.float64)

    knots = np.union1d(np.linspace(0, T, _FIRST_CELLS + 1), as_times("breakpoints", breakpoints, T))
    values = sample(knots)
    shape, values = values.shape[1:], values.reshape(len(knots), -1)
    cells, rng = np.arange(len(knots) - 1), np.random.default_rng(0)
    while len(cells):
        middles = (knots[cells] + knots[cells + 1]) / 2
        found = sample(middles).reshape(len(cells), -1)
        misses = np.abs(found - (values[cells] + values[cells + 1]) / 2)
        split = np.any(misses > _TOLERANCE * np.abs(values).max(axis=0), axis=1)
        split &= np.diff(knots)[cells] > _DISCONTINUITY_WIDTH * T
        if not split.any():
            # Equal steps can miss a pattern that repeats faster than they do, and random ones not.
            middles = np.sort(rng.uniform(0, T, _FIRST_CELLS))
            found = sample(middles).reshape(len(middles), -1)
            cells = knots.searchsorted(middles) - 1
            misses = np.abs(found - interpolate.make_interp_spline(knots, values, 1)(middles))
            split = np.any(misses > _MISSED * np.abs(values).max(axis=0), axis=1)
        cells = cells[split]
        knots = np.insert(knots, cells + 1, middles[split])
        values = np.insert(values, cells + 1, found[split], 0)
        cells = np.unique((cells + np.arange(len(cells)))[:, None] + [0, 1])
        if len(knots) > _MOST_POINTS:
            raise ValueError(
                f"The function is too rough to tabulate: it needs over {_MOST_POINTS:,} points. "
                "It must give the same value at each call, and have at most a few thousand jumps."
            )
    gaps = np.diff(knots)[:, None]
    slopes = np.where(gaps > 2 * _DISCONTINUITY_WIDTH * T, np.diff(values, axis=0) / gaps, 0)
    slopes = np.pad(slopes, [(0, 1), (0, 0)])
    return _Table(knots, values.reshape(-1, *shape), slopes.reshape(-1, *shape))
