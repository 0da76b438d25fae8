"""One call of fit: rounds of training, each ended by a check of the result."""

import dataclasses
import math
import sys
import time
from collections.abc import Callable

import numpy as np
from tqdm.auto import tqdm

from ..evaluation._verdict import Verdict, check_fit
from ..persistence._state import FitResult, FitState
from ..solution._fitted import StartCorrection
from ..training._regression import RegressionTrainer
from ..training._trainer import Trainer, TrainingState
from ._graphs import FitGraphs

# Rounds double, so a default fit trains for at most seven times its first.
_MAX_ROUNDS = 3
# Doubling the effort cuts noise alone to 0.71; a round that did no better has stalled.
_HELPED = 0.7
# Each round costs twice the last, so each must be this many times more clearly needed.
_NEED_FACTOR = 3
# Enough to trace and run a small check, and about as long as a person will wait after Ctrl-C.
_SECONDS_AFTER_INTERRUPT = 12.0
_ON_INTERRUPT = (
    "Interrupted: checking the best weights so far. Press Ctrl-C a second time now to abort; "
    "else a search or loop around this fit goes on."
)
# A crash loses little, and writing stays a small part of training.
_SECONDS_BETWEEN_CHECKPOINTS = 2.0
# Network evaluations of the check for each one of training. The first also pays for tracing.
_FIRST_CHECK_SHARE, _LATER_CHECK_SHARE = 0.3, 0.7
# From the thousand paths that give a bound meaning, to where a long fit should not wait for more.
_CHECK_LIMITS = (20_000, 4_000_000)
# Of max_time: training gets this much even if tracing has used it all up.
_LEAST_TRAINING_SHARE = 0.25
# Of the time left after training: the regression and the check cost about the same.
_REGRESSION_SHARE = 0.55


class Rounds:
    """`started` is the clock's reading when fit was called."""

    def __init__(
        self,
        graphs: FitGraphs,
        trainer: Trainer,
        state: FitState,
        started: float,
        save: Callable[[FitState], None],
    ) -> None:
        self.graphs, self.settings = graphs, graphs.settings
        self.trainer, self.state = trainer, state
        self.deadline = started + (self.settings.max_time or math.inf)
        self._save, self._last_save = save, -math.inf
        regression = graphs.loss.regression()
        self._regression = regression and RegressionTrainer(regression)

    def _share_of_time_left(self, share: float) -> float:
        now = time.perf_counter()
        return now + share * (self.deadline - now)

    def run(self) -> tuple[FitState, Verdict]:
        interrupted = False
        with tqdm(disable=not self.settings.verbose, desc="training", unit="step") as self._bar:
            try:
                verdict = self._run_rounds()
            except KeyboardInterrupt:
                interrupted = True
                # Not a warning, which a search may hide, or show only once.
                tqdm.write(_ON_INTERRUPT, file=sys.stderr)
                sys.stderr.flush()
                self.graphs.loss.weights.restore(self.trainer.state.best)
                self.deadline = time.perf_counter() + _SECONDS_AFTER_INTERRUPT
                verdict = self._conclude()
        loss, solution = self.graphs.loss, self.graphs.solution
        solution.clear_correction()
        y0, z0 = solution.at_start()
        solution.correction = StartCorrection(verdict.y0 - y0, verdict.z0 - z0)
        y0, z0 = solution.at_start()
        result = FitResult(
            weights=loss.network.weights.export(),
            correction=solution.correction,
            y0=y0,
            z0=z0,
            y0_error=verdict.y0_error,
            converged=verdict.failure is None,
            n_parameters=loss.weights.n_parameters,
            interrupted=interrupted,
        )
        return dataclasses.replace(self.state, training=self.trainer.state, result=result), verdict

    def _run_rounds(self) -> Verdict:
        while True:
            began, progress = time.perf_counter(), self.trainer.state.progress
            self._bar.total, self._bar.n = progress.round_end, progress.step
            self._bar.refresh()
            deadline = self._share_of_time_left(self.graphs.loss.training_share)
            least_seconds = _LEAST_TRAINING_SHARE * (self.settings.max_time or 0)
            self.trainer.train(deadline, least_seconds, self._report)
            verdict = self._conclude()
            shortfalls = [*progress.shortfalls, verdict.shortfall]
            has_time = self.deadline - time.perf_counter() > time.perf_counter() - began
            if (
                self.settings.max_iter is not None
                or not has_time
                or not _worth_going_on(shortfalls)
            ):
                return verdict
            self.trainer.begin_round(2 * (progress.round_end - progress.round_start), shortfalls)

    def _report(self, training: TrainingState) -> None:
        history = training.progress.history
        self._bar.set_postfix(
            loss=f"{history['loss'][-1]:.3g}", y0=f"{history['y0'][-1]:.6g}", refresh=False
        )
        self._bar.update(training.progress.step - self._bar.n)
        if time.perf_counter() - self._last_save > _SECONDS_BETWEEN_CHECKPOINTS:
            self._save(dataclasses.replace(self.state, training=training, result=None))
            self._last_save = time.perf_counter()

    def _conclude(self) -> Verdict:
        """Efforts are counted in network evaluations, not seconds, so that results repeat."""
        loss, progress = self.graphs.loss, self.trainer.state.progress
        per_step = self.settings.batch_size * loss.rows_per_sample
        if self._regression:
            deadline = self._share_of_time_left(_REGRESSION_SHARE)
            self._regression.train(progress.step * per_step, deadline)
        self.graphs.solution.clear_correction()
        if self.settings.refine:
            claim = self.graphs.solution.at_start()
        else:
            y0, z0 = loss.own_start()
            claim = float(y0), np.asarray(z0, np.float64)
        share = _LATER_CHECK_SHARE if progress.shortfalls else _FIRST_CHECK_SHARE
        effort = share * (progress.step - progress.round_start) * per_step
        return check_fit(
            self.graphs.newton,
            claim,
            refine=self.settings.refine,
            tol=self.settings.tol,
            seed=self.state.seed,
            effort=float(np.clip(effort, *_CHECK_LIMITS)),
            deadline=self.deadline,
        )


def _worth_going_on(shortfalls: list[float]) -> bool:
    """Train again while the check falls short of its aim, and the last round helped."""
    helped = len(shortfalls) == 1 or shortfalls[-1] < _HELPED * shortfalls[-2]
    needed = shortfalls[-1] > _NEED_FACTOR ** (len(shortfalls) - 1)
    return needed and helped and len(shortfalls) < _MAX_ROUNDS
