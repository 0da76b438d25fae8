"""The functions of time alone that the residual network is given."""

import numpy as np
import tensorflow as tf

from .._utils import Tensor
from ..diagnosis._diagnosis import Diagnosis
from ..networks._jets import Jet, concat
from ..problem._problem import Problem

# The shortest time scale that the logarithm resolves, as a fraction of T.
_LOG_OFFSET = 0.003


class Times:
    """1, s, sqrt(s) and log(s) for s = 1 - t / T; and `remaining_variation` divided by s.

    The network multiplies by s again, so a constant weight gives u a coupon, or a front its
    variance. Where the drift reverts fast, there are also three decays at about its rate.
    """

    def __init__(self, problem: Problem, diagnosis: Diagnosis) -> None:
        self._variation = variation = diagnosis.survey.variation
        self._layer, self._maturity = diagnosis.survey.terminal_layer, problem.T
        self._reverts = diagnosis.survey.reverts_fast
        self.size = 4 + 3 * self._reverts + (variation.size if variation else 0)
        if variation:
            means = variation.factors[:-1, 0] / (1 - variation.edges[1:-1, None] / problem.T)
            self._units = 1 / (np.sqrt(np.mean(means**2, axis=0)) + 1e-30)

    def departure(self, left: Jet) -> Jet:
        """From 0 at T to 1 at the start: the time left; its logarithm if f makes u leave g at
        once; or the part of x that a fast drift has forgotten."""
        if self._layer >= 1:
            return left
        if self._reverts:
            return self._decay(left) * -1.0 + 1.0
        return (left * (1 / self._layer) + 1.0).log() * (1 / np.log1p(1 / self._layer))

    def _decay(self, left: Jet) -> Jet:
        return (left * (-1 / self._layer)).exp()

    def __call__(self, t: Tensor, left: Jet) -> Jet:
        # The last three have a mean near zero.
        times = concat(
            [left * 0.0 + 1.0, left, left.power(0.5), (left + min(_LOG_OFFSET, self._layer)).log()]
        )
        times = times * np.array([1, 2, 3, 0.5]) + np.array([0, -1, -2, 0.5])
        if self._reverts:
            times = concat([times, *(self._decay(left * pace) for pace in (1.0, 2.0, 4.0))])
        if not self._variation:
            return times
        value, slope = (
            tf.cast(part * self._units, t.dtype)[:, None] for part in self._variation(t)
        )
        # The operator of `left` is -1 / T in the row of L, and zero in any others.
        sums = Jet(
            value, None if left.operator is None else -self._maturity * left.operator * slope
        )
        return concat([times, sums * left.power(-1.0)])
