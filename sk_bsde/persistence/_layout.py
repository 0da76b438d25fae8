"""A fit's state as a tree of plain data, which files and pickles hold.

The keys are the names of the dataclasses' fields. To rename or add a field of a released version
is therefore a new version, with a migration like those in `legacy/_keys.py`.
"""

import dataclasses
import enum
import types
import typing
from typing import Any, cast

import numpy as np

from .._utils import Array, Mask, Params
from ..legacy._keys import OLD_VERSIONS, downgrade_tree, upgrade_pickle, upgrade_tree
from ._archive import too_new
from ._state import FitState
from ._versions import CONVENTIONS


def _write(part: Any) -> Any:
    if dataclasses.is_dataclass(part):
        return {field.name: _write(getattr(part, field.name)) for field in dataclasses.fields(part)}
    if isinstance(part, tuple):
        return list(map(_write, part))
    return part.value if isinstance(part, enum.Enum) else part


def _read(name: str, value: Any, kind: Any) -> Any:
    """Build a value of the annotated type `kind`, or raise a ValueError that names the field."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind is object or (origin is types.UnionType and value is None):
        return value
    if origin is types.UnionType:
        return _read(name, value, arguments[0])
    if dataclasses.is_dataclass(kind) or typing.is_typeddict(kind):
        hints = typing.get_type_hints(kind).items()
        return cast(Any, kind)(**{field: _read(field, value[field], hint) for field, hint in hints})
    if isinstance(kind, enum.EnumType):
        return kind(value)
    value = value.item() if isinstance(value, np.generic) else value
    if kind in (Array, Mask):
        dtype_kind = "b" if kind == Mask else "f"
        valid = isinstance(value, np.ndarray) and value.dtype.kind == dtype_kind
    else:
        is_whole_float = kind is float and type(value) is int and abs(value) < 2**53
        valid = is_whole_float or type(value) is (list if origin is tuple else origin or kind)
    if not valid:
        raise ValueError(f"{name} is of the wrong type, {type(value).__name__}")
    if origin is dict:
        return {key: _read(name, item, arguments[1]) for key, item in value.items()}
    if origin in (list, tuple):
        return origin(_read(name, item, arguments[0]) for item in value)
    return value


def to_tree(state: FitState) -> Any:
    """Nested dicts, lists, numbers and arrays, with the keys of the state's own version."""
    tree = {key: part for key, part in _write(state).items() if key not in ("version", "params")}
    return downgrade_tree(tree, state.version) if state.version in OLD_VERSIONS else tree


def from_tree(tree: Any, version: int, params: Params) -> FitState:
    """Files and pickles store the version and the parameters beside the tree, each in its way."""
    tree = upgrade_tree(tree, version) if version in OLD_VERSIONS else tree
    return _read("snapshot", tree | {"version": version, "params": params}, FitState)


def to_pickle(state: FitState) -> dict[str, Any]:
    """The entries of a fitted solver's pickle. They name no private class."""
    beside = {"_fit_params": state.params, "_format_version": state.version}
    return {"_snapshot": to_tree(state), **beside}


def pop_from_pickle(entries: dict[str, Any]) -> FitState | None:
    """Take the fit, if there is one, out of a solver's pickled attributes."""
    if "_snapshot" not in entries:
        return None
    upgrade_pickle(entries)
    version = entries.pop("_format_version")
    if version not in CONVENTIONS:
        raise too_new("The pickled solver", version)
    return from_tree(entries.pop("_snapshot"), version, entries.pop("_fit_params"))
