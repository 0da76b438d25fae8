"""A method that simulates u anew at each point."""

import dataclasses
import functools
import math
import threading
import time
from typing import Any

import numpy as np
from sklearn.utils import gen_batches
from tqdm.auto import tqdm

from ..._utils import Array, Key, Stopwatch, Stream, warn
from ...diagnosis._study import Study
from ...diagnosis._survey import BLIND_SPOTS
from ...evaluation._results import Estimate
from ...evaluation.audit._plain import Fit
from ...evaluation.bounds._monte_carlo import from_z
from ...persistence._state import FitResult, FitState
from ...simulation._allocation import Allocation, Request
from ...simulation._driver import DriverProbe
from ...simulation._legs import Legs
from ...simulation._scheme import Scheme
from ._method import Method, Solved
from ._settings import SimulationSettings

# A fit aims at tol over this. Many points share its samples, down to an aim of half of tol.
_AIM = 20
# Samples that must fall in a short window of f, or in a rare place where g pays.
_HITS = 300
_FEWEST_CELLS = 2
# With the error of its estimate: a tail index below 2 means that the variance is infinite.
_HEAVY_TAIL = 1.8
# The most points of one simulation.
_BLOCK = 4096
_USE_A_NETWORK = "Use solve(), or shorten T"


class Simulated(Method):
    """`choices` holds what was measured of f, and what the method chose for it."""

    settings: SimulationSettings

    def __init__(self, settings: SimulationSettings, study: Study) -> None:
        super().__init__(settings, study)
        self.choices: dict[str, float] = {}
        self._legs = functools.cache(functools.partial(Legs, self.sampler))
        self._n_cells = max(_FEWEST_CELLS, self.sampler.least_check_steps)
        self._result: FitResult | None = None
        # The legs carry the stream of one simulation.
        self._lock = threading.RLock()

    def _schemes(self, n_cells: int) -> list[Scheme]:
        grids = [False] if self.sampler.process.exact else [False, True]
        return [self.settings.make_scheme(self._legs(n_cells, c), self.choices) for c in grids]

    def _measure(self, name: str) -> None:
        probe = DriverProbe(self.study, legs := self._legs(self._n_cells, False))
        if (sizes := probe.sizes()).reads_off_the_noise:
            raise ValueError(
                f"{name} finds Du only along the noise, and f reads it in a direction that sigma "
                "does not reach. Move that term to mu, or use solve()."
            )
        self.choices = {"growth": sizes.growth, "shift": sizes.shift}
        self.choices |= self.settings.measure(probe, sizes, legs)

    def _least_samples(self) -> float:
        """Those that meet the shortest window in time, and the rarest place that carries value."""
        problem, drifts = self.problem, self.diagnosis.survey.drifts
        edges = np.union1d([0, problem.T], problem.calendar.dates)
        depth = problem.T * np.sum(drifts**2, axis=2).mean(axis=1).max(initial=0) / 2
        return _HITS * max(problem.T / np.diff(edges).min(), math.exp(min(depth, 50)))

    def _allocation(
        self, t: Array, x: Array, deadline: float, key: Key, **wish: bool
    ) -> Allocation:
        settings, diagnosis = self.settings, self.diagnosis
        size = min(diagnosis.survey.cancelled, diagnosis.y_scale)
        if wish.get("is_for_z"):  # z may vanish by symmetry
            size = diagnosis.start_scale / self.problem.T**0.5
        request = Request(
            aim=settings.tol * min(len(t) ** 0.5 / _AIM, 0.5),
            tol=settings.tol,
            least_size=max(size, 1e-30),
            depth=settings.depth,
            n_samples=settings.n_samples,
            # From here on, Picard's bound (T |df/du|)^n / n! halves with each depth.
            least_depth=max(
                2, math.ceil(2 * self.choices["growth"] * (1 - t.min() / self.problem.T)) - 1
            ),
            least_samples=int(self._least_samples() / len(t)),
            deadline=deadline,
            **wish,
        )
        run = Allocation(self._schemes, self._n_cells, (t, x), request, key.numpy_rng())
        given = {name: vars(settings).get(name) for name in ("depth", "n_samples", "rate")}
        asked = ", ".join(f"{name}={value}" for name, value in given.items() if value)
        what = f"A simulation at {len(t):,} point(s)" + f" with {asked}" * bool(asked)
        self._require_time(run.least_seconds(), what, "Ask for less")
        return run

    def _objection(self, run: Allocation) -> str | None:
        """Why the simulation gives no bound."""
        survey, request = self.diagnosis.survey, run.request
        growth, shift = self.choices["growth"], self.choices["shift"]
        if survey.blind_spot:
            return BLIND_SPOTS[survey.blind_spot]
        if not np.isfinite(run.found.error[:, 0]).all():
            return f"f overflowed or was not defined at the simulation's noisy u. {_USE_A_NETWORK}"
        if survey.is_controlled and shift > 1:
            return (
                f"the Lipschitz constant of f in Du is too large: sqrt(T) |df/dz| is about "
                f"{shift:.2g}, and u rests on paths that are never drawn. "
                f"{_USE_A_NETWORK}"
            )
        if len(survey.drifts) and run.terms[0].tally.count < request.least_samples / 2:
            return "much of the value lies on paths too rare for these samples. Use solve()"
        if run.terms[0].tally.count < request.least_samples / _HITS * 10:
            return "the coefficients change within a time too short for these samples. Use solve()"
        if run.is_unbiased:
            if (index := run.terms[0].tally.tail_index) < _HEAVY_TAIL:
                return (
                    f"the variance is not finite: the samples' tail falls like y^-{index:.2g}. The "
                    f"horizon is too long for this f. {_USE_A_NETWORK}"
                )
        elif run.depth < request.least_depth or not run.is_falling:
            sizes = f"T |df/du| is about {growth:.2g} and sqrt(T) |df/dz| about {shift:.2g}"
            if request.depth and request.depth < request.least_depth:
                return f"where {sizes}, a bound needs depth={request.least_depth} or more"
            return (
                f"its {run.depth} iterations do not contract, and enough of them would take too "
                f"long. The horizon is too long for the Lipschitz constant of f: {sizes}. "
                f"{_USE_A_NETWORK}"
            )
        return None

    def _solve(self, name: str, deadline: float, watch: Stopwatch) -> Solved:
        self._measure(name)
        t, x, key = np.zeros(1), self.problem.x0[None], Key.of(self.study.seed, Stream.TRAINING)
        run, interrupted = self._allocation(t, x, deadline, key, with_z=True), False
        watch.charge("diagnosis")
        try:
            self._run(run, name)
        except KeyboardInterrupt:
            if not run.terms:
                raise
            interrupted = True
        watch.charge("simulation")
        found, estimate = run.found, self._as_estimate(t, x, run)
        y0, error, failure = (
            float(estimate.value[0]),
            float(estimate.error[0]),
            self._objection(run),
        )
        allowed = self.settings.tol * self.diagnosis.size_of(y0)
        parts = {
            "sampling": 2 * found.std_error[0, 0],
            "gap between depths": found.depth_error[0, 0],
            "time step": found.step_error[0, 0],
            "rounding": error - found.error[0, 0] if failure is None else 0.0,
        }
        if failure is None and error > allowed:
            failure = (
                f"the bound at x0 is too wide: u(0, x0) = {y0:.6g} +/- {error:.2g}, where "
                f"tol={self.settings.tol:g} allows {allowed:.2g}. Its largest part is the "
                f"{max(parts, key=parts.__getitem__)}. Allow more time or samples, or use solve()"
            )
        counts = [term.tally.count for term in run.terms if not term.is_step]
        arrays = {name: np.array([value], float) for name, value in self.choices.items()}
        arrays |= {"counts": np.array(counts, float), "cells": np.array([run.n_cells], float)}
        parts = {part: float(size) for part, size in parts.items()}
        z0 = estimate.gradient[0]
        return Solved(
            y0, z0, error, parts, failure and f"{failure}.", arrays, y0, None, interrupted
        )

    def _run(self, run: Allocation, text: str) -> None:
        bar = tqdm(disable=not self.settings.verbose, desc=text, unit="sample", unit_scale=True)

        def show(n_samples: int) -> None:
            if run.terms and self.settings.verbose:
                mean, error = run.found.mean[0, 0], run.found.error[0, 0]
                bar.set_postfix_str(f"depth {run.depth}, u = {mean:.6g} +/- {error:.2g}", False)
            bar.update(n_samples)

        run.on_batch = show
        with bar, self._lock, np.errstate(all="ignore"):
            run.run()

    def _as_estimate(self, t: Array, x: Array, run: Allocation) -> Estimate:
        problem, found = self.problem, run.found
        has_no_bound = math.inf if self._objection(run) else 0.0
        rounding = problem.rounding * (np.abs(found.mean[:, 0]) + self.diagnosis.start_scale)
        error = (
            np.nan_to_num(found.error[:, 0] + rounding, nan=np.inf, posinf=np.inf) + has_no_bound
        )
        slopes = [np.full(x.shape, np.nan)] * 3
        if run.request.with_z:
            columns = found.mean[:, 1:], found.std_error[:, 1:], found.error[:, 1:]
            slopes = [np.empty(x.shape) for _ in columns]
            for i, point in enumerate(zip(t, x, strict=True)):
                slopes[0][i], slopes[1][i] = from_z(
                    self.sampler, *point, columns[0][i], columns[1][i]
                )
                slopes[2][i] = from_z(self.sampler, *point, columns[0][i], columns[2][i])[1]
        value, std_error = found.mean[:, 0], found.std_error[:, 0]
        return Estimate(value, slopes[0], std_error, error, slopes[1], slopes[2] + has_no_bound)

    def _to_audit(self, result: FitResult) -> Fit | None:
        """Any guess serves a linear f."""
        is_of_use = self.problem.is_linear and math.isfinite(result.y0_error)
        return (lambda t, x: (np.full(len(t), result.y0), 0 * x)) if is_of_use else None

    def restore(self, state: FitState) -> None:
        assert state.result is not None
        self._result = state.result
        self.choices = {name: float(array[0]) for name, array in state.result.weights.items()}
        self._schemes(self._n_cells)

    def estimate(self, t: Array, x: Array, seed: int, **wish: bool) -> Estimate:
        """It warns if the bounds exceed tol. At T it gives g."""
        problem = self.problem
        shapes = [t.shape, x.shape, t.shape, t.shape, x.shape, x.shape]
        columns = [np.zeros(shape) for shape in shapes]
        if (is_last := t >= problem.T).any():
            g, slope = problem.payoff_and_slope(problem.tensor(x[is_last]))
            columns[0][is_last], columns[1][is_last] = g, slope
        (before,) = np.nonzero(~is_last)
        for block in gen_batches(len(before), _BLOCK) if len(before) else ():
            rows, key = before[block], Key.of(seed, Stream.CHECK).fold(block.start)
            deadline = time.perf_counter() + (self.settings.max_time or math.inf)
            self._run(run := self._allocation(t[rows], x[rows], deadline, key, **wish), "points")
            found = self._as_estimate(t[rows], x[rows], run)
            for column, part in zip(columns, dataclasses.astuple(found), strict=True):
                column[rows] = part
            self._warn_if_wide(run, "Du" if wish.get("is_for_z") else "u")
        return Estimate(*columns)

    def _warn_if_wide(self, run: Allocation, name: str) -> None:
        if objection := self._objection(run):
            warn(f"The simulation of {name} at these points has no bound, as {objection}.")
        elif not run.relative_error <= self.settings.tol:
            warn(
                f"The simulation gives {name} at these points only to {run.relative_error:.2g} of "
                f"its size, where tol={self.settings.tol:g}. Raise max_time, or ask for fewer."
            )

    def evaluate(self, t: Array, x: Array, order: int) -> Array:
        """(0, x0) has the fit's own result."""
        assert self._result is not None
        result = np.empty(x.shape if order else t.shape)
        is_start = (t == 0) & np.all(x == self.problem.x0, axis=1)
        result[is_start] = self._result.z0 if order else self._result.y0
        wish = dict.fromkeys(["with_z", "is_for_z"], bool(order))
        found = self.estimate(t[~is_start], x[~is_start], self.study.seed, **wish)
        result[~is_start] = found.gradient if order else found.value
        if order and self.diagnosis.degenerate:
            warn("The noise does not reach every direction, and this Du is only its part along it.")
        return result

    def estimate_roughly(self, t: Array, x: Array, *_: Any) -> tuple[Array, Any, Array]:
        found = self.estimate(t, x, self.study.seed ^ 1)
        return found.value, None, found.std_error

    def describe(self) -> str:
        assert self._result is not None
        choices, counts = self.choices, self._result.weights["counts"]
        texts = [f"depth {len(counts) - 1}"] * (len(counts) > 1)
        texts.append(f"{', '.join(f'{count:,.0f}' for count in counts)} samples")
        if not self.sampler.process.exact:
            texts.append(f"{2 * choices['cells']:.0f} time steps, extrapolated")
        if "rate" in choices:
            texts.append(f"lifetimes of rate {choices['rate']:.3g} and shape {choices['shape']:g}")
        if "degree" in choices:
            texts.append(f"f has degree {choices['degree']:.0f}")
        sizes = f"T |df/du| = {choices['growth']:.2g}, sqrt(T) |df/dz| = {choices['shift']:.2g}"
        return "; ".join([*texts, sizes])
