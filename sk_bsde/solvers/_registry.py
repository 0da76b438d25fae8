"""The package's solvers, and the features that each supports."""

from collections.abc import Callable
from typing import Any, TypeVar

from ..equations._features import FEATURES

# By class name, which is what a file stores. `solve` and the manual's table read it too.
SOLVERS: dict[str, Any] = {}

_Class = TypeVar("_Class", bound=type)


def solver_supporting(*features: str) -> Callable[[_Class], _Class]:
    """Register a solver with the names of the features that it handles."""

    def register(solver: Any) -> Any:
        solver._supported_features, SOLVERS[solver.__name__] = frozenset(features), solver
        return solver

    return register


def solvers_for(features: frozenset[str]) -> list[Any]:
    return [solver for solver in SOLVERS.values() if features <= solver._supported_features]


def refusal(name: str, supported: frozenset[str], features: frozenset[str]) -> ValueError:
    """The error of a solver that lacks some of an equation's features. It names the others."""
    lacking = " and ".join(f.noun for f in FEATURES if f.name in features - supported)
    others = " or ".join(solver.__name__ for solver in solvers_for(features))
    remedy = f"Use solve(), {others}" if others else "No solver of this version can"
    return ValueError(f"{name} cannot solve an equation with {lacking}. {remedy}.")


def feature_table() -> list[list[str]]:
    """For the manual: a header, and a row for each solver."""
    rows = [["solver", *(feature.name for feature in FEATURES)]]
    for name in sorted(SOLVERS):
        supported = SOLVERS[name]._supported_features
        rows.append([name, *("yes" if f.name in supported else "no" for f in FEATURES)])
    return rows
