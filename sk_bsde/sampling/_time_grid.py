"""The times at which paths are simulated."""

import dataclasses
from typing import Self

import numpy as np
import tensorflow as tf

from .._utils import Array
from ..problem._coefficients import Coefficients


@dataclasses.dataclass(frozen=True)
class TimeGrid:
    """Nodes from 0 to T. Code that is given a grid must not assume that its steps are equal."""

    times: Array
    # The same in the dtype of the paths, as the coefficients see them.
    nodes: Array
    # Not differences of the nodes, which would lose digits.
    steps: Array

    @classmethod
    def through(cls, coefficients: Coefficients, times: Array) -> Self:
        return cls(times, times.astype(coefficients.dtype.name), np.diff(times))

    @property
    def n_steps(self) -> int:
        return len(self.steps)


def uniform_grid(coefficients: Coefficients, n_steps: int) -> TimeGrid:
    ends = coefficients.tensor(0.0), coefficients.tensor(coefficients.T)
    times = np.linspace(0, coefficients.T, n_steps + 1)
    steps = np.full(n_steps, coefficients.T / n_steps)
    return TimeGrid(times, tf.linspace(*ends, n_steps + 1).numpy(), steps)
