r"""The second-order estimate from the residual R of the PDE, for a fitted u with a continuous Du.

By Ito's formula, on the paths and with the discount D of `_linearised`, and up to second order,

    u - fitted = E[ int D R dt + D_T (g - fitted)(T, X_T) ].

No martingale is stepped, so the noise and the time step's bias are fractions of this correction.
"""

import math
import time
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from sklearn.utils import gen_batches

from ..._utils import Array, Graph, Key, Stream, Tensor
from ...sampling._linearised import DriftedPaths, Nodes
from ...sampling._sampler import Sampler
from ...solution._trial_function import TrialFunction
from ._linearised import Visit
from ._monte_carlo import (
    FEWEST_PATHS,
    Budget,
    CommonSamples,
    PointEstimate,
    ResidualMonteCarlo,
    is_remote,
    paths_to_reach,
)

# Between two nodes a path takes two steps. Three doublings are the most that pay.
_FEWEST_NODES, _MOST_NODES = 24, 192
# One path in this many is also run on single steps, to measure the time step's error.
_TRIAL_ONE_IN = 8
# At a floor, or where the diffusion switches, that error falls like a small power of the step.
# Later halvings then add up to this many.
_MARGIN_AT_FLOOR = 3.0
# Its paths are costly in high dimension. These still give a standard error to about a tenth.
_FEWEST_PATHS_TO_AIM = 64
# The paths of a chunk take about 10 MB; a layer of one call of the residual about 6 MB.
_CHUNK_NUMBERS, _CHUNK_LIMITS = 100_000, (128, 4096)


class _Samples(NamedTuple):
    """For each path: its sample of the correction, the part of it from each node, and the
    Malliavin weights of the first node and of the second."""

    total: Array
    parts: Array
    weights: Array
    visit: Visit
    # The mean over paths of the integral of |D R|.
    absolute: float


class _Sums:
    """Running sums of the samples of u's correction and of z's."""

    def __init__(self, m: int, is_weighted: bool) -> None:
        self._centring = not is_weighted
        self.n, self._sums, self._squares = 0, np.zeros(1 + m), np.zeros(1 + m)

    def add(self, run: _Samples) -> None:
        # On plain paths a weight has mean zero, so centring its factor only lowers the noise.
        parts = np.stack([run.parts[0], run.total - run.parts[0]])
        parts -= self._centring * parts.mean(axis=1, keepdims=True)
        z = np.einsum("kn,knm->nm", parts, run.weights)
        samples = np.column_stack([run.total, z])
        self.n, self.visit = self.n + len(samples), run.visit
        self._sums += samples.sum(axis=0)
        self._squares += np.square(samples).sum(axis=0)

    @property
    def means(self) -> Array:
        return self._sums / self.n

    @property
    def variances(self) -> Array:
        return np.maximum(self._squares - self.n * self.means**2, 0) / max(self.n - 1, 1)


def _shared_variance(first: Array, second: Array) -> float:
    """A 95 % bound on the variance that two samples of each path share: not that of the marks."""
    products = (first - first.mean()) * (second - second.mean())
    return float(max(products.mean(), 0) + 2 * products.std() / math.sqrt(len(products)))


class ResidualEstimator(ResidualMonteCarlo):
    def __init__(self, sampler: Sampler, network: TrialFunction) -> None:
        super().__init__(sampler, network)
        self.rough_path_cost, self._gap = _FEWEST_NODES * self._node_cost, Graph(self._terminal_gap)
        importance = self._importance_for_tails()
        self._simulate = Graph(DriftedPaths(sampler, network.full_field, importance))
        row_size = sampler.problem.d + sampler.problem.sigma_numbers / 16
        self.chunk = int(np.clip(_CHUNK_NUMBERS // row_size, *_CHUNK_LIMITS))
        if np.any(sampler.process.bounded_below != sampler.process.in_logs) or self.problem.hessian:
            self.step_margin = _MARGIN_AT_FLOOR

    def can_differentiate(self) -> bool:
        """TensorFlow lacks the second derivative of a few operations."""
        try:
            self._residual.prepare(*self.problem.origin())
        except LookupError:
            return False
        return True

    def prepare(self) -> None:
        count, key = tf.constant(1), Key.of(0, Stream.CHECK)
        self._simulate.prepare(*self.problem.origin(), count, count, key)
        super().prepare()

    def _terminal_gap(self, t: Tensor, x: Tensor) -> Tensor:
        return self.problem.g(x) - self.field(t, x)[0]

    def _run(
        self, t: Array, x: Array, n_nodes: int, n_steps: int, key: Key, order: int = 1
    ) -> _Samples:
        """Points get their marks by their place in a call, so an `order` of -1 gives others."""
        tensor, n = self.problem.tensor, len(t)
        paths = self._simulate(
            tensor(t), tensor(x), tf.constant(n_nodes), tf.constant(n_steps), key
        )
        nodes = Nodes(*(part.numpy() for part in paths))
        times = nodes.t[:-1].ravel()[::order]
        points = nodes.x[:-1].reshape(-1, self.problem.d)[::order]
        chunks = gen_batches(len(times), self.chunk)
        residuals = [self._residual(tensor(times[rows]), tensor(points[rows])) for rows in chunks]
        with np.errstate(all="ignore"):
            parts = np.concatenate(residuals, dtype=np.float64)[::order].reshape(n_nodes, n)
            parts *= (nodes.span * nodes.discount)[:-1]
            if not self._network.ends_at_payoff:
                parts[-1] += nodes.discount[-1] * self._gap(paths.t[-1], paths.x[-1]).numpy()
            parts[is_remote(nodes.discount[-1]) & ~np.isfinite(parts)] = 0
            elapsed = np.maximum(nodes.t[:2] - t, 1e-6 * self.problem.T)
            weights = nodes.w[:2] / elapsed[..., None]
            # Nodes at equal steps of time, and not of the root of the time left.
            at = (n_nodes * (1 - np.sqrt(1 - np.arange(n) / n))).astype(int), np.arange(n)
            visit = Visit(*(tensor(part[at]) for part in (nodes.t, nodes.x, nodes.discount)))
            return _Samples(
                parts.sum(axis=0), parts, weights, visit, np.abs(parts).sum(axis=0).mean()
            )

    def _rough_chunk(self, t: Array, x: Array, key: Key) -> tuple[Array, Array]:
        u = self.field(*map(self.problem.tensor, (t, x)))[0]
        return u.numpy(), self._run(t, x, _FEWEST_NODES, 2, key).total

    def common_samples(self, t: Array, x: Array, key: Key, with_biases: bool) -> CommonSamples:
        u, run = self.at_point(t[0], x[0])[0], self._run(t, x, _FEWEST_NODES, 2, key)
        gaps = run.total - self._run(t, x, _FEWEST_NODES, 1, key).total if with_biases else []
        return CommonSamples(u, run.total, np.array([gaps]), run.visit)

    @np.errstate(invalid="ignore", over="ignore")
    def estimate(self, t: float, x: Array, key: Key, budget: Budget) -> PointEstimate:
        n_paths, effort, deadline, aim = budget
        problem, diagnosis = self.problem, self.diagnosis
        u, du = self.at_point(t, x)
        terms = abs(u), abs(diagnosis.y_mean), diagnosis.start_scale
        rounding = self._rounding(max(terms), t, x, du)

        def run(n: int, n_steps: int, done: int = 0, order: int = 1) -> _Samples:
            start = np.full(n, t), np.tile(x, (n, 1))
            return self._run(*start, n_nodes, n_steps, key.fold(n_nodes).fold(done), order)

        n_nodes = _FEWEST_NODES
        while True:
            cost = n_nodes * self._node_cost
            n = n_paths or max(FEWEST_PATHS, int(effort / cost))
            n_trial = min(n, max(FEWEST_PATHS, min(n // _TRIAL_ONE_IN, self.chunk)))
            n_trial = min(n, _FEWEST_PATHS_TO_AIM) if aim else n_trial
            sums, trial = _Sums(problem.m, bool(self._paths.importance)), run(n_trial, 2)
            sums.add(trial)
            n = int(min(n, paths_to_reach(aim, sums.variances[0], n_trial)))
            by_node = trial.parts - run(n_trial, 1).parts
            gaps = by_node.sum(axis=0)
            step_error = abs(float(gaps.mean()))
            bias = step_error - 2 * gaps.std() / math.sqrt(n_trial)
            matters = bias > math.sqrt(sums.variances[0] / n) + rounding
            if not matters or n_nodes >= _MOST_NODES or time.perf_counter() > deadline:
                break
            n_nodes *= 2
        if diagnosis.survey.is_controlled:
            # Steps move a path with little noise across the residual, and gaps cancel by chance.
            certain = np.abs(by_node.mean(axis=1)) - 2 * by_node.std(axis=1) / math.sqrt(n_trial)
            step_error = max(step_error, float(certain.clip(0).sum()))
        if self.step_margin > 1:
            step_error = self.step_margin * math.hypot(step_error, gaps.std() / math.sqrt(n_trial))
        while sums.n < n and np.isfinite(sums.means[0]) and time.perf_counter() < deadline:
            sums.add(run(min(self.chunk, n - sums.n), 2, sums.n))
        if not math.isfinite(sums.variances[0] + step_error + u):
            return self._failed(u, du)

        correction, variance = float(sums.means[0]), float(sums.variances[0])
        std_errors = np.sqrt(sums.variances / sums.n)
        # The remainder takes the variance for the network's error, which the marks' noise is not.
        of_network = variance
        if problem.reads.is_random:
            of_network = min(variance, _shared_variance(trial.total, run(n_trial, 2, 0, -1).total))
        network_error = self._remainder(sums.visit, correction, of_network, t, trial.absolute)
        z_bias = np.full(problem.m, (network_error + step_error) / math.sqrt(problem.T - t))
        return PointEstimate(
            value=u + correction,
            std_error=float(std_errors[0]),
            error=2 * float(std_errors[0]) + step_error + network_error + rounding,
            step_error=step_error,
            network_error=network_error,
            spread=math.sqrt(variance),
            source=self,
            objection=self._hessian.objection(sums.visit),
            **self._gradient(t, x, du, sums.means[1:], std_errors[1:], z_bias),
        )
