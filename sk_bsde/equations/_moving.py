"""An equation with one of its real parameters moved."""

import copy
import dataclasses
import numbers
from typing import Any

import numpy as np

from ._base import Equation, settable
from ._features import FEATURES, as_list
from .terms._event import Event

# These are real even if they are written as integers.
_ALWAYS_REAL = ("T", "x0")


def real_parameter(equation: Equation, name: Any) -> float:
    """Its value; or an error that says why u has no derivative in it."""

    def is_real(name: str, value: Any) -> bool:
        is_integer = isinstance(value, numbers.Integral) and name not in _ALWAYS_REAL
        return isinstance(value, numbers.Real) and not is_integer and value != float("inf")

    known = settable(equation)
    if isinstance(name, str) and is_real(name, known.get(name)):
        return float(known[name])
    real = ", ".join(key for key, value in known.items() if is_real(key, value)) or "none"
    if not isinstance(name, str) or name not in known:
        cause = f"{type(equation).__name__} has no parameter {name!r}."
    elif isinstance(value := known[name], numbers.Integral):
        cause = f"{name}={value} is an integer. If it may be any number, write {float(value)}."
    else:
        cause = f"{name} is not one real number."
    raise ValueError(
        f"{cause} Its real parameters are: {real}. A FunctionEquation names more with params=."
    )


def moved(equation: Equation, name: str, step: float) -> Equation:
    """A copy. If T moves, so does a date that falls on it."""
    value, known = real_parameter(equation, name), settable(equation)
    changes: dict[str, Any] = {name: value + step}

    def later(dates: Any) -> Any:
        return np.where(np.isclose(dates, value, 1e-6, 0), value + step, dates)

    for member in (m for feature in FEATURES for m in feature.times) if name == "T" else ():
        if (dates := known.get(member)) is not None:
            changes[member] = later(dates)
    events = [one for one in as_list(known.get("events")) if isinstance(one, Event)]
    if name == "T" and events:
        copies = [dataclasses.replace(one, times=later(one.times)) for one in events]
        changes["events"] = copies[0] if isinstance(known["events"], Event) else copies
    return copy.deepcopy(equation).set_params(**changes)
