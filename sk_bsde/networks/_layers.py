"""Layers on a `Weights` set.

A layer with `copies` holds that many independent sets of weights, one for each time step, and
takes inputs of shape (copies, n, features).
"""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from .._utils import Tensor
from ._weights import Weights

# The paper gives none. Enough to set units apart, and small beside scaled inputs.
_BIAS_STD = 0.1
# Running statistics span about 20 batches, so that they keep up in a fit of a few hundred steps.
_STATISTICS_RATE = 0.05
# Only guards a unit that is constant; outputs are small, and a larger floor would damp them.
_VARIANCE_FLOOR = 1e-6


class Dense:
    def __init__(
        self,
        weights: Weights,
        name: str,
        shape: tuple[int, int],
        copies: int | None = None,
        gain: float = 1.0,
    ) -> None:
        kernel_shape = shape if copies is None else (copies, *shape)
        self.kernel = weights.xavier(f"{name}.kernel", kernel_shape, gain)
        self.row_shape = shape[1:] if copies is None else (copies, 1, shape[1])
        self._add_offset(weights, name, gain)
        self._is_on_host = "CPU" in self.bias.device

    def _add_offset(self, weights: Weights, name: str, gain: float) -> None:
        self.bias = weights.normal(f"{name}.bias", self.row_shape, _BIAS_STD * gain)

    def __call__(self, inputs: Tensor, training: bool) -> Tensor:
        product = tf.matmul(inputs, self.kernel)
        # bias_add is a little faster, but on a GPU its gradient sums in no fixed order.
        if product.shape.rank == 2 and self._is_on_host:
            return tf.nn.bias_add(product, self.bias)
        return product + self.bias


class NormalisedDense(Dense):
    """A dense layer followed by batch normalisation, whose shift replaces the bias."""

    def _add_offset(self, weights: Weights, name: str, gain: float) -> None:
        self.bias = weights.add(f"{name}.shift", np.zeros(self.row_shape))
        self.gain = weights.add(f"{name}.gain", np.full(self.row_shape, gain))
        self.mean = weights.add(f"{name}.mean", np.zeros(self.row_shape), trainable=False)
        self.variance = weights.add(f"{name}.variance", np.ones(self.row_shape), trainable=False)

    def __call__(self, inputs: Tensor, training: bool) -> Tensor:
        product, mean, variance = tf.matmul(inputs, self.kernel), self.mean, self.variance
        # A batch of one has no spread, and keeps the running statistics.
        if training and inputs.shape[-2] != 1:
            mean, variance = tf.nn.moments(product, axes=[-2], keepdims=True)
            self.mean.assign_add(_STATISTICS_RATE * (mean - self.mean))
            self.variance.assign_add(_STATISTICS_RATE * (variance - self.variance))
        return tf.nn.batch_normalization(
            product, mean, variance, self.bias, self.gain, _VARIANCE_FLOOR
        )


class LSTM:
    """An LSTM cell whose initial state is trained."""

    def __init__(
        self,
        weights: Weights,
        name: str,
        shape: tuple[int, int],
        activation: Callable[[Tensor], Tensor],
    ) -> None:
        (n_inputs, width), self.activation = shape, activation
        self.gates = Dense(weights, name, (n_inputs + width, 4 * width))
        self.initial = [weights.add(f"{name}.{part}", np.zeros(width)) for part in ("h0", "c0")]

    def initial_state(self, n: Tensor) -> tuple[Tensor, ...]:
        return tuple(tf.tile(part[None], [n, 1]) for part in self.initial)

    def __call__(self, inputs: Tensor, state: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        hidden, cell = state
        write, forget, read, new = tf.split(self.gates(tf.concat([inputs, hidden], 1), True), 4, 1)
        # The offset of 1 is Keras's: a new cell starts by remembering.
        cell = tf.sigmoid(forget + 1) * cell + tf.sigmoid(write) * self.activation(new)
        return tf.sigmoid(read) * self.activation(cell), cell
