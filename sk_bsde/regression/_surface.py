"""u as one regression for each time of a grid."""

import numpy as np
import tensorflow as tf

from .._utils import Array, Tensor, Unshared, holding_a_thread
from ..diagnosis._diagnosis import Diagnosis
from ..networks._weights import Weights
from ..problem._calendar import MOMENT
from ..solution._trial_function import TrialFunction
from ..tracing._program import Regularity
from ._models import Model
from ._variables import Variables


class Surface(Unshared):
    """`models[k]` gives the value of waiting at `nodes[k]`. Between nodes u is linear in t."""

    def __init__(self, variables: Variables, nodes: Array, models: dict[int, Model]) -> None:
        self.problem, self.variables = variables.problem, variables
        self.nodes, self.models = nodes, models

    def exercise_value(self, t: Array | float, x: Array) -> Array:
        c = self.problem
        if not c.conditions.offers_exercise:
            return np.full(len(x), -np.inf)
        points = c.tensor(x)
        return np.asarray(c.conditions.exercise_value(c.times(t, points), points), np.float64)

    def waiting(self, node: int, variables: Array, with_slopes: bool) -> tuple[Array, Array]:
        """And its slopes in the variables. At T it is g, which is the first of them."""
        if node == len(self.nodes) - 1:
            return variables[:, 0].astype(float), np.eye(1, variables.shape[1]) + 0 * variables
        if with_slopes:
            return self.models[node].with_slopes(variables)
        return self.models[node].value(variables), np.zeros(variables.shape)

    def at_node(
        self, node: int, x: Array, with_gradient: bool = True, variables: Array | None = None
    ) -> tuple[Array, Array]:
        """The value of waiting, and its gradient."""
        variables = self.variables(x) if variables is None else variables
        u, slopes = self.waiting(node, variables, with_gradient)
        return u, self.variables.gradient(x, slopes) if with_gradient else np.zeros_like(x)

    def exercised(self, t: Array, x: Array, waiting: tuple[Array, Array]) -> tuple[Array, Array]:
        """u and Du, from those of waiting."""
        (u, du), paid = waiting, self.exercise_value(t, x)
        if (stops := paid > u).any() and du.any():
            du[stops] = self._exercise_slope(t[stops], x[stops])
        return np.maximum(u, paid), du

    def _exercise_slope(self, t: Array | float, x: Array) -> Array:
        c = self.problem
        with tf.GradientTape() as tape:
            tape.watch(points := c.tensor(x))
            paid = c.conditions.exercise_value(c.times(t, points), points)
        return np.nan_to_num(tape.gradient(paid, points, unconnected_gradients="zero"))

    def __call__(self, t: Array, x: Array, with_gradient: bool = True) -> tuple[Array, Array]:
        """u and Du."""
        nodes, u, du = self.nodes, np.zeros(len(t)), np.zeros(x.shape)
        cells = np.searchsorted(nodes[1:], t + MOMENT * nodes[-1] / 2).clip(max=len(nodes) - 2)
        slopes = np.zeros((known := self.variables(x)).shape)
        for k in np.unique(cells):
            (rows,) = np.nonzero(cells == k)
            late = ((t[rows] - nodes[k]) / (nodes[k + 1] - nodes[k])).clip(0, 1)
            for node, weight in ((k, 1 - late), (k + 1, late)):
                if weight.max() <= MOMENT:
                    continue
                value, slope = self.waiting(node, known[rows], with_gradient)
                if (
                    node > k
                    and (stops := (paid := self.exercise_value(nodes[node], x[rows])) > value).any()
                ):
                    value, slope[stops] = np.maximum(value, paid), 0
                    if with_gradient:
                        own = self._exercise_slope(nodes[node], x[rows[stops]])
                        du[rows[stops]] += weight[stops, None] * own
                u[rows] += weight * value
                slopes[rows] += weight[:, None] * slope
        if with_gradient:
            du += self.variables.gradient(x, slopes)
        return self.exercised(t, x, (u, du))


class RegressedFunction(TrialFunction, Unshared):
    """A surface as the shared check needs it, which may not differentiate it."""

    regularity, has_own_gradient, residual_cost = Regularity.KINKS, False, np.inf

    def __init__(self, surface: Surface, diagnosis: Diagnosis) -> None:
        super().__init__(surface.problem, diagnosis, Weights(surface.problem.dtype))
        self.surface = surface

    def __call__(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        def on_arrays(t: Array, x: Array) -> list[Array]:
            with holding_a_thread(), np.errstate(all="ignore"):
                return [part.astype(x.dtype) for part in self.surface(t, x)]

        u, du = tf.numpy_function(on_arrays, [t, x], [x.dtype] * 2, stateful=False)
        return tf.ensure_shape(u, t.shape), tf.ensure_shape(du, x.shape)
