"""The interface of a forward process, and Euler's step."""

from typing import Any

import numpy as np
import tensorflow as tf

from .._utils import Tensor
from ..problem._problem import Problem


def mean_growth(exponent: Tensor) -> Tensor:
    """(exp(a) - 1) / a, the mean of exp(a s) over 0 < s < 1."""
    return tf.where(
        tf.equal(exponent, 0), tf.ones_like(exponent), tf.math.expm1(exponent) / exponent
    )


def crossing_growth(exponent: Tensor) -> Tensor:
    """exp(exponent), continued by its tangents beyond -1 and 1.

    The factor by which an added drift moves a price. One that does not vanish with the price, such
    as a withdrawal written in f, can then take it through zero.
    """
    near = tf.clip_by_value(exponent, -1, 1)
    return tf.exp(near) * (1 + exponent - near)


class Process:
    """One step of dX = (mu + drift) dt + sigma dW. This class takes Euler's, clipped to the domain.

    `dt` is a scalar or a column (n, 1), and `dw` an increment of variance `dt`. `drift` (n, d) is
    that of a linearisation; it may be None.
    """

    # Whether a step of any length has the law of X, if no drift is added.
    exact = False
    description = "Euler steps"
    # Over the whole horizon, for the steps to be stable and to follow mu.
    least_steps = 1
    # For each coordinate, or for all: whether it is stepped in its logarithm; and whether it keeps
    # above a floor of its own.
    in_logs: Any = False
    bounded_below: Any = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def step(self, t: Tensor, x: Tensor, dt: Tensor, dw: Tensor, drift: Tensor = None) -> Tensor:
        c = self.problem
        mu = c.mu(t, x) if drift is None else c.mu(t, x) + drift
        moved = tf.ensure_shape(x + mu * dt + c.diffuse(c.sigma(t, x), dw), x.shape)
        return moved if self.exact else c.into_domain(moved)

    def carry(self, drift: Tensor, x: Tensor, x_next: Tensor) -> Tensor:
        """The added drift at the end of the step. In a logarithm it grows with the coordinate."""
        if not np.any(self.in_logs):
            return drift
        return tf.where(self.in_logs, drift * tf.math.divide_no_nan(x_next, x), drift)

    def malliavin_weight(self, t: Tensor, dt: Tensor) -> Tensor:
        """k such that sigma^T D E[phi(X)] = k E[phi(X) xi], for one step on the normal xi."""
        return tf.math.rsqrt(dt)

    def assumed(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mu and sigma that the step stands for."""
        return self.problem.mu(t, x), self.problem.sigma(t, x)
