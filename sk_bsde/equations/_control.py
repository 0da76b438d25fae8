"""Equations with a driver quadratic in the gradient."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import special

from .._utils._tensors import dot
from .._utils._typing import Array, Tensor
from .._utils._validation import check_real
from ._catalogue import Driftless, SolvedEquation


class HJB(Driftless, SolvedEquation):
    r"""A Hamilton-Jacobi-Bellman equation (paper, A.1.3).

    .. math::
        \mu = 0, \quad \sigma = \sqrt2, \quad f = -\lambda |Du|^2, \quad
        g = \log\frac{1 + |x|^2}{2}, \quad
        u = -\frac1\lambda \log E\, e^{-\lambda g(x + \sqrt2 W_{T-t})}.

    `lam` is :math:`\lambda > 0`, and x0 is the origin. The reference is a one-dimensional
    quadrature.
    """

    _noise = math.sqrt(2)

    def __init__(self, d: int = 100, T: float = 1.0, x0: Any = None, lam: float = 1.0) -> None:
        check_real("lam", lam, positive=True)
        super().__init__(d, T, x0, lam=lam)

    def f(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
        return -self.lam * dot(du, du)

    def g(self, x: Tensor) -> Tensor:
        return tf.math.log(0.5 * (1 + dot(x, x)))

    def _quadrature(self, t: Array, x: Array) -> tuple[Array, Array]:
        """Log-terms of E (1 + |X_T|^2)^-lam, and minus their derivatives in |x|^2.

        (1 + R)^-lam is a Gamma mixture of exp(-s R), whose mean under the non-central
        chi-square law is explicit. The nodes in log s spread out from the integrand's mode.
        """
        lam, variance = self.lam, 2 * (self.T - t)[:, None]
        radius2 = np.sum(x**2, axis=1, keepdims=True)
        mode = np.zeros_like(radius2)
        for _ in range(40):
            stretch = 1 + 2 * variance * mode
            mode = lam / (1 + self.d * variance / stretch + radius2 / stretch**2)
        nodes, spacing = np.linspace(-10.0, 5.0, 376, retstep=True)
        width = min(1.0, lam**-0.5)
        log_s = np.log(mode) + width * np.sinh(nodes)
        s = np.exp(log_s)
        stretch = 1 + 2 * variance * s
        log_terms = lam * log_s - s - self.d / 2 * np.log(stretch) - s * radius2 / stretch
        log_terms += np.log(width * spacing * np.cosh(nodes)) - special.gammaln(lam)
        return log_terms, s / stretch

    def _u(self, t: Array, x: Array) -> Array:
        return -special.logsumexp(self._quadrature(t, x)[0], axis=1) / self.lam - math.log(2)

    def _du(self, t: Array, x: Array) -> Array:
        log_terms, slopes = self._quadrature(t, x)
        slope = np.sum(special.softmax(log_terms, axis=1) * slopes, axis=1, keepdims=True)
        return 2 * x * slope / self.lam


class NonLipschitzTerminal(Driftless, SolvedEquation):
    r"""A terminal condition with an unbounded gradient (paper, A.1.5, with the sign of f mended).

    .. math::
        \mu = 0, \quad \sigma = 1, \quad f = \tfrac12 |Du|^2, \quad
        g = \sum_i \min(1, x_i^+)^\alpha, \quad u = \log E\, e^{g(x + W_{T-t})}.

    x0 is the origin. The expectation factorises into one-dimensional quadratures.
    """

    def __init__(self, d: int = 10, T: float = 1.0, x0: Any = None, alpha: float = 0.5) -> None:
        check_real("alpha", alpha, positive=True)
        super().__init__(d, T, x0, alpha=alpha)

    def f(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
        return 0.5 * dot(du, du)

    def g(self, x: Tensor) -> Tensor:
        return tf.reduce_sum(tf.clip_by_value(x, 0.0, 1.0) ** self.alpha, axis=1)

    def _factors(self, t: Array, x: Array) -> tuple[Array, Array]:
        """E exp(g_i) for each coordinate, and its derivative."""
        running = (t < self.T)[:, None]
        std = np.sqrt(np.where(running, (self.T - t)[:, None], 1.0))
        low, high = np.clip(x - 8 * std, 0, 1), np.clip(x + 8 * std, 0, 1)
        nodes, weights = special.roots_sh_legendre(80)
        # Cubing the nodes smooths the root singularity at 0.
        y = low[..., None] + (high - low)[..., None] * nodes**3
        score = (y - x[..., None]) / std[..., None]
        terms = np.expm1(y**self.alpha) * _normal_density(score) * 3 * nodes**2 * weights
        above, length = (x - 1) / std, (high - low) / std
        mean = 1 + length * terms.sum(-1) + (math.e - 1) * special.ndtr(above)
        slope = (length * (terms * score).sum(-1) + (math.e - 1) * _normal_density(above)) / std

        inside = (x > 0) & (x < 1)
        final = np.exp(np.clip(x, 0, 1) ** self.alpha)
        final_slope = inside * final * self.alpha * np.where(inside, x, 1) ** (self.alpha - 1)
        return np.where(running, mean, final), np.where(running, slope, final_slope)

    def _u(self, t: Array, x: Array) -> Array:
        return np.log(self._factors(t, x)[0]).sum(axis=1)

    def _du(self, t: Array, x: Array) -> Array:
        mean, slope = self._factors(t, x)
        return slope / mean


def _normal_density(z: Array) -> Array:
    return np.exp(-0.5 * z**2) / math.sqrt(2 * math.pi)


class QuadraticGradient(Driftless, SolvedEquation):
    r"""A driver of quadratic growth with a known solution (E, Han and Jentzen, 2017).

    .. math::
        \mu = 0, \quad \sigma = 1, \quad u = \psi = \sin\big((T - t + |x|^2 / d)^\alpha\big),
        \quad f = |Du|^2 - |D\psi|^2 - \partial_t \psi - \tfrac12 \Delta\psi.

    x0 is the origin.
    """

    def __init__(self, d: int = 100, T: float = 1.0, x0: Any = None, alpha: float = 0.4) -> None:
        check_real("alpha", alpha, positive=True)
        super().__init__(d, T, x0, alpha=alpha)

    def f(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
        alpha, mean_square = self.alpha, dot(x, x) / self.d
        s = self.T - t + mean_square
        inner_slope = alpha * s ** (alpha - 1)
        first = inner_slope * tf.cos(s**alpha)
        second = (alpha - 1) / s * first - inner_slope**2 * tf.sin(s**alpha)
        # The first-order terms of the time derivative and the Laplacian cancel.
        return dot(du, du) - mean_square / self.d * (4 * first**2 + 2 * second)

    def g(self, x: Tensor) -> Tensor:
        return tf.sin((dot(x, x) / self.d) ** self.alpha)

    def _u(self, t: Array, x: Array) -> Array:
        return np.sin((self.T - t + np.mean(x**2, axis=1)) ** self.alpha)

    def _du(self, t: Array, x: Array) -> Array:
        s = (self.T - t + np.mean(x**2, axis=1))[:, None]
        return self.alpha * s ** (self.alpha - 1) * np.cos(s**self.alpha) * 2 * x / self.d
