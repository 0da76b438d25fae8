"""Pilot paths: a first simulation that checks every value it computes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .._utils import Array, Key, Tensor, finite_or_zero, value_and_gradient, warn
from ..problem._calendar import MOMENT
from ..problem._probe import n_probe_rows, probe_payoff_and_driver
from ..problem._problem import Problem
from ..processes._recognition import check_process
from ..sampling._region import Start
from ..sampling._sampler import Guard, Move, Plan, Sampler, Transit
from ..sampling._time_grid import TimeGrid, uniform_grid

# Enough nodes for the cubics in time that are fitted to them, and few enough to run eagerly.
PILOT_STEPS = 16
# Pilot paths. These measure a standard deviation to 1 %, 3 % and, under a large full sigma, 9 %.
_MOST_PATHS, _FEWEST_PATHS, _FEWEST_PATHS_FULL = 4096, 512, 64
# Within those limits the states take 16 MB in float32, and one step's full sigmas 80 MB.
_STATE_NUMBERS, _SIGMA_NUMBERS = 4_000_000, 20_000_000
# A wrong process is wrong on most paths, so a few reveal it.
_PROCESS_CHECK_PATHS = 256
# The paths on which a fit that a function reads is asked for its warnings.
_RELAY_PATHS = 32
# These paths give a lifetime to 6 %. It is short if fewer than this fraction live for half of T.
_LIFETIME_PATHS, _MOST_SURVIVORS = 256, 0.1
_OVERFLOW_ADVICE = "If it overflows there, rescale it, or set dtype='float64'."
_STATE_ADVICE = (
    "If it takes a root or a logarithm of a state that a step or the region made negative, "
    "guard it, as in np.sqrt(np.maximum(x, 0))."
)


class PilotPaths(NamedTuple):
    """Paths on a uniform grid: `t` is (k,), `x` (k, n, d) and `g` (k, n)."""

    t: Array
    x: Array
    g: Array

    @property
    def late(self) -> Array:
        """The points (n, d) of the second half of the horizon, which lie where g is met."""
        return self.x[len(self.t) // 2 :].reshape(-1, self.x.shape[2])


def n_pilot_paths(sampler: Sampler, n_steps: int = PILOT_STEPS) -> int:
    problem = sampler.problem
    n = int(np.clip(_STATE_NUMBERS // ((n_steps + 1) * problem.d), _FEWEST_PATHS, _MOST_PATHS))
    if problem.full:
        n = int(np.clip(_SIGMA_NUMBERS // (problem.d * problem.m), _FEWEST_PATHS_FULL, n))
    return n


def pilot_paths(
    sampler: Sampler,
    x: Tensor,
    plan: Plan,
    guard: Guard | None = None,
    n_steps: int = PILOT_STEPS,
    transit: Transit | None = None,
) -> PilotPaths:
    """Paths from x on a uniform grid, with the inner steps that the coefficients need."""
    problem, grid = sampler.problem, uniform_grid(sampler.problem, n_steps)
    fine, places = sampler.legs(grid)
    nodes = enumerate(sampler.trace_eagerly(x, fine, plan, guard, transit), 1)
    states = [x, *(state for i, state in nodes if i in places)]
    return PilotPaths(grid.nodes, np.stack(states), np.stack(list(map(problem.g, states))))


def over_step(
    sampler: Sampler, n_steps: int, step: int, function: Callable[[float], Array]
) -> Array:
    """The mean of a function of time over a step of a pilot, which may hold breakpoints."""
    edges = sampler.problem.T * np.array([step, step + 1]) / n_steps
    if sampler.problem.calendar.varies_sharply:
        legs, places = sampler.legs(uniform_grid(sampler.problem, n_steps))
        edges = legs.times[places[step] : places[step + 1] + 1]
    values = [function(now) for now in (edges[1:] + edges[:-1]) / 2]
    return np.average(values, axis=0, weights=np.diff(edges))


def run_pilot(
    sampler: Sampler, key: Key, n_steps: int = PILOT_STEPS, start: Start | None = None
) -> PilotPaths:
    """Simulate eagerly; raise a ValueError that names any non-finite coefficient and its point."""
    problem = sampler.problem
    n, limit = n_pilot_paths(sampler, n_steps), np.finfo(problem.dtype.name).max ** 0.5

    def check(t: Tensor, x: Tensor, dt: Tensor = 0.0) -> None:
        _require_finite(problem, "mu", problem.mu(t, x), t, x)
        _require_finite(problem, "sigma", problem.sigma(t, x), t, x)
        check_process(sampler.process, t[:_PROCESS_CHECK_PATHS], x[:_PROCESS_CHECK_PATHS])
        if problem.has_prior:
            _require_finite(problem, "prior", problem.prior(t, x), t, x)
        for condition in problem.conditions:
            for name, values in condition.on_paths(t, x).items():
                _require_finite(problem, name, values, t, x)
        for name, values in problem.reads.on_paths(t, x, key):
            _require_finite(problem, name, values, t, x)
        start = float(t[0]) - MOMENT * problem.T
        span = start, start + float(dt) + 2 * MOMENT * problem.T
        for name, dates, values in problem.conditions.events.on_paths(*span, x):
            _require_finite(problem, name, values, dates, x)

    def plan(i: int, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, None]:
        check(t, x, dt)
        return sampler.normal(key.fold(i + 1), n) * tf.sqrt(dt), None

    def guard(move: Move, x: Tensor, moved: Tensor) -> Tensor:
        if np.any(np.abs(moved) > limit):
            raise ValueError(
                f"The paths of X explode: one passes {limit:.2g} by t = {move.t[0] + move.dt:.4g}. "
                "Check the signs and sizes of mu and sigma, or shorten T."
            )
        _require_finite(problem, "A step of the forward process", moved, move.t, x)
        return moved

    first = (start or sampler.start).draw(key.fold(0), n)
    pilot = pilot_paths(sampler, first, plan, guard, n_steps, (sampler.exploring, key.fold(-9)))
    x = problem.tensor(pilot.x[-1])
    t = problem.times(pilot.t[-1], x)
    check(t, x)
    _require_finite(problem, "g", pilot.g[-1], t, x)
    _check_driver(sampler, pilot)
    problem.conditions.check_terminal(t, x, pilot.g[-1])
    # The extremes of g reveal mixed rows that points near x0 hide, as out of the money.
    rows = np.argsort(pilot.g[-1])[np.linspace(0, n - 1, n_probe_rows(problem.d)).astype(int)]
    probe_payoff_and_driver(
        problem.functions, t.numpy()[rows] / 2, pilot.x[-1, rows], problem.hessian.size
    )
    return pilot


def _check_driver(sampler: Sampler, pilot: PilotPaths) -> None:
    """f may be singular at some (u, Du); it is at fault only where two guesses both fail."""
    problem = sampler.problem
    for now, states in zip(pilot.t, pilot.x, strict=True):
        x = problem.tensor(states)
        t = problem.times(now, x)
        level = problem.times(np.abs(pilot.g[-1]).mean() or 1.0, x)
        value = problem.f(t, x, level, tf.ones_like(x) / problem.d)
        if not np.isfinite(value).all():
            u, du = map(finite_or_zero, value_and_gradient(problem.g, x))
            value = tf.where(tf.math.is_finite(value), value, problem.f(t, x, u, du))
            _require_finite(problem, "f", value, t, x)


def _require_finite(problem: Problem, name: str, values: Tensor, t: Tensor, x: Tensor) -> None:
    values, x = np.asarray(values), np.asarray(x)
    if np.isfinite(values).all():
        return
    index = tuple(np.argwhere(~np.isfinite(np.atleast_1d(values)))[0])
    row = index[0] if values.shape[:1] == x.shape[:1] else 0
    point = np.array2string(x[row], precision=4, threshold=6, edgeitems=2, separator=", ")
    value, function = np.atleast_1d(values)[index], problem.functions.get(name)
    if function and function.may_read_a_fit and function.untraced and function.untraced.error:
        place = f"t = {float(t[row]):.4g}, x = {point}"
        raise ValueError(f"{name} fails at {place}: {function.untraced.error!r:.200}")
    advice = _OVERFLOW_ADVICE if np.isinf(value) and x[row].all() else _STATE_ADVICE
    raise ValueError(
        f"{name} returned a non-finite value ({value}) at "
        f"t = {float(t[row]):.4g}, x = {point} (smallest coordinate {x[row].min():.4g}). {advice}"
    )


def relay_warnings(problem: Problem, pilot: PilotPaths) -> None:
    """A function that reads another fit gets no warnings from it inside a graph."""
    x = pilot.x[:, :_RELAY_PATHS].astype(np.float64)
    t, points = np.repeat(pilot.t, x.shape[1]).astype(np.float64), x.reshape(-1, problem.d)
    u = pilot.g[:, :_RELAY_PATHS].ravel().astype(np.float64)
    arguments = {
        "g": [x[-1]],
        "f": [t, points, u, np.ones((len(t), problem.d + problem.hessian.size))],
    }
    for name, function in problem.functions.items():
        # A poor prior costs time, and makes no result wrong.
        if function.may_read_a_fit and function.untraced and name != "prior":
            for message, category in function.untraced.notices(*arguments.get(name, [t, points])):
                warn(
                    f"{name} reads another fit, where this equation's paths go: {message}", category
                )


def lifetime(sampler: Sampler, pilot: PilotPaths, key: Key) -> float:
    """The mean fraction of T until a wall stops a path; or 1 if many live for half of T."""
    problem, n = sampler.problem, min(pilot.x.shape[1], _LIFETIME_PATHS)
    if not problem.conditions.always_watches:
        return 1.0

    def is_in(t: float, x: Tensor) -> Array:
        return ~problem.conditions.is_out(problem.times(t, x), problem.tensor(x)).numpy()

    first_half = zip(pilot.t[: len(pilot.t) // 2 + 1], pilot.x[:, :n], strict=False)
    if np.all([is_in(t, x) for t, x in first_half], axis=0).mean() > _MOST_SURVIVORS:
        return 1.0

    def plan(i: int, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, None]:
        return sampler.normal(key.fold(3).fold(i), n) * tf.sqrt(dt), None

    # Steps that grow, as the pilot's first may outlast every path.
    times = problem.T * np.r_[0, np.geomspace(1e-4, 1, 48)]
    grid, lives, total = sampler.legs(TimeGrid.through(problem, times))[0], np.ones(n, bool), 0.0
    nodes = sampler.trace_eagerly(
        problem.tensor(pilot.x[0, :n]), grid, plan, None, (sampler.transitions, key)
    )
    for t, dt, x in zip(grid.nodes[1:], grid.steps, nodes, strict=True):
        total, lives = total + dt * lives.mean(), lives & is_in(t, x)
        if not lives.any():
            break
    return min(float(total) / problem.T, 1.0)


def fraction_clipped(sampler: Sampler, pilot: PilotPaths) -> float:
    """The fraction of paths that reach an edge of the `domain` with noise across it.

    A domain is for a state that keeps to it by itself. Clipping the noise solves another equation.
    """
    problem = sampler.problem
    low, high = problem.equation.domain
    if np.all(np.isinf(high) & (np.isinf(low) | (sampler.process.bounded_below & (low == 0)))):
        return 0.0
    is_clipped, is_out = np.zeros((2, pilot.x.shape[1]), bool)
    largest = np.zeros(problem.d)
    for now, states in zip(pilot.t[1:], pilot.x[1:], strict=True):
        x = problem.into_domain(problem.tensor(states))
        t, edges = problem.times(now, x), np.array(np.broadcast_arrays(low, high), states.dtype)
        noise = problem.noise_of_each(problem.sigma(t, x), x).numpy()
        largest = np.maximum(largest, noise.max(axis=0))
        is_out |= problem.conditions.is_out(t, x).numpy()
        on_edge = (states <= edges[0]) | (states >= edges[1])
        # A guarded root leaves less than a hundredth of its noise on its floor.
        is_clipped |= np.any(on_edge & (noise > 0.01 * largest), axis=1) & ~is_out
    return float(is_clipped.mean())
