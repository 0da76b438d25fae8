"""The features that an equation may have beyond mu, sigma, f and g.

`FEATURES` is the one list of them. Which solvers refuse an equation, which one `solve` takes, what
a file's fingerprint holds and the manual's table all follow from it.
"""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._utils._typing import Array
from .._utils._validation import as_finite_array, check_real
from .._utils._warnings import collecting, warn
from ._named_numbers import ASKED, with_params
from .terms._event import Event, dates_of
from .terms._jumps import Jumps


@dataclasses.dataclass(frozen=True)
class Feature:
    """An equation has the feature if it states the member `name`, by default a function (t, x)."""

    name: str
    # As an error message names it.
    noun: str
    # The members that may come with it: numbers or functions of (t, x); and lists of times.
    values: tuple[str, ...] = ()
    times: tuple[str, ...] = ()
    # The class of the member, or of each item of its list, if it is no function.
    term: type | None = None
    # If it is no member: what tells whether an equation has it.
    found_by: Callable[[Any], bool] | None = None

    @property
    def members(self) -> tuple[str, ...]:
        return () if self.found_by else (self.name, *self.values, *self.times)

    @property
    def functions(self) -> tuple[str, ...]:
        """Those of its members that may be functions of (t, x)."""
        return () if self.found_by or self.term else (self.name, *self.values)


FEATURES = [
    Feature("obstacle", "an obstacle", times=("exercise_times",)),
    Feature("barrier", "a barrier", values=("barrier_value",), times=("barrier_times",)),
    Feature("jumps", "jumps", term=Jumps),
    Feature("events", "dated events", term=Event),
    Feature("u_at", "a driver that reads u_at", found_by=lambda one: driver_asks_for(one, "u_at")),
    Feature("d2u", "a driver that reads d2u", found_by=lambda one: driver_asks_for(one, "d2u")),
    Feature("reflecting_barrier", "reflecting walls", values=("flux",)),
    Feature("T=inf", "no horizon", found_by=lambda one: one.T == np.inf),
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


def require_horizon(name: str, maturity: float) -> None:
    if maturity == np.inf:
        raise ValueError(
            f"{name} has dates, but with T=inf u does not depend on t. Give T a finite value, or "
            f"leave {name} out."
        )


def as_times(name: str, values: Any, maturity: float) -> Array:
    """Sorted and distinct times within [0, T]."""
    times = np.unique(as_finite_array(name, [] if values is None else values)).astype(np.float64)
    if times.size:
        require_horizon(name, maturity)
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


def as_list(terms: Any) -> list[Any]:
    """A member that may be None, one item, or a list."""
    return [] if terms is None else list(terms) if isinstance(terms, list | tuple) else [terms]


def named_terms(name: str, terms: Any) -> list[tuple[str, Any]]:
    """Each with the name by which an error message knows it."""
    if isinstance(terms, list | tuple):
        return [(f"{name}[{i}]", term) for i, term in enumerate(terms)]
    return [(name, term) for term in as_list(terms)]


def driver_asks_for(equation: Any, name: str) -> bool:
    """Whether f names this argument with no default, and `params` has no such key."""
    f, is_given = equation.f, getattr(equation.f, "passes_on_to_given", False)
    if is_given and name in vars(equation).get(ASKED, {}).get("f", ()):
        return False
    try:
        argument = inspect.signature(vars(equation)["_f"] if is_given else f).parameters.get(name)
    except (TypeError, ValueError):  # no f, or one that does not tell
        return False
    return argument is not None and argument.default is argument.empty


def reads_u_at(equation: Any) -> bool:
    return driver_asks_for(equation, "u_at")


def features_of(equation: Any) -> frozenset[str]:
    def is_stated(feature: Feature) -> bool:
        if feature.found_by:
            return feature.found_by(equation)
        return bool(as_list(stated(equation, feature.name)))

    with collecting():  # `Problem` warns of the members that are ignored
        return frozenset(feature.name for feature in FEATURES if is_stated(feature))


def _check_terms(name: str, kind: type, terms: Any, maturity: float) -> None:
    for term in as_list(terms):
        if not isinstance(term, kind):
            raise TypeError(
                f"{name} must be an sk_bsde.{kind.__name__}, a list of them, or None; got {term!r}."
            )
        if isinstance(term, Event):
            require_horizon(name, maturity)
            dates_of(term, maturity)


def check_members(given: Mapping[str, Any], maturity: float) -> None:
    """Check what can be checked of the features' members without calling them."""
    for feature in FEATURES:
        function = given.get(feature.name)
        if feature.term:
            _check_terms(feature.name, feature.term, function, maturity)
        if feature.functions and function is not None and not callable(function):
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
