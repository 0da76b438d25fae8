"""What a file holds: a solver's name, its parameters, its equation and the state of its fit."""

import dataclasses
import os
from typing import Any, Self

from .. import equations
from .._utils import Params
from ..equations._base import Equation
from ..equations._catalogue import CatalogueEquation
from ._archive import blaming, read_archive, write_archive
from ._consistency import check_state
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
        with blaming(path):
            fit_params = _each(decode, tree["fit_params"])
            state = from_tree(tree["snapshot"], tree["format_version"], fit_params)
            d, equation = check_state(state), None
            if tree["equation"] is not None:
                constants = _each(decode, tree["equation"]["params"])
                # Before the constructor makes an x0 of that size.
                if constants["d"] not in (d, None):
                    raise ValueError(f"its equation has d = {constants['d']}, and its fit d = {d}")
                equation = _CATALOGUE[tree["equation"]["name"]](**constants)
            return cls(str(tree["solver"]), _each(decode, tree["params"]), equation, state)


def _each(convert: Any, values: dict[str, Any]) -> dict[str, Any]:
    return {name: convert(value) for name, value in values.items()}
