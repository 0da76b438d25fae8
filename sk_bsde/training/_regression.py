"""Trains the network of a scheme that gives u only along its own paths."""

import numpy as np

from ..losses._base import Loss
from ._trainer import Trainer

# A row is one point, not a path, so a large batch is cheap; it averages the targets' noise.
_BATCH_SIZE = 256
# Twice the solvers' default, since targets that stand still bear a higher rate.
_LEARNING_RATE = 0.02
# Keeps the regression the smaller part of a fit. It takes one period at least, and at most the
# steps after which its small network has little left to gain.
_EFFORT_FRACTION, _STEP_LIMITS = 0.25, (100, 5000)
# Without these, a short max_time would throw the scheme's result away.
_LEAST_SECONDS = 2.0


class RegressionTrainer:
    """Starts from scratch each time, so that the result depends on the scheme's weights alone."""

    def __init__(self, regression: Loss) -> None:
        self._trainer = Trainer(
            regression, batch_size=_BATCH_SIZE, validation_size=None, learning_rate=_LEARNING_RATE
        )
        self._blank = self._trainer.state

    def prepare(self) -> None:
        self._trainer.prepare()

    def train(self, effort: float, deadline: float) -> None:
        """Spend a fraction of `effort`, the network evaluations that the scheme itself took."""
        self._trainer.state = self._blank
        self._trainer.begin_round(
            int(np.clip(_EFFORT_FRACTION * effort / _BATCH_SIZE, *_STEP_LIMITS))
        )
        self._trainer.train(deadline, _LEAST_SECONDS)
