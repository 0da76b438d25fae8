"""Pickles that hold lambdas and the classes of a script, and change no class when loaded.

cloudpickle stores such a class by value, with a copy of the globals that its methods read. On
loading it looks the class up by an id, and writes those frozen methods over the ones it finds.
"""

import contextvars
import io
import pickle
import sys
import weakref
from collections.abc import Callable
from typing import Any

import cloudpickle
from cloudpickle import cloudpickle as _internals

_OWNER = "owner"
_dumping = contextvars.ContextVar("dumping", default=False)
# Classes that had no id when we first stored them, and so came from no pickle.
_first_stored_here: weakref.WeakSet[type] = weakref.WeakSet()


class PicklesCode:
    """An object that plain pickle can store although it holds lambdas."""

    def _portable_state(self) -> dict[str, Any]:
        return dict(vars(self))

    def _adopt_state(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def _note_frozen_twin(self, twin: Any) -> None:
        """Loading gave self a live class, whose globals may change; those of `twin` cannot."""

    def __getstate__(self) -> dict[str, Any]:
        # One pickle for all, so that objects may refer to each other.
        if _dumping.get():
            return {"attributes": self._portable_state()}
        return {"cloudpickle": dumps(self._portable_state(), owner=self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "attributes" in state:
            self._adopt_state(state["attributes"])
        else:
            loads(state["cloudpickle"], owner=self)


class _Pickler(cloudpickle.Pickler):
    owner: PicklesCode | None = None

    def persistent_id(self, value: Any) -> str | None:
        return _OWNER if value is not None and value is self.owner else None

    def reducer_override(self, value: Any) -> Any:
        if type in type(value).__mro__ and value not in _internals._DYNAMIC_CLASS_TRACKER_BY_CLASS:
            _first_stored_here.add(value)
        if is_keras_optimizer(value):
            return reduce_optimizer(value)
        return super().reducer_override(value)


def is_keras_optimizer(value: Any) -> bool:
    """Keras takes a second to import, and whoever holds one has done so."""
    optimizers = getattr(sys.modules.get("keras"), "optimizers", None)
    return optimizers is not None and optimizers.Optimizer in type(value).__mro__


def reduce_optimizer(optimizer: Any) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """What makes an unused copy. Keras's own pickle fails on a schedule of the user's."""
    blank, rate = object.__new__(type(optimizer)), optimizer._learning_rate
    vars(blank).update(vars(optimizer), _learning_rate=None if callable(rate) else rate)
    config = blank.get_config() | ({"learning_rate": rate} if callable(rate) else {})
    del config["name"]
    return type(optimizer).from_config, (config,)


def _is_defined_here(kind: type) -> bool:
    # A copy is in no module, and has lost the scope in its qualified name.
    in_module = getattr(sys.modules.get(kind.__module__), kind.__name__, None) is kind
    return in_module or "." in kind.__qualname__ or kind in _first_stored_here


class _Unpickler(pickle.Unpickler):
    """Takes this process's own classes as they are, unless `frozen`; makes new ones for the rest.

    So a worker never mixes the globals of two tasks, nor a reader those of two pickles.
    """

    def __init__(self, data: bytes, owner: PicklesCode | None, frozen: bool) -> None:
        super().__init__(io.BytesIO(data))
        self.owner, self.frozen = owner, frozen
        self.live_classes: set[type] = set()

    def read_all(self) -> Any:
        value = self.load()
        if self.owner is not None:
            self.owner._adopt_state(value)
        return value

    def restored(self) -> list[PicklesCode]:
        values: list[Any] = [self.owner, *self.memo.copy().values()]
        return [value for value in values if PicklesCode in type(value).__mro__]

    def persistent_load(self, name: str) -> PicklesCode | None:
        return self.owner

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        replaced: dict[str, Callable[..., type]] = {
            "_make_skeleton_class": self._make_class,
            "_make_skeleton_enum": self._make_enum,
            "_class_setstate": self._fill_class,
        }
        return replaced.get(name, found) if module == _internals.__name__ else found

    def _make_class(self, *arguments: Any) -> type:
        *definition, class_id, extra = arguments
        known = _internals._DYNAMIC_CLASS_TRACKER_BY_ID.get(class_id)
        if known is not None and not self.frozen:
            # Otherwise it is a copy that another tool's pickle has made, and relies on.
            if _is_defined_here(known):
                self.live_classes.add(known)
            return known
        kind = _internals._make_skeleton_class(*definition, None, extra)
        # The id leads a worker's results back to the user's class.
        _internals._DYNAMIC_CLASS_TRACKER_BY_CLASS[kind] = class_id
        return kind

    def _make_enum(self, *arguments: Any) -> type:
        """Always shared, since members are compared by identity."""
        class_id = arguments[-2]
        known = _internals._DYNAMIC_CLASS_TRACKER_BY_ID.get(class_id)
        if known is not None and _is_defined_here(known):
            self.live_classes.add(known)
        return _internals._make_skeleton_enum(*arguments)

    def _fill_class(self, kind: type, state: Any) -> type:
        return kind if kind in self.live_classes else _internals._class_setstate(kind, state)


def dumps(value: Any, owner: PicklesCode | None = None) -> bytes:
    """If `value` is the state of an `owner`, it may refer to that."""
    file = io.BytesIO()
    pickler, token = _Pickler(file), _dumping.set(True)
    pickler.owner = owner
    try:
        pickler.dump(value)
    finally:
        _dumping.reset(token)
    return file.getvalue()


def loads(data: bytes, owner: PicklesCode | None = None) -> Any:
    """An `owner` adopts the value as its state."""
    live = _Unpickler(data, owner, frozen=False)
    value = live.read_all()
    if live.live_classes:
        blank = None if owner is None else object.__new__(type(owner))
        frozen = _Unpickler(data, blank, frozen=True)
        frozen.read_all()
        for restored, twin in zip(live.restored(), frozen.restored(), strict=True):
            restored._note_frozen_twin(twin)
    return value


def frozen_copy(value: Any) -> Any:
    """With its own copy of the globals and closures that a script's functions and classes read."""
    return _Unpickler(dumps(value), None, frozen=True).read_all()
