"""Which ansatz the parameter "guided" stands for. It is a part of the file format."""

import dataclasses

from ...diagnosis._diagnosis import Diagnosis
from .._features import can_follow_payoff
from ._guided import GuidedAnsatz
from ._plain import PlainAnsatz
from ._shaped import ShapedAnsatz

# Beyond this `Parts.cost`, the thousands of steps of a first-order optimiser take many minutes.
_MOST_COST = 20
# A default scheme has about this many steps.
STIFF_STEPS = 20

Choice = tuple[type[PlainAnsatz], Diagnosis]


def by_regression(diagnosis: Diagnosis) -> Choice:
    """And the part of the diagnosis that it uses."""
    return GuidedAnsatz, dataclasses.replace(diagnosis, parts=None)


def has_fast_dynamics(diagnosis: Diagnosis) -> bool:
    """Whether X, the discount or a control changes much within one step of a default scheme."""
    survey, process = diagnosis.survey, diagnosis.structure.process
    findings = (
        survey.leaves_plain_paths,
        survey.spans_decades,
        survey.reverts_fast,
        diagnosis.envelope.settles_at_once(diagnosis.x_std),
        process.least_steps > STIFF_STEPS,
        process.coordinates and process.coordinates.has_floor.any(),
    )
    return any(findings)


def by_need(diagnosis: Diagnosis) -> Choice:
    """The regression on g is cheaper, and serves if the diagnosis found nothing to build on."""
    if diagnosis.parts and diagnosis.parts.cost > _MOST_COST:
        diagnosis = dataclasses.replace(diagnosis, parts=None)
    is_needed = diagnosis.parts or diagnosis.kinks_of("g") or diagnosis.survey.variation
    is_possible = can_follow_payoff(diagnosis) and "prior" in diagnosis.usable_functions
    if is_possible and (is_needed or has_fast_dynamics(diagnosis)):
        return ShapedAnsatz, diagnosis.widest
    return by_regression(diagnosis)
