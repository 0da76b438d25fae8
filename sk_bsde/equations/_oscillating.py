"""The paper's equations with an oscillating solution."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from .._utils._typing import Array, Tensor
from .._utils._validation import check_real
from ._catalogue import SolvedEquation, alternating_start, in_every_coordinate


class _Oscillating(SolvedEquation):
    """The constants and the drift that A.1.4 and A.1.7 share."""

    process = "brownian"

    def __init__(
        self,
        d: int = 10,
        T: float = 1.0,
        x0: Any = None,
        r: float = 0.1,
        a: float = 0.5,
        mu0: float = 0.2,
        sigma0: float = 1.0,
    ) -> None:
        check_real("sigma0", sigma0, positive=True)
        super().__init__(d, T, x0, r=r, a=a, mu0=mu0, sigma0=sigma0)

    def _default_x0(self) -> Any:
        return alternating_start(self.d)

    def mu(self, t: Tensor, x: Tensor) -> Tensor:
        return self.mu0 / self.d


class OscillatingSquare(_Oscillating):
    r"""An oscillating solution with a square non-linearity of strength `r` (paper, A.1.4).

    With :math:`s = \sum_i x_i` and :math:`e = e^{a (T - t)}`,

    .. math::
        \mu = \mu_0 / d, \quad \sigma = \sigma_0 / \sqrt d, \quad u = e \cos s, \quad
        f = \phi + r\, \mathrm{clip}\Big(\frac{u}{d} \sum_i D_i u, -e^2, e^2\Big)^2,

    where the source :math:`\phi(t, x)` makes u the solution. x0 is (1, 0.5, 1, ...).
    """

    def sigma(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sigma0 / math.sqrt(self.d)

    def f(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
        s, growth = tf.reduce_sum(x, axis=1), tf.exp(self.a * (self.T - t))
        cos, sin, bound = growth * tf.cos(s), growth * tf.sin(s), tf.square(growth)
        product = tf.maximum(-bound, tf.minimum(u * tf.reduce_mean(du, axis=1), bound))
        source = (self.a + self.sigma0**2 / 2) * cos + self.mu0 * sin
        return source + self.r * (tf.square(product) - tf.square(cos * sin))

    def g(self, x: Tensor) -> Tensor:
        return tf.cos(tf.reduce_sum(x, axis=1))

    def _u(self, t: Array, x: Array) -> Array:
        return np.cos(x.sum(axis=1)) * np.exp(self.a * (self.T - t))

    def _du(self, t: Array, x: Array) -> Array:
        return in_every_coordinate(-np.sin(x.sum(axis=1)) * np.exp(self.a * (self.T - t)), self.d)


class OscillatingInverse(_Oscillating):
    r"""An oscillating solution with an inverse non-linearity of strength `r` (paper, A.1.7).

    With :math:`s = \sum_i x_i`,

    .. math::
        \mu = \mu_0 / d, \quad \sigma = \sigma_0, \quad u = (2 s + \cos s) e^{a (T - t)}, \quad
        f = \phi + \frac{r\, d\, u}{\sigma_0 \sum_i D_i u},

    where the source :math:`\phi(t, x)` makes u the solution. x0 is (1, 0.5, 1, ...).
    """

    def sigma(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sigma0

    def f(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
        s, growth = tf.reduce_sum(x, axis=1), tf.exp(self.a * (self.T - t))
        cos, slope = tf.cos(s), 2 - tf.sin(s)
        shape = 2 * s + cos
        source = growth * (self.a * shape + self.d * self.sigma0**2 / 2 * cos - self.mu0 * slope)
        return source + self.r / self.sigma0 * (u / tf.reduce_mean(du, axis=1) - shape / slope)

    def g(self, x: Tensor) -> Tensor:
        s = tf.reduce_sum(x, axis=1)
        return 2 * s + tf.cos(s)

    def _u(self, t: Array, x: Array) -> Array:
        s = x.sum(axis=1)
        return (2 * s + np.cos(s)) * np.exp(self.a * (self.T - t))

    def _du(self, t: Array, x: Array) -> Array:
        slope = (2 - np.sin(x.sum(axis=1))) * np.exp(self.a * (self.T - t))
        return in_every_coordinate(slope, self.d)


class OscillatingCIR(SolvedEquation):
    r"""An oscillating solution on Cox-Ingersoll-Ross processes (paper, A.1.6, source mended).

    With :math:`s = \sum_i x_i`,

    .. math::
        \mu = k (m - x), \quad \sigma = \text{volatility}\, \mathrm{diag}(\sqrt x), \quad
        u = e^{-\alpha (T - t)} \cos s, \quad f = \phi + a\, u \sum_i \sigma_{ii} D_i u,

    where the source :math:`\phi(t, x)` makes u the solution. x0 is 0.3 in every coordinate.
    Euler steps are clipped at zero.
    """

    domain = (0.0, np.inf)

    def __init__(
        self,
        d: int = 100,
        T: float = 1.0,
        x0: Any = None,
        a: float = 0.1,
        alpha: float = 0.2,
        k: float = 0.1,
        m: float = 0.3,
        volatility: float = 0.2,
    ) -> None:
        super().__init__(d, T, x0, a=a, alpha=alpha, k=k, m=m, volatility=volatility)

    def _default_x0(self) -> Any:
        return 0.3

    def mu(self, t: Tensor, x: Tensor) -> Tensor:
        return self.k * (self.m - x)

    def sigma(self, t: Tensor, x: Tensor) -> Tensor:
        return self.volatility * tf.sqrt(tf.nn.relu(x))

    def f(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
        s, decay = tf.reduce_sum(x, axis=1), tf.exp(-self.alpha * (self.T - t))
        cos, sin, sigma = decay * tf.cos(s), decay * tf.sin(s), self.sigma(t, x)
        source = (
            cos * (self.volatility**2 / 2 * s - self.alpha)
            + sin * self.k * (self.d * self.m - s)
            + self.a * cos * sin * tf.reduce_sum(sigma, axis=1)
        )
        return source + self.a * u * tf.reduce_sum(sigma * du, axis=1)

    def g(self, x: Tensor) -> Tensor:
        return tf.cos(tf.reduce_sum(x, axis=1))

    def _u(self, t: Array, x: Array) -> Array:
        return np.cos(x.sum(axis=1)) * np.exp(-self.alpha * (self.T - t))

    def _du(self, t: Array, x: Array) -> Array:
        slope = -np.sin(x.sum(axis=1)) * np.exp(-self.alpha * (self.T - t))
        return in_every_coordinate(slope, self.d)
