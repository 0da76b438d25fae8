"""An object's parameters are its constructor's arguments, those of *args and **kwargs included."""

import enum
import inspect
import numbers
from typing import Any

import numpy as np

# The attribute that holds what the constructor was given.
GIVEN = "_constructor_arguments"
_VAR_POSITIONAL, _VAR_KEYWORD = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
# Stands for an argument that is not plain data; keeping it might make the object unpicklable.
_NOT_KEPT = ...


def _parameters(kind: type[Any]) -> list[inspect.Parameter]:
    return list(inspect.signature(kind.__init__).parameters.values())[1:]


def named(kind: type) -> dict[str, inspect.Parameter]:
    return {p.name: p for p in _parameters(kind) if p.kind not in (_VAR_POSITIONAL, _VAR_KEYWORD)}


def _takes(kind: type, variadic: Any) -> bool:
    return any(p.kind == variadic for p in _parameters(kind))


def _parent(kind: type) -> type:
    """The class whose constructor that of `kind` passes its further arguments to."""
    constructors = [base for base in kind.__mro__ if "__init__" in vars(base)]
    return constructors[min(1, len(constructors) - 1)]


def accepted(kind: type) -> list[str]:
    """The names of the constructor, and those of its parents that ** may reach."""
    passes_on = _takes(kind, _VAR_KEYWORD) and _parent(kind) is not object
    return list(dict.fromkeys([*named(kind), *(accepted(_parent(kind)) if passes_on else ())]))


def _positions(kind: type) -> list[str]:
    """The names of positional arguments, with those of its parents that * may reach."""
    own = [name for name, p in named(kind).items() if p.kind != p.KEYWORD_ONLY]
    passes_on = _takes(kind, _VAR_POSITIONAL) and _parent(kind) is not object
    return list(dict.fromkeys([*own, *(_positions(_parent(kind)) if passes_on else ())]))


def is_plain(value: Any) -> bool:
    if isinstance(value, dict):
        return is_plain(list(value.items()))
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return value is None or isinstance(
        value, numbers.Number | str | np.ndarray | np.generic | enum.Enum
    )


def record(kind: type, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> dict[str, Any]:
    given = dict(zip(_positions(kind), arguments, strict=False)) | keywords
    return {name: value if is_plain(value) else _NOT_KEPT for name, value in given.items()}


def stored(instance: Any, names: Any) -> dict[str, Any]:
    """The attributes of these names, where there are any."""
    values = {}
    for name in names:
        as_given = f"_{name}" if f"_{name}" in vars(instance) else name
        # A volatility `sigma` that is stored elsewhere is not the method of that name.
        is_method = as_given not in vars(instance) and inspect.isfunction(
            getattr(type(instance), as_given, None)
        )
        if hasattr(instance, as_given) and not is_method:
            values[name] = getattr(instance, as_given)
    return values


def current(instance: Any) -> dict[str, Any]:
    """A named argument as it is stored now. Others as they were given, since a constructor may
    pass them on changed.
    """
    own, given = named(type(instance)), vars(instance).get(GIVEN, {})
    kept = {name: value for name, value in given.items() if value is not _NOT_KEPT}
    values = stored(instance, given) | kept | stored(instance, own)
    return {name: values[name] for name in [*own, *given] if name in values}


def lost(instance: Any) -> set[str]:
    """The arguments that were given, and cannot be given again."""
    return vars(instance).get(GIVEN, {}).keys() - current(instance).keys()


def construct_like(instance: Any, arguments: dict[str, Any]) -> Any:
    kind, keywords = type(instance), dict(arguments)
    for name in lost(instance) - arguments.keys():
        raise ValueError(
            f"{kind.__name__} does not store its argument {name!r}, so set_params would lose it. "
            f"Set self.{name} in the constructor."
        )
    leading = []
    if _takes(kind, _VAR_POSITIONAL):
        for name in _positions(kind):
            if name not in keywords:
                break
            leading.append(keywords.pop(name))
    return kind(*leading, **keywords)
