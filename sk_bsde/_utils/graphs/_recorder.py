"""Gives a trace stand-ins of all that it reads, and writes down its recipe."""

import functools
import operator
import types
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import numpy as np
import tensorflow as tf

from .._runtime import new_input, variable_on
from .._typing import Tensor
from ._number import Number
from ._recipe import Kind, Place, Recipe, Step, form_of, replacing

_Method = TypeVar("_Method", bound=Callable[..., Any])


class CannotShare(BaseException):
    """The function reads what no recipe can describe. It passes any `except Exception`."""


def outside_the_trace(method: _Method) -> _Method:
    """Marks a method that makes no operation. As a property does, it runs on the real object."""
    method.is_one_step = True  # type: ignore[attr-defined]
    return method


class _StandIn:
    """Comes before an object's own class, whose methods then read through the recorder."""

    def __getattribute__(self, name: str) -> Any:
        if name == "_place":
            return object.__getattribute__(self, name)
        return object.__getattribute__(self, "_recorder").read(getattr, self, name)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise CannotShare(f"it sets {name}")


@functools.cache
def _stand_in_type(kind: type) -> type:
    return type(kind.__name__, (_StandIn, kind), {})


def _enclosed(function: types.FunctionType) -> tuple[Any, ...]:
    cells = (cell.cell_contents for cell in function.__closure__ or ())
    return function.__defaults__, function.__kwdefaults__, *cells


def _identity_of(value: Any) -> Any:
    """Tells arguments apart as `==` does not: 1 from 1.0, and one array from another."""
    if isinstance(value, tuple | list):
        return type(value), *map(_identity_of, value)
    if isinstance(value, dict):
        return _identity_of(list(value.items()))
    is_plain = isinstance(value, int | float | str | slice)
    return (type(value), repr(value)) if is_plain else id(value)


class Recorder:
    """It is made inside the graph that is being traced."""

    def __init__(self) -> None:
        self.recipe, self._graph = Recipe(), tf.compat.v1.get_default_graph()
        # The real values, of which the trace sees only what the recipe holds.
        self.results: list[Any] = []
        self._seen: dict[int, int] = {}
        self._stand_ins: dict[int, Any] = {}
        self._taken: dict[Any, Any] = {}
        self._inputs: dict[tuple[Place, tf.DType], Tensor] = {}

    def read(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        """Take a step on the real values, and return a stand-in of its result."""
        given = replacing(np.ndarray, np.copy, (arguments, keywords))
        for kind in (Number, _StandIn):
            given = replacing(kind, operator.attrgetter("_place"), given)
        if (identity := _identity_of((function, *given))) not in self._taken:
            step = Step(function, *given)
            try:
                with tf.init_scope():
                    result = step.take(self.results)
            except Exception as error:
                raise CannotShare(repr(error)) from None
            self.recipe.steps.append(step)
            self._taken[identity] = self.stand_in(result)
        return self._taken[identity]

    def as_input(self, place: Place, dtype: tf.DType | None) -> Tensor:
        value, shape = self.results[place], ()
        if dtype != tf.resource:
            with tf.init_scope():
                tensor = tf.convert_to_tensor(value, dtype)
            shape, dtype = tensor.shape, tensor.dtype
        if (place, dtype) not in self._inputs:
            self._inputs[place, dtype] = new_input(self._graph, tf.TensorSpec(shape, dtype))
            self.recipe.inputs.append((place, dtype))
        return self._inputs[place, dtype]

    def stand_in(self, value: Any) -> Any:
        """For the function itself, and then for the result of each step."""
        place = Place(len(self.results))
        form = form_of(value, place, self._seen)
        self.results.append(value)
        self.recipe.forms.append(form)
        if form[0] not in (Kind.OBJECT, Kind.VARIABLE):
            return self._make(form[0], place, value)
        if form[1] == place:
            self._stand_ins[place] = self._make(form[0], place, value)
        return self._stand_ins[form[1]]

    def _make(self, kind: Kind, place: Place, value: Any) -> Any:
        match kind:
            case Kind.FIXED:
                return value
            case Kind.NUMBER:
                return Number(self, place, value)
            case Kind.TENSOR:
                return self.as_input(place, value.dtype)
            case Kind.VARIABLE:
                return variable_on(self.as_input(place, tf.resource), like=value)
            case Kind.SEQUENCE:
                items = [self.read(operator.getitem, place, i) for i in range(len(value))]
                return getattr(value, "_make", type(value))(items)
            case Kind.MAPPING:
                return {key: self.read(operator.getitem, place, key) for key in value}
            case Kind.METHOD if hasattr(value, "is_one_step"):
                return functools.partial(self.read, operator.call, place)
            case Kind.METHOD:
                return types.MethodType(value.__func__, self.read(getattr, place, "__self__"))
            case Kind.FUNCTION:
                defaults, keywords, *enclosed = self.read(_enclosed, place)
                cells = tuple(map(types.CellType, enclosed))
                twin = types.FunctionType(value.__code__, value.__globals__, None, defaults, cells)
                twin.__kwdefaults__ = keywords
                return twin
            case Kind.OBJECT:
                stand_in: Any = object.__new__(_stand_in_type(value.__class__))
                object.__setattr__(stand_in, "_recorder", self)
                object.__setattr__(stand_in, "_place", place)
                return stand_in
        raise CannotShare(f"it reads a {type(value).__name__}")
