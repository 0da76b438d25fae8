"""Fits a surface to values and gradients that a scheme gives only along its paths."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from .._tensors import dot, draw_rows
from .._typing import Tensor
from ._objective import Objective
from ._surface import Surface
from ._training import Trainer

_BATCH_SIZE = 256
_GRADIENT_WEIGHT = 0.1


class SurfaceRegression(Objective):
    """`data(key)` gives fresh rows of t, x, u, z and z_known."""

    def __init__(self, surface: Surface, data: Callable[[Tensor], Any], seed: int) -> None:
        # Another seed, so that these paths are not those the scheme was trained on.
        super().__init__(surface.problem, surface.profile, seed + 1)
        self.surface, self.weights, self._data = surface, surface.weights, data
        self._trainer = Trainer(
            self, batch_size=_BATCH_SIZE, validation_size=_BATCH_SIZE, learning_rate=0.02
        )
        self._blank = self._trainer.state

    def survey(self, key: Tensor) -> dict[str, Tensor]:
        return self._data(key)

    def draw(self, key: Tensor, survey: dict[str, Tensor], n: int) -> dict[str, Tensor]:
        return draw_rows(key, survey, n)

    def loss(self, batch: dict[str, Tensor], training: bool) -> Tensor:
        u, du = self.surface(batch["t"], batch["x"])
        z_gap = self.problem.project(batch["t"], batch["x"], du) - batch["z"]
        gradient_term = _GRADIENT_WEIGHT * self.problem.T * batch["z_known"] * dot(z_gap, z_gap)
        return tf.reduce_mean(tf.square(u - batch["u"]) + gradient_term)

    def fit(self, effort: float, deadline: float) -> None:
        """Spend a share of `effort`, the network evaluations that the scheme itself took."""
        # From scratch each time, so that the result depends on the scheme's weights alone.
        self._trainer.state = self._blank
        self._trainer.begin_round(int(np.clip(0.25 * effort / _BATCH_SIZE, 100, 5000)))
        # Without these seconds, a short max_time would throw the scheme's result away.
        self._trainer.train(deadline, least_seconds=2.0)
