"""The stand-in of a float or an array while a graph is traced."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np
import tensorflow as tf

from .._typing import Array, Tensor
from ._recipe import Place

_TWO_SIDED = "add sub mul truediv floordiv mod pow matmul and or"
_ONE_SIDED = "lt le gt ge eq ne neg abs invert getitem"


class Reader(Protocol):
    def read(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any: ...

    def as_input(self, place: Place, dtype: tf.DType | None) -> Tensor: ...


def _call_method(value: Any, name: str, /, *arguments: Any, **keywords: Any) -> Any:
    return getattr(value, name)(*arguments, **keywords)


def _content(value: Any) -> bytes:
    return np.asarray(value).tobytes()


class Number:
    """Arithmetic on it is a step of the recipe, and as a tensor it is an input of the graph.

    A branch on it ties the graph to that branch. `float`, `np.asarray` and `tf.constant` tie it
    to the value, which is right too, but seldom met again.
    """

    def __init__(self, reader: Reader, place: Place, value: Any) -> None:
        self._reader, self._place, self._value = reader, place, value

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if callable(getattr(self._value, name)):
            return functools.partial(self._reader.read, _call_method, self, name)
        return self._reader.read(getattr, self, name)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        return self._reader.read(_call_method, ufunc, method, *inputs, **keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return self._reader.read(function, *arguments, **keywords)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        self._reader.read(_content, self)
        return np.array(self._value, dtype)

    def __float__(self) -> float:
        return float(self.__array__())

    def __int__(self) -> int:
        return self._reader.read(int, self)

    def __bool__(self) -> bool:
        return self._reader.read(bool, self)

    def __len__(self) -> int:
        return len(self._value)

    def __iter__(self) -> Iterator[Any]:
        return (self._reader.read(operator.getitem, self, i) for i in range(len(self)))


def constant(values: Any, dtype: tf.DType) -> Tensor:
    """`tf.constant` for floats and arrays, which leaves a `Number` an input of the graph."""
    if isinstance(values, Number):
        return tf.convert_to_tensor(values._reader.read(np.asarray, values, dtype.name))
    return tf.constant(np.asarray(values, dtype.as_numpy_dtype))


def _as_tensor(number: Number, dtype: tf.DType | None = None, **_: Any) -> Tensor:
    return number._reader.as_input(number._place, dtype)


tf.register_tensor_conversion_function(Number, _as_tensor)


def _operator(name: str, is_reflected: bool = False) -> Callable[..., Any]:
    def apply(*operands: Any) -> Any:
        if any(map(tf.is_tensor, operands)):
            return NotImplemented
        ordered = operands[::-1] if is_reflected else operands
        return operands[0]._reader.read(getattr(operator, f"__{name}__"), *ordered)

    return apply


for _name in f"{_TWO_SIDED} {_ONE_SIDED}".split():
    setattr(Number, f"__{_name}__", _operator(_name))
for _name in _TWO_SIDED.split():
    setattr(Number, f"__r{_name}__", _operator(_name, is_reflected=True))
