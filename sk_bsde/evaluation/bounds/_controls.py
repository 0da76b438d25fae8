"""Control variates: terms of mean zero that resemble what z . dW leaves behind in a step."""

from typing import NamedTuple

import tensorflow as tf

from ..._utils import Tensor, dot

# The first shapes are the secants' guesses. Each shape comes alone, and times three factors.
N_SECANT_CONTROLS, N_SHAPES = 3, 9
N_CONTROLS = 4 * N_SHAPES
# The estimates of curvature span about three steps: one is too noisy, and more would lag near T.
_MEMORY = 0.7
# A ridge, as a fraction of a step's variance, that keeps a secant finite after tiny increments.
_RIDGE = 0.1
# A factor levels off at this many spreads of u, so that no path gets a huge weight.
_FACTOR_RANGE = 4.0


class Secants(NamedTuple):
    """Fading sums whose ratios estimate parts of dz/dW.

    The pooled ones are its mean diagonal and its part along z; the others are its diagonal.
    """

    pooled_sum: Tensor
    pooled_norm: Tensor
    diagonal_sum: Tensor
    diagonal_norm: Tensor

    @classmethod
    def of_step(cls, z: Tensor, dz: Tensor, dw: Tensor) -> "Secants":
        squares, products, length = tf.square(dw), dz * dw, tf.norm(z, axis=1)
        along, dz_along = (tf.math.divide_no_nan(dot(z, v), length) for v in (dw, dz))
        return cls(
            pooled_sum=tf.stack([tf.reduce_sum(products, axis=1), dz_along * along], axis=1),
            pooled_norm=tf.stack([tf.reduce_sum(squares, axis=1), tf.square(along)], axis=1),
            diagonal_sum=products,
            diagonal_norm=squares,
        )

    def after(self, past: "Secants") -> "Secants":
        return Secants(*(new + _MEMORY * old for new, old in zip(self, past, strict=True)))


def shapes(past: Secants, seen: Secants, z: Tensor, w: Tensor, dw: Tensor, dt: Tensor) -> Tensor:
    """(n, N_SHAPES). `w` is the Brownian motion before the step.

    The secants' three guess the curvature from past steps only. The others are Hermite
    polynomials of dW: along z, along w, and in its length.
    """
    m, length, hedge, column = dw.shape[1], tf.norm(z, axis=1), dot(z, dw), dt[:, None]
    excess = seen.pooled_norm - tf.stack([m * dt, tf.sign(length) * dt], axis=1)
    ridge = _RIDGE * column + 1e-30
    pooled = past.pooled_sum / (past.pooled_norm + ridge) * excess
    diagonal = past.diagonal_sum / (past.diagonal_norm + ridge) * (seen.diagonal_norm - column)
    whole, along = tf.unstack(excess, axis=1)
    lower = tf.reduce_sum(diagonal, axis=1), hedge, whole, length * along
    higher = hedge * (whole - 2 * dt), whole * (whole - 4 * dt) - 2 * m * dt * dt
    others = [*lower, *higher, dot(w, dw)]
    return tf.concat([pooled, tf.stack(others, axis=1)], axis=1)


def with_factors(shapes: Tensor, t: Tensor, level: Tensor, steepness: Tensor) -> Tensor:
    """(n, N_CONTROLS), for a u and a length of z in spreads of the solution."""
    bounded = tf.tanh(tf.stack([level, steepness]) / _FACTOR_RANGE)
    factors = tf.stack([tf.ones_like(t), t, *tf.unstack(bounded)], axis=1)
    return tf.reshape(factors[:, :, None] * shapes[:, None], [-1, N_CONTROLS])
