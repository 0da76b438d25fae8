"""Why a fit did not converge, and the setting that would help."""

import numpy as np

from ..diagnosis._diagnosis import Diagnosis
from ..diagnosis._study import Study
from ..evaluation._verdict import Verdict
from ..solution.ansatzes._choice import STIFF_STEPS
from ._settings import PolishableSettings, Settings

_WITH_FEATURES = "larger hidden_layer_sizes or batch_size, or dtype='float64'"


def hard_traits(diagnosis: Diagnosis) -> list[str]:
    """What the equation has that the paper's methods, on plain paths, do not follow."""
    survey, structure = diagnosis.survey, diagnosis.structure
    traits = {
        "coefficients that change abruptly": len(structure.calendar.dates),
        "a stiff drift": structure.process.least_steps > STIFF_STEPS,
        "a value that rests on rare paths": len(survey.drifts),
        "a u that spans orders of magnitude": survey.spans_decades and not len(survey.drifts),
        "a control that steers away from plain paths": survey.is_controlled,
    }
    return [trait for trait, holds in traits.items() if holds]


def way_out(settings: Settings, diagnosis: Diagnosis) -> str | None:
    """For a method of the paper, on an equation that is beyond it."""
    traits = hard_traits(diagnosis)
    if not (traits and isinstance(settings, PolishableSettings)):
        return None
    return (
        f"The equation has {' and '.join(traits)}, which this method alone follows poorly. "
        "Set polish=True, or use solve()"
    )


def explain(verdict: Verdict, settings: Settings, study: Study, polished: bool) -> str | None:
    diagnosis = study.diagnosis
    if verdict.failure is None:
        return None
    if verdict.is_ill_posed:
        return f"{verdict.failure}."
    if diagnosis.survey.blind_spot == "flat":
        remedy = "Check x0 and the units of g; if they are right, u(0, x0) is g's constant alone"
    elif diagnosis.survey.blind_spot:
        remedy = "If f is linear, solve for a few of those places at a time, and add up"
    elif verdict.is_rounding and study.problem.rounding > np.finfo(np.float32).eps:
        remedy = "Most of that is rounding: set dtype='float64'"
    elif not polished and (other_method := way_out(settings, diagnosis)):
        remedy = other_method
    else:
        # The solver that the advice names may lack the equation's features.
        advice = _WITH_FEATURES if study.problem.features else settings.advice
        remedy = f"Try a larger max_iter or max_time, {advice}"
    return f"{verdict.failure}. {remedy}."
