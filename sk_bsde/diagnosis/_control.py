"""Where the optimal control, which is the drift df/d(Du), takes paths under a guess of u."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from .._utils import Array, Graph, Key, Tensor, dot, finite_or_zero, value_and_gradient
from ..approximations._quadratic import Quadratic
from ..approximations._riccati import Expansion, is_nearly_quadratic
from ..problem._problem import Problem
from ..sampling._importance import NO_DRIFTS, ImportanceDrifts
from ..sampling._region import Point, Start
from ..sampling._sampler import Move, Sampler
from ._pilot import PilotPaths, pilot_paths

# Controlled paths: enough to tell their mean to a tenth of a standard deviation.
_N_PATHS = 128
# Plain paths no longer cover those whose mean is this many standard deviations from theirs.
_FAR = 1.5
# Paths are quiet if their noise is below this fraction of how far they travel.
_QUIET = 0.1
# A quadratic is used if its mean residual is below this fraction of the equation's terms.
_MOST_UNEXPLAINED = 0.05


def without_overshoot(
    problem: Problem, control: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor, dt: Tensor
) -> Tensor:
    """The control's drift, shortened so that a step ends about where it would change its sign."""
    drift = control(t, x)
    change = control(t, problem.into_domain(x + 0.01 * dt * drift)) - drift
    overshoot = -100 * tf.math.divide_no_nan(dot(change, drift), dot(drift, drift))
    return drift / tf.maximum(overshoot, 1)[:, None]


class ControlDrift:
    """The guess is `linear_quadratic` if given, and else g + (T - t) f(t, x, 0, 0)."""

    def __init__(self, sampler: Sampler, linear_quadratic: Quadratic | None = None) -> None:
        self._sampler, self._problem = sampler, sampler.problem
        self.linear_quadratic, self._drift = linear_quadratic, Graph(self._evaluate)

    def _evaluate(self, t: Tensor, x: Tensor) -> Tensor:
        problem = self._problem

        def rough(x: Tensor) -> Tensor:
            return problem.g(x) + (problem.T - t) * problem.f(t, x, 0 * t, tf.zeros_like(x))

        guess = (
            self.linear_quadratic(t, x) if self.linear_quadratic else value_and_gradient(rough, x)
        )
        drift = problem.linearise(t, x, *map(finite_or_zero, guess))[2]
        return tf.zeros_like(x) if drift is None else drift

    def paths(
        self, key: Key, start: Start, fractions: Array, drifts: Array = NO_DRIFTS
    ) -> tuple[PilotPaths, Array]:
        """Paths that each take their fraction of the drift; and their importance weights."""
        problem, n = self._problem, len(fractions)
        importance = ImportanceDrifts(problem, drifts)
        likelihood, fraction = importance.draw(key.fold(-1), n), problem.tensor(fractions[:, None])

        def plan(i: int, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
            nonlocal likelihood
            dw = self._sampler.normal(key.fold(i + 1), n) * tf.sqrt(dt)
            likelihood, dw = importance.push(likelihood, t, dt, dw)
            if not fractions.any():
                return dw, None
            return dw, fraction * without_overshoot(problem, self._drift, t, x, dt)

        def guard(move: Move, x: Tensor, moved: Tensor) -> Tensor:
            return tf.where(tf.math.is_finite(moved), moved, x)

        first, transit = start.draw(key.fold(0), n), (self._sampler.exploring, key.fold(-9))
        paths = pilot_paths(self._sampler, first, plan, guard, transit=transit)
        return paths, np.asarray(importance.ratio(likelihood), np.float64)

    def from_x0(self, key: Key) -> PilotPaths:
        start = Point(self._problem.tensor(self._problem.x0))
        return self.paths(key, start, np.ones(_N_PATHS))[0]

    def leaves(self, pilot: PilotPaths, key: Key) -> bool:
        """Whether controlled paths go where the pilot's do not."""
        problem, spread = self._problem, pilot.x[-1].std(axis=0)
        x = problem.tensor(pilot.x[::4, :_N_PATHS].reshape(-1, problem.d))
        drifts = self._drift(problem.tensor(np.repeat(pilot.t[::4], len(x) // 5)), x).numpy()
        means = np.abs(drifts.reshape(5, -1, problem.d).mean(axis=1)).mean(axis=0)
        if np.all(problem.T * means <= _FAR / 2 * spread):
            return False
        gaps = self.from_x0(key).x.mean(axis=1) - pilot.x.mean(axis=1) + pilot.x[0].mean(axis=0)
        return bool(np.any(np.abs(gaps - problem.x0) > _FAR * spread + 1e-5 * np.abs(problem.x0)))


def find_control(sampler: Sampler, pilot: PilotPaths, key: Key) -> ControlDrift | None:
    """None if plain paths cover the controlled ones, and no quadratic solves the equation."""
    problem = sampler.problem
    x = problem.tensor(pilot.x[-1, :8])
    t, ones = problem.times(problem.T / 2, x), tf.ones_like(x)
    drift, other = (problem.linearise(t, x, ones[:, 0], k * ones)[2] for k in (1.0, -3.0))
    if drift is None or other is None:
        return None
    is_control = not np.allclose(drift, other, rtol=1e-4, atol=0) and problem.features <= {"T=inf"}
    is_quadratic = is_control and is_nearly_quadratic(problem, pilot.x[-1])
    if is_quadratic and (found := _from_riccati(sampler, pilot, key)):
        return found
    try:
        leaves = (rough := ControlDrift(sampler)).leaves(pilot, key)
    except LookupError:  # g uses an operation that has no gradient
        return None
    return rough if leaves or _steers_quiet_paths(problem, pilot) else None


def _steers_quiet_paths(problem: Problem, pilot: PilotPaths) -> bool:
    """With hardly any noise every control leaves plain paths, whatever the rough guess shows."""
    states = pilot.x[:, :8].reshape(-1, problem.d)
    t, x, spread = problem.tensor(np.repeat(pilot.t, 8)), problem.tensor(states), states.std(axis=0)
    if np.any(problem.noise_sizes(problem.sigma(t, x)) * problem.T**0.5 > _QUIET * spread):
        return False
    slope = np.random.default_rng(0).standard_normal(states.shape) / np.where(spread, spread, 1)
    one, other = (problem.linearise(t, x, 1 + 0 * t, problem.tensor(k * slope))[2] for k in (1, -3))
    return not np.allclose(np.asarray(one), np.asarray(other), rtol=1e-4, atol=0)


@np.errstate(all="ignore")
def _from_riccati(sampler: Sampler, pilot: PilotPaths, key: Key) -> ControlDrift | None:
    """The linear-quadratic approximation about x0, and again about where its control leads."""
    problem = sampler.problem
    expansion, centre = Expansion(sampler.problem), problem.x0
    for _ in range(2):
        reach = pilot.x[-1].std(axis=0) + 0.1 * np.abs(problem.x0) + np.abs(centre - problem.x0)
        linear_quadratic = expansion.about(centre, np.where(reach > 0, reach, 1.0))
        if linear_quadratic is None:
            return None
        paths = (control := ControlDrift(sampler, linear_quadratic)).from_x0(key)
        centre = paths.x[-1].mean(axis=0, dtype=np.float64)
        t, x = np.repeat(paths.t[:-1], 8), paths.x[:-1, :8].reshape(-1, problem.d)
        t, x = problem.tensor(t), problem.tensor(x)
        operator = linear_quadratic.operator(problem, t, x)
        residual = problem.residual(t, x, *linear_quadratic(t, x), operator)
        terms = np.abs([operator, residual - operator])
        if not np.abs(residual).mean() <= _MOST_UNEXPLAINED * terms.mean():
            return None
    return control
