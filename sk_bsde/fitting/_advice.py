"""Why a fit did not converge, and the setting that would help."""

import numpy as np

from ..diagnosis._summary import PilotSummary
from ..evaluation._verdict import Verdict
from ..sampling._sampler import Sampler
from ._settings import PolishableSettings, Settings

# A default scheme has about this many steps.
_STIFF_STEPS = 20


def hard_traits(sampler: Sampler, summary: PilotSummary) -> list[str]:
    """What the equation has that the paper's methods, on plain paths, do not follow."""
    survey = summary.survey
    if survey is None:
        return []
    traits = {
        "short events in time": len(sampler.problem.calendar.dates),
        "a stiff drift": sampler.process.least_steps > _STIFF_STEPS,
        "a value that rests on rare paths": len(survey.drifts),
        "a u that spans orders of magnitude": survey.spans_decades and not len(survey.drifts),
        "a control that steers away from plain paths": survey.is_controlled,
    }
    return [trait for trait, holds in traits.items() if holds]


def way_out(settings: Settings, sampler: Sampler, summary: PilotSummary) -> str | None:
    """For a method of the paper, on an equation that is beyond it."""
    traits = hard_traits(sampler, summary)
    if not (traits and isinstance(settings, PolishableSettings)):
        return None
    return (
        f"The equation has {' and '.join(traits)}, which this method alone follows poorly. "
        "Set polish=True, or use solve()"
    )


def explain(
    verdict: Verdict,
    settings: Settings,
    sampler: Sampler,
    summary: PilotSummary,
    polished: bool,
) -> str | None:
    if verdict.failure is None:
        return None
    if summary.survey and summary.survey.blind_spot == "flat":
        remedy = "Check x0 and the units of g; if they are right, u(0, x0) is g's constant alone"
    elif summary.survey and summary.survey.blind_spot:
        remedy = "If f is linear, solve for a few of those places at a time, and add up"
    elif verdict.is_rounding and sampler.problem.rounding > np.finfo(np.float32).eps:
        remedy = "Most of that is rounding: set dtype='float64'"
    elif not polished and (other_method := way_out(settings, sampler, summary)):
        remedy = other_method
    else:
        remedy = f"Try a larger max_iter or max_time, {settings.advice}"
    return f"{verdict.failure}. {remedy}."
