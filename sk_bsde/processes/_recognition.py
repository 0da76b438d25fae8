"""Which step suits an equation. The choice is plain data, which a file stores."""

import numpy as np

from .._utils import Tensor, check_choice, immutable
from ..problem._probe import probe_points
from ..problem._problem import Problem
from ._base import Process
from ._coordinates import CoordinateKinds
from ._exact import Brownian, ExactProcess, Geometric, OrnsteinUhlenbeck
from ._exponential import ExponentialEuler
from ._tabulated import Tabulated

# The most entries of a full sigma at all of a table's times: 160 MB in float64.
_MOST_TABLE_NUMBERS = 20_000_000
# By the names that an equation's `process` may have.
_EXACT: dict[str, type[ExactProcess]] = {
    "brownian": Brownian,
    "geometric": Geometric,
    "ornstein_uhlenbeck": OrnsteinUhlenbeck,
}
_KINDS: dict[str, type[Process]] = {"euler": Process, "tabulated": Tabulated, **_EXACT}


@immutable
class ProcessChoice:
    # A key of `_KINDS`; or "exponential", for which the other fields are.
    kind: str
    coordinates: CoordinateKinds | None = None
    has_affine_drift: bool = False
    # Whether the coordinates with a floor are stepped first, as a variance is before its price.
    floors_lead: bool = False
    least_steps: int = 1

    def __str__(self) -> str:
        if self.coordinates is None:
            return _KINDS[self.kind].description
        kinds = {
            "stepped in the logarithm": self.coordinates.in_logs,
            "with a floor, where the noise vanishes": self.coordinates.has_floor,
            "with linear reversion, integrated exactly": self.coordinates.rate != 0,
        }
        found = (f"; {has.sum()} coordinate(s) {kind}" for kind, has in kinds.items() if has.any())
        return "Euler steps" + "".join(found)


def make_process(problem: Problem, choice: ProcessChoice) -> Process:
    if choice.coordinates is None:
        process = _KINDS[choice.kind](problem)
    else:
        process = ExponentialEuler(
            problem, choice.coordinates, choice.has_affine_drift, choice.floors_lead
        )
    if problem.conditions.reflection:
        process.exact = False
    process.least_steps = choice.least_steps
    return process


def _named(c: Problem) -> str | None:
    """A name describes the stated sigma, to which a driver in the Hessian adds."""
    return None if c.hessian else c.equation.process


def recognise_process(c: Problem) -> ProcessChoice:
    """An exact one only if the code of mu and sigma is affine: their values show no remote cap."""
    check_choice("process", c.equation.process, [None, *_EXACT])
    if named := _named(c):
        return ProcessChoice(named)
    programs = c.program("mu"), c.program("sigma")
    affine_mu, affine_sigma = (program.depending_on(1).is_affine for program in programs)
    if affine_mu and affine_sigma and np.all(np.isinf(np.broadcast_arrays(*c.equation.domain))):
        if all(program.depending_on(0).is_constant for program in programs):
            points = list(map(c.tensor, probe_points(c.equation, c.dtype)))
            for kind, process in _EXACT.items():
                if not process(c).misfit(*points):
                    return ProcessChoice(kind)
        is_small = len(c.calendar.cells) * c.d * (c.m if c.full else 1) <= _MOST_TABLE_NUMBERS
        if is_small and Tabulated(c).fits:
            return ProcessChoice("tabulated")
    return exponential_choice(c, CoordinateKinds.measure(c), affine_mu)


def exponential_choice(c: Problem, kinds: CoordinateKinds, has_affine_drift: bool) -> ProcessChoice:
    """The coordinates with a floor lead if their noises are independent of each other."""
    floors_lead = False
    if c.sigma_numbers and 0 < kinds.has_floor.sum() < c.d:
        t, x = map(c.tensor, probe_points(c.equation, c.dtype))
        rows = c.sigma(t, x).numpy()[:, kinds.has_floor]
        products = np.abs(rows @ rows.swapaxes(1, 2))
        floors_lead = np.allclose(products.sum(axis=2), np.einsum("nkk->nk", products), 1e-4, 0)
    return ProcessChoice("exponential", kinds, has_affine_drift, floors_lead)


def check_process(process: Process, t: Tensor, x: Tensor) -> None:
    """Refuse a named process that is not the one mu and sigma describe at these points."""
    named = _named(process.problem)
    if named and isinstance(process, ExactProcess) and (name := process.misfit(t, x)):
        raise ValueError(
            f"process={named!r} needs {process.form}, but {name} has another form. Leave "
            "process=None, and a step that suits them is chosen."
        )
