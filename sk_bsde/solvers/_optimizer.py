"""Adam, and SOAP: Adam in the eigenbasis of each kernel's gradient covariances.

SOAP is from Vyas et al., "SOAP: Improving and Stabilizing Shampoo using Adam" (2024).
"""

import numpy as np
import tensorflow as tf

from .._tensors import finite_or_zero
from .._typing import Tensor
from ..networks._weights import Weights

_LARGEST_ROTATED_SIDE = 160
_REFRESH_PERIOD = 20
_CLIP_FACTOR = 3.0


class Adam:
    betas = (0.9, 0.999)

    def __init__(self, weights: Weights) -> None:
        self.state = Weights(weights.dtype)
        self.variables = {name: v for name, v in weights.variables.items() if v.trainable}
        self.count = self._slot("count", np.zeros(()))
        self.moments = {
            name: [self._slot(f"{name}.{order}", np.zeros(v.shape)) for order in ("m", "v")]
            for name, v in self.variables.items()
        }

    def _slot(self, name: str, initial: np.ndarray) -> Tensor:
        return self.state.add(name, initial, trainable=False)

    def _advance(self, rate: Tensor) -> Tensor:
        """Count a step, and return its bias-corrected size."""
        count, (beta1, beta2) = self.count.assign_add(1.0), self.betas
        return rate * tf.sqrt(1 - beta2**count) / (1 - beta1**count)

    def _direction(self, name: str, gradient: Tensor) -> Tensor:
        (mean, square), (beta1, beta2) = self.moments[name], self.betas
        mean = mean.assign_add((1 - beta1) * (gradient - mean))
        square = square.assign_add((1 - beta2) * (tf.square(gradient) - square))
        return mean * tf.math.rsqrt(square + 1e-18)

    def apply(self, gradients: list[Tensor], rate: Tensor) -> None:
        size = self._advance(rate)
        for (name, variable), gradient in zip(self.variables.items(), gradients, strict=True):
            variable.assign_sub(size * self._direction(name, gradient))


class Soap(Adam):
    """Also clips a gradient that is much larger than those before it."""

    betas = (0.9, 0.98)

    def __init__(self, weights: Weights) -> None:
        super().__init__(weights)
        self.typical_norm = self._slot("typical_norm", np.zeros(()))
        # For each rotated axis of a kernel: its gradient covariance and their eigenvectors.
        self.sides = {
            name: {
                axis: (
                    self._slot(f"{name}.covariance{axis}", np.zeros((size, size))),
                    self._slot(f"{name}.basis{axis}", np.eye(size)),
                )
                for axis, size in enumerate(variable.shape)
                if variable.shape.rank == 2 and 1 < size <= _LARGEST_ROTATED_SIDE
            }
            for name, variable in self.variables.items()
        }

    def _rotate(self, name: str, matrix: Tensor, back: bool = False) -> Tensor:
        for axis, (_, basis) in self.sides[name].items():
            if axis == 0:
                matrix = tf.matmul(basis, matrix, transpose_a=not back)
            else:
                matrix = tf.matmul(matrix, basis, transpose_b=back)
        return matrix

    def _refresh_bases(self) -> None:
        for name, sides in self.sides.items():
            mean = self.moments[name][0]
            unrotated = self._rotate(name, tf.identity(mean), back=True)
            for covariance, basis in sides.values():
                normalised = finite_or_zero(covariance / tf.linalg.trace(covariance))
                # The jitter keeps the solver clear of denormal numbers.
                jitter = 1e-8 * tf.eye(basis.shape[0], dtype=basis.dtype)
                basis.assign(tf.linalg.eigh(normalised + jitter)[1])
            mean.assign(self._rotate(name, unrotated))

    def _direction(self, name: str, gradient: Tensor) -> Tensor:
        for axis, (covariance, _) in self.sides[name].items():
            outer = tf.matmul(gradient, gradient, transpose_a=axis == 1, transpose_b=axis == 0)
            covariance.assign_add(0.02 * (outer - covariance))
        return self._rotate(name, super()._direction(name, self._rotate(name, gradient)), back=True)

    def apply(self, gradients: list[Tensor], rate: Tensor) -> None:
        norm = tf.linalg.global_norm(gradients)
        typical = tf.where(self.typical_norm > 0, self.typical_norm, norm)
        kept = tf.minimum(norm, _CLIP_FACTOR * typical)
        self.typical_norm.assign(typical + 0.05 * (kept - typical))
        shrink = tf.math.divide_no_nan(kept, norm)
        super().apply([gradient * shrink for gradient in gradients], rate)
        tf.cond(tf.equal(self.count % _REFRESH_PERIOD, 5), self._refresh_bases, lambda: None)


OPTIMIZERS: dict[str, type[Adam]] = {"soap": Soap, "adam": Adam}
