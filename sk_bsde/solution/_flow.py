"""Where X is expected to end, in coordinates that have no noise, revert fast or meet events."""

import functools
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from .._utils import Array, Tensor, constant
from ..approximations._relaxation import Modes
from ..diagnosis._diagnosis import Diagnosis
from ..diagnosis._pilot import PilotPaths
from ..networks._jets import Jet
from ..networks._weights import Weights
from ..problem._problem import Problem
from ..problem.conditions._events import EventTerm
from ..tracing._program import Program

# The most events whose moves are followed.
_MOST_EVENTS = 8


class NoiselessFlow:
    """x + s (T mu(x) / (1 + k s) + a + b s) for s = 1 - t / T, with k, a and b from the pilot."""

    def __init__(self, problem: Problem, diagnosis: Diagnosis, weights: Weights) -> None:
        self.problem, self._moves, self._levels = problem, diagnosis.degenerate, diagnosis.levels
        # A kink of mu would become one of u.
        self._keeps_speed = "mu" in diagnosis.usable_functions
        # Whether it has no noise, its rate of reversion, and the quadratic's two factors.
        self._rows = weights.add("features.travel", np.zeros((4, problem.d)), trainable=False)

    def _speed(self, x: Tensor) -> Tensor:
        """At one time, so that a discontinuity of mu in t does not become one of u."""
        problem = self.problem
        return 0 * x + problem.T * problem.mu(problem.times(problem.T * (1 - 1e-5), x), x)

    def __call__(self, left: Tensor, x: Tensor) -> Tensor:
        """`left` is the fraction of T that is left."""
        if not self._moves:
            return x
        way = self._rows[2] + left * self._rows[3]
        if self._keeps_speed:
            way += self._rows[0] * self._speed(x) / (1 + self._rows[1] * left)
        return x + left * way

    def measure(self, pilot: PilotPaths, left: Tensor) -> None:
        problem, rows = self.problem, np.zeros(self._rows.shape)
        ends = problem.tensor(pilot.x[-1, :1024])
        sigma = problem.sigma(problem.times(problem.T / 2, ends), ends)
        is_level = self._levels.mask(problem.d) if self._levels else False
        rows[0] = noiseless = (problem.noise_sizes(sigma) == 0) & np.logical_not(is_level)
        design = np.c_[ends - np.mean(ends, axis=0), np.ones(len(ends))]
        slopes = np.linalg.lstsq(design, self._speed(ends).numpy())[0]
        rows[1] = np.maximum(-np.diag(slopes), 0)

        def ahead() -> list[Tensor]:
            self._rows.assign(problem.tensor(rows))
            return [self(s, problem.tensor(x)) for s, x in zip(left, pilot.x, strict=True)]

        centres = np.array([np.mean(x, axis=0, dtype=np.float64) for x in ahead()])
        rows[2:] = noiseless * np.linalg.lstsq(np.hstack([left, left**2]), centres[-1] - centres)[0]
        # A g that the drift conserves, such as the final size of an epidemic, is best as it is.
        followed = np.mean(np.square([problem.g(x) for x in ahead()] - pilot.g[-1]))
        if not followed < np.mean(np.square(pilot.g - pilot.g[-1])):
            self._rows.assign(0 * self._rows)


class RevertingFlow:
    """The mean of X_T along the fast `Modes`, and the clock on which their variance grows."""

    def __init__(self, problem: Problem, weights: Weights) -> None:
        self.problem = problem
        parts = Modes.none(problem.d)._asdict() | {"shares": np.zeros(problem.d)}
        *modes, self._shares = (
            weights.add(f"features.modes.{name}", part, trainable=False)
            for name, part in parts.items()
        )
        self._rates, self._reading, self._effect = modes

    def __call__(self, left: Tensor, x: Tensor) -> Tensor:
        return Modes(self._rates, self._reading, self._effect).ahead(left, x)

    def clock(self, left: Jet) -> Jet:
        """The fraction of the variance that is still to come, if that fraction of T is left."""
        s, rates, slow = left.value, 2 * self._rates[0], 1 - tf.reduce_sum(self._shares)
        fast = -tf.reduce_sum(self._shares * tf.math.expm1(rates * s), axis=-1, keepdims=True)
        pace = -tf.reduce_sum(self._shares * rates * tf.exp(rates * s), axis=-1, keepdims=True)
        return left.apply(slow * s + fast, slow + pace, None)

    def measure(self, pilot: PilotPaths, inner: Callable[[Tensor], list[Tensor]]) -> None:
        """Each mode's share is of the variance of the kinks' `inner` quantities at T."""
        problem, ends = self.problem, self.problem.tensor(pilot.x[-1, :1024])
        modes = Modes.measure(problem, pilot.late) or Modes.none(problem.d)
        for variable, part in zip((self._rates, self._reading, self._effect), modes, strict=True):
            variable.assign(problem.tensor(part))

        def without(chosen: Array) -> Array:
            x = self(problem.tensor(chosen), ends)
            return np.nan_to_num(np.hstack([x[:, :0], *inner(x)], dtype=np.float64))

        whole = without(np.zeros(problem.d))
        if whole.size:
            changes = [whole - without(one) for one in np.eye(problem.d)]
            variances = np.var([*changes, without(np.ones(problem.d))], axis=1)
            shares = np.sum(variances / (variances.sum(axis=0) + 1e-300), axis=1) / whole.shape[1]
            self._shares.assign(problem.tensor(np.minimum(shares[:-1], 1 - 1e-6)))


class EventFlow:
    """x + the moves that events with no choice have yet to make, as a fixing or a dividend does.

    Each next move is a fraction r of the last: 1 for a sum, and 0 for a reset.
    """

    def __init__(self, problem: Problem, weights: Weights) -> None:
        self.problem, terms = problem, problem.conditions.events.terms
        self._terms = [one for one in terms if one.reader.size == 1 and one.dates[0] < problem.T]
        self._terms = self._terms[:_MOST_EVENTS]
        # A kink of a move would become one of u, so its mean stands in for it.
        moves = (functools.partial(self._move, term) for term in self._terms)
        self._is_smooth = [Program(m, problem.point_specs[1]).regularity.is_smooth for m in moves]
        # For each: the factor of its move, r, and the mean move.
        self._rows = [
            weights.add(f"features.moves.{i}", np.zeros((3, problem.d)), trainable=False)
            for i in range(len(self._terms))
        ]

    def _move(self, term: EventTerm, x: Tensor) -> Tensor:
        t = self.problem.times(term.dates[(len(term.dates) - 1) // 2], x)
        return term.reader.points(t, x)[:, 0] - x

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        moved = x
        for term, is_smooth, rows in zip(self._terms, self._is_smooth, self._rows, strict=True):
            dates = constant(term.dates[term.dates < self.problem.T], t.dtype)
            count = tf.cast(tf.size(dates) - tf.searchsorted(dates, t), t.dtype)[:, None]
            fraction = tf.minimum(rows[1], 0.9999)
            total = tf.where(rows[1] > 0.9999, count, (1 - fraction**count) / (1 - fraction))
            moved += total * rows[0] * (self._move(term, x) if is_smooth else rows[2])
        return moved

    def measure(self, pilot: PilotPaths) -> PilotPaths:
        """Return the pilot's paths as this flow carries them."""
        problem = self.problem

        def carried() -> PilotPaths:
            nodes = zip(pilot.t, map(problem.tensor, pilot.x), strict=True)
            x = [self(problem.times(t, x), x) for t, x in nodes]
            return PilotPaths(pilot.t, np.stack(x), np.stack(list(map(problem.g, x))))

        x, best = problem.tensor(pilot.x[:, :64].reshape(-1, problem.d)), pilot
        for term, rows in zip(self._terms, self._rows, strict=True):
            first = self._move(term, x).numpy()
            second = self._move(term, x + first).numpy()
            fraction = np.sum(first * second, axis=0) / (np.sum(first**2, axis=0) + 1e-30)
            rows.assign(problem.tensor([1 + 0 * fraction, fraction.clip(0, 1), first.mean(axis=0)]))
            trial = carried()
            new, old = (np.mean(np.square(paths.g - pilot.g[-1])) for paths in (trial, best))
            if new < old:
                best = trial
            else:
                rows.assign(problem.tensor(np.zeros(rows.shape)))
        return best
