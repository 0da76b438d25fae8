"""The features that an equation may have beyond mu, sigma, f and g.

`FEATURES` is the one list of them. Which solvers refuse an equation, which one `solve` takes, what
a file's fingerprint holds and the manual's table all follow from it.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._utils._typing import Array
from .._utils._validation import as_finite_array, check_real
from .._utils._warnings import collecting, warn
from ._named_numbers import with_params


@dataclasses.dataclass(frozen=True)
class Feature:
    """An equation has the feature if it states the member `name`, a function of (t, x)."""

    name: str
    # As an error message names it.
    noun: str
    # The members that may come with it: numbers or functions of (t, x); and lists of times.
    values: tuple[str, ...] = ()
    times: tuple[str, ...] = ()

    @property
    def members(self) -> tuple[str, ...]:
        return self.name, *self.values, *self.times


FEATURES = [
    Feature("obstacle", "an obstacle", times=("exercise_times",)),
    Feature("barrier", "a barrier", values=("barrier_value",), times=("barrier_times",)),
]


class Argument:
    """Shows a keyword of `FunctionEquation`. Unlike a property, a subclass can set its name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, equation: Any, owner: type | None = None) -> Any:
        return self if equation is None else with_params(equation, self._name)


def stated(equation: Any, name: str) -> Any:
    """The optional member `name` of an equation, or None.

    A subclass must list it in `features`, since an older one may use the name for its own ends.
    """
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


def stated_members(equation: Any) -> dict[str, Any]:
    """The members of all features by name, with None for those that the equation lacks."""
    return {name: stated(equation, name) for feature in FEATURES for name in feature.members}


def features_of(equation: Any) -> frozenset[str]:
    with collecting():  # `Problem` warns of the members that are ignored
        return frozenset(f.name for f in FEATURES if stated(equation, f.name) is not None)


def check_members(given: Mapping[str, Any], maturity: float) -> None:
    """Check what can be checked of the features' members without calling them."""
    for feature in FEATURES:
        function = given.get(feature.name)
        if function is not None and not callable(function):
            raise TypeError(f"{feature.name} must be a callable (t, x) or None; got {function!r}.")
        for name in feature.values + feature.times:
            if (member := given.get(name)) is None:
                continue
            if function is None:
                raise ValueError(
                    f"{name} is given without {feature.name}(t, x), and would have no effect."
                )
            if name in feature.times and not as_times(name, member, maturity).size:
                raise ValueError(f"{name} is empty. None means all times.")
            if name in feature.values and not callable(member):
                check_real(name, member, optional=True)
