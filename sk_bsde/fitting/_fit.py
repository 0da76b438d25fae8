"""One call of fit, from the parameters and the equation to a checked and audited state."""

import contextlib
import dataclasses
import functools
import math
import time
from typing import NamedTuple

from .._utils import Params, Stopwatch, collecting, resolve_seed, warn
from ..diagnosis._pilot import relay_warnings
from ..diagnosis._structure import warn_of_callbacks
from ..diagnosis._study import Study
from ..equations._base import Equation
from ..evaluation.audit._audit import DISAGREES
from ..evaluation.audit._steered import Curvature
from ..legacy._keys import OLD_VERSIONS
from ..persistence._fingerprint import Fingerprint
from ..persistence._solver_file import SolverFile
from ..persistence._state import FitRecord, FitResult, FitState
from ..persistence._versions import CONVENTIONS, latest_version
from ..training._callback import Callback
from ..training._trainer import Diverged
from ._advice import explain
from ._graphs import FitGraphs
from ._limits import require_time, within_memory
from ._resume import LastFit, earlier_work, study_going_on
from ._review import review
from ._settings import Settings
from ._stages import Stages

# Time kept back for the audit: this fraction of max_time, and at most these seconds.
_AUDIT_FRACTION, _AUDIT_SECONDS = 0.1, 0.5


class FinishedFit(NamedTuple):
    state: FitState
    graphs: FitGraphs
    # What was seen and what may help, if the result cannot be trusted.
    failure: str | None
    # Whether the solver's own check passed a result that the audit rejects.
    was_misled: bool

    @property
    def result(self) -> FitResult:
        assert self.state.result is not None
        return self.state.result


@dataclasses.dataclass
class Fit:
    """It changes nothing that it is given, so that a fit that fails leaves the last one whole."""

    solver_name: str
    params: Params
    settings: Settings
    defaults: Settings
    equation: Equation
    watch: Stopwatch

    def __post_init__(self) -> None:
        self.callback = Callback(self.settings.callback)

    @property
    def _deadline(self) -> float:
        return self.watch.began + (self.settings.max_time or math.inf)

    def run(self, last: LastFit | None, study: Study | None) -> FinishedFit:
        """`study` is given if the caller has already made it, for these settings."""
        settings, is_moved = self.settings, False
        seed = study.seed if study else resolve_seed(settings.random_state)
        if earlier := earlier_work(self.solver_name, settings, last):
            study, is_moved = study_going_on(settings, self.params, self.equation, earlier, last)
        fit = self._attempt(study or settings.make_study(self.equation, seed), earlier, is_moved)
        has_time = self._deadline - time.perf_counter() > time.perf_counter() - self.watch.began
        is_final = fit.state.version in OLD_VERSIONS or fit.graphs.study.structure.without_guesses
        # After a large move, the old weights may lead to a worse place than new ones.
        was_led_astray = is_moved and fit.failure and not fit.result.interrupted
        is_wanted = (fit.was_misled or was_led_astray) and settings.max_iter is None
        if not (is_wanted and has_time) or is_final or self.callback.has_stopped:
            return fit
        # Its warnings would repeat the first fit's. Plain steps may fail where others did not.
        with collecting(), contextlib.suppress(Diverged, LookupError, ValueError):
            second = self._attempt(
                settings.make_study(self.equation, fit.state.seed, fit.was_misled)
            )
            return min(fit, second, key=lambda one: (bool(one.failure), one.result.y0_error))
        return fit

    def _save(self, state: FitState) -> None:
        try:
            if (path := self.settings.checkpoint) is not None:
                SolverFile(self.solver_name, self.params, self.equation, state).write(path)
        except PermissionError as error:
            warn(f"A checkpoint was skipped, and training goes on. {error}")

    def _attempt(
        self, study: Study, earlier: FitState | None = None, is_moved: bool = False
    ) -> FinishedFit:
        settings, watch, problem = self.settings, self.watch, study.problem
        same = None if is_moved else earlier
        version = same.version if same else latest_version()
        require_time(settings.max_time, problem)
        warn_of_callbacks(problem)
        with within_memory(settings, self.defaults, problem):
            if not same:
                relay_warnings(problem, study.pilot)
            fingerprint = same.fingerprint if same else Fingerprint.take(study)
            graphs = FitGraphs(settings, study, CONVENTIONS[version])
            start = functools.partial(
                FitState, version, self.params, study.seed, fingerprint, study.diagnosis
            )
            deadline = self._deadline - min(
                _AUDIT_FRACTION * (settings.max_time or 0), _AUDIT_SECONDS
            )
            stages = Stages(
                graphs, start, earlier, is_moved, deadline, self._save, self.callback, watch
            )
            state, verdict = stages.run()
        study.forget_paths()
        checked, solution = state.result, graphs.solution
        assert checked is not None
        if checked.converged and not checked.interrupted:
            graphs.correct_later(checked, deadline)
            watch.charge("later")
        curvature = Curvature(problem.hessian.entries, solution.curvature)
        fitted = solution.network_values, curvature if problem.hessian else None
        result, audit, objection = review(
            study, checked, solution.diagnosis, settings.tol, self._deadline, *fitted
        )
        watch.charge("audit")
        own = explain(verdict, settings, study, checked.polished)
        failure = f"{objection} Besides, {own}" if objection and own else objection or own
        parts = verdict.parts
        if result.y0_error > checked.y0_error:
            parts = parts | {"audit or clipping": result.y0_error - checked.y0_error}
        starts = solution.network_at_start()[0], stages.own_y0
        result.record = FitRecord(parts, *starts, audit, failure or "", dict(watch.seconds))
        was_misled = audit.outcome == DISAGREES and checked.converged and not checked.interrupted
        return FinishedFit(dataclasses.replace(state, result=result), graphs, failure, was_misled)
