"""Trains the network of a scheme that gives u only along its own paths."""

import numpy as np

from ..losses._base import Loss
from ._trainer import Trainer

_BATCH_SIZE = 256


class RegressionTrainer:
    """Starts from scratch each time, so that the result depends on the scheme's weights alone."""

    def __init__(self, regression: Loss) -> None:
        self._trainer = Trainer(
            regression, batch_size=_BATCH_SIZE, validation_size=_BATCH_SIZE, learning_rate=0.02
        )
        self._blank = self._trainer.state

    def train(self, effort: float, deadline: float) -> None:
        """Spend a share of `effort`, the network evaluations that the scheme itself took."""
        self._trainer.state = self._blank
        self._trainer.begin_round(int(np.clip(0.25 * effort / _BATCH_SIZE, 100, 5000)))
        # Without these seconds, a short max_time would throw the scheme's result away.
        self._trainer.train(deadline, least_seconds=2.0)
