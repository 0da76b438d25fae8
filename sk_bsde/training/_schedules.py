"""Where training stands, and the learning rate that follows from it."""

import dataclasses
import time
from typing import TypedDict

import numpy as np

from .._utils import Array

# The paper's: steps between two test losses, and the fall over ten of them that keeps the rate.
PERIOD = 100
_PLATEAU_PERIOD, _PLATEAU_FALL = 1000, 0.05
# Outlasts SOAP's first refresh, before which it has no basis; and is at most a fifth of a round.
_WARM_UP = 40
# A later round starts from trained weights, which the full rate would scatter.
_LATER_ROUND_RATE = 0.3


class History(TypedDict):
    """One entry for each evaluation of the test loss. Files and `history_` use these keys."""

    iteration: list[int]
    loss: list[float]
    y0: list[float]
    learning_rate: list[float]
    time: list[float]


@dataclasses.dataclass
class Progress:
    """Training runs in rounds; the cosine schedule rises and falls once in each."""

    step: int = 0
    round_start: int = 0
    round_end: int = 0
    # Fraction of the learning rate left after plateaus and divergences.
    damping: float = 1.0
    best_loss: float = float("inf")
    # Each divergence moves on to other noise, in case one batch was the cause.
    noise_offset: int = 0
    # The `shortfall` of each earlier round's check, within the current fit.
    shortfalls: list[float] = dataclasses.field(default_factory=list)
    history: History = dataclasses.field(
        default_factory=lambda: History(iteration=[], loss=[], y0=[], learning_rate=[], time=[])
    )

    def begin_round(self, length: int) -> None:
        self.round_start, self.round_end = self.step, self.step + length

    def fractions_done(self, n: int, time_fraction: float) -> Array:
        """Of the round or of its time, before each of the next n steps."""
        done = (self.step - self.round_start + np.arange(n)) / (self.round_end - self.round_start)
        return np.clip(done, min(time_fraction, 1), 1)

    def record(self, *, loss: float, y0: float, learning_rate: float, time: float) -> None:
        self.history["iteration"].append(self.step)
        self.history["loss"].append(loss)
        self.history["y0"].append(y0)
        self.history["learning_rate"].append(learning_rate)
        self.history["time"].append(time)


class Clock:
    """The time allowed for a round. It starts once the graphs are traced."""

    def __init__(self, deadline: float, least_seconds: float) -> None:
        self._deadline, self._least_seconds = deadline, least_seconds
        self.running = False

    def start(self) -> None:
        self.running, self._began = True, time.perf_counter()
        self.span = max(self._deadline - self._began, self._least_seconds, 1e-9)

    @property
    def fraction(self) -> float:
        return (time.perf_counter() - self._began) / self.span if self.running else 0.0

    @property
    def expired(self) -> bool:
        return self.fraction >= 1


class Cosine:
    """A short warm-up, then a cosine fall to zero at the end of the round or of the time."""

    # The annealed weights beat any that a noisy test loss would pick.
    keeps_last = True

    def __init__(self, n_falls: int = 1) -> None:
        self._n_falls = n_falls

    def factors(self, progress: Progress, n: int, time_fraction: float) -> Array:
        length = progress.round_end - progress.round_start
        done = progress.step - progress.round_start + np.arange(n)
        rise = np.minimum((done + 1) / max(1, min(_WARM_UP, length // 5)), 1)
        falls = progress.fractions_done(n, time_fraction) * self._n_falls
        fall = 0.5 * (1 + np.cos(np.pi * (falls - np.minimum(falls // 1, self._n_falls - 1))))
        return progress.damping * rise * fall * (_LATER_ROUND_RATE if progress.round_start else 1)

    def update(self, progress: Progress) -> None:
        """Called after each evaluation of the test loss."""


class Plateau(Cosine):
    """The paper's: halve when the mean test loss of 1000 steps fell by less than 5 %."""

    keeps_last = False

    def factors(self, progress: Progress, n: int, time_fraction: float) -> Array:
        return np.full(n, progress.damping)

    def update(self, progress: Progress) -> None:
        if progress.step % _PLATEAU_PERIOD or progress.step < 2 * _PLATEAU_PERIOD:
            return
        age = (progress.step - np.array(progress.history["iteration"])) // _PLATEAU_PERIOD
        losses = np.array(progress.history["loss"])
        recent, earlier = losses[age == 0].mean(), losses[age == 1].mean()
        if earlier - recent < _PLATEAU_FALL * abs(earlier):
            progress.damping /= 2


SCHEDULES: dict[str, type[Cosine]] = {"cosine": Cosine, "plateau": Plateau}
