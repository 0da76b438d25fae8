"""Optimal stopping: u >= obstacle, and the PDE holds wherever u is above it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from ..._utils import Array, Tensor
from .._coefficients import Coefficients
from .._probe import probe_scalar_function
from ._base import FARTHEST, Condition

# An obstacle this many times the size of u below it bars exercise, as minus infinity does.
BARRED = 1e3
# GAP_RATE (obstacle - u) / T is a rate, which compares with the residual.
GAP_RATE = 30.0
# With no time derivative the residual is far less steep in u, and training must see both alike.
_STATIONARY_GAP_RATE = 1.5


class Obstacle(Condition):
    name = "obstacle"

    def __init__(self, c: Coefficients, members: Mapping[str, Any], points: list[Array]) -> None:
        super().__init__(c, members["obstacle"], "exercise_times", members["exercise_times"])
        if self:
            probe_scalar_function("obstacle", self._function, points)

    def payment(self, t: Tensor, x: Tensor) -> Tensor:
        return self._coefficients.per_row(self._function(t, x), x)

    def level(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.maximum(self.payment(t, x), -FARTHEST)

    def on_paths(self, t: Tensor, x: Tensor) -> dict[str, Tensor]:
        return {"obstacle": self.level(t, x)}

    def exercise_value(self, t: Tensor, x: Tensor) -> Tensor:
        """The obstacle at the times at which it holds, and minus infinity at others."""
        nothing = tf.fill(tf.shape(t), tf.constant(-np.inf, x.dtype))
        return tf.where(self.schedule.holds(t), self.payment(t, x), nothing) if self else nothing

    def complementarity(
        self, residual: Tensor, gap: Tensor, is_open: Tensor, size: float
    ) -> Tensor:
        """R + G + sqrt(R^2 + G^2), for the residual R and G = GAP_RATE (obstacle - u) / T.

        This is Fischer and Burmeister's function: zero if and only if max(R, G) = 0. It is R
        alone where exercise is not open. `size` is that of u.
        """
        if not self.schedule.always:
            return residual
        c = self._coefficients
        pace = (_STATIONARY_GAP_RATE if c.is_stationary else GAP_RATE) / c.T
        rate = tf.where(is_open, pace * gap, 0)
        rest = rate + tf.sqrt(residual**2 + rate**2 + (1e-9 * size) ** 2)
        return residual + tf.where(is_open, rest, 0)

    def check_reference(
        self, u: Callable[[Array], Array], t: Tensor, x: Tensor, tolerance: float
    ) -> None:
        shortfall = np.max(self.exercise_value(t, x) - u(x.numpy()))
        if shortfall > tolerance:
            raise ValueError(f"The reference lies below the obstacle, by up to {shortfall:.3g}.")
