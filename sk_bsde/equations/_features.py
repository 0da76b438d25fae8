"""The optional members of an equation, whose names an older subclass may use for its own ends."""

from typing import Any

import numpy as np

from ..utils._typing import Array
from ..utils._validation import as_finite_array, check_real
from ..utils._warnings import warn

STOPPING = ("obstacle", "exercise_times", "barrier", "barrier_value", "barrier_times")


class Argument:
    """Shows a keyword of `FunctionEquation`. Unlike a property, a subclass can set its name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._stored_as = f"_{name}"

    def __get__(self, equation: Any, owner: type | None = None) -> Any:
        return self if equation is None else vars(equation).get(self._stored_as)


def stated(equation: Any, name: str) -> Any:
    """The feature `name` of an equation, or None."""
    chosen = getattr(equation, "features", ())
    if isinstance(chosen, tuple | list | set | str) and name in chosen:
        return getattr(equation, name, None)
    if isinstance(getattr(type(equation), name, None), Argument) and name not in vars(equation):
        return getattr(equation, name)
    if getattr(equation, name, None) is not None:
        warn(
            f"{type(equation).__name__}.{name} is ignored. If it is meant as sk_bsde's {name}, "
            f"set features = ({name!r},) in the class; otherwise, rename it to end this warning."
        )
    return None


def as_times(name: str, values: Any, maturity: float) -> Array:
    """Sorted and distinct times within [0, T]."""
    times = np.unique(as_finite_array(name, [] if values is None else values)).astype(np.float64)
    # Sums of steps, and float32, miss T by their rounding.
    if times.size and not 0 <= times[0] <= times[-1] <= maturity * (1 + 1e-6):
        raise ValueError(
            f"{name} must lie within [0, T] = [0, {maturity:g}]; they reach from {times[0]:g} "
            f"to {times[-1]:g}."
        )
    return np.minimum(times, maturity)


def check_stopping(given: dict[str, Any], maturity: float) -> None:
    """What can be said of the members in `STOPPING` without calling them."""
    for name in ("obstacle", "barrier"):
        if given[name] is not None and not callable(given[name]):
            raise TypeError(f"{name} must be a callable (t, x) or None; got {given[name]!r}.")
    needs = {"exercise_times": "obstacle", "barrier_times": "barrier", "barrier_value": "barrier"}
    for name, needed in needs.items():
        if given[name] is not None and given[needed] is None:
            raise ValueError(f"{name} is given without {needed}(t, x), and would have no effect.")
    if not callable(given["barrier_value"]):
        check_real("barrier_value", given["barrier_value"], optional=True)
    for name in ("exercise_times", "barrier_times"):
        if given[name] is not None and not as_times(name, given[name], maturity).size:
            raise ValueError(f"{name} is empty. None means all times.")
