"""The layer at a reflecting wall, in which u turns from the slope of g to that of the flux."""

import numpy as np
import tensorflow as tf

from ..._utils import Tensor
from ...diagnosis._diagnosis import Diagnosis
from ...diagnosis._pilot import PilotPaths
from ...networks._jets import Jet
from ...networks._weights import Weights
from ...problem._problem import Problem

# Each wall costs a feature and two outputs. More are left to the network, or to its like parts.
_MOST_WALLS = 8


class WallLayers:
    """Adds c w ramp(-h / w) for each wall at the height h, with w the noise still to come.

    That is what reflection adds to a linear g. The network gives c, and a factor of w.
    """

    def __init__(self, problem: Problem, diagnosis: Diagnosis, weights: Weights) -> None:
        self._problem, self._walls = problem, problem.conditions.reflection
        name, k = self._walls.name, self._walls.n_walls
        is_smooth = name in diagnosis.usable_functions and not diagnosis.kinks_of(name)
        is_needed = not (diagnosis.parts or problem.is_stationary)
        self.n_columns = k if is_smooth and is_needed and k <= _MOST_WALLS else 0
        self.n_outputs = 2 * self.n_columns
        if self.n_columns:
            self._units = weights.add("features.reflecting_units", np.ones(k), trainable=False)

    def heights(self, t: Tensor, x: Tensor) -> Tensor:
        """In units of each wall's noise over the horizon."""
        return self._walls.heights(t, x) / self._units

    def __call__(self, left: Jet, heights: Jet, outputs: Jet) -> Jet:
        width = left.power(0.5) * outputs[self.n_columns :].exp()
        ramps = (heights * width.power(-1.0) * -1.0).normal_shapes()[2]
        return (outputs[: self.n_columns] * width * ramps).total()

    def measure(self, pilot: PilotPaths) -> None:
        if not self.n_columns:
            return
        problem, units = self._problem, []
        x = problem.tensor(pilot.x[1:, :64].reshape(-1, problem.d))
        t = problem.times(problem.T, x)
        for wall, heights in enumerate(self._walls.heights(t, x).numpy().T):
            rows = np.argsort(heights)[: len(heights) // 20]
            points = t[: len(rows)], tf.gather(x, rows)
            distance, normal = self._walls.normal(*points, np.full(len(rows), wall))
            noise = tf.norm(problem.project(*points, normal), axis=1).numpy() * problem.T**0.5
            unit = np.sum(heights[rows] * noise) / (np.sum(distance) + 1e-30)
            units.append(max(unit, 0.1 * heights.std()) + 1e-30)
        self._units.assign(problem.tensor(units))
