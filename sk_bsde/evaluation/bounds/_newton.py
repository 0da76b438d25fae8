"""The second-order estimate that steps Y along paths, and so needs no second derivative."""

import math
import time
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from ..._utils import Array, Field, Graph, Key, Stream
from ...diagnosis._diagnosis import Diagnosis
from ...sampling._sampler import Sampler
from ._linearised import Samples
from ._moments import Moments
from ._monte_carlo import (
    FEWEST_PATHS,
    Budget,
    CommonSamples,
    MonteCarlo,
    PointEstimate,
    paths_to_reach,
)

# Steps of the fine grid. The coarse one has half, and six are about the fewest on which an order
# shows. Beyond four doublings the same effort does more as paths.
_FEWEST_STEPS, _MOST_STEPS = 12, 192
# With a number of paths given there is no budget to stop the doubling, so it stops sooner.
_MOST_STEPS_FOR_GIVEN_PATHS = 128
# The grid may always double once, and further while about this many paths remain affordable.
_ROUGH_STEPS, _AFFORDABLE_PATHS = 32, 1000
# Paths of the finer run that tells the time step's part of the variance, to about 6 %.
_GAUGE_PATHS = 128
# That run may be finer than any estimate, since it has so few paths.
_MOST_GAUGE_STEPS = 768
# One path in this many goes to the trial that picks the grid, and is lost if the grid changes.
_TRIAL_ONE_IN = 12
# A chunk's states stay in the processor's cache, and it has enough rows to hide a call's cost.
_CHUNK_NUMBERS, _CHUNK_LIMITS = 100_000, (128, 4096)


class NewtonEstimator(MonteCarlo):
    """Estimates u and Du from `LinearisedPaths`, extrapolating over its two grids."""

    rough_path_cost = 1.5 * _ROUGH_STEPS + 2

    def __init__(self, sampler: Sampler, diagnosis: Diagnosis, field: Field) -> None:
        problem = sampler.problem
        super().__init__(sampler, diagnosis, field)
        self.may_pair = not self._paths.importance
        self.simulate = Graph(self._paths.simulate)
        self.order = 2 if sampler.process.exact and not problem.reads else 1
        row_cost = problem.d * (problem.m if problem.full else 1) ** 0.5
        self.chunk = int(np.clip(_CHUNK_NUMBERS // row_cost, *_CHUNK_LIMITS))

    def prepare(self) -> None:
        t, x = self.problem.origin()
        self.simulate.prepare(t, x, t, Key.of(0, Stream.CHECK), tf.constant(1))
        super().prepare()

    def extrapolation(self) -> tuple[float, float]:
        """Richardson's weights for the fine and the coarse grid."""
        excess = 1 / (2**self.order - 1)
        return 1 + excess, -excess

    def _step_error(self, gap: float) -> float:
        # Generous for a smooth problem, and enough where a kink lowers the order.
        return abs(gap) / 2

    def _no_samples(self, n_steps: int, n_paths: int) -> Moments:
        paired = self.may_pair and n_paths >= FEWEST_PATHS
        return Moments(self.problem.m, n_steps, bool(self._paths.importance), paired)

    def _at_least(self, n_steps: int) -> int:
        """The coarse grid too must be fine enough for a stiff drift, and for seasons."""
        return max(n_steps, 2 * self.sampler.least_check_steps)

    def _sample(
        self, moments: Moments, t: float, x: Array, n_paths: int, key: Key, deadline: float
    ) -> Moments:
        problem, steps = self.problem, moments.n_steps
        nodes = problem.tensor(self._paths.nodes(t, steps))
        while moments.n < n_paths and moments.finite:
            n = min(self.chunk, n_paths - moments.n)
            n += moments.paired * (n % 2)
            rows = problem.tensor(np.full(n, t)), problem.tensor(np.tile(x, (n, 1)))
            n_drawn = tf.constant(n // 2 if moments.paired else n)
            moments.add(self.simulate(*rows, nodes, key.fold(steps).fold(moments.n), n_drawn))
            if time.perf_counter() > deadline:
                break
        return moments

    def _choose_steps(self, trial: Moments, n_paths: Callable[[int], int], most: int) -> int:
        """The coarsest grid on which the step's error falls below the sampling error."""
        gap, gap_variance = trial.combine(1, -1)
        bias = self._step_error(max(abs(gap) - math.sqrt(gap_variance / trial.n), 0))
        variance, n_steps = trial.combine(*self.extrapolation())[1], trial.n_steps
        if n_paths(2 * n_steps) == n_paths(n_steps):
            # No budget then checks the cost, so the controls' gain goes mostly into the bound.
            variance = max(variance, trial.variance(*self.extrapolation()) / 4)
        while 2 * n_steps <= most and bias > math.sqrt(variance / n_paths(n_steps)):
            n_steps, bias = 2 * n_steps, bias / 2**self.order
        return n_steps

    def estimate(self, t: float, x: Array, key: Key, budget: Budget) -> PointEstimate:
        n_paths, effort, deadline, aim = budget
        problem = self.problem
        u, du = self.at_point(t, x)

        enough = math.inf

        def paths_for(n_steps: int) -> int:
            # A path is evaluated on both grids, at its start, and on one trial step.
            n_steps += 2 * len(problem.calendar.dates)
            return int(min(n_paths or max(FEWEST_PATHS, effort / (1.5 * n_steps + 2)), enough))

        affordable = int(np.clip(effort / _AFFORDABLE_PATHS, _ROUGH_STEPS, _MOST_STEPS))
        fewest_steps = self._at_least(_FEWEST_STEPS)
        most_steps = self._at_least(_MOST_STEPS_FOR_GIVEN_PATHS if n_paths else affordable)
        most_paths = paths_for(fewest_steps)
        n_trial = min(most_paths, max(FEWEST_PATHS, 0 if aim else most_paths // _TRIAL_ONE_IN))
        moments, n_steps = self._no_samples(fewest_steps, n_trial), most_steps
        if self._sample(moments, t, x, n_trial, key, deadline).finite:
            enough = paths_to_reach(aim, moments.combine(*self.extrapolation())[1])
            n_steps = self._choose_steps(moments, paths_for, most_steps)
        if n_steps != moments.n_steps:
            moments = self._no_samples(n_steps, n_trial)
        # A few paths fit the controls poorly, and so overstate how many are needed.
        while aim and moments.finite and 3 * moments.n < paths_for(n_steps):
            if self._sample(moments, t, x, max(2 * moments.n, n_trial), key, math.inf).finite:
                enough = paths_to_reach(aim, moments.combine(*self.extrapolation())[1])
        if not self._sample(moments, t, x, paths_for(n_steps), key, deadline).finite:
            return self._failed(u, du)

        correction, variance = moments.combine(*self.extrapolation())
        std_error = math.sqrt(variance / moments.n)
        mean, fine_variance = moments.combine(1, 0)[0], moments.variance(1, 0)
        network_error = self._remainder(moments.visit, mean, fine_variance, t)
        coarse_grid = moments.n * n_steps / _AFFORDABLE_PATHS
        fine_grid = 2 * int(np.clip(coarse_grid, _ROUGH_STEPS, _MOST_GAUGE_STEPS // 2))
        matters = network_error > max(2 * std_error, aim / 2)
        if matters and fine_grid > n_steps and time.perf_counter() < deadline:
            # Much of the variance may come from the time step: a finer grid tells how much.
            gauge = self._no_samples(fine_grid, _GAUGE_PATHS)
            if self._sample(gauge, t, x, _GAUGE_PATHS, key, deadline).finite:
                fine, coarse = gauge.variance(1, 0), gauge.variance(0, 1)
                # Extrapolated to no step, but never below a quarter: the two variances are noisy.
                own = float(np.clip(2 * fine - coarse, fine / 4, fine))
                network_error = self._remainder(moments.visit, mean, own, t)
        step_error = self._step_error(moments.combine(1, -1)[0])
        rounding = self._rounding(abs(u), t, x, du)

        z, z_std_error, z_gap = moments.z_correction()
        z_bias = np.abs(z_gap) / 2 + network_error / math.sqrt(problem.T - t)
        return PointEstimate(
            value=u + correction,
            std_error=std_error,
            error=2 * std_error + step_error + network_error + rounding,
            step_error=step_error,
            network_error=network_error,
            spread=math.sqrt(fine_variance),
            source=self,
            **self._gradient(t, x, du, z, z_std_error, z_bias),
        )

    def _rough_run(self, t: Array, x: Array, key: Key) -> tuple[Samples, Array]:
        """And the samples (n, 2) on its two grids."""
        nodes = self._paths.nodes(float(t.min()), self._at_least(_ROUGH_STEPS))
        run = self.simulate(*map(self.problem.tensor, (t, x, nodes)), key, tf.constant(len(t)))
        return run, np.column_stack([run.fine[:, 0], run.coarse[:, 0]]).astype(np.float64)

    def _rough_chunk(self, t: Array, x: Array, key: Key) -> tuple[Array, Array]:
        run, levels = self._rough_run(t, x, key)
        return run.u.numpy(), levels @ self.extrapolation()

    def common_samples(self, t: Array, x: Array, key: Key, with_biases: bool) -> CommonSamples:
        run, levels = self._rough_run(t, x, key)
        errors = levels @ self.extrapolation()
        return CommonSamples(float(run.u[0]), errors, np.diff(levels).T / 2, run.visit)
