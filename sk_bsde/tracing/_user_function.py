"""A function of the user's, whichever library it is written with."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from .._tensors import Graph
from .._typing import Tensor
from ._array_tensor import as_arrays
from ._operands import real


class UserFunction:
    """Its first call must be in a graph. One that works on plain tensors is called as it is."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._needs_arrays = function, False
        self._is_settled, self._graph = False, Graph(self._on_arrays)

    def _on_arrays(self, *arguments: Tensor) -> Any:
        with as_arrays(arguments) as arrays:
            result = self._function(*arrays)
            return result if result is None else real(result)

    def __call__(self, *arguments: Tensor) -> Any:
        if self._needs_arrays:
            return (self._graph if tf.executing_eagerly() else self._on_arrays)(*arguments)
        if self._is_settled or tf.executing_eagerly():
            return self._function(*arguments)
        self._is_settled = True
        try:
            result = self._function(*arguments)
            if not tf.is_symbolic_tensor(result) or result.dtype == arguments[0].dtype:
                return result
        except Exception:  # the second attempt reports it, if it is not NumPy that caused it
            pass
        self._needs_arrays = True
        return self._on_arrays(*arguments)
