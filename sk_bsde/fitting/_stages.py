"""The stages of one fit: the method's own rounds, and then the residual loss if they fall short."""

import copy
import dataclasses
import math
import time
from collections.abc import Callable

from .._utils import Stopwatch, warn
from ..evaluation._verdict import Verdict
from ..persistence._state import FitResult, FitState, Polish
from ..solution._features import can_follow_payoff
from ..training._callback import Callback
from ..training._trainer import Diverged, Trainer, TrainingState
from ._advice import hard_traits, way_out
from ._graphs import FitGraphs
from ._limits import fits_in_memory
from ._residual_settings import ResidualSettings
from ._rounds import Rounds
from ._settings import PolishableSettings

# A step of the residual loss costs the square of the dimension; beyond this it must be asked for.
MOST_RESIDUAL_DIMENSIONS = 300
# With less than this left of max_time, tracing would take most of it.
_LEAST_POLISH_SECONDS = 10.0
# Two more rounds, at six times the cost of the first, lower a shortfall about this many times.
_OUT_OF_REACH = 3.0

# After its constants change, a fit first trains for one part in this many of its first round. That
# is enough if the bound is then below this fraction of the value, or as tight as before.
_SHORT_ROUND, _REFIT_AIM = 8, 1e-4

Outcome = tuple[FitResult, Verdict]


class Stages:
    """`start` makes the fit's state from that of its training.

    If `is_moved`, the `earlier` fit is of an equation with other constants.
    """

    def __init__(
        self,
        graphs: FitGraphs,
        start: Callable[[TrainingState], FitState],
        earlier: FitState | None,
        is_moved: bool,
        deadline: float,
        save: Callable[[FitState], None],
        callback: Callback,
        watch: Stopwatch,
    ) -> None:
        self.graphs, self._deadline, self._save, self._watch = graphs, deadline, save, watch
        self._callback, self.own_y0 = callback, math.nan
        self._trainer = _trainer(graphs, earlier.training if earlier and not is_moved else None)
        if earlier and is_moved and not self._trainer.inherit(earlier.training):
            earlier = None
        # A checkpoint has no result, and goes on within its round; any other fit begins one.
        self._last = earlier.result if earlier else None
        self._moved_from = earlier if is_moved else None
        self._state = start(self._trainer.state)
        self._state.polish = earlier.polish if earlier and not is_moved else None

    def run(self) -> tuple[FitState, Verdict]:
        settings, trainer, last = self.graphs.settings, self._trainer, self._last
        allowed, forced = self._polish_rules()
        own, divergence = None, None
        was_polished = bool(allowed and last and last.polished)
        if was_polished and not self._moved_from:
            # A warm start goes on with the stage that gave the solution.
            self.graphs.loss.weights.restore(trainer.state.best)
        else:
            is_new = bool(last or not trainer.state.progress.round_end)
            is_enough = self._begin(self.graphs, trainer, self._moved_from) if is_new else None
            deadline = self._deadline - (settings.max_time or 0) / 2 * forced
            try:
                own = self._rounds(self.graphs, trainer, deadline, self._with_own).run(
                    lambda verdict: was_polished or (allowed and self._is_out_of_reach(verdict)),
                    is_enough,
                )
            except Diverged as error:
                if not allowed:
                    remedy = way_out(settings, self.graphs.study.diagnosis)
                    raise (Diverged(f"{error} {remedy}.") if remedy else error) from None
                divergence = error
            self._state.training = trainer.state
        if not divergence:
            self.own_y0 = float(self.graphs.loss.y0())
        outcome = own
        if own is None or (allowed and self._is_worth_polishing(own, forced or was_polished)):
            try:
                outcome = self._polished(own)
            except (Diverged, LookupError, ValueError) as error:
                if own is None:
                    raise (divergence or error) from None
                if forced:
                    warn(f"polish failed, and the method's own solution is kept. {error}")
        assert outcome is not None
        return dataclasses.replace(self._state, result=outcome[0]), outcome[1]

    @staticmethod
    def _begin(
        graphs: FitGraphs, trainer: Trainer, moved_from: FitState | None
    ) -> Callable[[Verdict], bool] | None:
        """Begin a round. After a move it is short, and the result judges whether it served."""
        length = graphs.settings.first_round_steps(graphs.loss)
        if not (moved_from and moved_from.result) or graphs.settings.max_iter is not None:
            trainer.begin_round(length)
            return None
        trainer.begin_round(max(length // _SHORT_ROUND, graphs.loss.n_stages))
        size_of, last = graphs.loss.diagnosis.size_of, moved_from.result
        aim = max(_REFIT_AIM, last.y0_error / size_of(last.y0) if last.converged else 0)
        return lambda verdict: (
            verdict.shortfall <= 1 and verdict.y0_error <= aim * size_of(verdict.y0)
        )

    def _polish_rules(self) -> tuple[bool, bool]:
        """Whether the residual loss may follow, and whether it must."""
        settings, sampler = self.graphs.settings, self.graphs.sampler
        if not (isinstance(settings, PolishableSettings) and settings.may_polish):
            return False, False
        obstacle = None
        if self._state.conventions.features is None:
            obstacle = "a fit of format version 1 cannot take it up. Fit afresh"
        elif not fits_in_memory(ResidualSettings.polishing(settings), sampler.problem):
            obstacle = "the residual loss needs more memory than is available"
        if settings.must_polish:
            if obstacle:
                warn(f"polish=True has no effect, as {obstacle}.")
            return not obstacle, not obstacle
        return not obstacle and sampler.problem.d <= MOST_RESIDUAL_DIMENSIONS, False

    def _is_out_of_reach(self, verdict: Verdict) -> bool:
        """Whether the residual loss would get to the aim sooner than further rounds."""
        diagnosis = self.graphs.study.diagnosis
        is_far = verdict.shortfall > _OUT_OF_REACH or bool(hard_traits(diagnosis))
        has_time = self._deadline - time.perf_counter() > _LEAST_POLISH_SECONDS
        return is_far and has_time and can_follow_payoff(diagnosis)

    def _is_worth_polishing(self, own: Outcome, forced: bool) -> bool:
        has_time = self._deadline - time.perf_counter() > _LEAST_POLISH_SECONDS
        is_ended = own[0].interrupted or self._callback.has_stopped
        return not is_ended and (forced or (own[1].shortfall > 1 and has_time))

    def _rounds(
        self,
        graphs: FitGraphs,
        trainer: Trainer,
        deadline: float,
        whole: Callable[[TrainingState], FitState],
        label: str = "training",
    ) -> Rounds:
        listeners = self._save, self._callback, self._watch
        return Rounds(graphs, trainer, deadline, whole, *listeners, label)

    def _with_own(self, training: TrainingState) -> FitState:
        return dataclasses.replace(self._state, training=training)

    def _with_polish(self, training: TrainingState) -> FitState:
        follows = self._state.polish.follows if self._state.polish else []
        n_new = len(training.progress.history["loss"]) - len(follows)
        self._state.polish = Polish(
            training, follows + n_new * [self._state.training.progress.step]
        )
        return self._state

    def _polished(self, own: Outcome | None) -> Outcome:
        """The better of `own` and the residual loss's solution, which `graphs` then gives."""
        earlier = self._state.polish
        try:
            graphs = self.graphs.for_polish()
            trainer = _trainer(graphs, earlier.training if earlier else None)
        except KeyboardInterrupt:
            if own is None:
                raise
            return dataclasses.replace(own[0], interrupted=True), own[1]
        moved_from, is_enough = self._moved_from, None
        if moved_from and moved_from.polish and trainer.inherit(moved_from.polish.training):
            self._state.polish = Polish(trainer.state, moved_from.polish.follows)
        else:
            moved_from = None
        if self._last or not earlier:
            is_enough = self._begin(graphs, trainer, moved_from)
        rounds = self._rounds(graphs, trainer, self._deadline, self._with_polish, "polishing")
        rounds.note = f", as the method's own Y0 was {self.own_y0:.6g}"
        if math.isnan(self.own_y0):
            rounds.note = ", as the method itself diverged"
        result, verdict = rounds.run(is_enough=is_enough)
        self._with_polish(trainer.state)
        if own and not verdict.is_better_than(own[1]):
            return dataclasses.replace(own[0], interrupted=result.interrupted), own[1]
        self.graphs.adopt_solution(graphs)
        n_parameters = self.graphs.loss.weights.n_parameters
        return dataclasses.replace(result, polished=True, n_parameters=n_parameters), verdict


def _trainer(graphs: FitGraphs, earlier: TrainingState | None) -> Trainer:
    settings = graphs.settings
    return Trainer(
        graphs.loss,
        batch_size=settings.batch(graphs.problem, graphs.study.diagnosis),
        validation_size=settings.validation_size,
        learning_rate=settings.learning_rate,
        optimizer=settings.optimizer,
        schedule=settings.learning_rate_schedule,
        state=copy.deepcopy(earlier),
    )
