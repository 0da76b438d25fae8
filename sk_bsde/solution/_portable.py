"""A fitted solution as graphs that stand alone: inside other graphs, and as a SavedModel."""

import functools
import os
from typing import Any

import numpy as np
import tensorflow as tf

from .._utils import (
    Array,
    Graph,
    Tensor,
    concrete_function,
    constant,
    frozen,
    point_shapes,
    tracing_lock,
    value_and_gradient,
)
from ..problem._calendar import MOMENT
from ..tracing._listing import register_fit
from ._solution import Solution, on_rows

# A fraction of T that float32 resolves well.
_JUST_BEFORE = 1e-5


class PortableSolution:
    """Its graphs hold the weights as constants, and so outlive the fit.

    A graph cannot refuse a time outside [0, T], and gives NaN there.
    """

    def __init__(self, solution: Solution) -> None:
        self._solution, self._problem = solution, solution.problem
        self._specs = (
            tf.TensorSpec([None], tf.float64),
            tf.TensorSpec([None, solution.problem.d], tf.float64),
        )
        self._graphs: dict[int, Any] = {}

    def _evaluate(self, order: int, t: Tensor, x: Tensor) -> Tensor:
        maturity = self._problem.T
        is_inside = (t >= 0) & ((t <= maturity * (1 + MOMENT)) | self._problem.is_stationary)
        result = self._solution.at_points(tf.minimum(t, maturity), x, order)
        result = tf.ensure_shape(result, [None, *[self._problem.d] * order])
        return on_rows(~is_inside, lambda: np.nan, result)

    def _graph(self, order: int) -> Any:
        with tracing_lock:
            if order not in self._graphs:
                function = functools.partial(self._evaluate, order)
                self._graphs[order] = register_fit(frozen(concrete_function(function, self._specs)))
        return self._graphs[order]

    def in_graph(self, t: Any, x: Any, order: int) -> Tensor:
        """Under the shape rules of `predict`, in the dtype of the tensors that are given."""
        floats = (v.dtype for v in (x, t) if tf.is_tensor(v) and v.dtype.is_floating)
        dtype, d = next(floats, tf.float64), self._problem.d
        t, x = (tf.cast(tf.convert_to_tensor(v, dtype_hint=tf.float64), tf.float64) for v in (t, x))
        is_one_x = point_shapes(tuple(t.shape), tuple(x.shape), d)
        x = tf.reshape(x, [-1, d]) if x.shape.rank < 2 else tf.ensure_shape(x, [None, d])
        n = tf.size(t) if is_one_x else tf.shape(x)[0]
        (result,) = self._graph(order)(tf.broadcast_to(t, [n]), tf.broadcast_to(x, [n, d]))
        return tf.cast(result[0] if is_one_x and not t.shape.rank else result, dtype)

    @functools.cached_property
    def _slope_in_time(self) -> Graph[Tensor]:
        value = self._graph(0)
        return Graph(lambda t, x: value_and_gradient(lambda t: value(t, x)[0], t)[1])

    def time_derivative(self, t: Array, x: Array) -> Array:
        """At T, where u is g whatever the network says, it is taken just before."""
        result, latest = np.empty(len(t)), self._problem.T * (1 - _JUST_BEFORE)
        for rows, *points in self._solution.chunks(np.minimum(t, latest), x):
            result[rows] = self._slope_in_time(*(constant(part, tf.float64) for part in points))
        return result

    def export(self, folder: str | os.PathLike[str]) -> None:
        module = tf.Module()
        for order, name in enumerate(("value", "gradient")):
            _require_no_python(graph := self._graph(order))
            setattr(module, name, _named(graph, name, self._specs))
        signatures = {"value": module.value, "gradient": module.gradient}
        tf.saved_model.save(module, os.fspath(folder), signatures)


def _named(graph: Any, name: str, specs: tuple[tf.TensorSpec, tf.TensorSpec]) -> Any:
    def function(t: Tensor, x: Tensor) -> Tensor:
        return graph(t, x)[0]

    function.__name__ = name
    return tf.function(function, input_signature=specs, autograph=False)


def _require_no_python(graph: Any) -> None:
    definition = graph.graph.as_graph_def()
    inner = (node for function in definition.library.function for node in function.node_def)
    if any("PyFunc" in node.op for node in (*definition.node, *inner)):
        raise ValueError(
            "The solution is built on a function that is called on NumPy arrays and not traced, "
            "and a SavedModel cannot hold Python. report() names it, and the manual lists what "
            "can be traced."
        )
