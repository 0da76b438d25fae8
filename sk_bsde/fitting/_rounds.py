"""One stage of a fit: rounds of training, each ended by a check of the result."""

import dataclasses
import math
import sys
import time
from collections.abc import Callable

import numpy as np
from tqdm.auto import tqdm

from .._utils import Stopwatch, Stream
from ..evaluation._verdict import Verdict, check_fit
from ..evaluation.bounds._monte_carlo import Budget
from ..persistence._state import FitResult, FitState
from ..solution._correction import StartCorrection
from ..training._callback import Callback
from ..training._regression import RegressionTrainer
from ..training._trainer import Trainer, TrainingState
from ._graphs import FitGraphs

# Seconds for the check after Ctrl-C: enough to trace it, and as long as a person will wait.
_SECONDS_AFTER_INTERRUPT = 12.0
_ON_INTERRUPT = (
    "Interrupted: checking the best weights so far. Press Ctrl-C a second time now to abort; "
    "else a search or loop around this fit goes on."
)
# A crash loses little, and writing stays a small part of training.
_SECONDS_BETWEEN_CHECKPOINTS = 2.0
# Network evaluations of the check for each one of training. The first also pays for tracing.
_FIRST_CHECK_FRACTION, _LATER_CHECK_FRACTION = 0.3, 0.7
# Under a shared network: if Sobol points will sharpen the check, or if rivals make it costly.
_SMALL_CHECK_FRACTION = 0.12
# The least and the most evaluations in a check. The least pay for about a thousand paths.
_CHECK_LIMITS = (20_000, 4_000_000)
# Training gets this fraction of max_time, even if tracing has used it all up.
_LEAST_TRAINING_FRACTION = 0.25
# The regression gets this fraction of the time left; the check costs about the same.
_REGRESSION_FRACTION = 0.55
# A round that checks this many times worse than the last is dropped. Less could be chance.
_MUCH_WORSE = 2.0


@dataclasses.dataclass
class Rounds:
    graphs: FitGraphs
    trainer: Trainer
    # A reading of `time.perf_counter`.
    deadline: float
    # Makes the fit's state from that of this training; and takes it for a checkpoint.
    whole: Callable[[TrainingState], FitState]
    save: Callable[[FitState], None]
    callback: Callback
    watch: Stopwatch
    # The name of the stage, and what else the progress bar says of it.
    label: str = "training"
    note: str = ""

    def __post_init__(self) -> None:
        self.settings, self._last_save = self.graphs.settings, -math.inf
        regression = self.graphs.loss.regression()
        self._regression = regression and RegressionTrainer(regression)

    def _fraction_of_time_left(self, fraction: float) -> float:
        now = time.perf_counter()
        return now + fraction * (self.deadline - now)

    def run(
        self,
        gives_up: Callable[[Verdict], bool] = lambda _: False,
        is_enough: Callable[[Verdict], bool] | None = None,
    ) -> tuple[FitResult, Verdict]:
        """With `is_enough`, the round that has begun is a short one, before the usual first."""
        interrupted, text = False, self.label + self.note
        with tqdm(disable=not self.settings.verbose, desc=text, unit="step") as self._bar:
            try:
                verdict = self._run_rounds(gives_up, is_enough)
            except KeyboardInterrupt:
                interrupted = True
                # Not a warning, which a search may hide, or show only once.
                tqdm.write(_ON_INTERRUPT, file=sys.stderr)
                sys.stderr.flush()
                self.graphs.loss.weights.restore(self.trainer.state.best)
                self.deadline = time.perf_counter() + _SECONDS_AFTER_INTERRUPT
                verdict = self._conclude()
        loss, solution = self.graphs.loss, self.graphs.solution
        y0, z0 = solution.network_at_start()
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
            bounds=verdict.bounds,
        )
        return result, verdict

    def _prepare(self) -> None:
        """All graphs before the first step: each is made ready while the next is traced."""
        self.trainer.prepare()
        if self._regression:
            self._regression.prepare()
        self.graphs.solution.prepare()
        self.graphs.checker.prepare()

    def _run_rounds(
        self, gives_up: Callable[[Verdict], bool], is_enough: Callable[[Verdict], bool] | None
    ) -> Verdict:
        network, kept = self.graphs.loss.network, None
        self.watch.charge("measuring")
        self._prepare()
        self.watch.charge("tracing")
        while True:
            began, progress = time.perf_counter(), self.trainer.state.progress
            self._bar.total, self._bar.n = progress.round_end, progress.step
            self._bar.refresh()
            deadline = self._fraction_of_time_left(self.graphs.loss.training_fraction)
            least_seconds = _LEAST_TRAINING_FRACTION * (self.settings.max_time or 0)
            self.trainer.train(deadline, least_seconds, self._report)
            verdict = self._conclude()
            if kept and verdict.shortfall > _MUCH_WORSE * kept[0].shortfall:
                network.weights.restore(kept[1])
                return kept[0]
            kept = verdict, network.weights.export()
            has_time = self.deadline - time.perf_counter() > time.perf_counter() - began
            has_time &= not self.callback.has_stopped
            if is_enough:
                if not has_time or is_enough(verdict) or gives_up(verdict):
                    return verdict
                self.trainer.begin_round(self.settings.first_round_steps(self.graphs.loss))
                is_enough = None
                continue
            wanted = self.settings.wants_another_round(self.graphs.loss, progress, verdict)
            if self.settings.max_iter is not None or not (has_time and wanted) or gives_up(verdict):
                return verdict
            shortfalls = [*progress.shortfalls, verdict.shortfall]
            self.trainer.begin_round(2 * (progress.round_end - progress.round_start), shortfalls)

    def _report(self, training: TrainingState) -> bool:
        """Whether training is to end."""
        history = training.progress.history
        self._bar.set_postfix(
            loss=f"{history['loss'][-1]:.3g}", y0=f"{history['y0'][-1]:.6g}", refresh=False
        )
        self._bar.update(training.progress.step - self._bar.n)
        if time.perf_counter() - self._last_save > _SECONDS_BETWEEN_CHECKPOINTS:
            self.save(self.whole(training))
            self._last_save = time.perf_counter()
        self.callback(lambda: self.whole(training).history())
        return self.callback.has_stopped

    @property
    def _check_fraction(self) -> float:
        shortfalls, parts = self.trainer.state.progress.shortfalls, self.graphs.loss.diagnosis.parts
        if not parts or (shortfalls and shortfalls[-1] > 1):
            return _LATER_CHECK_FRACTION if shortfalls else _FIRST_CHECK_FRACTION
        # A later round is then for the error along paths, and not for a sharper bound.
        is_small = parts.rivals or self.graphs.checker.is_linear
        return _SMALL_CHECK_FRACTION if is_small else _FIRST_CHECK_FRACTION

    def _conclude(self) -> Verdict:
        """Efforts are counted in network evaluations, not seconds, so that results repeat."""
        loss, progress = self.graphs.loss, self.trainer.state.progress
        per_step = self.trainer.batch_size * loss.rows_per_sample
        if self._regression:
            deadline = self._fraction_of_time_left(_REGRESSION_FRACTION)
            self._regression.train(progress.step * per_step, deadline)
        self.watch.charge(self.label)
        if self.settings.refine:
            claim = self.graphs.solution.network_at_start()
        else:
            y0, z0 = loss.own_start()
            claim = float(y0), np.asarray(z0, np.float64)
        effort = self._check_fraction * (progress.step - progress.round_start) * per_step
        budget = Budget(None, float(np.clip(effort, *_CHECK_LIMITS)), self.deadline)
        settings, key = self.settings, loss.key(Stream.CHECK)
        most = _CHECK_LIMITS[1] * (settings.max_iter is None)
        verdict = check_fit(
            self.graphs.checker, claim, settings.refine, settings.tol, key, budget, most
        )
        self.watch.charge("check")
        return verdict
