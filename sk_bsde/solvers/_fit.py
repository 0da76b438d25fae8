"""One call of fit, from the parameters and the equation to a checked state."""

import functools
import math
import time
from typing import NamedTuple

from .._random import resolve_seed
from .._typing import Params
from .._warnings import warn
from ..equations._base import Equation
from ..persistence._fingerprint import Fingerprint
from ..persistence._solver_file import SolverFile
from ..persistence._state import FitState
from ..simulation._summary import PilotSummary
from ..simulation._vetting import warn_of_callbacks
from ..solution._conventions import CONVENTIONS, latest_version
from ._advice import explain
from ._graphs import FitGraphs
from ._memory import within_memory
from ._resume import LastFit, check_continuation, earlier_work
from ._settings import Settings
from ._stages import Stages


class FinishedFit(NamedTuple):
    state: FitState
    graphs: FitGraphs
    # What was seen and what may help, if the result cannot be trusted.
    failure: str | None


def run_fit(
    solver_name: str,
    params: Params,
    settings: Settings,
    defaults: Settings,
    equation: Equation,
    last: LastFit | None,
) -> FinishedFit:
    """Changes nothing that it is given, so that a fit that fails leaves the last one whole."""
    deadline = time.perf_counter() + (settings.max_time or math.inf)
    seed, earlier = resolve_seed(settings.random_state), earlier_work(solver_name, settings, last)
    seed, version = (earlier.seed, earlier.version) if earlier else (seed, latest_version())
    conventions = CONVENTIONS[version]
    simulator = settings.make_simulator(equation, seed, conventions)
    if simulator.stopping and not settings.handles_stopping:
        feature = "an obstacle" if simulator.stopping.exercise else "a barrier"
        raise ValueError(
            f"{solver_name} cannot solve an equation with {feature}. Use solve(), "
            "DeepGalerkinSolver or DeepBackwardSolver."
        )

    warn_of_callbacks(simulator)

    def save(state: FitState) -> None:
        if settings.checkpoint is None:
            return
        try:
            SolverFile(solver_name, params, equation, state).write(settings.checkpoint)
        except PermissionError as error:
            warn(f"A checkpoint was skipped, and training goes on. {error}")

    with within_memory(settings, defaults, simulator):
        if earlier:
            check_continuation(earlier, params, simulator)
            fingerprint, summary = earlier.fingerprint, earlier.summary
        else:
            summary, pilot = PilotSummary.measure(simulator, seed)
            fingerprint = Fingerprint.take(simulator, pilot, summary.y_scale)
            del pilot
        graphs = FitGraphs(settings, simulator, summary, seed, conventions)
        start = functools.partial(FitState, version, params, seed, fingerprint, summary)
        state, verdict = Stages(graphs, start, earlier, deadline, save).run()
    polished = bool(state.result and state.result.polished)
    return FinishedFit(state, graphs, explain(verdict, settings, simulator, summary, polished))
