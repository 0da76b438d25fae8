"""Chooses the depth, the time step and each term's samples, and bounds the error of their sum.

Samples are shared out as in multilevel Monte Carlo (Giles, 2008). Work is counted in the seconds
that it usually takes, and the clock is read only under a time limit, so that a fit repeats.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .._utils import Array
from ._scheme import Scheme, in_groups, repeated
from ._tally import Tally

# Seconds for the aim; and for tol itself, if that many reach it.
_USUAL_SECONDS, _MOST_SECONDS = 16.0, 120.0
# The seconds of one batch; and the first samples of term 0, and the fewest of any, over all points.
_BATCH_SECONDS, _FIRST_SAMPLES, _FEWEST_SAMPLES = 0.25, 8192, 16
# The counts grow by at most this factor between two looks at the variances.
_GROWTH = 8
# The last term stands for the bias. As it may vanish by chance, so does the one before, over this.
_FALL = 5
# Terms that fall by less than this factor give no bound.
_SLOWEST_FALL = 0.75
_NOISE_GROWTH = 2.0
# The most that the first samples of a further depth may take of the time that is left.
_DEPTH_FRACTION = 0.5
_MOST_CELLS = 256
# The cost of any greater depth overflows a float.
MOST_DEPTH = 30


@dataclasses.dataclass(frozen=True)
class Request:
    # The errors that are aimed at and allowed, relative to the result or to `least_size`.
    aim: float
    tol: float
    least_size: float
    # Whether z is simulated too, and whether the aim is for z alone.
    with_z: bool = False
    is_for_z: bool = False
    # The user's own, if they are not None.
    depth: int | None = None
    n_samples: int | None = None
    # What the equation is known to need: the depth, and samples of term 0 at each point.
    least_depth: int = 2
    least_samples: int = 0
    # A reading of `time.perf_counter`.
    deadline: float = math.inf


class Found(NamedTuple):
    """Arrays (points, width) of u, followed by z."""

    mean: Array
    std_error: Array
    depth_error: Array
    step_error: Array

    @property
    def error(self) -> Array:
        return 2 * self.std_error + self.depth_error + self.step_error


@dataclasses.dataclass
class _Term:
    level: int
    # Whether it is the difference that halving the time step makes to the level's own term.
    is_step: bool
    seconds: float
    tally: Tally


class _OutOfTime(Exception):
    pass


class Allocation:
    """One simulation at the points (t, x).

    `schemes(cells)` gives the method, and for an inexact process also its twin of longer steps.
    """

    def __init__(
        self,
        schemes: Callable[[int], list[Scheme]],
        n_cells: int,
        points: tuple[Array, Array],
        request: Request,
        rng: np.random.Generator,
    ) -> None:
        self._make, self.request, self._rng = schemes, request, rng
        self.n_cells, self._schemes = n_cells, schemes(n_cells)
        self._t, self._x = map(self._schemes[0].legs.problem.tensor, points)
        self.is_unbiased = self._schemes[0].is_unbiased
        self._columns = slice(1, None) if request.is_for_z else slice(1)
        self.terms: list[_Term] = []
        self.on_batch: Callable[[int], object] = lambda n_samples: None
        self._spent = 0.0
        # Work, and the seconds that it took. The very first is left out, as it traces graphs.
        self._timed = np.full(2, _BATCH_SECONDS)

    @property
    def depth(self) -> int:
        return self.terms[-1].level

    def first_seconds(self, level: int) -> float:
        """Of the first samples of a level."""
        return self._first_count(level) * self._seconds(level) * (2 * len(self._schemes) - 1)

    def least_seconds(self) -> float:
        """Of what the request leaves no choice about."""
        depth = 0 if self.is_unbiased else self.request.depth or 2
        return sum(map(self.first_seconds, range(depth + 1)))

    def _seconds(self, level: int) -> float:
        scheme = self._schemes[0]
        return len(self._t) * scheme.cost(level) * scheme.legs.seconds

    def _first_count(self, level: int) -> int:
        n_points, scheme = len(self._t), self._schemes[0]
        count = self.request.n_samples or _FIRST_SAMPLES / n_points
        count *= scheme.cost(0) / scheme.cost(level)
        return math.ceil(max(count, _FEWEST_SAMPLES / n_points, 2))

    def _left(self, seconds: float = _USUAL_SECONDS) -> float:
        """Of the work that is allowed."""
        if self.request.deadline == math.inf:
            return seconds - self._spent
        return self._timed[0] / self._timed[1] * (self.request.deadline - time.perf_counter())

    def _draw(self, term: _Term, count: int, may_stop: bool = True) -> None:
        """Until the term has this many samples."""
        n_points, chunk = len(self._t), self._schemes[0].legs.chunk
        most = max(1, int(min(chunk / n_points, _BATCH_SECONDS / term.seconds)))
        while (size := min(most, count - term.tally.count)) > 0:
            if (began := time.perf_counter()) > self.request.deadline and may_stop:
                raise _OutOfTime
            seed, samples = self._rng.integers(2**62), []
            rows = repeated(self._t, size), repeated(self._x, size)
            for scheme in self._schemes[: 1 + term.is_step]:
                scheme.legs.rng = np.random.default_rng(seed)
                samples.append(scheme.term(term.level, *rows, self.request.with_z))
            term.tally.add(in_groups(tf.subtract(*samples) if term.is_step else samples[0], size))
            self._spent += size * term.seconds
            self._timed += may_stop * np.array([size * term.seconds, time.perf_counter() - began])
            self.on_batch(size * n_points)

    def _new_level(self, level: int, may_stop: bool = True) -> list[_Term]:
        width = 1 + self.request.with_z * self._schemes[0].legs.problem.m
        terms = [
            _Term(level, bool(i), (1 + i) * self._seconds(level), Tally(len(self._t), width))
            for i in range(len(self._schemes))
        ]
        for term in terms:
            self._draw(term, self._first_count(level), may_stop)
        return terms

    def run(self) -> None:
        """`found` holds whatever stops it, once it has `terms`."""
        request = self.request
        first = range(1 if self.is_unbiased else 1 + (request.depth or 2))
        self.terms = [term for level in first for term in self._new_level(level, False)]
        try:
            while math.isfinite(self.relative_error):
                if self._wants_depth():
                    self.terms += self._new_level(self.depth + 1)
                elif self._wants_steps():
                    self.n_cells *= 2
                    self._schemes, levels = self._make(self.n_cells), range(self.depth + 1)
                    self.terms = [term for level in levels for term in self._new_level(level)]
                elif request.n_samples or self._is_hopeless or not self._add_samples():
                    return
        except _OutOfTime:
            return

    def _norm(self, values: Array) -> float:
        """The root mean square over the points, in the columns that count."""
        return float(np.sqrt(np.sum(values[:, self._columns] ** 2) / len(values)))

    @property
    def size(self) -> float:
        return max(self._norm(self.found.mean), self.request.least_size)

    @property
    def relative_error(self) -> float:
        return self._norm(self.found.error) / self.size

    def _sum(self, terms: list[_Term]) -> tuple[Array, Array]:
        """And its variance."""
        zero = np.zeros_like(self.terms[0].tally.mean)
        mean = sum((term.tally.mean for term in terms), zero)
        return mean, sum((term.tally.variance / term.tally.count for term in terms), zero)

    def _gap(self, terms: list[_Term], doubt: float = 0.0) -> float:
        """The size of their sum, less `doubt` times its noise."""
        mean, variance = self._sum(terms)
        return math.sqrt(max(self._norm(mean) ** 2 - (doubt * self._norm(variance**0.5)) ** 2, 0))

    def _level(self, back: int) -> list[_Term]:
        return [term for term in self.terms if 0 < term.level == self.depth - back]

    @property
    def _steps(self) -> list[_Term]:
        return [term for term in self.terms if term.is_step]

    @property
    def fall(self) -> float:
        """The part of the last term that is surely no noise, over the two before."""
        earlier = max(self._gap(self._level(back)) / back for back in (1, 2))
        return self._gap(self._level(0), 3) / earlier if earlier else 0.0

    @property
    def is_falling(self) -> bool:
        return self.fall < _SLOWEST_FALL and not self._is_noise_growing

    @property
    def _is_noise_growing(self) -> bool:
        """A driver that is not Lipschitz may amplify each depth's noise, and nothing converges."""
        spreads = [self._norm(term.tally.variance**0.5) for term in self.terms if not term.is_step]
        return self.depth > 2 and spreads[-1] > _NOISE_GROWTH * max(spreads[-3:-1])

    @property
    def found(self) -> Found:
        """The step terms extrapolate to no step, and half of what they add may be wrong."""
        mean, variance = self._sum(self.terms)
        last, before = (np.abs(self._sum(self._level(back))[0]) for back in (0, 1))
        fall = min(self.fall, _SLOWEST_FALL)
        depth_error = np.maximum(last, before / _FALL) * max(1, fall / (1 - fall))
        return Found(mean, np.sqrt(variance), depth_error, np.abs(self._sum(self._steps)[0]) / 2)

    def _plan(self) -> tuple[Array, float]:
        """Each term's samples for a variance of one; and the standard error to go for."""
        spreads = np.array([self._norm(term.tally.variance**0.5) for term in self.terms])
        roots = np.sqrt([term.seconds for term in self.terms])
        total, found, request = float(spreads @ roots), self.found, self.request
        bias = self._norm(found.depth_error + found.step_error)

        def noise_for(error: float) -> float:
            return max(error * self.size - bias, error * self.size / 2) / 2

        def affordable(seconds: float) -> float:
            done = sum(term.seconds * term.tally.count for term in self.terms)
            return total / math.sqrt(done + max(self._left(seconds), 0))

        noise = max(noise_for(request.aim), affordable(_USUAL_SECONDS))
        if affordable(_MOST_SECONDS) < (enough := 0.9 * noise_for(request.tol)):
            noise = min(noise, enough)
        return spreads / roots * total, noise

    def _wants_depth(self) -> bool:
        request = self.request
        if request.depth or self.is_unbiased or self._is_noise_growing:
            return False
        bias = max(self._gap(self._level(0), 2), self._gap(self._level(1), 2) / _FALL)
        is_needed = self.depth < request.least_depth or not self.is_falling
        is_needed |= 2 * bias > request.tol * self.size
        if not (is_needed or bias > self._noise_to_come() / 2):
            return False
        left = self._left(_MOST_SECONDS / 2 if is_needed else _USUAL_SECONDS)
        # Half of the way to a depth that is needed is of no use.
        depth = max(self.depth + 1, min(request.least_depth, MOST_DEPTH))
        return self.first_seconds(depth) < _DEPTH_FRACTION * left

    @property
    def _is_hopeless(self) -> bool:
        """Whether no number of samples would give a bound."""
        request = self.request
        is_shallow = self.depth < request.least_depth and not request.depth
        is_out_of_reach = request.least_samples * self._seconds(0) > 30 * self._left(_MOST_SECONDS)
        is_out_of_reach &= self.terms[0].tally.count < request.least_samples
        return is_out_of_reach or (not self.is_unbiased and (is_shallow or self._is_noise_growing))

    def _noise_to_come(self) -> float:
        return self._norm(self.found.std_error) if self.request.n_samples else self._plan()[1]

    def _wants_steps(self) -> bool:
        """All samples are drawn again, so only while that is a small loss."""
        is_coarse = self._gap(self._steps, 2) > self._noise_to_come()
        return is_coarse and self.n_cells < _MOST_CELLS and 4 * self._spent < self._left()

    def _add_samples(self) -> bool:
        """Return whether any were missing."""
        counts, noise = self._plan()
        wanted = counts / noise**2 if noise else 0 * counts
        wanted[0] = max(wanted[0], self.request.least_samples)
        have, seconds = np.array([(term.tally.count, term.seconds) for term in self.terms]).T
        if np.all(wanted <= 1.05 * have) or self._left(_MOST_SECONDS) <= 0:
            return False
        # All terms grow in proportion, so a sum that time cuts short is still a balanced one.
        wanted *= min(1, _GROWTH * (have @ seconds) / (wanted @ seconds))
        for term, count in zip(self.terms, np.minimum(wanted, _GROWTH * have), strict=True):
            self._draw(term, math.ceil(count))
        return True
