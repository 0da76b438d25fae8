"""What a file holds: a solver's name, its parameters, its equation and the state of its fit."""

import dataclasses
import os
from typing import Any, Self

from .. import equations
from .._typing import Params
from ..equations._base import Equation
from ..equations._catalogue import CatalogueEquation
from ._archive import damaged, read_archive, write_archive
from ._layout import from_tree, to_tree
from ._state import FitState
from ._values import decode, encode

_CATALOGUE = {
    name: member
    for name, member in vars(equations).items()
    if isinstance(member, type) and issubclass(member, CatalogueEquation)
}


@dataclasses.dataclass
class SolverFile:
    solver: str
    params: Params
    # None after reading, if the equation was the user's own.
    equation: Equation | None
    state: FitState

    def write(self, path: str | os.PathLike[str]) -> None:
        name, equation = type(self.equation).__name__, None
        if self.equation is not None and _CATALOGUE.get(name) is type(self.equation):
            equation = {"name": name, "params": _each(encode, self.equation.get_params())}
        tree = {
            "solver": self.solver,
            "params": _each(encode, self.params),
            "fit_params": _each(encode, self.state.params),
            "equation": equation,
            "snapshot": to_tree(self.state),
        }
        write_archive(path, tree, self.state.version)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        tree = read_archive(path)
        try:
            equation, fit_params = tree["equation"], _each(decode, tree["fit_params"])
            return cls(
                solver=tree["solver"],
                params=_each(decode, tree["params"]),
                equation=equation
                and _CATALOGUE[equation["name"]](**_each(decode, equation["params"])),
                state=from_tree(tree["snapshot"], tree["format_version"], fit_params),
            )
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise damaged(path, f"{type(error).__name__}: {error}") from None


def _each(convert: Any, values: dict[str, Any]) -> dict[str, Any]:
    return {name: convert(value) for name, value in values.items()}
