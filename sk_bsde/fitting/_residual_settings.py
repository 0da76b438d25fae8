"""The settings of the residual loss, as a method of its own and as the others' polish."""

import dataclasses
from typing import Any, Self

import numpy as np

from ..approximations._parts import Parts
from ..diagnosis._diagnosis import Diagnosis
from ..diagnosis._study import Study
from ..evaluation._verdict import Verdict
from ..losses._base import Loss
from ..losses._residual import ResidualLoss
from ..losses._stationary import StationaryLoss
from ..losses._stopping import StoppingLoss
from ..networks._weights import Weights
from ..persistence._versions import Conventions
from ..problem._problem import Problem
from ..solution._residual_network import ResidualNetwork
from ..solution._trial_function import TrialFunction
from ..training._optimizers import OPTIMIZERS
from ..training._schedules import Progress
from ._settings import Settings

# A stored polish has these layers, so a change belongs in a new version's conventions.
HIDDEN = (16, 16, 16)
LEARNING_RATE, VALIDATION_SIZE = 0.01, 512
# Gauss-Newton needs about as many points as weights; a layer of a batch stays within 6 MB.
_BATCH_NUMBERS, _BATCH_LIMITS = 100_000, (200, 2000)
# A point teaches a shared network about all its parts, so more steps on fewer points do better.
_PARTS_BATCH_COST, _PARTS_BATCH_LIMITS = 12_000, (250, 1000)
# Its first round; and that under continuation in time, or with rivals.
_PARTS_FIRST_ROUND = 44, 60
_FIRST_ORDER_BATCH, _FIRST_ORDER_STEPS = 128, 2000
# If the aim is met, an error along paths above this gets a second round.
_GOOD_SPREAD, _GOOD_SPREAD_WITH_LATE_PATHS = 3e-4, 1e-3
# Evaluations of u and Du in a whole fit: for digits that nobody asked for, and to reach the aim.
_CHEAP_EFFORT, _AIM_EFFORT = 7e6, 25e6
# Twice the paths alone cut a bound to 0.71, so a round that did little better has stalled.
_HELPED = 0.65
# The most rounds while tol itself is missed, if no max_time is given.
_MOST_ROUNDS = 5


@dataclasses.dataclass(frozen=True)
class ResidualSettings(Settings):
    first_round = 40
    advice = "larger hidden_layer_sizes or batch_size, dtype='float64', or FixedPointSolver"
    optimizers = OPTIMIZERS
    sizes_its_batch = True

    @classmethod
    def polishing(cls, own: Settings) -> Self:
        """What is about the problem comes from the method's settings, and the rest is default."""
        network = {"hidden_layer_sizes": HIDDEN, "ansatz": "guided", "optimizer": "gauss_newton"}
        sizes = {"batch_size": None, "max_iter": None, "validation_size": VALIDATION_SIZE}
        rate = {"learning_rate": LEARNING_RATE, "learning_rate_schedule": "cosine"}
        return cls.read(vars(own) | network | sizes | rate)

    @property
    def is_the_papers(self) -> bool:
        return False

    def _parts(self, diagnosis: Diagnosis | None) -> Parts | None:
        return diagnosis.parts if diagnosis and self.ansatz == "guided" else None

    def batch(self, problem: Problem, diagnosis: Diagnosis | None = None) -> int:
        if self.optimizer != "gauss_newton":
            return int(self.batch_size or _FIRST_ORDER_BATCH)
        if parts := self._parts(diagnosis):
            return int(
                self.batch_size or np.clip(_PARTS_BATCH_COST / parts.cost, *_PARTS_BATCH_LIMITS)
            )
        width = problem.d + problem.hessian.size
        return int(self.batch_size or np.clip(_BATCH_NUMBERS // width, *_BATCH_LIMITS))

    def first_round_steps(self, loss: Loss) -> int:
        if (parts := self._parts(loss.diagnosis)) and self.optimizer == "gauss_newton":
            return self.max_iter or _PARTS_FIRST_ROUND[loss.is_slow or bool(parts.rivals)]
        by_default = self.first_round if self.optimizer == "gauss_newton" else _FIRST_ORDER_STEPS
        # Continuation or a free boundary takes longer, and Riccati's solution leaves little.
        by_default *= 2 if loss.is_slow else 1
        by_default //= (
            4 if loss.diagnosis.survey.linear_quadratic and self.ansatz == "guided" else 1
        )
        return self.max_iter or by_default

    def wants_another_round(self, loss: Loss, progress: Progress, verdict: Verdict) -> bool:
        earlier, last = progress.shortfalls, progress.round_end - progress.round_start
        if earlier and not verdict.shortfall < _HELPED * earlier[-1]:
            return False
        if verdict.failure:
            return self.max_time is not None or len(earlier) + 1 < _MOST_ROUNDS
        # Rounds double, so with the next one the fit has taken nearly four times the last.
        steps = 4 * last - last // 2 ** len(earlier)
        parts = self._parts(loss.diagnosis)
        per_point = loss.rows_per_sample + (3 * parts.cost if parts else 0)
        effort = steps * self.batch(loss.problem, loss.diagnosis) * per_point
        if verdict.shortfall > 1:
            return effort <= _AIM_EFFORT
        good = _GOOD_SPREAD_WITH_LATE_PATHS if loss.starts_late else _GOOD_SPREAD
        cheap = _CHEAP_EFFORT * (2 if parts else 1)
        return not earlier and verdict.spread > good and effort <= cheap

    def _network_arguments(self, study: Study, conventions: Conventions) -> tuple[Any, ...]:
        if conventions.features is None:
            raise ValueError("its format version has no residual loss")
        problem, guided = study.problem, self.ansatz == "guided"
        weights, hidden = Weights.seeded(problem.dtype, study.seed), self.widths(problem.d)
        return problem, study.diagnosis.widest, weights, hidden, guided, conventions.features

    def make_network(self, study: Study, conventions: Conventions) -> TrialFunction:
        return ResidualNetwork(*self._network_arguments(study, conventions))

    def make_loss(self, study: Study, network: TrialFunction) -> Loss:
        if study.problem.is_stationary:
            return StationaryLoss(study, network)
        return (StoppingLoss if study.problem.conditions else ResidualLoss)(study, network)

    def fewest_weights(self, diagnosis: Diagnosis) -> int:
        """With parts, the first layer may not read x."""
        d = len(diagnosis.x_mean)
        unread = (d - 1) * self.widths(d)[0] if self._parts(diagnosis) else 0
        return super().fewest_weights(diagnosis) - unread

    def numbers_held(self, problem: Problem) -> float:
        d, widths, n = problem.d, self.widths(problem.d), float(self.batch(problem))
        row = 20 * (max(d, problem.m) + problem.hessian.size + 2) * (sum(widths) + 20)
        row += 4 * problem.sigma_numbers + problem.conditions.numbers_per_point
        row += (problem.reads.size + problem.conditions.events.size) * 10 * (d + sum(widths))
        n_weights = sum(a * b for a, b in zip([d + 10, *widths], [*widths, 10], strict=True))
        if self.optimizer != "gauss_newton":
            return n * row + 10.0 * n_weights
        return n * (row + 5 * n_weights) + 8 * min(n, n_weights) ** 2
