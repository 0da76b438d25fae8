"""What a trace read of its function, as steps that can be taken again on another function."""

import enum
import types
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from .._typing import Tensor

_PACKAGE = __name__.partition(".")[0] + "."


class Symbol:
    """An object that holds no number of any fit. A trace uses it as it is, and only for itself."""


class Unshared:
    """An object whose effect no recipe can describe. A trace that reads one is not shared."""


class Kind(enum.Enum):
    # A trace may depend on the value of these.
    FIXED = enum.auto()
    # It may depend on the type and the shape of these, and takes their values as inputs.
    NUMBER = enum.auto()
    TENSOR = enum.auto()
    VARIABLE = enum.auto()
    # Further steps read the parts of these.
    SEQUENCE = enum.auto()
    MAPPING = enum.auto()
    METHOD = enum.auto()
    FUNCTION = enum.auto()
    OBJECT = enum.auto()
    # Such as the user's own code, which may read anything.
    UNKNOWN = enum.auto()


_FIXED = (int, str, bytes, types.NoneType, type, enum.Enum, np.bool_, np.integer, np.dtype, Symbol)
_FIXED_IN_TENSORFLOW = (tf.DType, tf.Operation)


def _is_fixed(value: Any) -> bool:
    if type(value) in (tuple, list, set, frozenset):
        return all(map(_is_fixed, value))
    return isinstance(value, _FIXED + _FIXED_IN_TENSORFLOW) and not isinstance(value, Unshared)


def _module_of(function: Any) -> str:
    # A decorator may copy `__module__` from other code than its own.
    return getattr(function, "__globals__", {}).get("__name__", "")


def form_of(value: Any, place: int, seen: dict[int, int]) -> tuple[Any, ...]:
    """The value's `Kind`, and all else of it that a trace may depend on.

    That includes where an object was first `seen`: one variable is not the same as two.
    """
    kind = type(value)
    if isinstance(value, float | np.floating) or kind is np.ndarray:
        return Kind.NUMBER, kind, getattr(value, "shape", ()), getattr(value, "dtype", None)
    if _is_fixed(value):
        return Kind.FIXED, kind, value.copy() if kind in (list, set) else value
    if isinstance(value, tuple | list):
        return Kind.SEQUENCE, kind, len(value)
    if kind is dict and all(map(_is_fixed, value)):
        return Kind.MAPPING, tuple(value)
    if kind is types.MethodType and _module_of(value.__func__).startswith(_PACKAGE):
        return Kind.METHOD, value.__func__
    if kind is types.FunctionType and _module_of(value).startswith(_PACKAGE):
        return Kind.FUNCTION, value.__code__
    if kind is types.FunctionType and _module_of(value).startswith("tensorflow."):
        return Kind.FIXED, kind, value
    first = seen.setdefault(id(value), place)
    if isinstance(value, tf.Variable):
        return Kind.VARIABLE, first, tuple(value.shape), value.dtype, value.trainable
    if isinstance(value, tf.Tensor) and not tf.is_symbolic_tensor(value):
        return Kind.TENSOR, tuple(value.shape), value.dtype
    if kind.__module__.startswith(_PACKAGE) and not isinstance(value, Unshared):
        return Kind.OBJECT, first, kind
    return (Kind.UNKNOWN,)


class Place(int):
    """Stands for the result of an earlier step. Place 0 is the function itself."""


def replacing(kind: type, replace: Callable[[Any], Any], value: Any) -> Any:
    """`value`, with each instance of `kind` in it replaced."""
    if type(value) in (tuple, list):
        return type(value)([replacing(kind, replace, item) for item in value])
    if type(value) is dict:
        return {name: replacing(kind, replace, item) for name, item in value.items()}
    return replace(value) if issubclass(type(value), kind) else value


class Step(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    keywords: Mapping[str, Any]

    def take(self, results: list[Any]) -> Any:
        arguments, keywords = replacing(Place, results.__getitem__, self[1:])
        return self.function(*arguments, **keywords)


class Recipe:
    def __init__(self) -> None:
        self.steps: list[Step] = []
        # Of the function, and of each step's result.
        self.forms: list[tuple[Any, ...]] = []
        # Each input of the graph: the result that it takes, and as which dtype.
        self.inputs: list[tuple[Place, tf.DType]] = []

    def read_inputs(self, results: list[Any]) -> list[Tensor]:
        values = ((results[place], dtype) for place, dtype in self.inputs)
        return [
            v if dtype == tf.resource else tf.convert_to_tensor(v, dtype) for v, dtype in values
        ]

    @np.errstate(all="ignore")
    def follow(self, function: Any) -> list[Tensor] | None:
        """The graph's inputs for this function; or None if it has another form."""
        results: list[Any] = []
        seen: dict[int, int] = {}
        for place, form in enumerate(self.forms):
            try:
                results.append(self.steps[place - 1].take(results) if place else function)
            except Exception:  # a trace of its own reports it, if the function takes that step
                return None
            if form_of(results[-1], place, seen) != form:
                return None
        return self.read_inputs(results)
