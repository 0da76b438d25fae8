"""What stored weights mean, for each version of the file format.

A fit takes the latest version, and keeps it through saving, pickling and further training. So
the row of a released version is never edited, and neither is the arithmetic of what it names: a
better part goes in a new row.
"""

import dataclasses
from collections.abc import Callable, Mapping

from ..problem._calendar import Calendar
from ..processes._base import named_process
from ..processes._recognition import recognised_process
from ..sampling._sampler import PathConventions
from ..sampling._time_grid import dated_grid
from ._ansatz import GuidedAnsatz, PlainAnsatz
from ._fitted import ConstrainedSolution, FittedSolution
from ._residual_network import ResidualNetwork
from ._trial_function import TrialFunction


@dataclasses.dataclass(frozen=True)
class Conventions(PathConventions):
    # By the solvers' `ansatz` parameter. An ansatz also scales the inputs.
    ansatzes: Mapping[str, type[PlainAnsatz]]
    make_solution: Callable[[TrialFunction], FittedSolution]
    # None if the version has neither the residual loss nor its check.
    residual_network: type[ResidualNetwork] | None


CONVENTIONS = {
    1: Conventions(
        make_calendar=Calendar.blank,
        make_process=named_process,
        make_grid=dated_grid,
        surveys=False,
        vets=False,
        without_guesses=False,
        ansatzes={"guided": GuidedAnsatz, "plain": PlainAnsatz},
        make_solution=FittedSolution,
        residual_network=None,
    ),
}
CONVENTIONS[2] = dataclasses.replace(
    CONVENTIONS[1],
    make_calendar=Calendar.scanned,
    make_process=recognised_process,
    surveys=True,
    make_solution=ConstrainedSolution,
    residual_network=ResidualNetwork,
)
CONVENTIONS[3] = dataclasses.replace(CONVENTIONS[2], vets=True)


def conventions_of(version: int, without_guesses: bool) -> Conventions:
    return dataclasses.replace(CONVENTIONS[version], without_guesses=without_guesses)


def latest_version() -> int:
    return max(CONVENTIONS)


def latest_conventions() -> Conventions:
    return CONVENTIONS[latest_version()]
