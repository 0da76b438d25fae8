"""How noise smooths a maximum over the parts: by as much as it moves the leaders' gaps."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..._utils import constant
from ...approximations._parts import Rivals
from ...networks._jets import Jet

# A soft maximum of two is nearest to the mean of their maximum at this many times the standard
# deviation of their gap.
_TEMPERATURE = 1 / 1.7
# The leaders are first told at this temperature, in units of the mean noise.
_FIRST_TEMPERATURE = 0.8
# Floors of a weight and of a variance, which keep ratios finite where one part leads by far.
_LEAST_WEIGHT, _LEAST_VARIANCE = 1e-5, 1e-2


class Contest(NamedTuple):
    """Jets with a column for each part, but for the first."""

    # That of a soft maximum of the scores, divided by the root of the time left.
    temperature: Jet
    # The fourth root of each part's weight in that soft maximum.
    standing: Jet
    # The logarithm of the temperature that its own gap from the leaders calls for, over that one.
    heat: Jet


def contest(rivals: Rivals, y: Jet, left: Jet) -> Contest:
    """From the parts y and the fraction of T that is left."""
    scores = y * rivals.scores[0] + rivals.scores[1]
    # Only ratios of weights are used, which this shift leaves as they are.
    scores += -tf.stop_gradient(tf.reduce_max(scores.value, axis=-1, keepdims=True))
    scores *= left.power(-0.5)
    noises, others = y * rivals.noises[0] + rivals.noises[1], 1 - np.eye(y.value.shape[-1])
    variances = noises.square()

    def times(jet: Jet, matrix: np.ndarray) -> Jet:
        return jet @ constant(matrix, y.value.dtype)

    def gaps(weights: Jet) -> tuple[Jet, Jet]:
        """Sums over each part's rivals: of their weights by the gap's variance, and plain."""
        weights += _LEAST_WEIGHT
        shared = noises * times(weights * noises, -2 * rivals.correlations * others)
        rest = times(weights, others)
        return (variances + _LEAST_VARIANCE) * rest + times(
            weights * variances, others
        ) + shared, rest

    weights = (scores * (1 / _FIRST_TEMPERATURE)).exp()
    variance, pairs = ((weights * sums).total() for sums in gaps(weights))
    temperature = (variance * pairs.power(-1.0)).power(0.5) * _TEMPERATURE
    scores *= temperature.power(-1.0)
    standing = ((scores - (weights := scores.exp()).total().log()) * 0.25).exp()
    variance, pairs = gaps(weights)
    heat = (variance.log() - pairs.log()) * 0.5 - temperature.log() + np.log(_TEMPERATURE)
    return Contest(temperature, standing, heat)
