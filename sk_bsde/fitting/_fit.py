"""One call of fit, from the parameters and the equation to a checked and audited state."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

from ..diagnosis._summary import PilotSummary
from ..equations._base import Equation
from ..evaluation.audit._audit import DISAGREES
from ..persistence._fingerprint import Fingerprint
from ..persistence._solver_file import SolverFile
from ..persistence._state import FitRecord, FitState
from ..sampling._vetting import warn_of_callbacks
from ..solution._conventions import conventions_of, latest_version
from ..training._trainer import Diverged
from ..utils._random import resolve_seed
from ..utils._typing import Params
from ..utils._warnings import collecting, warn
from ._advice import explain
from ._graphs import FitGraphs
from ._memory import within_memory
from ._resume import LastFit, check_continuation, earlier_work
from ._review import review
from ._settings import Settings
from ._stages import Stages
from ._time import Stopwatch, require_time

# Of max_time, and in seconds at most: what is kept back for the audit.
_AUDIT_FRACTION, _AUDIT_SECONDS = 0.1, 0.5


class FinishedFit(NamedTuple):
    state: FitState
    graphs: FitGraphs
    # What was seen and what may help, if the result cannot be trusted.
    failure: str | None
    # Whether the solver's own check passed a result that the audit rejects.
    was_misled: bool


def run_fit(
    solver_name: str,
    params: Params,
    settings: Settings,
    defaults: Settings,
    equation: Equation,
    last: LastFit | None,
) -> FinishedFit:
    """Changes nothing that it is given, so that a fit that fails leaves the last one whole."""
    began, watch = time.perf_counter(), Stopwatch()
    deadline = began + (settings.max_time or math.inf)
    seed, earlier = resolve_seed(settings.random_state), earlier_work(solver_name, settings, last)

    def save(state: FitState) -> None:
        if settings.checkpoint is None:
            return
        try:
            SolverFile(solver_name, params, equation, state).write(settings.checkpoint)
        except PermissionError as error:
            warn(f"A checkpoint was skipped, and training goes on. {error}")

    attempt = _Attempt(solver_name, params, settings, defaults, equation, deadline, watch, save)
    fit = attempt.run(earlier.seed if earlier else seed, earlier)
    has_time = deadline - time.perf_counter() > time.perf_counter() - began
    may_retry = (
        settings.max_iter is None and fit.state.conventions.vets and not fit.state.without_guesses
    )
    if not (fit.was_misled and may_retry and has_time):
        return fit
    # Its warnings would repeat the first fit's. Plain steps may fail where special ones did not.
    with collecting(), contextlib.suppress(Diverged, LookupError, ValueError):
        second = attempt.run(fit.state.seed, None, without_guesses=True)
        return min(fit, second, key=lambda one: (bool(one.failure), _bound(one)))
    return fit


def _bound(fit: FinishedFit) -> float:
    return fit.state.result.y0_error if fit.state.result else math.inf


@dataclasses.dataclass
class _Attempt:
    solver_name: str
    params: Params
    settings: Settings
    defaults: Settings
    equation: Equation
    deadline: float
    watch: Stopwatch
    save: Callable[[FitState], None]

    def run(
        self, seed: int, earlier: FitState | None, without_guesses: bool = False
    ) -> FinishedFit:
        settings, watch = self.settings, self.watch
        version = earlier.version if earlier else latest_version()
        without_guesses = earlier.without_guesses if earlier else without_guesses
        conventions = conventions_of(version, without_guesses)
        sampler = settings.make_sampler(self.equation, seed, conventions)
        require_time(settings.max_time, sampler.problem)
        warn_of_callbacks(sampler.problem)

        with within_memory(settings, self.defaults, sampler.problem):
            if earlier:
                check_continuation(earlier, self.params, sampler)
                fingerprint, summary = earlier.fingerprint, earlier.summary
            else:
                summary, pilot = PilotSummary.measure(sampler, seed)
                fingerprint = Fingerprint.take(sampler.problem, pilot, summary.y_scale)
                del pilot
            graphs = FitGraphs(settings, sampler, summary, seed, conventions)
            start = functools.partial(
                FitState,
                version,
                self.params,
                seed,
                fingerprint,
                summary,
                without_guesses=without_guesses,
            )
            spared = min(_AUDIT_FRACTION * (settings.max_time or 0), _AUDIT_SECONDS)
            state, verdict = Stages(
                graphs, start, earlier, self.deadline - spared, self.save, watch
            ).run()
        checked, solution = state.result, graphs.solution
        assert checked is not None
        result, audit, objection = review(
            sampler, checked, solution, settings.tol, seed, self.deadline
        )
        watch.charge("audit")
        own = explain(verdict, settings, sampler, summary, checked.polished)
        failure = f"{objection} Besides, {own}" if objection and own else objection or own
        parts = verdict.parts
        if result.y0_error > checked.y0_error:
            parts = parts | {"audit or clipping": result.y0_error - checked.y0_error}
        network_y0 = solution.network_at_start()[0]
        result.record = FitRecord(parts, network_y0, audit, failure or "", dict(watch.seconds))
        was_misled = audit.outcome == DISAGREES and checked.converged and not checked.interrupted
        return FinishedFit(dataclasses.replace(state, result=result), graphs, failure, was_misled)
