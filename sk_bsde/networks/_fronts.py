"""Smoothed steps in each coordinate, which sharpen as the time left runs out."""

import numpy as np
import tensorflow as tf

from .._utils import Tensor
from ._weights import Weights


class Fronts:
    """Term k is sum_j weight_j * tanh((x_j - centre_k) / sqrt(floor_k^2 + rate_k^2 * left)).

    This is how diffusion smooths a step or a kink. All coordinates have the same shapes.
    """

    def __init__(self, weights: Weights, name: str, d: int, count: int) -> None:
        # From the first to the last decile of a standard normal.
        self.centres = weights.add(f"{name}.centres", np.linspace(-1.3, 1.3, count))
        # Logarithms, in thirds so that they move quickly. Widths start at one spread at t = 0,
        # and at T at 0.22, about half the distance between centres.
        self.floors = weights.add(f"{name}.floors", np.full(count, -0.5))
        self.rates = weights.add(f"{name}.rates", np.zeros(count))
        self.fractions = weights.add(f"{name}.shares", np.ones(d))

    def __call__(self, left: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The terms (n, count) and their derivatives (n, count, d), for `left` (n, 1) in [0, 1]."""
        squared_width = tf.exp(6 * self.floors) + tf.exp(6 * self.rates) * left
        sharpness = tf.math.rsqrt(squared_width)[..., None]
        steps = tf.tanh((x[:, None, :] - self.centres[:, None]) * sharpness)
        fractions = self.fractions / np.sqrt(x.shape[1])
        return tf.reduce_sum(steps * fractions, axis=2), (
            1 - tf.square(steps)
        ) * sharpness * fractions
