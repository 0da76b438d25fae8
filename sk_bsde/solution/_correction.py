"""What the check adds to the network near x0, where u is asked for most."""

import dataclasses
import math
from typing import Any

import numpy as np
import tensorflow as tf

from .._utils import Array, Tensor
from ..diagnosis._diagnosis import Diagnosis
from ..problem._problem import Problem

# The corrections of u and of Du fade like these powers of 1 - t / T. Du's is linear in x, and goes
# faster since paths soon leave x0.
_VALUE_FADE, _GRADIENT_FADE = 2, 8
# In a region they also fade in x, over this many standard deviations, to spare other starts.
_FADE_RADIUS = 0.3
# Those of later times fade over this fraction of the squared distance that paths have gone.
_LATER_FADE = 0.05


def later_fractions(n: int) -> Array:
    """The n times t / T of `StartCorrection.later`. They crowd towards T."""
    return 1 - (1 - np.arange(1, n + 1) / (n + 1)) ** 2


def array_library() -> Any:
    """Outside a graph, NumPy's small operations cost a tenth of TensorFlow's."""
    return np if tf.executing_eagerly() else tf.experimental.numpy


@dataclasses.dataclass
class StartCorrection:
    """Corrections of u and Du at (0, x0), which fade away from that point."""

    value: float
    gradient: Array
    # Further ones of u at x0 and `later_fractions`, if paths leave x0 behind.
    later: Array = dataclasses.field(default_factory=lambda: np.zeros(0))
    # The largest bound on the errors that these leave.
    later_error: float = math.inf

    def at(
        self, problem: Problem, diagnosis: Diagnosis, t: Tensor, x: Tensor, order: int
    ) -> Tensor:
        """Paths all start at x0, so its error is shared by their early part.

        In a region or with no horizon it says little about other starts, and fades in space too.
        """
        xp = array_library()
        left, offset = 1 - t / problem.T, x - problem.x0
        slow, fast = left**_VALUE_FADE, left**_GRADIENT_FADE
        value = slow * self.value + fast * xp.sum(offset * self.gradient, axis=1)
        gradient = fast[:, None] * self.gradient
        if diagnosis.has_region or problem.is_stationary:
            sharpness = (_FADE_RADIUS * diagnosis.x_std[None]) ** -2
            return _faded(value, gradient, offset, sharpness, order)
        result = (value, gradient, 0.0)[order]
        if not self.later.size:
            return result
        gone = 2 * problem.d * (1.001 - left[:, None]) * diagnosis.x_std**2
        later = self._interpolated(xp.maximum(left, 0))
        return result + _faded(later, 0 * offset, offset, 1 / (_LATER_FADE * gone), order)

    def _interpolated(self, left: Tensor) -> Tensor:
        """By Keys's cubic kernel. It is zero at t = 0 and at T."""
        xp, n = array_library(), len(self.later)
        gap = xp.abs((n + 1) * (1 - xp.sqrt(left[:, None])) - np.arange(1.0, n + 1))
        near, far = (1.5 * gap - 2.5) * gap**2 + 1, (1 - gap) * xp.maximum(2 - gap, 0) ** 2 / 2
        return xp.sum(xp.where(gap < 1, near, far) * self.later, axis=1)


def _faded(
    value: Tensor, gradient: Tensor, offset: Tensor, sharpness: Tensor, order: int
) -> Tensor:
    """A derivative of a function that is linear in x, times exp(-sum(sharpness offset^2) / 2)."""
    xp, pull = array_library(), offset * sharpness
    fade = xp.exp(-0.5 * xp.sum(pull * offset, axis=1))
    if order < 2:
        return (fade * value, fade[:, None] * (gradient - pull * value[:, None]))[order]
    half = pull[:, :, None] * (pull * value[:, None] / 2 - gradient)[:, None, :]
    diagonal = (value[:, None] * sharpness)[:, :, None] * np.eye(offset.shape[1])
    return fade[:, None, None] * (half + xp.transpose(half, [0, 2, 1]) - diagonal)
