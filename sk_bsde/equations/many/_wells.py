"""Double wells, one for each coordinate."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import interpolate, linalg

from ..._utils._tensors import dot
from ..._utils._typing import Array, Tensor
from .._catalogue import SolvedEquation

# One well is solved on [-3, 3], by Chebyshev's polynomials up to this degree, and tabulated where
# exp(-u) stays far above rounding.
_REACH, _DEGREE, _TABULATED, _TIME_STEPS = 3.0, 128, 2.5, 1000
_WELL_COST = 1.5


class DoubleWells(SolvedEquation):
    r"""Steer each coordinate over the barrier of a double well (after Nüsken and Richter, 2021).

    .. math::
        \mu_i = -4 k_i x_i (x_i^2 - 1), \quad \sigma = 1, \quad f = -\tfrac12 |Du|^2, \quad
        g = \tfrac32 \sum_i (x_i - 1)^2.

    The barriers k run evenly from `lowest` to `highest`. x0 is -1 in every coordinate, the wrong
    well. The reference is a sum of solutions in one dimension, and holds for all
    :math:`|x_i| \le 2.5`.
    """

    def __init__(
        self, d: int = 20, T: float = 1.0, x0: Any = None, lowest: float = 0.8, highest: float = 2.2
    ) -> None:
        super().__init__(d, T, x0, lowest=lowest, highest=highest)
        if min(lowest, highest) <= 0:
            raise ValueError(f"The barriers must be positive; got {lowest} to {highest}.")

    def _default_x0(self) -> Any:
        return -1.0

    def _barriers(self) -> Array:
        return np.linspace(self.lowest, self.highest, self.d)

    def mu(self, t: Tensor, x: Tensor) -> Tensor:
        return x * (1 - tf.square(x)) * (4 * self._barriers())

    def sigma(self, t: Tensor, x: Tensor) -> Tensor:
        return 1.0

    def f(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
        return -dot(du, du) / 2

    def g(self, x: Tensor) -> Tensor:
        return _WELL_COST * dot(x - 1, x - 1)

    def _each(self, t: Array, x: Array, order: int) -> Array:
        wells = (_one_well(barrier, self.T) for barrier in self._barriers())
        found = [well.ev(self.T - t, y, dy=order) for well, y in zip(wells, x.T, strict=True)]
        at_end = 2 * (x - 1) if order else (x - 1) ** 2
        return np.where(t[:, None] < self.T, np.transpose(found), _WELL_COST * at_end)

    def _u(self, t: Array, x: Array) -> Array:
        return self._each(t, x, 0).sum(axis=1)

    def _du(self, t: Array, x: Array) -> Array:
        return self._each(t, x, 1)


@functools.lru_cache(maxsize=32)
def _one_well(barrier: float, maturity: float) -> interpolate.RectBivariateSpline:
    """u in the time left and y. exp(-u) solves a linear equation (Cole and Hopf)."""
    chebyshev = np.polynomial.chebyshev
    nodes = chebyshev.chebpts2(_DEGREE + 1)
    to_series, y = np.linalg.inv(chebyshev.chebvander(nodes, _DEGREE)), _REACH * nodes
    slope = chebyshev.chebvander(nodes, _DEGREE - 1) @ chebyshev.chebder(to_series) / _REACH
    # The drift keeps paths from the two ends, which therefore need no noise and no condition.
    noise = np.r_[0, np.ones(_DEGREE - 1), 0]
    generator = (
        noise[:, None] * (slope @ slope) / 2 + (4 * barrier * y * (1 - y**2))[:, None] * slope
    )
    step = linalg.expm(generator * maturity / _TIME_STEPS)
    values = [np.exp(-_WELL_COST * (y - 1) ** 2)]
    for _ in range(_TIME_STEPS):
        values.append(step @ values[-1])
    places = np.linspace(-_TABULATED, _TABULATED, 201)
    table = np.array(values) @ (chebyshev.chebvander(places / _REACH, _DEGREE) @ to_series).T
    left = np.linspace(0, maturity, _TIME_STEPS + 1)
    return interpolate.RectBivariateSpline(left, places, -np.log(table.clip(1e-300)), ky=5)
