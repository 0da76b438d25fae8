"""The moves that a recursive simulation is made of.

A *sample* is a row (u), or (u, z) with z = sigma^T Du if it is asked `with_z`.
"""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from .._utils import Graph, Key, Tensor, finite_or_zero
from ..problem._calendar import MOMENT
from ..sampling._sampler import Move, Sampler

# The numbers in the states of one call, which then stay in the processor's cache.
_CHUNK_NUMBERS = 1_500_000
# What a row costs beside its d numbers, in numbers; and the seconds of one on two cores.
_ROW_NUMBERS, _SECONDS_PER_NUMBER = 20, 3e-8
# (t, x) -> columns of f, at estimates of u that it simulates.
Driver = Callable[[Tensor, Tensor], Tensor]


class Steps:
    """X over a span of each row's own, and the Malliavin weight that gives z.

    An inexact process steps through `n_cells` cells of the horizon: in halves, or whole if
    `is_coarse`, on the same noise. The weight is that of the first step, as in the paper.
    """

    def __init__(self, sampler: Sampler, n_cells: int, is_coarse: bool) -> None:
        self.sampler, self.problem, self._is_coarse = sampler, sampler.problem, is_coarse
        self.n_cells, self._nodes = n_cells, self.problem.tensor(sampler.grid(n_cells).nodes)

    def __call__(
        self, t: Tensor, x: Tensor, span: Tensor, key: Key, signs: tuple[int, ...]
    ) -> tuple[list[Tensor], Tensor]:
        """One end for each sign of the first step's noise."""
        sampler, problem, n = self.sampler, self.problem, tf.shape(x)[0]
        if sampler.process.exact:
            xi, dt = sampler.normal(key, n), span[:, None]
            ends = [sampler.advance(x, Move(t, span, sign * tf.sqrt(dt) * xi)) for sign in signs]
            return ends, sampler.process.malliavin_weight(t, dt) * xi
        cell = tf.minimum(span, problem.T / self.n_cells)
        cell = tf.maximum(tf.minimum(cell, problem.calendar.next_date(t) - t), MOMENT * span)
        parts = 1 if self._is_coarse else 2
        first = self._move(t, cell, key, 0)

        def plan(i: Tensor, x: Tensor, nothing: Tensor) -> tuple[Move, Tensor]:
            """Step i + 1 of the path. The cells of the grid follow the first one."""
            k, part = (i + 1) // parts, (i + 1) % parts
            low, high = (
                tf.minimum(tf.maximum(t + cell, self._nodes[tf.maximum(k - j, 0)]), t + span)
                for j in (1, 0)
            )
            start, length = tf.where(k > 0, low, t), tf.where(k > 0, high - low, cell)
            move = self._move(start, tf.maximum(length, 0), key, k, part)
            return Move(*(tf.concat([one] * len(signs), 0) for one in move[:3])), nothing

        moved = [sampler.advance(x, first._replace(dw=sign * first.dw)) for sign in signs]
        n_steps = parts * tf.size(self._nodes) - 1
        end = sampler.walk(tf.concat(moved, 0), n_steps, plan, tf.zeros(()))[0]
        return tf.split(end, len(signs)), first.dw / first.dt[:, None]

    def _move(self, t: Tensor, cell: Tensor, key: Key, k: Tensor, part: Tensor = 0) -> Move:
        def noise(part: Tensor) -> Tensor:
            normal = self.sampler.normal(key.fold(2 * k + part), tf.shape(t)[0])
            return tf.sqrt(cell / 2)[:, None] * normal

        if self._is_coarse:
            return Move(t, cell, noise(0) + noise(1))
        return Move(t + tf.cast(part, t.dtype) * cell / 2, cell / 2, noise(part))


class Legs:
    """Each call draws its key from `rng`, so equal generators give equal noise."""

    def __init__(self, sampler: Sampler, n_cells: int = 1, is_coarse: bool = False) -> None:
        self.problem = problem = sampler.problem
        self.steps, self.rng = Steps(sampler, n_cells, is_coarse), np.random.default_rng(0)
        self.reads_z = problem.driver_reads_du
        numbers = problem.d + problem.sigma_numbers / 8 + _ROW_NUMBERS
        self.chunk = int(max(_CHUNK_NUMBERS // numbers, 16))
        # Of one leg, by its operations and not by a clock, so that a fit repeats.
        n_steps = 1 if sampler.process.exact else 4 * sampler.grid(n_cells).n_steps
        self.seconds = _SECONDS_PER_NUMBER * numbers * n_steps
        parts = _Parts(self.steps)
        self._payoff = [Graph(parts.payoff), Graph(parts.payoff_with_z)]
        self._advance = [Graph(parts.advance), Graph(parts.advance_pair)]
        self.driver, self.guess = Graph(parts.driver), Graph(parts.guess)

    def key(self) -> Key:
        return Key(tf.constant(self.rng.integers(2**62, size=2)))

    def time_left(self, t: Tensor) -> Tensor:
        return _time_left(self.problem.T, t)

    def payoff(self, t: Tensor, x: Tensor, with_z: bool) -> Tensor:
        """A sample of E g(X_T), from an antithetic pair."""
        return self._payoff[with_z](t, x, self.key())

    def later(
        self, driver: Driver, t: Tensor, x: Tensor, span: Tensor, with_z: bool, is_pair: bool
    ) -> list[Tensor]:
        """A sample of the mean of each column of `driver` after the span, from a path or a pair."""
        when, moved, weight = self._advance[is_pair](t, x, span, self.key())
        columns = tf.split(f := driver(when, moved), f.shape[1], axis=1)
        return [_sample(tf.split(one, 1 + is_pair), weight if with_z else None) for one in columns]


class _Parts:
    """What `Legs` runs as graphs."""

    def __init__(self, steps: Steps) -> None:
        self._steps, self._problem = steps, steps.problem

    def _payoffs(self, t: Tensor, x: Tensor, key: Key) -> tuple[list[Tensor], Tensor]:
        ends, weight = self._steps(t, x, _time_left(self._problem.T, t), key, (1, -1))
        return [self._problem.g(end)[:, None] for end in ends], weight

    def payoff(self, t: Tensor, x: Tensor, key: Key) -> Tensor:
        return _sample(self._payoffs(t, x, key)[0], None)

    def payoff_with_z(self, t: Tensor, x: Tensor, key: Key) -> Tensor:
        return _sample(*self._payoffs(t, x, key))

    def advance(
        self, t: Tensor, x: Tensor, span: Tensor, key: Key, signs: tuple[int, ...] = (1,)
    ) -> tuple[Tensor, Tensor, Tensor]:
        ends, weight = self._steps(t, x, span, key, signs)
        when = tf.minimum(t + span, self._problem.T)
        return tf.concat([when] * len(signs), 0), tf.concat(ends, 0), weight

    def advance_pair(self, t: Tensor, x: Tensor, span: Tensor, key: Key) -> tuple[Tensor, ...]:
        return self.advance(t, x, span, key, (1, -1))

    def driver(self, t: Tensor, x: Tensor, sample: Tensor) -> Tensor:
        """f at a sample, which has z if and only if f reads it."""
        has_z = sample.shape[1] > 1
        du = self._problem.unproject(t, x, sample[:, 1:]) if has_z else tf.zeros_like(x)
        return self._problem.f(t, x, sample[:, 0], du)

    def guess(self, t: Tensor, x: Tensor) -> Tensor:
        """g and its z, which are u and its z at T."""
        g, slope = self._problem.payoff_and_slope(x)
        return tf.concat([g[:, None], self._problem.project(t, x, finite_or_zero(slope))], axis=1)


def _sample(values: list[Tensor], weight: Tensor | None) -> Tensor:
    """From the column (n, 1) of one path, or from those of an antithetic pair."""
    mean = values[0] if len(values) == 1 else (values[0] + values[1]) / 2
    if weight is None:
        return mean
    return tf.concat([mean, (mean if len(values) == 1 else values[0] - mean) * weight], axis=1)


def _time_left(maturity: float, t: Tensor) -> Tensor:
    """Weights divide by it."""
    return tf.maximum(maturity - t, MOMENT * maturity)
