"""Bounds from both sides on the value of stopping, for a u that may have no derivatives.

Along paths of the equation linearised about the surface, a path that stops at node k gets

    S_k = D_k obstacle + the discounted sources so far - M_k.

The martingale M adds at each step the surface's value less its mean over a few other steps from
the same point (Haugh and Kogan, 2004). E[S] at the surface's own rule is a lower bound, and
E[max S] an upper one.
"""

import time

import numpy as np
import tensorflow as tf
from sklearn.utils import gen_batches

from .._utils import Array, Graph, Key, Tensor, dot
from ..evaluation._checker import Checker
from ..evaluation.bounds._linearised import Visit
from ..evaluation.bounds._monte_carlo import Budget, MonteCarlo, PointEstimate
from ..processes._base import mean_growth
from ..sampling._sampler import Move, Sampler
from ._surface import RegressedFunction

# The other steps of one path over the whole horizon, in antithetic pairs; and the least of a step.
_PAIRS, _FEWEST_PAIRS = 400, 8
_FEWEST_PATHS, _CHUNK_NUMBERS = 256, 400_000
# The bias of the fine grid is about its gap to the coarse one.
_STEP_MARGIN = 1.5
# With its other steps, a path costs far more than one of another check. It stands for this many.
_WORTH = 8


def is_plain_discount(sampler: Sampler) -> bool:
    """Whether a step of any length is exact: that of X, and that of a constant discount."""
    problem = sampler.problem
    is_constant = problem.program("f").depending_on(0, 1, 3).is_constant
    return problem.is_linear and is_constant and sampler.process.exact


class DualEstimator(MonteCarlo):
    """At (0, x0) it bounds u. From other points it gives the value of the rule."""

    def __init__(self, sampler: Sampler, function: RegressedFunction) -> None:
        super().__init__(sampler, function.diagnosis, function.field)
        self._surface, self._step = function.surface, Graph(self._linearised_step)
        self._others = Graph(self._other_ends)
        c, n_nodes = self.problem, len(function.surface.nodes)
        self._pairs = max(_FEWEST_PAIRS, _PAIRS // (n_nodes - 1))
        self.rough_path_cost = 2.0 * self._pairs * n_nodes
        self.chunk = max(16, _CHUNK_NUMBERS // (self._pairs * (c.d + c.sigma_numbers // 8)))
        self._is_exact = is_plain_discount(sampler) and not c.conditions.always_offers_exercise

    def _linearised_step(
        self, t: Tensor, dt: Tensor, x: Tensor, u: Tensor, du: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The source over the step, its discount, and the drift that f adds."""
        f, rate, drift = self.problem.linearise(t + dt / 2, x, u, du)
        rate, drift = 0 * u if rate is None else rate, 0 * x if drift is None else drift
        source = (f - rate * u - dot(drift, du)) * dt * mean_growth(rate * dt)
        return source, tf.exp(rate * dt), drift

    def _other_ends(self, t: Tensor, dt: Tensor, x: Tensor, drift: Tensor, key: Key) -> Tensor:
        """(1 + 2 pairs, n, d): the path's own next point, and the others."""
        sampler, n, copies = self.sampler, tf.shape(x)[0], 1 + 2 * self._pairs
        dw = sampler.normal(key, 1 + self._pairs, n) * tf.sqrt(dt)[:, None]
        dw = tf.reshape(tf.concat([dw, -dw[1:]], axis=0), [-1, self.problem.m])
        t, dt, x, drift = (tf.tile(v, [copies, 1][: v.shape.rank]) for v in (t, dt, x, drift))
        is_drifted = self.problem.driver_reads_du
        return sampler.advance(x, Move(t, dt, dw, drift if is_drifted else None))

    @np.errstate(all="ignore")
    def _run(self, t: Array, x: Array, key: Key, stride: int = 1) -> tuple[Array, Visit]:
        """(2, n): S at the rule's time, and its maximum. Every `stride`th node between dates."""
        c, surface, n = self.problem, self._surface, len(t)
        nodes, last = surface.nodes, len(surface.nodes) - 1
        is_kept = (np.arange(last + 1) % stride == 0) | np.isin(nodes, [*c.conditions.dates, c.T])
        (u, du), now, paid = surface(t, x), t.copy(), surface.exercise_value(t, x)
        discount, total, is_stopped = np.ones(n), np.zeros(n), paid >= u
        low, high, visits = paid.copy(), paid.copy(), []
        for k in np.flatnonzero(is_kept & (nodes > t.min())).tolist():
            moves = nodes[k] > now
            start, dt, here = map(c.tensor, (now, np.where(moves, nodes[k] - now, 0), x))
            visits.append((now, x, discount))
            source, decay, drift = self._step(start, dt, here, c.tensor(u), c.tensor(du))
            ends = self._others(start, dt, here, drift, key.fold(k)).numpy()
            waiting, paid = (
                surface.at_node(k, ends, False)[0],
                surface.exercise_value(nodes[k], ends),
            )
            paid = waiting if k == last else paid
            values = np.maximum(waiting, paid).reshape(-1, n)
            total, discount = total + discount * source.numpy(), discount * decay.numpy()
            total -= moves * discount * (values[0] - values[1:].mean(axis=0))
            stopped = np.where(moves, total + discount * paid[:n], -np.inf)
            stops = moves & ~is_stopped & (paid[:n] >= waiting[:n])
            low, high = np.where(stops, stopped, low), np.maximum(high, stopped)
            x, now, is_stopped = ends[:n], np.maximum(now, nodes[k]), is_stopped | stops
            u, du = (values[0], du) if c.is_linear else surface(now, x)
        at = np.arange(n) % len(visits), np.arange(n)
        visit = Visit(*(c.tensor(np.array(part)[at]) for part in zip(*visits, strict=True)))
        return np.array([low, high]), visit

    def rough_samples(self, t: Array, x: Array, n_paths: int, key: Key) -> tuple[Array, Array]:
        return super().rough_samples(t, x, max(2, n_paths // _WORTH), key)

    def _rough_chunk(self, t: Array, x: Array, key: Key) -> tuple[Array, Array]:
        u = self._surface(t, x, False)[0]
        return u, self._run(t, x, key)[0][0] - u

    def _means(
        self, t: float, x: Array, key: Key, budget: Budget, stride: int
    ) -> tuple[Array, Array, Visit]:
        """Of the two bounds; their standard errors; and where some paths went."""
        n = budget.n_paths or max(_FEWEST_PATHS, int(budget.effort / self.rough_path_cost))
        runs = []
        for rows in gen_batches(n, self.chunk, min_batch_size=2):
            size = rows.stop - rows.start
            runs.append(
                self._run(np.full(size, t), np.tile(x, (size, 1)), key.fold(rows.start), stride)
            )
            if time.perf_counter() > budget.deadline:
                break
        samples = np.hstack([run[0] for run in runs])
        self._variance = float(samples[0].var())
        return (
            samples.mean(axis=1),
            samples.std(axis=1, ddof=1) / samples.shape[1] ** 0.5,
            runs[0][1],
        )

    def estimate(self, t: float, x: Array, key: Key, budget: Budget) -> PointEstimate:
        (u, du), step_error = self.at_point(t, x), 0.0
        coarse = None if self._is_exact else self._means(t, x, key.fold(1), budget, 2)
        means, noises, visit = self._means(t, x, key.fold(0), budget, 1)
        if not np.isfinite(means).all():
            return self._failed(u, du)
        if coarse:
            gap = np.abs(means - coarse[0]) + np.hypot(noises, coarse[1])
            step_error = _STEP_MARGIN * float(gap.max())
        network_error = self._remainder(visit, means[0] - u, self._variance, t)
        slack = step_error + network_error + self._rounding(abs(u), t, x, du)
        low, high = float(means[0] - 2 * noises[0] - slack), float(means[1] + 2 * noises[1] + slack)
        unknown = np.full(len(du), np.inf)
        return PointEstimate(
            value=(value := float(means.mean())),
            gradient=du,
            std_error=float(noises.mean()),
            error=max(value - low, high - value),
            gradient_std_error=unknown,
            gradient_error=unknown,
            step_error=step_error,
            network_error=network_error,
            spread=self._variance**0.5,
            source=self,
            bounds=(low, high),
        )


class RegressionChecker(Checker):
    @staticmethod
    def _for_stopping(sampler: Sampler, network: RegressedFunction) -> MonteCarlo | None:
        has_exercise = sampler.problem.conditions.offers_exercise
        return DualEstimator(sampler, network) if has_exercise else None
