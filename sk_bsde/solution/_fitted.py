"""The fitted solution (t, x) -> (u, Du) that every solver ends in."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from sklearn.utils import gen_batches

from .._tensors import Graph
from .._typing import Array
from .._warnings import warn
from ._network import SolutionNetwork

# 4 MB for each layer in float32: enough to hide the cost of a call. Hidden layers count as this
# wide, for low dimensions.
_CHUNK_NUMBERS, _LEAST_WIDTH = 1_000_000, 128
# Powers of the time left. Du's correction goes faster: it is linear in x, and paths soon leave x0.
_VALUE_FADE, _GRADIENT_FADE = 2, 8
# In a region, in spreads: wide enough to leave Du smooth, narrow enough to spare other starts.
_FADE_RADIUS = 0.3
FAR_FROM_PATHS = "far from the paths"


@dataclasses.dataclass
class StartCorrection:
    """Corrections of u and Du at (0, x0), which fade away from that point."""

    value: float
    gradient: Array


class FittedSolution:
    """A network and its correction, evaluated on NumPy arrays in bounded memory."""

    def __init__(self, network: SolutionNetwork) -> None:
        self.network, self.simulator, self.summary = network, network.simulator, network.summary
        self.clear_correction()
        self._value, self.field = Graph(network.value), Graph(network)

    def clear_correction(self) -> None:
        self.correction = StartCorrection(0.0, np.zeros(self.simulator.d))

    def _chunks(self, t: Array, x: Array) -> Iterator[tuple[slice, Array, Array]]:
        size = max(1, _CHUNK_NUMBERS // max(self.simulator.d, _LEAST_WIDTH))
        for rows in gen_batches(len(t), size) if len(t) else ():
            yield rows, t[rows], x[rows]

    def _correction(self, t: Array, x: Array) -> tuple[Array, Array]:
        """Paths all start at x0, so its error is shared by their early part.

        In a region it says little about other starts, and fades in space as well.
        """
        left, offset = 1 - t / self.simulator.T, x - self.simulator.x0
        slow, fast = left**_VALUE_FADE, left**_GRADIENT_FADE
        value = slow * self.correction.value + fast * (offset @ self.correction.gradient)
        gradient = fast[:, None] * self.correction.gradient
        if not self.simulator.has_region:
            return value, gradient
        pull = offset / (_FADE_RADIUS * self.summary.x_std) ** 2
        fade = np.exp(-0.5 * np.sum(pull * offset, axis=1))
        return fade * value, fade[:, None] * (gradient - pull * value[:, None])

    def value(self, t: Array, x: Array) -> Array:
        result = np.empty(len(t))
        for rows, *point in self._chunks(t, x):
            u = self._value(*map(self.simulator.tensor, point))
            result[rows] = u.numpy() + self._correction(*point)[0]
        return result

    def gradient(self, t: Array, x: Array) -> Array:
        result = np.empty(x.shape)
        for rows, *point in self._chunks(t, x):
            du = self.field(*map(self.simulator.tensor, point))[1]
            result[rows] = du.numpy() + self._correction(*point)[1]
        return result

    def at_start(self) -> tuple[float, Array]:
        start = np.zeros(1), self.simulator.x0[None]
        return float(self.value(*start)[0]), self.gradient(*start)[0]

    def warn_if_far(self, t: Array, x: Array) -> None:
        envelope, maturity = self.summary.envelope, self.simulator.T
        n_far = sum(envelope.is_far(t / maturity, x).sum() for _, t, x in self._chunks(t, x))
        if n_far:
            warn(
                f"{n_far} of {len(t)} points lie {FAR_FROM_PATHS} that the solver was trained "
                "on, so the result there is an extrapolation. Fit with a region= that covers "
                "them, or check them with estimate()."
            )
