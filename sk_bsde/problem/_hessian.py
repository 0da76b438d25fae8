"""A driver in the Hessian, as a change of the diffusion.

f's derivative A in the Hessian adds 2 A to sigma sigma^T, and sigma may be zero. So that plain
paths have about the right noise, a *reference noise* is moved from f into sigma. That leaves the
equation as it is: Tr(extra D^2 u) / 2 is added to L u, and subtracted from f.
"""

import numpy as np
import tensorflow as tf

from .._utils import Array, Tensor, constant, dot, finite_or_zero
from ..equations.terms._hessian import Entries, as_matrix

NO_NOISE = np.zeros((0, 0))
# The most variance of a step, over that of the reference. A driver may have poles.
_MOST_VARIANCE = 100.0


class HessianTerm:
    """It is false if f takes no `d2u`.

    Wherever f needs them, the K `entries` follow Du as further columns: (n, d + K).
    """

    def __init__(self, entries: Entries, d: int) -> None:
        self.entries, self.size, self._d = entries, len(entries), d
        self.coordinates = tuple(i for i, j in entries if i == j)
        self.is_diagonal = len(self.coordinates) == self.size
        # Rows k, a, b: a coordinate gets the noise k sigma + a + b x. Beside a full sigma, a + b x
        # is a noise of its own.
        self.reference = np.outer([1.0, 0, 0], np.ones(d))

    def __bool__(self) -> bool:
        return self.size > 0

    def split(self, columns: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
        """Those that belong to Du, and any that belong to the entries."""
        if columns is None or columns.shape[1] == self._d:
            return columns, None
        return columns[:, : self._d], columns[:, self._d :]

    def _own_noise(self, x: Tensor) -> Tensor:
        _, level, slope = self.reference
        return level + x * slope if slope.any() else constant(level, x.dtype)

    def with_reference(self, sigma: Tensor, x: Tensor, full: bool) -> Tensor:
        if not full:
            return sigma * self.reference[0] + self._own_noise(x)
        zeros = tf.zeros_like(x)
        own = tf.linalg.diag(zeros + self._own_noise(x))
        return tf.concat([sigma + zeros[:, :, None], own], axis=2)

    def moved_to_sigma(self, sigma: Tensor, x: Tensor, full: bool, values: Tensor) -> Tensor:
        """Tr(extra D^2 u) / 2, from the stated sigma and the `values` of the entries."""
        if full:
            extra = tf.square(self._own_noise(x))
        else:
            extra = tf.square(self.with_reference(sigma, x, full)) - tf.square(sigma)
        extra = tf.gather(extra + tf.zeros_like(x), self.coordinates, axis=1)
        return dot(extra, values[:, : len(self.coordinates)]) / 2

    def as_matrix(self, slopes: Tensor | Array) -> Tensor:
        """2 A (n, d, d), from f's `slopes` in the entries. One off the diagonal stands for two."""
        counts = np.array([2.0 if i == j else 1.0 for i, j in self.entries])
        return as_matrix(slopes * counts, self.entries, self._d)

    def _as_diagonal(self, slopes: Tensor) -> Tensor:
        """That of 2 A, (n, d)."""
        n = len(self.coordinates)
        if n == self._d:
            return 2 * slopes[:, :n]
        return 2 * slopes[:, :n] @ constant(np.eye(self._d)[list(self.coordinates)], slopes.dtype)

    def variances(self, sigma: Tensor, full: bool, slopes: Tensor) -> tuple[Tensor, Tensor | None]:
        """The covariance (n, m, m) of a dW that makes the reference sigma the linearised one.

        As its eigenvalues and eigenvectors. The latter are None if it is diagonal.
        """
        if self.is_diagonal and not full:
            return 1 + finite_or_zero(self._as_diagonal(slopes) / tf.square(sigma)), None
        added = tf.cast(self.as_matrix(slopes), tf.float64)
        sigma = tf.cast(sigma, tf.float64)
        sigma = sigma if full else tf.linalg.diag(sigma + 0 * added[:, 0])
        lengths = tf.norm(sigma, axis=2, keepdims=True)
        rows = finite_or_zero(sigma / lengths)
        gram = tf.matmul(rows, rows, transpose_b=True) + 1e-9 * np.eye(self._d)
        inverse = finite_or_zero(tf.linalg.solve(gram, rows) / lengths)
        change = finite_or_zero(tf.matmul(inverse, added @ inverse, transpose_a=True))
        values, vectors = tf.linalg.eigh(change)
        return 1 + tf.cast(values, slopes.dtype), tf.cast(vectors, slopes.dtype)

    def steered(
        self, sigma: Tensor, full: bool, slopes: Tensor, dw: Tensor
    ) -> tuple[Tensor, Tensor]:
        """dW with that covariance, as far as it is positive; and what that adds to the variance of
        each coordinate."""
        values, vectors = self.variances(sigma, full, slopes)
        values = tf.clip_by_value(values, 0, _MOST_VARIANCE)
        if vectors is None:
            return dw * tf.sqrt(values), (values - 1) * tf.square(sigma)
        turned = tf.sqrt(values) * tf.linalg.matvec(vectors, dw, transpose_a=True)
        loadings = sigma @ vectors if full else (sigma + 0 * dw)[:, :, None] * vectors
        return tf.linalg.matvec(vectors, turned), dot(tf.square(loadings), values[:, None] - 1)
