"""A fit by backward regression, which ends in the shared check."""

import functools
import math
import time
from typing import Any

import numpy as np
from scipy import stats
from sklearn.base import clone
from sklearn.utils import gen_batches
from tqdm.auto import tqdm

from ..._utils import Array, Key, Stopwatch, Stream, warn
from ...evaluation._reach import FAR_FROM_PATHS
from ...evaluation._verdict import Verdict, check_fit
from ...evaluation.audit._plain import Fit
from ...evaluation.bounds._monte_carlo import Budget
from ...persistence._state import FitResult, FitState
from ...regression._backward import BackwardPass
from ...regression._dual import RegressionChecker, is_plain_discount
from ...regression._models import Learnt, Model, Polynomial
from ...regression._surface import RegressedFunction, Surface
from ...regression._variables import KINDS, SORTED, Variables
from ...sampling._time_grid import TimeGrid
from .._limits import available_bytes
from ._method import Method, Solved
from ._settings import RegressionSettings

# Time steps by default: at least this many, or twice as many if exercise is open at all times.
_STEPS, _FEWEST_DATES = 16, 8
# Paths by default, fewer if they would hold more numbers than this.
_PATHS, _FEWEST_PATHS, _PATH_NUMBERS = 30_000, 2000, 10_000_000
# A fit that fails is made again with this many times the paths.
_MORE_PATHS = 4
# The check's evaluations of u and Du for each path; and the dual check's, of u alone.
_CHECK_EFFORT, _DUAL_EFFORT = 10, 60
# On two cores, for one node of a path: a fixed part, and one for each coordinate.
_NODE_SECONDS, _NUMBER_SECONDS = 8e-6, 2e-7
# Under a time limit, the regressions take about this fraction of it.
_FIT_FRACTION = 0.4
_PREDICTED_NUMBERS = 2_000_000
# Du is averaged over this many standard deviations of X, at these antithetic pairs of points.
_BLUR, _BLUR_PAIRS = 0.25, 32
_ADVICE = "Try more n_paths or n_steps, another regressor, or solve()"


class Regressed(Method):
    settings: RegressionSettings
    _surface: Surface
    # What the check adds to u at t = 0. It fades towards T.
    _shift: float

    @property
    def _regressor(self) -> Any:
        """With the fit's seed wherever it has none, so that it can be fitted again from a file."""
        if (regressor := self.settings.regressor) is None:
            return None
        params = regressor.get_params()
        unset = [key for key in params if key.endswith("random_state") and params[key] is None]
        return clone(regressor).set_params(**dict.fromkeys(unset, self.study.seed % 2**32))

    def _grid(self) -> TimeGrid:
        conditions, sampler, asked = self.problem.conditions, self.sampler, self.settings.n_steps
        n_spans, is_american = len(conditions.dates) + 1, conditions.always_offers_exercise
        is_exact = is_plain_discount(sampler) and not is_american
        if is_exact and n_spans > _FEWEST_DATES:
            return sampler.grid(asked or 1)
        n_steps = asked or max(_STEPS * (1 + is_american), 2 * sampler.least_check_steps)
        if conditions.offers_exercise and not is_exact:
            # The check needs a coarser grid that has the dates too.
            n_steps = 2 * n_spans * math.ceil(n_steps / (2 * n_spans))
        return sampler.grid(n_steps)

    def _n_paths(self, n_steps: int, deadline: float) -> int:
        problem = self.problem
        numbers = n_steps * (problem.d + problem.m) + problem.sigma_numbers
        seconds = n_steps * (_NODE_SECONDS + _NUMBER_SECONDS * problem.d)
        in_time = _FIT_FRACTION * (deadline - time.perf_counter()) / seconds
        n = self.settings.n_paths or int(
            max(_FEWEST_PATHS, min(_PATHS, _PATH_NUMBERS / numbers, in_time))
        )
        what, needed = f"{n:,} paths of {n_steps:,} steps", 4 * n * numbers * problem.dtype.size
        if needed > available_bytes():
            raise ValueError(f"{what} need about {needed / 1e9:,.0f} GB. Lower n_paths or n_steps.")
        self._require_time(n * seconds, what, "Lower n_paths or n_steps")
        return n

    def _round(
        self,
        name: str,
        backward: BackwardPass,
        grid: TimeGrid,
        n: int,
        deadline: float,
        watch: Stopwatch,
    ) -> tuple[Surface, Verdict]:
        problem, key = self.problem, Key.of(self.study.seed, Stream.TRAINING).fold(n)
        x, dw = backward.draw(key, n)
        surface = Surface(
            backward.choose_variables(x, key.fold(-1)),
            problem.tensor(grid.nodes).numpy().astype(float),
            {},
        )
        nodes = backward.run(surface, x, dw)
        try:
            for _ in tqdm(
                nodes, name, grid.n_steps, disable=not self.settings.verbose, unit="step"
            ):
                pass
        except FloatingPointError:
            raise ValueError(
                f"{name} met values that are not finite: f may be too stiff for {grid.n_steps} "
                f"steps, or not defined at the regression's u and Du. {_ADVICE}."
            ) from None
        watch.charge("regression")
        y0, z0 = (part[0] for part in surface(np.zeros(1), problem.x0[None]))
        effort = _DUAL_EFFORT if problem.conditions.offers_exercise else _CHECK_EFFORT
        budget = Budget(effort=effort * n, deadline=deadline)
        key = Key.of(self.study.seed, Stream.CHECK).fold(n)
        verdict = check_fit(self._checker(surface), (y0, z0), True, self.settings.tol, key, budget)
        watch.charge("check")
        return surface, verdict

    def _checker(self, surface: Surface) -> RegressionChecker:
        return RegressionChecker(self.sampler, RegressedFunction(surface, self.diagnosis))

    def _solve(self, name: str, deadline: float, watch: Stopwatch) -> Solved:
        grid = self._grid()
        n, backward = (
            self._n_paths(grid.n_steps, deadline),
            BackwardPass(self.study, grid, self._regressor),
        )
        watch.charge("diagnosis")
        attempt = functools.partial(self._round, name, backward, grid)
        (surface, verdict), interrupted = attempt(n, deadline, watch), False
        seconds = watch.seconds["regression"] + watch.seconds["check"]
        has_time = time.perf_counter() + _MORE_PATHS * seconds < deadline
        if (
            verdict.failure
            and math.isfinite(verdict.y0_error)
            and has_time
            and not self.settings.n_paths
        ):
            try:
                again = attempt(_MORE_PATHS * n, deadline, watch)
                if again[1].is_better_than(verdict):
                    (surface, verdict), n = again, _MORE_PATHS * n
            except KeyboardInterrupt:
                interrupted = True
        self._surface = surface
        start = np.zeros(1), self.problem.x0[None]
        own, z0 = surface(*start, False)[0][0], self._gradient(*start)[0]
        arrays = {
            "nodes": surface.nodes,
            "sizes": np.array([KINDS.index(surface.variables.kind), n], float),
        }
        for k, model in surface.models.items():
            arrays |= {f"{k}.{part}": array for part, array in model.arrays.items()}
        failure = verdict.failure and f"{verdict.failure}. {_ADVICE}.".replace(
            "network", "regression"
        )
        parts = {
            part.replace("network", "regression"): size for part, size in verdict.parts.items()
        }
        found = verdict.y0, z0, verdict.y0_error, parts, failure
        return Solved(*found, arrays, float(own), verdict.bounds, interrupted)

    def _to_audit(self, result: FitResult) -> Fit:
        return self._surface

    def restore(self, state: FitState) -> None:
        assert state.result is not None
        arrays, regressor = state.result.weights, self._regressor
        self._shift, (kind, self._paths_used) = state.result.correction.value, arrays["sizes"]
        if hasattr(self, "_surface"):
            return
        parts: dict[int, dict[str, Array]] = {k: {} for k in range(len(arrays["nodes"]) - 1)}
        for node, _, part in (name.partition(".") for name in arrays if "." in name):
            parts[int(node)][part] = arrays[f"{node}.{part}"]
        models: dict[int, Model] = {
            k: Polynomial(own) if regressor is None else Learnt(own, regressor)
            for k, own in parts.items()
        }
        self._surface = Surface(Variables(self.problem, KINDS[int(kind)]), arrays["nodes"], models)
        found = self.evaluate(np.zeros(1), self.problem.x0[None], 0)[0]
        if not abs(found - state.result.y0) <= 1e-4 * (abs(found) + self.diagnosis.y_scale):
            raise ValueError("The regressor does not give the results that were stored.")

    def evaluate(self, t: Array, x: Array, order: int) -> Array:
        problem, result = self.problem, np.empty(x.shape if order else t.shape)
        size, is_far = max(1, _PREDICTED_NUMBERS // (16 + problem.d)), False
        for rows in gen_batches(len(t), size) if len(t) else ():
            result[rows] = (self._gradient if order else self._value)(t[rows], x[rows])
            times = t[rows] / problem.T
            is_far |= (self.diagnosis.envelope.is_far(times, x[rows]) & (times < 1)).any()
        if is_far:
            warn(f"Some points are {FAR_FROM_PATHS} of the regression, which may be wrong there.")
        return result

    def _value(self, t: Array, x: Array) -> Array:
        u = self._surface(t, x, False)[0]
        # The check's correction is of the value of waiting.
        waits = u > self._surface.exercise_value(t, x)
        return u + self._shift * (1 - t / self.problem.T) * waits

    def _gradient(self, t: Array, x: Array) -> Array:
        """The variables may have kinks where u has none, so it is then a mean over near points."""
        is_sorted = self._surface.variables.kind in SORTED
        if self.diagnosis.payoff == "smooth" and not is_sorted:
            return self._surface(t, x)[1]
        problem, total = self.problem, np.zeros(x.shape)
        radius = _BLUR * np.sqrt(1 - t / problem.T)[:, None] * self.diagnosis.x_std
        steps = stats.norm.ppf(stats.qmc.Sobol(problem.d, seed=0).random(_BLUR_PAIRS))
        for step in (*steps, *-steps):
            total += self._surface(t, np.clip(x + radius * step, *problem.equation.domain))[1]
        return total / (2 * _BLUR_PAIRS)

    def predict_exercise(self, t: Array, x: Array) -> Array:
        paid = self._surface.exercise_value(t, x)
        return (paid >= self._surface(t, x, False)[0]) & ((paid > 0) | (self.diagnosis.sign <= 0))

    def estimate_roughly(self, t: Array, x: Array, *more: Any) -> tuple[Array, Any, Array]:
        checker = self._checker(self._surface)
        return checker.sharper.estimate_roughly(t, x, *more)

    def describe(self) -> str:
        surface, regressor = self._surface, self.settings.regressor
        kind = {"coordinates": "x", "moments": "the mean and the variance of the coordinates"}
        variables = kind.get(surface.variables.kind, f"the {surface.variables.kind} coordinates")
        model = "polynomials" if regressor is None else type(regressor).__name__
        sizes = f"{self._paths_used:,.0f} paths of {len(surface.nodes) - 1} steps"
        return f"{model} in g and {variables}, on {sizes}"
