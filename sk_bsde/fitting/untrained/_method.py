"""A method without a network, made ready for one equation."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._utils import Array, Stopwatch
from ...diagnosis._study import Study
from ...evaluation.audit._plain import Fit
from ...persistence._state import FitRecord, FitResult, FitState
from ...solution._correction import StartCorrection
from .._review import review
from ._settings import UntrainedSettings

# Settings that would take longer are refused, unless max_time allows them.
_MOST_SECONDS = 3600.0
# Preparing a fit takes about this long whatever the limit.
_GRACE_SECONDS = 3.0


class Solved(NamedTuple):
    """u and Du at (0, x0), before the audit."""

    y0: float
    z0: Array
    error: float
    # What `error` is made of.
    parts: dict[str, float]
    # Why the result cannot be trusted, or None.
    failure: str | None
    # All that `restore` needs.
    arrays: dict[str, Array]
    own_y0: float
    bounds: Array | None = None
    interrupted: bool = False


class Method:
    def __init__(self, settings: UntrainedSettings, study: Study) -> None:
        self.settings: Any = settings
        self.study, self.problem, self.sampler = study, study.problem, study.sampler
        self.diagnosis = study.diagnosis

    def fit(self, name: str, watch: Stopwatch) -> FitResult:
        deadline = watch.began + (self.settings.max_time or math.inf)
        solved = self._solve(name, deadline, watch)
        result = FitResult(
            weights=solved.arrays,
            correction=StartCorrection(solved.y0 - solved.own_y0, np.zeros(self.problem.d)),
            y0=solved.y0,
            z0=solved.z0,
            y0_error=solved.error,
            converged=solved.failure is None,
            n_parameters=0,
            interrupted=solved.interrupted,
            bounds=solved.bounds,
        )
        result, audit, objection = review(
            self.study, result, self.diagnosis, self.settings.tol, deadline, self._to_audit(result)
        )
        watch.charge("audit")
        parts = solved.parts | {"audit or clipping": max(0.0, result.y0_error - solved.error)}
        failure = " Besides, ".join(filter(None, (objection, solved.failure)))
        seconds = dict(watch.seconds)
        result.record = FitRecord(parts, solved.own_y0, solved.own_y0, audit, failure, seconds)
        return result

    def _solve(self, name: str, deadline: float, watch: Stopwatch) -> Solved:
        raise NotImplementedError

    def _to_audit(self, result: FitResult) -> Fit | None:
        """What the audit linearises f about."""
        raise NotImplementedError

    def restore(self, state: FitState) -> None:
        raise NotImplementedError

    def evaluate(self, t: Array, x: Array, order: int) -> Array:
        """u or Du. It warns if they are in doubt."""
        raise NotImplementedError

    def estimate_roughly(self, t: Array, x: Array, *_: Any) -> tuple[Array, Any, Array]:
        """For `score`: values that owe their errors to no fit, anything, and standard errors."""
        raise NotImplementedError

    def describe(self) -> str:
        raise NotImplementedError

    def _require_time(self, seconds: float, what: str, remedy: str) -> None:
        limit = self.settings.max_time
        if seconds > (_MOST_SECONDS if limit is None else max(limit, _GRACE_SECONDS)):
            allowed = "an hour" if limit is None else f"max_time={limit:g}"
            raise ValueError(
                f"{what} would take about {in_words(seconds)} on two cores, which is over "
                f"{allowed}. {remedy}, or raise max_time."
            )


def in_words(seconds: float) -> str:
    units = {"years": 365 * 86_400, "days": 86_400, "hours": 3600, "minutes": 60}
    unit = next((unit for unit, length in units.items() if seconds >= 2 * length), "seconds")
    return f"{seconds / units.get(unit, 1):.3g} {unit}"
