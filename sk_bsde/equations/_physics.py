"""Reaction and transport equations from E, Han and Jentzen (2017)."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import special

from .._utils._tensors import dot
from .._utils._typing import Array, Tensor
from ._catalogue import Driftless, SolvedEquation, TabulatedEquation, in_every_coordinate


class AllenCahn(Driftless, TabulatedEquation):
    r"""The Allen-Cahn equation.

    .. math::
        \mu = 0, \quad \sigma = \sqrt2, \quad f = u - u^3, \quad g = \frac{1}{2 + 0.4 |x|^2}.

    x0 is the origin. At the defaults u(0, x0) = 0.05278136, from the radial equation; the
    often quoted 0.052802 is 0.04 % high.
    """

    _noise = math.sqrt(2)
    _published_y0 = 0.05278136

    def __init__(self, d: int = 100, T: float = 0.3, x0: Any = None) -> None:
        super().__init__(d, T, x0)

    def f(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
        return u * (1 - tf.square(u))

    def g(self, x: Tensor) -> Tensor:
        return 1 / (2 + 0.4 * dot(x, x))


class Burgers(Driftless, SolvedEquation):
    r"""A Burgers-type equation.

    .. math::
        \mu = 0, \quad \sigma = d, \quad f = \Big(d\, u - \frac{2 + d}{2}\Big) \sum_i D_i u,
        \quad u = \mathrm{sigmoid}\Big(t + \frac1d \sum_i x_i\Big).

    x0 is the origin.
    """

    def __init__(self, d: int = 50, T: float = 0.2, x0: Any = None) -> None:
        super().__init__(d, T, x0)

    def sigma(self, t: Tensor, x: Tensor) -> Tensor:
        return float(self.d)

    def f(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
        return (self.d * u - (2 + self.d) / 2) * tf.reduce_sum(du, axis=1)

    def g(self, x: Tensor) -> Tensor:
        return tf.sigmoid(self.T + tf.reduce_mean(x, axis=1))

    def _u(self, t: Array, x: Array) -> Array:
        return special.expit(t + x.mean(axis=1))

    def _du(self, t: Array, x: Array) -> Array:
        u = self._u(t, x)
        return in_every_coordinate(u * (1 - u) / self.d, self.d)


class ReactionDiffusion(Driftless, SolvedEquation):
    r"""A reaction-diffusion equation with an oscillating solution.

    .. math::
        \mu = 0, \quad \sigma = 1, \quad
        u = \psi = 1 + \kappa + e^{(t - T) / 2} \sin\frac{\sum_i x_i}{\sqrt d}, \quad
        f = \min\big(1, (u - \psi)^2\big).

    x0 is the origin.
    """

    def __init__(self, d: int = 100, T: float = 1.0, x0: Any = None, kappa: float = 0.6) -> None:
        super().__init__(d, T, x0, kappa=kappa)

    def f(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
        wave = tf.sin(tf.reduce_sum(x, axis=1) / math.sqrt(self.d)) * tf.exp((t - self.T) / 2)
        return tf.minimum(tf.square(u - 1 - self.kappa - wave), 1.0)

    def g(self, x: Tensor) -> Tensor:
        return 1 + self.kappa + tf.sin(tf.reduce_sum(x, axis=1) / math.sqrt(self.d))

    def _u(self, t: Array, x: Array) -> Array:
        return 1 + self.kappa + np.sin(x.sum(axis=1) / self.d**0.5) * np.exp((t - self.T) / 2)

    def _du(self, t: Array, x: Array) -> Array:
        slope = np.cos(x.sum(axis=1) / self.d**0.5) * np.exp((t - self.T) / 2) / self.d**0.5
        return in_every_coordinate(slope, self.d)
