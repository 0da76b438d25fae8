"""Fits the solution's network to values and gradients that a scheme gives only along its paths."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from ..._random import Key
from ..._tensors import dot, draw_rows
from ..._typing import Tensor
from ...solution._network import SolutionNetwork
from .._base import Loss

_GRADIENT_WEIGHT = 0.1


class RegressionLoss(Loss):
    """`data(key)` gives fresh rows of t, x, u, z and z_known."""

    def __init__(self, network: SolutionNetwork, data: Callable[[Key], Any], seed: int) -> None:
        # Another seed, so that these paths are not those the scheme was trained on.
        super().__init__(network.simulator, network.summary, seed + 1)
        self.network, self.weights, self._data = network, network.weights, data

    def draw_pool(self, key: Key) -> dict[str, Tensor]:
        return self._data(key)

    def draw(self, key: Key, pool: dict[str, Tensor], n: int) -> dict[str, Tensor]:
        return draw_rows(key, pool, n)

    def value(self, batch: dict[str, Tensor], training: bool) -> Tensor:
        u, du = self.network(batch["t"], batch["x"])
        z_gap = self.simulator.project(batch["t"], batch["x"], du) - batch["z"]
        gradient_term = _GRADIENT_WEIGHT * self.simulator.T * batch["z_known"] * dot(z_gap, z_gap)
        return tf.reduce_mean(tf.square(u - batch["u"]) + gradient_term)
