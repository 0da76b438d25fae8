"""What a parameter's value holds, as a digest."""

import enum
import hashlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ._values import can_save, encode


class _Digests:
    """Visits each object once, however often it is referred to."""

    def __init__(self, opaque: Callable[[Any], Any]) -> None:
        self.opaque = opaque
        # The objects are held, so that no other takes their id.
        self._seen: dict[int, tuple[Any, str]] = {}

    def of(self, value: Any) -> str:
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "cycle"
            digest = hashlib.sha256(repr(self._parts(value)).encode()).hexdigest()
            self._seen[id(value)] = value, digest
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Any:
        if isinstance(value, enum.Enum):
            return type(value).__qualname__, value.name, self.of(value.value)
        if isinstance(value, np.generic) and value.dtype.kind in "biufUS":
            value = value.item()
        if isinstance(value, int | float):
            return int(value) if value % 1 == 0 else value
        if value is None or isinstance(value, str | bytes):
            return value
        if callable(value) or inspect.ismodule(value):
            return "code", self.opaque(value)
        if isinstance(value, Mapping):
            return "mapping", sorted((self.of(key), self.of(item)) for key, item in value.items())
        if isinstance(value, set | frozenset):
            return "set", sorted(map(self.of, value))
        if hasattr(value, "axes") and hasattr(value, "to_numpy"):
            # The index of a pandas table may be a curve's dates.
            return "table", self.of(value.axes), self.of(value.to_numpy())
        if isinstance(value, list | tuple):
            return self._items(value)
        if hasattr(value, "__array__"):
            array = np.asarray(value)
            if array.dtype.kind in "cmMV":
                return str(array.dtype), array.shape, array.tobytes()
            return self._items(array) if array.ndim else self._parts(array[()])
        if can_save(value) and isinstance(saved := encode(value), str | dict):
            return self._parts(saved)
        return self._state(value)

    def _items(self, items: Any) -> Any:
        is_row = isinstance(items, np.ndarray) and items.dtype.kind in "biuf" and items.ndim == 1
        if is_row or all(
            type(item) in (int, float) or isinstance(item, np.integer | np.floating)
            for item in items
        ):
            # Adding zero turns -0.0 into 0.0.
            return "numbers", hashlib.sha256(
                (np.asarray(items, np.float64) + 0.0).tobytes()
            ).digest()
        return "items", [self.of(item) for item in items]

    def _state(self, value: Any) -> Any:
        """What a pickle would hold."""
        try:
            reduced = value.__reduce_ex__(4)
            parts = [*reduced[1:3], *(list(items or ()) for items in reduced[3:5])]
            return type(value).__qualname__, [self.of(part) for part in parts]
        except Exception:  # objects refuse in many ways, or are nested too deeply
            return "object", self.opaque(value)


def _identity(value: Any) -> Any:
    # A method is a new object each time that it is looked up.
    return (id(value.__self__), id(value.__func__)) if inspect.ismethod(value) else id(value)


def digest(value: Any, opaque: Callable[[Any], Any] = _identity) -> str:
    """`opaque` describes code, and whatever else does not show its state; by default, by its id.

    A list, a tuple and an array of the same numbers have one digest, as do 1 and 1.0.
    """
    return _Digests(opaque).of(value)


def same_value(first: Any, second: Any) -> bool:
    return digest(first) == digest(second)
