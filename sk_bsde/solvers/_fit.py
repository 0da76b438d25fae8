"""One call of fit, from the parameters and the equation to a checked state."""

import copy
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
from ..solution._conventions import CONVENTIONS, latest_version
from ..training._trainer import Trainer
from ._graphs import FitGraphs
from ._memory import within_memory
from ._resume import LastFit, check_continuation, earlier_work
from ._rounds import Rounds
from ._settings import Settings


class FinishedFit(NamedTuple):
    state: FitState
    graphs: FitGraphs
    # What was seen, if the result cannot be trusted.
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
    started = time.perf_counter()
    seed, earlier = resolve_seed(settings.random_state), earlier_work(solver_name, settings, last)
    seed, version = (earlier.seed, earlier.version) if earlier else (seed, latest_version())
    conventions = CONVENTIONS[version]
    simulator = settings.make_simulator(equation, seed, conventions)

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
        trainer = _trainer(graphs, earlier)
        state = FitState(version, params, seed, fingerprint, summary, trainer.state)
        state, verdict = Rounds(graphs, trainer, state, started, save).run()
    return FinishedFit(state, graphs, verdict.failure)


def _trainer(graphs: FitGraphs, earlier: FitState | None) -> Trainer:
    """A checkpoint goes on within its round; any other fit begins one."""
    settings = graphs.settings
    trainer = Trainer(
        graphs.loss,
        batch_size=settings.batch_size,
        validation_size=settings.validation_size,
        learning_rate=settings.learning_rate,
        optimizer=settings.optimizer,
        schedule=settings.learning_rate_schedule,
        state=copy.deepcopy(earlier.training) if earlier else None,
    )
    if earlier is None or earlier.result is not None:
        # A region asks for u(0, .) as a function, where x0 asks for one number.
        first_round = settings.first_round * (2 if graphs.simulator.has_region else 1)
        trainer.begin_round(settings.max_iter or first_round)
    return trainer
