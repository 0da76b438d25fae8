"""A function that is quadratic in x, with factors that depend on time."""

import numpy as np
import tensorflow as tf

from .._utils import Array, Tensor, constant, dot, immutable
from ..problem._coefficients import Coefficients
from ._curves import Curves


@immutable
class Quadratic:
    """The sum over k of curves[k](t) y . forms[k] y, for y = (x - centre, 1).

    It is evaluated in float64, as its terms may be far larger than their sum.
    """

    centre: Array
    forms: Array
    curves: Curves

    def _parts(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each form's value (n, k), and half its gradient (n, k, d)."""
        y = tf.pad(tf.cast(x, tf.float64) - self.centre, [(0, 0), (0, 1)], constant_values=1)
        k, size, _ = self.forms.shape
        rows = tf.reshape(
            tf.matmul(y, self.forms.reshape(-1, size), transpose_b=True), [-1, k, size]
        )
        return dot(rows, y[:, None]), rows[:, :, :-1]

    def __call__(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Its value and its gradient."""
        (values, halves), factors = self._parts(x), self.curves(t)[0]
        gradient = 2 * tf.reduce_sum(factors[:, :, None] * halves, axis=1)
        return tf.cast(dot(values, factors), x.dtype), tf.cast(gradient, x.dtype)

    def operator(self, c: Coefficients, t: Tensor, x: Tensor) -> Tensor:
        """L q = dq/dt + mu . Dq + Tr(sigma sigma^T D^2 q) / 2, for this quadratic q."""
        (values, halves), (factors, slopes) = self._parts(x), self.curves(t)
        mu = tf.cast(tf.broadcast_to(c.mu(t, x), tf.shape(x)), tf.float64)
        traces = half_traces(c, c.sigma(t, x), x, constant(self.forms[:, :-1, :-1], tf.float64))
        total = dot(values, slopes) + dot(2 * dot(halves, mu[:, None]) + traces, factors)
        return tf.cast(total, x.dtype)

    def vanishing_at_maturity(self) -> "Quadratic":
        """Less (t / T)^2 times what it is at T."""
        edges, factors = self.curves.edges, self.curves.factors
        end, fractions = np.tensordot(factors[-1, 0], self.forms, 1), edges[:, None] / edges[-1]
        slopes = -2 * fractions / edges[-1]
        fade = Curves.through(edges, -(fractions**2), slopes[:-1], slopes[1:]).factors
        curves = Curves(edges, np.concatenate([factors, fade], axis=2))
        return Quadratic(self.centre, np.concatenate([self.forms, end[None]]), curves)


def half_traces(c: Coefficients, sigma: Tensor, x: Tensor, forms: Tensor) -> Tensor:
    """Tr(sigma sigma^T form) for forms (k, d, d), of shape (n, k) or (1, k)."""
    sigma = tf.cast(sigma, forms.dtype)
    if not c.full:
        variances = tf.broadcast_to(tf.square(sigma), tf.shape(x))
        return tf.matmul(variances, tf.linalg.diag_part(forms), transpose_b=True)
    covariances = tf.reshape(tf.matmul(sigma, sigma, transpose_b=True), [-1, c.d**2])
    return tf.matmul(covariances, tf.reshape(forms, [-1, c.d**2]), transpose_b=True)
