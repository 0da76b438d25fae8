r"""Bounds from both sides for an equation with stopping, or a u that is discontinuous in time.

With the discount D and the residual R of `_residual_check`, let

    S_t = D_t (obstacle - fitted)(t, X_t) + int_0^t D R ds + the discounted changes of u on dates,

with g in the obstacle's place at T, and the barrier's value at a wall. By Ito's formula the fitted
u plus E[S] at any stopping time is a lower bound. With E[max S] it is an upper one (Rogers, 2002).
Between nodes, paths survive a wall as a Brownian bridge does. A reflecting wall adds the integral
of D (flux - the fitted outward slope) over its local time.
"""

import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import tensorflow as tf
from sklearn.utils import gen_batches

from ..._utils import Array, Graph, Key, Stream, Tensor
from ...problem._calendar import MOMENT, just_after, merged
from ...sampling._linearised import DriftedPaths, Nodes, cells_before, with_early_cells
from ...sampling._sampler import Sampler
from ...solution._stopped import is_best_to_stop
from ...solution._trial_function import TrialFunction
from ._linearised import Visit
from ._monte_carlo import (
    Budget,
    CommonSamples,
    PointEstimate,
    ResidualMonteCarlo,
    is_remote,
    paths_to_reach,
)

# Cells of time, and the power by which they crowd towards each date.
_CELLS, _GRADING = 36, 1.5
# The cells under exercise at all times: for bounds, and for a rough value.
_AMERICAN_CELLS, _ROUGH_AMERICAN_CELLS = 512, 128
# With no horizon, this multiple of them lies within the problem's scale: without and with exercise.
_STATIONARY_CELLS = 0.6, 1.2
# The lower and the upper bound add these multiples of what is extrapolated beyond the nodes.
_LEAST_FRACTION, _MOST_FRACTION = 0.5, 1.5
# The fraction of the correction that inexact steps, and the bridge of a curved wall, may miss.
_STEP_FRACTION = 0.2
# Gaps on the walls may cancel, and inexact steps misplace the hits: they miss up to this fraction.
_GAP_FRACTION = 0.25
# With no horizon, long Euler steps miss this fraction of residuals that cancel in the mean.
_RESIDUAL_FRACTION = 0.05
# A smooth network blurs the edge of the exercise region, so its own rule stops early. The lower
# bound takes the best of the rules that ask for a residual this many times as negative.
_PATIENCE = (1, 0.3, 3, 9)
# Each is also tried where the residual must reach these fractions of its median in that region.
_DEPTHS = (0.2, 0.3, 0.4, 0.5, 0.6)
# A residual beyond this fraction, just before a node, stands in for that at the node.
_DEEP = 0.7
_NO_CHANCE = 1e-9
# What a horizon cuts off rests on few paths, whose mean is mostly too low.
_HORIZON_MARGIN = 2.0
_OTHER_SIGN = (
    "the stationary equation has a solution of the wrong sign, so u seems to grow without limit "
    "with T: on rare paths, the payments may grow faster than the discount falls"
)
_FEWEST_PATHS = 1024
# The paths of a chunk take 80 MB at most, and a layer of one call about 6 MB.
_PATH_NUMBERS, _CALL_NUMBERS, _CHUNK_LIMITS = 20_000_000, 100_000, (128, 4096)
# The most numbers in the copies of one call's rows, of which each wall has one.
_WALL_NUMBERS = 4_000_000
# Under a time limit the clock is read after this many evaluations, which take under a second.
_TIMED_EFFORT, _FEWEST_TIMED_PATHS = 300_000, 32


class _Samples(NamedTuple):
    # (3, 2, n): on all nodes, half and a quarter; S at the fitted stopping time, and its maximum.
    bounds: Array
    # The Malliavin weight of an early node.
    weight: Array
    visit: Visit
    # The mean over paths of the absolute gap on the wall that stops them.
    wall_gap: float
    # With no horizon: the mean of D |g - fitted| where the paths are cut off.
    left_over: float
    # The mean of the integral of D |R|, until the path stops.
    residual_size: float


def _between_nodes(bounds: Array) -> Array:
    """Samples (3, n) of a lower bound, the value and an upper bound, for exercise at all times.

    Halving the cells halves what they miss. If u has a kink, as at a cap, it takes two halvings.
    """
    (low, high), gains, earlier = bounds[0], bounds[0] - bounds[1], bounds[1] - bounds[2]
    # The ratio of two gains is 2 in the first case, and the root of 2 in the second.
    lag = 1.7 * gains[1] - earlier[1]
    recurrence = 1 / (math.sqrt(2) - 1) if lag.mean() > lag.std() / len(lag) ** 0.5 else 1.0
    less, more = sorted(gains, key=np.mean)
    most = _MOST_FRACTION * recurrence
    return np.array([low + _LEAST_FRACTION * less, low + recurrence * gains[0], high + most * more])


def _time_of_hit(first: Array, last: Array, key: Key) -> Array:
    """When a bridge of length one between these heights first hits zero, given that it does."""
    first, last = (np.clip(np.nan_to_num(np.abs(h)), 1e-3, 1e3) for h in (first, last))
    odds = key.numpy_rng().wald(first / last, first**2)
    return odds / (1 + odds)


class StoppingEstimator(ResidualMonteCarlo):
    # Its step's error is not measured, but allowed for by generous fractions.
    step_margin = 3.0

    def __init__(self, sampler: Sampler, network: TrialFunction) -> None:
        super().__init__(sampler, network)
        self._conditions = sampler.problem.conditions
        self._dates = np.union1d(network.interval_ends, self._conditions.dates)
        self._is_american = self._conditions.obstacle.schedule.always
        n_nodes = 2 * len(self._edges(0.0, rough=False))
        self._path_cost = n_nodes / 2 * self._node_cost
        self.rough_path_cost = len(self._edges(0.0, rough=True)) * self._node_cost
        problem, n_walls = self.problem, self._conditions.barrier.n_walls
        rows = np.clip(_CALL_NUMBERS // (problem.d + problem.sigma_numbers / 16), *_CHUNK_LIMITS)
        self._call = max(32, min(int(rows), _WALL_NUMBERS // (1 + n_walls * (n_walls + problem.d))))
        chunk = int(np.clip(_PATH_NUMBERS // (n_nodes * problem.d), *_CHUNK_LIMITS))
        self.chunk = min(chunk, max(_CHUNK_LIMITS[0], self._call))
        # A weight that changes along a path would loosen the dual bound.
        importance = (
            self._paths.importance if self._conditions.obstacle else self._importance_for_tails()
        )
        self._simulate = Graph(DriftedPaths(sampler, network.full_field, importance).in_cells)
        self._value, self._waiting = network.value_alone, Graph(network.waiting)
        self._read = Graph(self._read_conditions)
        self._distances = Graph(self._conditions.barrier.distances)
        self._gap, self._flux_gap = Graph(self._read_gap), Graph(self._read_flux_gap)

    @classmethod
    def if_needed(cls, sampler: Sampler, network: TrialFunction) -> Self | None:
        """The other estimators know no condition, and no discontinuity of u in time."""
        problem = sampler.problem
        if problem.conditions or problem.is_stationary or network.interval_ends.size:
            return cls(sampler, network)
        return None

    def prepare(self) -> None:
        t, x = self.problem.origin()
        self._simulate.prepare(t, x, t, Key.of(0, Stream.CHECK))
        for graph in (self._residual, self._value, self._read):
            graph.prepare(t, x)
        super().prepare()

    def _edges(self, start: float, rough: bool) -> Array:
        maturity, calendar = self.problem.T, self.problem.calendar
        n_cells = _CELLS
        if self._is_american:
            n_cells = _ROUGH_AMERICAN_CELLS if rough else _AMERICAN_CELLS
        if horizon := self.problem.horizon:
            # A bridge between nodes must not span more than a few steps of a stiff drift.
            steps = self.sampler.process.least_steps * self._conditions.always_watches
            n_within = n_cells * _STATIONARY_CELLS[self._is_american]
            return horizon.edges(max(n_within, steps / 2), horizon.end)
        edges = cells_before(self._dates, start, maturity, n_cells, _GRADING)
        edges = with_early_cells(edges, self.diagnosis.survey.lifetime, 2 * _CELLS)
        if calendar.varies_sharply:
            return merged(edges, calendar.nodes(_CELLS, start), maturity)
        return edges

    def _read_conditions(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        own = self._conditions
        return own.obstacle.exercise_value(t, x), own.is_out(t, x), own.barrier.payment(t, x)

    def _read_gap(self, t: Tensor, x: Tensor) -> Tensor:
        """What the fitted u misses on the nearest wall."""
        nearest = tf.argmin(self._distances(t, x), axis=1)
        hit = self._conditions.barrier.onto_wall(t, x, nearest, self.diagnosis.x_std)
        return self._conditions.barrier.payment(t, hit) - self._value(t, hit)

    def _read_flux_gap(self, t: Tensor, x_and_wall: Tensor) -> Tensor:
        walls, wall = self._conditions.reflection, tf.cast(x_and_wall[:, -1], tf.int32)
        hit = walls.onto_wall(t, x_and_wall[:, :-1], wall)
        return walls.gap(t, hit, self.field(t, hit)[1], wall)

    def _reflections(self, nodes: Nodes, is_alive: Array, key: Key) -> Array:
        """For each node: the local time since the last, times the gap on one of those walls."""
        gains, lengths = np.zeros(nodes.t.shape), nodes.local_time.sum(axis=2)
        if (pushed := np.nonzero((lengths > 0) & is_alive))[0].size:
            rng, pushes = key.numpy_rng(), nodes.local_time[pushed]
            wall = np.argmax(pushes / rng.exponential(size=pushes.shape), axis=1)
            later, before = nodes.t[pushed], nodes.t[pushed[0] - 1, pushed[1]]
            t = before + (later - before) * rng.uniform(size=len(wall))
            gaps = self._at(self._flux_gap, t[:, None], np.c_[nodes.x[pushed], wall][:, None])
            gains[pushed] = lengths[pushed] * gaps[:, 0]
        return gains

    def _at(self, function: Callable[..., Any], t: Array, x: Array) -> Any:
        """For times (k, n) and points (k, n, d)."""
        tensor, times, points = self.problem.tensor, t.ravel(), x.reshape(t.size, -1)
        size = max(1, self._call // t.shape[1]) * t.shape[1]
        runs = [function(tensor(times[i]), tensor(points[i])) for i in gen_batches(t.size, size)]

        def joined(*parts: Tensor) -> Array:
            return np.concatenate(parts, dtype=np.float64).reshape(*t.shape, *parts[0].shape[1:])

        return tf.nest.map_structure(joined, *runs)

    def _hits(self, t: Array, x: Array, key: Key) -> tuple[Array, Array]:
        """For each step: the chance of passing all walls, and the gap on a wall if it does not."""
        lengths, gaps = np.diff(t, axis=0), np.zeros(t[1:].shape)
        if not self._conditions.always_watches:
            return np.ones(gaps.shape), gaps
        distances, root = self._at(self._distances, t, x), np.sqrt(lengths + 1e-300)[..., None]
        first, last = distances[:-1] / root, distances[1:] / root
        if (on_date := np.isin(t[:-1], self._conditions.breakpoints.dates).any(axis=1)).any():
            later = just_after(t[:-1][on_date], self.problem.T)
            first[on_date] = self._at(self._distances, later, x[:-1][on_date]) / root[on_date]
        passes = np.nan_to_num(-np.expm1(-2 * np.maximum(first, 0) * np.maximum(last, 0)))
        near = np.nonzero(passes.min(axis=2) < 1 - _NO_CHANCE)
        if near[0].size:
            likeliest = (*near, passes[near].argmin(axis=1))
            fraction = _time_of_hit(first[likeliest], last[likeliest], key)[:, None]
            when = t[:-1][near][:, None] + fraction * lengths[near][:, None]
            where = (1 - fraction) * x[:-1][near] + fraction * x[1:][near]
            gaps[near] = self._at(self._gap, when, where[:, None])[:, 0]
        return passes.prod(axis=2), gaps

    def _rules(
        self, t: Array, x: Array, exercise_value: Array, waiting: Array, earlier: Array
    ) -> Iterator[Array]:
        """Where each rule stops. `earlier` has the residuals in the cells before these nodes."""
        rule = functools.partial(is_best_to_stop, self._network, exercise_value, waiting)
        is_on_date = np.isin(t, self._conditions.events.schedule.dates)
        is_inside = rule(earlier) & (earlier < 0) & ~is_on_date
        if not (self._is_american and is_inside.any()):
            yield rule(0.0)
            return
        usual = np.median(earlier[is_inside])
        # The residual is costly, and is taken only where it may decide.
        is_deep = rule(0.0) & (earlier < _DEEP * usual) & ~is_on_date
        is_open = rule(np.nanmin(earlier)) & ~is_deep & ~is_on_date
        residuals = np.where(is_deep, earlier, 0)
        if is_open.any():
            residuals[is_open] = self._at(self._residual, t[is_open, None], x[is_open, None])[:, 0]
        for patience in _PATIENCE:
            yield (stops := rule(residuals / patience))
            yield from (stops & (is_on_date | (residuals < depth * usual)) for depth in _DEPTHS)

    @np.errstate(all="ignore")
    def _run(self, t: Array, x: Array, key: Key, rough: bool = False) -> _Samples:
        problem, tensor, n = self.problem, self.problem.tensor, len(t)
        t = t * (not problem.is_stationary)
        edges = tensor(self._edges(float(t.min()), rough)).numpy()
        zeros = (np.zeros((n, k)) for k in (problem.m, self._conditions.reflection.n_walls))
        start = Nodes(tensor(t), tensor(x), np.ones(n), np.zeros(n), *zeros)
        paths = self._simulate(start.t, start.x, tensor(edges), key)
        nodes = Nodes(*(np.concatenate([[a], b]) for a, b in zip(start, paths, strict=True)))
        ends, middles = (nodes.t[::2], nodes.x[::2]), (nodes.t[1::2], nodes.x[1::2])
        # A row's first node is repeated up to its start, and counts once.
        is_new = np.diff(ends[0], axis=0, prepend=-1) > 0

        before = self._at(self._value, *ends)
        after, on_date = before.copy(), np.isin(edges, self._dates.astype(edges.dtype))
        on_date[0] = bool(self._dates.size)
        if self._conditions.events:
            after[on_date] = self._at(self._waiting, ends[0][on_date], ends[1][on_date])
        elif on_date.any():
            later = just_after(ends[0][on_date], problem.T)
            after[on_date] = self._at(self._value, later, ends[1][on_date])
        after[-1] = problem.g(tensor(nodes.x[-1]))
        exercise_value, is_out, rebate = self._at(self._read, *ends)
        unsettled = np.zeros(n)
        if problem.is_stationary:
            # u(X) lies about as far from the fit as the fit from g, at most. The fit is the guess.
            unsettled = np.abs(np.maximum(after[-1], exercise_value[-1]) - before[-1])
            after[-1] = before[-1]
        exercise_value[-1] = -np.inf
        if self._network.waits_on_dates:
            is_reached = on_date[:, None] & (ends[0] > ends[0][0])
            before = np.where(is_reached, np.maximum(before, exercise_value), before)

        passes, wall_gaps = self._hits(nodes.t, nodes.x, key.fold(-3))
        # For each node, the chance of being there: as it is reached, and after it was watched.
        stays = np.ones(nodes.t.shape)
        stays[::2] = 1 - is_out
        reached = np.cumprod(np.vstack([np.ones(n), passes * stays[:-1]]), axis=0)
        kept = reached * stays

        is_far = is_remote(nodes.discount[-1])

        def times(chance: Array, values: Array, rows: slice) -> Array:
            counts = (chance > 0) & (np.isfinite(values) | ~is_far)
            return np.where(counts, chance * nodes.discount[rows] * values, 0)

        even, odd = slice(0, None, 2), slice(1, None, 2)
        gains = np.zeros(nodes.t.shape)
        gains[1:] = times(kept[:-1] * (1 - passes), wall_gaps, slice(1, None))
        wall_gap = float(np.abs(gains).sum(axis=0).mean())
        gains += times(reached, self._reflections(nodes, reached > 0, key.fold(-4)), slice(None))
        residuals, lives = np.zeros(middles[0].shape), (kept[odd] > 0) & (nodes.discount[odd] != 0)
        if lives.any():
            points = (part[lives][:, None] for part in middles)
            residuals[lives] = self._at(self._residual, *points)[:, 0]
        gains[odd] += times(kept[odd] * nodes.span[odd], residuals, odd)
        gains[even] += times(reached[even] * is_out, rebate - before, even)
        changes = times(kept[even] * is_new, after - before, even)
        so_far = np.cumsum(gains, axis=0)[even] + np.cumsum(changes, axis=0)
        can_stop = is_new & np.isfinite(exercise_value)
        stopped = np.where(
            can_stop, so_far - changes + times(kept[even], exercise_value - before, even), -np.inf
        )
        rules = self._rules(*ends, exercise_value, after, np.vstack([np.zeros(n), residuals]))
        stopped[-1], is_last = so_far[-1], (edges == edges[-1])[:, None]
        stops = max(
            (can_stop & rule | is_last for rule in rules),
            key=lambda rule: stopped[rule.argmax(axis=0), np.arange(n)].sum(),
        )

        # Every grid has the dates, just before which stopping may be best.
        bounds, fixed = [], np.append(np.flatnonzero(on_date), len(edges) - 1)
        for stride in (1, 2, 4) if self._is_american else (1, 1, 1):
            rows = np.union1d(np.arange(0, len(edges), stride), fixed)
            first = rows[stops[rows].argmax(axis=0)]
            bounds.append([stopped[first, np.arange(n)], stopped[rows].max(axis=0)])
        early = min(
            np.searchsorted(nodes.t[:, 0], t[0] + (problem.T - t[0]) / 12), len(nodes.t) - 1
        )
        weight = nodes.w[early] / np.maximum(nodes.t[early] - t, MOMENT * problem.T)[:, None]
        n_cells = np.sum(edges[:-1] < problem.T)
        at = 1 + 2 * (np.arange(n) % n_cells), np.arange(n)
        visit = Visit(*(tensor(part[at]) for part in (nodes.t, nodes.x, nodes.discount * kept)))
        goes_on = ~np.logical_or.accumulate(stops[:-1])
        left_over = times(kept[-1] * goes_on[-1], unsettled, slice(-1, None))
        met = times(kept[odd] * nodes.span[odd] * goes_on, residuals, odd)
        sizes = (float(np.abs(part).sum() / n) for part in (left_over, met))
        return _Samples(np.array(bounds), weight, visit, wall_gap, *sizes)

    def _rough_chunk(self, t: Array, x: Array, key: Key) -> tuple[Array, Array]:
        u = self._value(*map(self.problem.tensor, (t, x)))
        return u.numpy(), _between_nodes(self._run(t, x, key, rough=True).bounds)[1]

    @property
    def _has_exact_steps(self) -> bool:
        """Jumps wait for the end of a step. With no horizon, steps are long for f's own drift."""
        problem = self.problem
        adds_steps = problem.reads or problem.hessian or problem.is_stationary
        return self.sampler.process.exact and not adds_steps

    @property
    def _step_fraction(self) -> float:
        is_exact = self._has_exact_steps and not self._conditions.always_watches
        return 0.0 if is_exact else _STEP_FRACTION

    def common_samples(self, t: Array, x: Array, key: Key, with_biases: bool) -> CommonSamples:
        """Midway between the bounds, which a poorer network moves apart on both sides."""
        u, run = self.at_point(t[0], x[0])[0], self._run(t, x, key, rough=True)
        (low, high), (fine, half, quarter) = run.bounds[0], run.bounds.mean(axis=1)
        middle, coarser = 2 * fine - half, 2 * half - quarter
        biases = [high - low, (fine - half) / 2, middle - coarser, self._step_fraction * middle]
        return CommonSamples(u, middle, np.array(biases), run.visit)

    @np.errstate(invalid="ignore", over="ignore")
    def estimate(self, t: float, x: Array, key: Key, budget: Budget) -> PointEstimate:
        n_paths, effort, deadline, aim = budget
        problem, diagnosis = self.problem, self.diagnosis
        u, du = self.at_point(t, x)
        n = n_paths or max(_FEWEST_PATHS, int(effort / self._path_cost))
        runs, chunk = [], self.chunk
        if math.isfinite(deadline):
            chunk = min(chunk, max(_FEWEST_TIMED_PATHS, int(_TIMED_EFFORT / self._path_cost)))
        for rows in gen_batches(n, chunk):
            size = rows.stop - rows.start
            runs.append(self._run(np.full(size, t), np.tile(x, (size, 1)), key.fold(rows.start)))
            enough = paths_to_reach(aim, runs[0].bounds[0].var(axis=1).max(), _FEWEST_PATHS)
            if rows.stop >= enough or time.perf_counter() > deadline:
                break
        on_nodes = np.concatenate([run.bounds for run in runs], axis=2)
        low, samples = on_nodes[0, 0], _between_nodes(on_nodes)
        if not np.isfinite(samples).all():
            return self._failed(u, du)

        means, noises = samples.mean(axis=1), samples.std(axis=1, ddof=1) / len(low) ** 0.5
        network_error = self._remainder(runs[0].visit, means[0], low.var(), t)
        step_error = self._step_fraction * abs(means[0])
        if not self._has_exact_steps:
            step_error = max(step_error, _GAP_FRACTION * runs[0].wall_gap)
        if problem.is_stationary and not self.sampler.process.exact:
            step_error += _RESIDUAL_FRACTION * runs[0].residual_size
        terms = abs(u), abs(diagnosis.y_mean), diagnosis.start_scale
        horizon_error = _HORIZON_MARGIN * float(np.mean([run.left_over for run in runs]))
        slack = network_error + step_error + horizon_error + self._rounding(max(terms), t, x, du)
        # The rule's error is of second order in the network's, and the upper bound's of first.
        value = float(u + np.clip(means[1], means[0], means[2]))
        below, above = means[0] - 2 * noises[0] - slack, means[2] + 2 * noises[2] + slack
        bounds = float(u + below), float(u + above)
        has_other_sign = problem.is_stationary and max(diagnosis.sign * b for b in bounds) < 0
        centred = low - means[0] * (not self._paths.importance)
        z = centred[:, None] * np.vstack([run.weight for run in runs])
        z_bias = np.full(problem.m, (bounds[1] - bounds[0]) / math.sqrt(problem.T - t))
        return PointEstimate(
            value=value,
            std_error=float(noises[1]),
            error=max(value - bounds[0], bounds[1] - value),
            step_error=step_error,
            network_error=network_error,
            spread=float(low.std()),
            source=self,
            objection=_OTHER_SIGN if has_other_sign else self._hessian.objection(runs[0].visit),
            horizon_error=horizon_error,
            bounds=bounds if self._conditions.obstacle.schedule else None,
            **self._gradient(t, x, du, z.mean(axis=0), z.std(axis=0) / len(z) ** 0.5, z_bias),
        )
