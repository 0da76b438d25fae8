"""The training loop of every method."""

import copy
import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .._utils import Array, Graph, Stream, Tensor
from ..losses._base import Loss
from ..networks._weights import MEASURED
from ._optimizers import make_optimizer
from ._schedules import SCHEDULES, Clock, Progress

# The graph hands control back about this often, for Ctrl-C and the clock.
_SECONDS_PER_CALL = 1.0
# And at least this many times under a time limit, so that the rate can fall with the clock.
_CALLS_PER_DEADLINE = 25
# The optimiser's upkeep costs as much as a step, so it is done only four times in a period.
_REFRESH_PERIOD = 25
# Three cuts to a quarter leave under 2 % of the rate; if that diverges, the rate is not the cause.
_MAX_DIVERGENCES, _DIVERGENCE_CUT = 3, 4
# Further than any fit goes, so that no batch comes twice.
_NOISE_OFFSET = 1_000_000
# A test loss is noisy and may be negative: the last weights lose only if it is this many times the
# best, plus this fraction of the solution's variance.
_WORSE_FACTOR, _WORSE_FLOOR = 3, 0.02


class Diverged(RuntimeError):
    """The loss stayed non-finite at lower and lower rates."""


@dataclasses.dataclass
class TrainingState:
    """All that is needed to go on training."""

    progress: Progress
    latest: dict[str, Array]
    best: dict[str, Array]
    optimizer: dict[str, Array]


class Trainer:
    """Noise is a function of the step number, so results do not depend on where training paused.

    With no `validation_size`, a period's mean training loss stands for its test loss.
    """

    def __init__(
        self,
        loss: Loss,
        *,
        batch_size: int,
        validation_size: int | None,
        learning_rate: float,
        optimizer: Any = "soap",
        schedule: str = "cosine",
        state: TrainingState | None = None,
    ) -> None:
        self.loss, self.learning_rate = loss, loss.pace * learning_rate
        self.batch_size, self.validation_size = batch_size, validation_size
        self.optimizer = make_optimizer(optimizer, loss.weights)
        self.schedule = SCHEDULES[schedule](loss.n_stages)
        self._fresh_optimizer = self.optimizer.state.export()
        loss.begin(state.latest if state else None)
        initial = loss.weights.export()
        # Replaced as a whole after each period, so that an interrupt finds it consistent.
        self.state = state or TrainingState(Progress(), initial, initial, self._fresh_optimizer)
        self._steps, self._test = Graph(self._run_steps), Graph(self._evaluate)
        self._draw_pool, self._refresh = Graph(loss.draw_pool), Graph(self.optimizer.refresh)
        self._seconds_per_step = math.inf
        self._n_divergences = 0

    def _run_steps(self, pool: Any, first: Tensor, rates: Tensor, done: Tensor) -> Tensor:
        key = self.loss.key(Stream.TRAINING)

        def draw(i: Tensor) -> Any:
            return self.loss.draw(
                key.fold(first + i), self.loss.narrow(pool, done[i]), self.batch_size
            )

        # Each step draws the next one's batch, which another core can do meanwhile.
        def step(i: Tensor, total: Tensor, batch: Any) -> tuple[Tensor, Tensor, Any]:
            loss = self.loss.take_step(
                lambda: self.optimizer.step(self.loss, batch, rates[i]), done[i]
            )
            return i + 1, total + loss, draw(i + 1)

        start = tf.constant(0), tf.zeros((), rates.dtype), draw(tf.constant(0))
        end = tf.while_loop(lambda i, *_: i < tf.size(rates), step, start, parallel_iterations=1)
        return end[1]

    def _evaluate(self, pool: Any) -> Tensor:
        assert self.validation_size
        return self.loss.test_value(pool, self.validation_size, self.batch_size)

    def prepare(self) -> None:
        """Trace the graphs in turn, each while the last one is made ready to run."""
        pool = self._draw_pool.prepare(self.loss.key(Stream.POOL))
        rates = self.loss.problem.tensor([0.0])
        self._steps.prepare(pool, tf.constant(0), rates, rates)
        if self.validation_size:
            self._test.prepare(pool)

    def inherit(self, earlier: TrainingState) -> bool:
        """Go on from the training of an equation with other constants, if its weights fit.

        They are in units of the equation's own scales, and so are a good start.
        """
        own, given = self.state.latest, earlier.best
        learnt = {name: given[name] for name in given if not name.startswith(MEASURED)}
        shapes = [
            {k: v.shape for k, v in w.items() if not k.startswith(MEASURED)} for w in (own, learnt)
        ]
        if shapes[0] != shapes[1]:
            return False
        progress = dataclasses.replace(earlier.progress, best_loss=math.inf, damping=1.0)
        self.state = TrainingState(progress, own | learnt, own | learnt, earlier.optimizer)
        return True

    def take_steps(self, factors: Sequence[float], first: int) -> None:
        """For each stage, steps at these factors of the rate; with no test, and no record.

        They are taken as in a later round, on the batches that follow the number `first`.
        """
        tensor, rates = (
            self.loss.problem.tensor,
            self.learning_rate * np.tile(factors, self.loss.n_stages),
        )
        done = np.minimum(1 + (np.arange(len(rates) + 1) + 0.5) / len(rates), 2)
        self.optimizer.state.restore(self.state.optimizer)
        pool = self._draw_pool(self.loss.key(Stream.POOL).fold(first))
        self._steps(pool, tf.constant(first), tensor(rates), tensor(done))

    def begin_round(self, length: int, shortfalls: Sequence[float] = ()) -> None:
        progress = copy.deepcopy(self.state.progress)
        progress.begin_round(length)
        progress.shortfalls = list(shortfalls)
        self.state = dataclasses.replace(self.state, progress=progress)

    def train(
        self,
        deadline: float = math.inf,
        least_seconds: float = 0.0,
        report: Callable[[TrainingState], bool] | None = None,
    ) -> None:
        """Run to the end of the round or to the deadline, and leave the chosen weights in place.

        If tracing leaves less than `least_seconds` before the deadline, that is put back. A true
        result of `report` ends the round early.
        """
        self.prepare()
        weights = self.loss.weights
        weights.restore(self.state.latest)
        self.optimizer.state.restore(self.state.optimizer)
        self._clock = Clock(deadline, least_seconds)
        while self.state.progress.step < self.state.progress.round_end:
            if self._run_period() and ((report and report(self.state)) or self._clock.expired):
                break
        progress = self.state.progress
        last_loss = progress.history["loss"][-1]
        floor = _WORSE_FLOOR * self.loss.diagnosis.y_scale**2
        worst_kept = _WORSE_FACTOR * abs(progress.best_loss) + floor
        if self.schedule.keeps_last and last_loss <= worst_kept:
            progress.best_loss, self.state.best = last_loss, self.state.latest
        weights.restore(self.state.best)

    def _run_period(self) -> bool:
        """Train up to the next test loss; return False if that had to be undone."""
        began, progress = time.perf_counter(), copy.deepcopy(self.state.progress)
        pool_key, period = self.loss.key(Stream.POOL), self.optimizer.period
        pool = self._draw_pool(pool_key.fold(1 + (progress.step + progress.noise_offset) // period))
        end = min(progress.round_end, (progress.step // period + 1) * period)
        first, total = progress.step, 0.0
        while True:
            due = (progress.step // _REFRESH_PERIOD + 1) * _REFRESH_PERIOD
            rate, losses = self._run_chunk(progress, pool, min(end, due))
            total += losses
            finite = math.isfinite(total)
            if finite and progress.step == due:
                self._refresh()
            if progress.step == end or not finite or self._clock.expired:
                break
        latest = self.loss.weights.export()
        loss, y0 = (math.nan, 0.0)
        if finite and all(np.isfinite(array).all() for array in latest.values()):
            loss, y0 = total / (progress.step - first), math.nan
            if self.validation_size:
                test_pool = self._draw_pool(pool_key.fold(0)) if self.loss.has_test_pool else pool
                loss, y0 = float(self._test(test_pool)), float(self.loss.y0())
        if not math.isfinite(loss):
            self._go_back(progress.step)
            return False

        elapsed = (progress.history["time"] or [0.0])[-1] + time.perf_counter() - began
        progress.record(loss=loss, y0=y0, learning_rate=rate, time=elapsed)
        self.schedule.update(progress)
        best = latest if loss < progress.best_loss else self.state.best
        progress.best_loss = min(loss, progress.best_loss)
        self.state = TrainingState(progress, latest, best, self.optimizer.state.export())
        return True

    def _run_chunk(self, progress: Progress, pool: Any, end: int) -> tuple[float, float]:
        """One call of the graph; returns its last rate, and the sum of its losses."""
        began, n = time.perf_counter(), 1
        if self._clock.running:
            seconds = min(_SECONDS_PER_CALL, self._clock.span / _CALLS_PER_DEADLINE)
            n = int(np.clip(seconds / self._seconds_per_step, 1, end - progress.step))
        rates = self.learning_rate * self.schedule.factors(progress, n, self._clock.fraction)
        first = tf.constant(progress.step + progress.noise_offset)
        done = progress.fractions_done(n + 1, self._clock.fraction) + (progress.round_start > 0)
        total = float(self._steps(pool, first, *map(self.loss.problem.tensor, (rates, done))))
        progress.step += n
        self._seconds_per_step = (time.perf_counter() - began) / n
        if not self._clock.running:
            self._clock.start()
        return float(getattr(self.optimizer, "learning_rate", rates[-1])), total

    def _go_back(self, step: int) -> None:
        if not self._n_divergences:
            self.loss.check_coefficients()
        self._n_divergences += 1
        if self._n_divergences > _MAX_DIVERGENCES:
            raise Diverged(
                f"Training diverged: the loss became non-finite {self._n_divergences} times, last "
                f"by step {step}, although each time it went back to the best weights at a lower "
                "rate. Check that f is finite for all u and du, and mu, sigma and g wherever a "
                "path may go; or try a lower learning_rate, or dtype='float64'."
            )
        progress, best = copy.deepcopy(self.state.progress), self.state.best
        progress.damping /= _DIVERGENCE_CUT
        progress.noise_offset += _NOISE_OFFSET
        self.state = TrainingState(progress, best, best, self._fresh_optimizer)
        self.loss.weights.restore(best)
        self.optimizer.state.restore(self._fresh_optimizer)
