"""Dataclasses that cannot be changed, and whose arrays cannot either."""

import dataclasses
import typing
from typing import TypeVar

import numpy as np

_Class = TypeVar("_Class", bound=type)


def _lock_arrays(instance: object) -> None:
    for value in vars(instance).values():
        if isinstance(value, np.ndarray):
            value.flags.writeable = False


@typing.dataclass_transform(frozen_default=True, eq_default=False)
def immutable(cls: _Class) -> _Class:
    cls.__post_init__ = _lock_arrays  # type: ignore[attr-defined]
    dataclasses.dataclass(frozen=True, eq=False)(cls)
    return cls
