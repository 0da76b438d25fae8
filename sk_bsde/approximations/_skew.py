"""Inner quantities h whose noise grows like 1 + skew h, as for a price less its strike.

h / stretch(h) is then about log(1 + skew h) / skew, whose noise is the same everywhere.
"""

import numpy as np
import tensorflow as tf

from .._utils._typing import Array, Tensor

# The noise is measured in this many bins of h.
_N_BINS = 8
# The least slope of the noise in h that counts. The network makes up for less.
_LEAST_SKEW = 0.35
# How far the bins may be from a straight line, as a fraction of their noise.
_MOST_MISFIT = 0.2
# Keeps the noise positive beyond the point where the line crosses zero.
_FLOOR = 1e-3


def stretch(h: Tensor, skew: Tensor) -> Tensor:
    """About the logarithmic mean of 1 and 1 + skew * h, but smooth for all h."""
    line = 1 + skew * h
    noise = (line + tf.sqrt(tf.square(line) + _FLOOR)) / 2 + _FLOOR
    return ((1 + noise ** (1 / 3)) / 2) ** 3


def measure_skew(before: Array, after: Array, fraction: float, payoffs: Array) -> Array:
    """For each column, from one step over this fraction of the horizon. Zero if it is slight.

    Also zero where the payoffs follow the long tail, as a call's do: h itself then serves better.
    """
    skews = np.zeros(before.shape[1])
    for j, (h, step) in enumerate(zip(before.T, (after - before).T, strict=True)):
        bins = np.array_split(np.argsort(h), _N_BINS)
        levels = np.array([h[rows].mean() for rows in bins])
        unit = np.sqrt(np.pi / 2 / fraction)
        noises = unit * np.array([np.abs(step[rows]).mean() for rows in bins])
        if not (noises.all() and after[:, j].min() < 0 < after[:, j].max()):
            continue
        design = np.c_[np.ones(_N_BINS), levels] / noises[:, None]
        at_zero, slope = line = np.linalg.lstsq(design, np.ones(_N_BINS))[0]
        is_straight = np.std(design @ line) < _MOST_MISFIT
        is_skewed = is_straight and at_zero > 0 and abs(slope) > _LEAST_SKEW
        in_tail = slope * after[:, j] > 0
        if is_skewed and payoffs[in_tail].std() < payoffs[~in_tail].std():
            skews[j] = slope / at_zero
    return skews
