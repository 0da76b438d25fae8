"""u(0, x0) by Feynman and Kac's formula on Sobol paths, if f is affine in u and Du.

It needs no network, so its paths are cheap, and its error falls almost as one over their number.
"""

import dataclasses
import math
import time
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy import stats

from ..._utils import Array, Graph, Key, Tensor
from ...sampling._sampler import Move, Sampler
from ...sampling._sobol import sobol_increments
from ._monte_carlo import PointEstimate

# Independent scramblings, whose spread gives the error. Their means are far from normal, so two
# standard errors stand for Student's 99 %.
_SCRAMBLINGS = 16
_INFLATION = float(stats.t.ppf(0.995, _SCRAMBLINGS - 1)) / 2
# At a discontinuity of g, all scramblings may miscount by the same few points.
_MISCOUNTED = 4
_FEWEST_STEPS, _MOST_STEPS = 16, 128
# Normals that cost about as much as an evaluation of a network; and the most that are drawn.
_NUMBERS_PER_EVALUATION, _MOST_NUMBERS = 150, 50_000_000
# Each scrambling is run in this many blocks. The first is a trial, which shows the error to 20 %.
_BLOCKS, _FEWEST_POINTS = 8, 64
# All the blocks lower the trial's error this many times at best.
_MOST_GAIN = 5
# Estimates that are this many times their bounds apart cannot both be right.
_APART = 2


class _Found(NamedTuple):
    value: float
    std_error: float
    step_error: float

    @property
    def error(self) -> float:
        return 2 * self.std_error + self.step_error


class LinearCheck:
    def __init__(self, sampler: Sampler, size: int = 1) -> None:
        """`size` multiplies the number of normals that are drawn."""
        self._size = size
        self.sampler, self.problem, self._values = sampler, sampler.problem, Graph(self._sample)

    def _terms(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        source, rate, drift = self.problem.linearise(t, x, 0 * t, tf.zeros_like(x))
        return source, 0 * t if rate is None else rate, drift

    @property
    def _needs_ends_alone(self) -> bool:
        """Whether one step is exact: as for a price, which f only discounts."""
        is_uniform = self.problem.program("f").depending_on(0, 1).is_constant
        source, _, drift = self._terms(*self.problem.origin())
        return self.sampler.process.exact and is_uniform and drift is None and not source[0]

    def _sample(self, nodes: Tensor, dw: Tensor) -> Tensor:
        """D_T g(X_T) + int D f(t, X, 0, 0) dt by the trapezoid rule. `dw` is (steps * n, m)."""
        problem, n_steps, half = self.problem, tf.size(nodes) - 1, (nodes[1:] - nodes[:-1]) / 2
        dw = tf.reshape(dw, [n_steps, -1, problem.m])

        def close(i: Tensor, x: Tensor, discount: Tensor, paid: Tensor) -> tuple[Tensor, Tensor]:
            """Add the second half of the step that ends at node i."""
            end = tf.nn.relu(problem.calendar.just_before(nodes[i]))
            (source, rate, _) = self._terms(problem.times(end, x), x)
            length = tf.pad(half, [(1, 0)])[i]
            discount *= tf.exp(length * rate)
            return discount, paid + length * discount * source

        def plan(i: Tensor, x: Tensor, sums: tuple[Tensor, Tensor]) -> tuple[Move, Any]:
            (discount, paid), t = close(i, x, *sums), problem.times(nodes[i], x)
            source, rate, drift = self._terms(t, x)
            sums = discount * tf.exp(half[i] * rate), paid + half[i] * discount * source
            return Move(t, 2 * half[i], dw[i], drift), sums

        zero = tf.zeros_like(dw[0, :, 0])
        x, sums = self.sampler.walk(zero[:, None] + problem.x0, n_steps, plan, (zero + 1, zero))
        discount, paid = close(n_steps, x, *sums)
        return paid + discount * problem.g(x)

    def _principal_noises(self) -> Array:
        """A rotation of the noises. Sobol's first coordinates are best, and so move X the most."""
        problem = self.problem
        if not problem.full:
            return np.eye(problem.m, dtype=np.float32)
        sigma = np.reshape(problem.sigma(*problem.origin()), (problem.d, problem.m))
        return np.linalg.svd(sigma)[2].astype(np.float32)

    def _nodes(self, n_steps: int) -> Array:
        """Every other node makes a grid too, which has all the dates."""
        calendar = self.problem.calendar
        coarse = calendar.nodes(n_steps // 2 + len(calendar.dates))
        return np.interp(np.arange(2 * len(coarse) - 1) / 2, np.arange(len(coarse)), coarse)

    def _summarise(self, samples: Array) -> _Found:
        """From (fine and coarse, scramblings, points)."""
        fine, coarse = samples.mean(axis=2)
        has_drift = self._terms(*self.problem.origin())[2] is not None
        order = 2 if self.sampler.process.exact and not has_drift else 1
        values = fine + (fine - coarse) / (2**order - 1)
        noise = _INFLATION * values.std(ddof=1) / _SCRAMBLINGS**0.5
        noise += _MISCOUNTED / 2 * samples[0].std() / samples[0].size
        # A step that is not exact may be of a higher order than is assumed, and then overshoot.
        return _Found(values.mean(), noise, abs(np.mean(fine - coarse)) / order)

    @np.errstate(all="ignore")
    def _find(self, to_beat: float, key: Key, numbers: float, deadline: float) -> _Found | None:
        problem, rng = self.problem, key.numpy_rng()
        axes = self._principal_noises()
        n_steps = 2 if self._needs_ends_alone else _FEWEST_STEPS
        n_steps = max(n_steps, 2 * self.sampler.least_check_steps)
        while True:
            nodes = self._nodes(n_steps)
            n = numbers / (_BLOCKS * _SCRAMBLINGS * len(nodes) * max(problem.d, problem.m, 4))
            if n < _FEWEST_POINTS or time.perf_counter() > deadline:
                return None
            n = 2 ** round(math.log2(n))
            sequences = [sobol_increments(nodes, problem.m, n, rng) for _ in range(_SCRAMBLINGS)]
            together = zip(*sequences, strict=True)
            blocks = (self._block(nodes, np.concatenate(parts, 1) @ axes) for parts in together)
            samples = [next(blocks)]
            trial = self._summarise(samples[0])
            if not 2 * trial.std_error < _MOST_GAIN * to_beat:
                return None
            gaps = np.subtract(*samples[0].mean(axis=2))
            bias = trial.step_error - gaps.std() / _SCRAMBLINGS**0.5
            if bias < trial.std_error or n_steps >= _MOST_STEPS or n < 4 * _FEWEST_POINTS:
                break
            n_steps *= 2
        while len(samples) < _BLOCKS and time.perf_counter() < deadline:
            samples.append(next(blocks))
        return self._summarise(np.concatenate(samples, axis=2))

    def _block(self, nodes: Array, dw: Array) -> Array:
        grids, tensor = ((nodes, dw), (nodes[::2], dw[::2] + dw[1::2])), self.problem.tensor
        both = [self._values(tensor(t), tensor(w.reshape(-1, self.problem.m))) for t, w in grids]
        return np.array(both, np.float64).reshape(2, _SCRAMBLINGS, -1)

    def sharpen(
        self, check: PointEstimate, key: Key, effort: float, deadline: float
    ) -> PointEstimate:
        """`check` at (0, x0), with this value in its place if that is sharper, and agrees."""
        numbers = self._size * min(_NUMBERS_PER_EVALUATION * effort, _MOST_NUMBERS)
        found = self._find(check.error, key, numbers, deadline)
        if found is None:
            return check
        # Each step rounds X again.
        error = found.error + _FEWEST_STEPS**0.5 * check.rounding
        if not (error < check.error and abs(found.value - check.value) < _APART * check.error):
            return check
        return dataclasses.replace(check, error=error, network_error=0.0, **found._asdict())
