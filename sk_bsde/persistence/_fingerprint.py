"""Recognises an equation by the values of its functions, since code cannot be stored safely."""

import dataclasses
from typing import Self

import numpy as np
import tensorflow as tf

from .._utils import Array
from ..diagnosis._pilot import PilotPaths
from ..diagnosis._study import Study
from ..problem._calendar import just_after
from ..problem._problem import Problem
from ..problem.conditions._base import FARTHEST

# Points: enough to meet a change in a few per cent of the paths' range, in a small file.
_N_POINTS = 48
# The features are also averaged over this many times at each point, to meet a short window.
N_PASSES = 256
# They are also taken at this many points just before each breakpoint, and just after it.
_POINTS_PER_SIDE = 7
# A drift that moves x by less than this fraction over the horizon may be all cancellation.
_LEAST_DRIFT = 0.01
# A wall or an obstacle that is this far away stands for none, and sets no tolerance.
_ABSENT = 1e14


@dataclasses.dataclass
class Fingerprint:
    t: Array
    x: Array
    u: Array
    du: Array
    values: dict[str, Array]
    n_passes: int = N_PASSES

    @classmethod
    def take(cls, study: Study) -> Self:
        return cls._at(study.problem, study.pilot, study.diagnosis.y_scale, None)

    @classmethod
    def take_densely(cls, problem: Problem, pilot: PilotPaths) -> Self:
        """Too large to store: a point for each pilot path, at times that are even on the clock."""
        times = problem.calendar.time_at((np.arange(pilot.g.shape[1]) + 0.5) / pilot.g.shape[1])
        return cls._at(problem, pilot, float(pilot.g[-1].std()) or 1.0, times)

    @classmethod
    def _at(cls, problem: Problem, pilot: PilotPaths, y_scale: float, times: Array | None) -> Self:
        """The points span all times, and the whole range of g."""
        n = _N_POINTS if times is None else len(times)
        rng = np.random.default_rng(0)
        rows = np.argsort(pilot.g[-1])[np.linspace(0, pilot.g.shape[1] - 1, n).astype(int)]
        x = pilot.x[-1, rows]
        u = pilot.g[-1, rows] + y_scale * rng.standard_normal(n)
        # Du of its likely size, so that f is tried where it matters; the floor is for a fixed x.
        spread = np.sqrt(problem.d) * (x.std(axis=0) + 1e-3 * np.abs(x).max() + 1e-30)
        du = y_scale * rng.standard_normal(x.shape) / spread
        if times is None:
            t = problem.calendar.time_at(rng.uniform(0, 1, n))
        else:
            t = rng.permutation(times)
        fingerprint = cls(t, x, u, du, {}, N_PASSES * _N_POINTS // n)
        fingerprint.values = fingerprint._evaluate(problem)
        return fingerprint

    def _evaluate(self, problem: Problem) -> dict[str, Array]:
        t, x, u, du = map(problem.tensor, (self.t, self.x, self.u, self.du))
        # A fixed vector stands for all of sigma, which may be large.
        dw = tf.tile(tf.cos(problem.tensor(np.arange(problem.m)))[None], [len(self.t), 1])
        values = {
            "T": 0.0 if problem.is_stationary else problem.T,
            "x0": problem.x0,
            "mu": tf.broadcast_to(problem.mu(t, x), x.shape),
            "sigma": problem.diffuse(problem.sigma(t, x), dw),
            "f": problem.f(t, x, u, du),
            "g": problem.g(x),
            "prior": problem.prior(t, x) if problem.has_prior else np.zeros(0),
        } | problem.feature_values(t, x)
        if problem.features and self.n_passes:
            values |= self._over_time(problem)
        return {name: np.asarray(value) for name, value in values.items()}

    def _over_time(self, problem: Problem) -> dict[str, Array]:
        """The features' means over many times, and their values on each side of a breakpoint."""
        dates, n = problem.conditions.breakpoints.dates, len(self.x) * self.n_passes
        sides = np.tile(np.r_[dates, just_after(dates, problem.T)], _POINTS_PER_SIDE)
        t = np.r_[(np.arange(n) + 0.5) * problem.T / n, sides]
        points, values = map(problem.tensor, (t, np.resize(self.x, (len(t), problem.d)))), {}
        for name, found in problem.feature_values(*points).items():
            if found.ndim == 2:  # and not a list of dates
                found = np.maximum(found, -FARTHEST, dtype=float)
                values[f"{name} over time"] = np.mean(np.split(found[:n], self.n_passes), axis=0)
                values[f"{name} at its breakpoints"] = found[n:]
        return values

    def differences(self, problem: Problem) -> list[str]:
        """The names of the members in which the problem's equation differs."""
        if problem.d != self.x.shape[1]:
            return ["d"]
        found = self._evaluate(problem)
        # Each coordinate has its own unit, so a price sets no tolerance for a rate.
        noise = problem.noise_sizes(problem.sigma(*map(problem.tensor, (self.t, self.x))))
        drift = _typical(found["mu"]) + _LEAST_DRIFT * _typical(self.x) / problem.T
        sizes = {"x0": _typical(self.x), "mu": drift, "sigma": noise}
        changed = (
            name.partition(" ")[0]
            for name in self.values | found
            if name not in found.keys() & self.values.keys()
            or not _close(found[name], self.values[name], sizes.get(name))
        )
        return list(dict.fromkeys(changed))


def _typical(values: Array) -> Array:
    sizes = np.abs(np.atleast_1d(values))
    return np.median(np.where(sizes < _ABSENT, sizes, 0), axis=0) if values.size else np.zeros(0)


def _close(found: Array, known: Array, size: Array | None) -> bool:
    # Sizes and not shapes, since older files hold as (n,) what is now a column.
    if found.size != known.size or not found.size:
        return found.size == known.size
    # Leaves room for another machine's rounding.
    slack = 2e-5 * (_typical(known) if size is None else np.nan_to_num(size))
    return np.allclose(found.reshape(known.shape), known, rtol=2e-5, atol=slack, equal_nan=True)
