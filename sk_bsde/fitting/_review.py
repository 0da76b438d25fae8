"""The end of every fit: the audit, and the objections that the solver's own check cannot raise."""

import dataclasses
import math

import numpy as np

from .._utils import Key, Stream, warn
from ..diagnosis._diagnosis import Diagnosis
from ..diagnosis._study import Study
from ..evaluation.audit._audit import DISAGREES, UNDECIDED, Audit, audit
from ..evaluation.audit._plain import Fit
from ..evaluation.audit._steered import Curvature
from ..persistence._state import FitResult

# The most that clipping to the domain may change the payoff of a path, in spreads of u.
_CLIPPING_EFFECT = 4
_AUDIT_STEPS = 32


def review(
    study: Study,
    result: FitResult,
    scales: Diagnosis,
    tol: float,
    deadline: float,
    fit: Fit | None,
    curvature: Curvature | None = None,
) -> tuple[FitResult, Audit, str | None]:
    """The result with a bound that covers what is found; and why it fails, if it now does."""
    problem, diagnosis = study.problem, study.diagnosis
    y0, failure = result.y0, None
    size = scales.size_of(y0)
    if clipped := diagnosis.clipped_fraction:
        low, high = result.interval
        margin = _CLIPPING_EFFECT * clipped * scales.y_scale
        result = _covering(result, low - margin, high + margin)
        notice = (
            f"the noise carries {clipped:.1%} of the paths to the edge of the equation's domain, "
            "where clipping neither reflects nor stops them. State a reflecting_barrier or a "
            "barrier, and leave domain out"
        )
        if margin > tol * size:
            failure = f"{notice}."
        else:
            warn(f"y0_error_ is widened, as {notice}.")

    calendar, dates = problem.calendar, problem.conditions.breakpoints.dates
    if objection := diagnosis.objection:
        result, failure = dataclasses.replace(result, y0_error=math.inf, bounds=None), objection

    variation = (
        calendar.nodes(_AUDIT_STEPS + len(calendar.dates)) if calendar.varies_sharply else ()
    )
    rng = Key.of(study.seed, Stream.AUDIT).numpy_rng()
    # With no horizon it may choose one that its Euler steps can follow.
    horizon = problem.T * min(1, 4 * _AUDIT_STEPS / study.sampler.process.least_steps)
    found, times = Audit(UNDECIDED, "it needs u along paths"), np.r_[variation, dates]
    if fit:
        found = audit(
            problem.equation, fit, result.interval, size, rng, times, deadline, curvature, horizon
        )
    if found.outcome == DISAGREES:
        result = _covering(result, found.low, found.high)
        failure = failure or (
            f"the audit disagrees. The fit gives u(0, x0) = {y0:.6g}, but plain paths of the "
            f"equation as written put it between {found.low:.4g} and {found.high:.4g}, which "
            "y0_error_ now covers. report() lists what was assumed of the equation."
        )
    return dataclasses.replace(result, converged=result.converged and not failure), found, failure


def _covering(result: FitResult, low: float, high: float) -> FitResult:
    if not math.isfinite(result.y0_error):
        return result
    bounds = np.array([min(low, result.interval[0]), max(high, result.interval[1])])
    error = float(np.abs(bounds - result.y0).max())
    return dataclasses.replace(
        result, y0_error=error, bounds=None if result.bounds is None else bounds
    )
