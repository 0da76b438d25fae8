"""Coordinates with tails so long that no linear scale suits both them and the bulk."""

import numpy as np

from ..utils._typing import Array
from ._pilot import PilotPaths

# In interquartile ranges, the reach of one point in a thousand. A normal law has 2.3, and a stock
# with a volatility of 40 % has about 5 after a year.
_LONG_TAIL = 7
# Where u spans decades the network takes an exponential, which a shorter tail already overflows.
_LONG_TAIL_IN_EXPONENT = 4
# In spreads: the part around the median that stays linear.
_LINEAR_PART = 0.25


def long_tails(pilot: PilotPaths, spans_decades: bool) -> Array:
    """Rows a, b, c, e that make (asinh((x - a) / b) - c) / e standard; zero for other columns."""
    x = pilot.x[len(pilot.t) // 2 :: 2].reshape(-1, pilot.x.shape[2])
    low, first, median, third, high = np.quantile(x, [0.001, 0.25, 0.5, 0.75, 0.999], axis=0)
    limit = (_LONG_TAIL_IN_EXPONENT if spans_decades else _LONG_TAIL) * (third - first)
    is_long = np.maximum(high - median, median - low) > limit + 1e-5 * np.abs(median)
    rows, x = np.zeros((4, len(median))), x[:, is_long]
    width = _LINEAR_PART * x.std(axis=0)
    warped = np.arcsinh((x - median[is_long]) / width)
    rows[:, is_long] = median[is_long], width, warped.mean(axis=0), warped.std(axis=0)
    return rows
