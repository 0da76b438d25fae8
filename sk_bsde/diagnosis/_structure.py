"""What is read off an equation's functions before the pilot runs. It depends on no seed."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from .._utils import Array, Key, Stream, Tensor, immutable, warn
from ..problem._breakpoints import find_calendar
from ..problem._calendar import Calendar
from ..problem._coefficients import NO_BOX, Coefficients
from ..problem._hessian import NO_NOISE
from ..problem._horizon import Horizon
from ..problem._problem import Problem
from ..problem.conditions._base import Schedule
from ..processes._coordinates import CoordinateKinds
from ..processes._recognition import (
    ProcessChoice,
    exponential_choice,
    make_process,
    recognise_process,
)
from ..sampling._exploration import Explored, explore
from ..sampling._region import Start
from ..sampling._runaway import find_box
from ..sampling._sampler import Move, Sampler
from ..sampling._time_grid import uniform_grid
from ..tracing._comparison import IMPRECISE, OUT_OF_RANGE, disagreement
from ..tracing._program import Regularity
from ._smoothness import FEW_DIFFERENCES, is_continuous_in_t
from .preliminary._horizon import measure_horizon
from .preliminary._reference_noise import measure_reference_noise

# The relative size of a random shift that takes a coordinate without noise off a threshold, where
# float32 and float64 may disagree.
_JITTER = 1e-3
# Steps are refined until dt |mu(X_next) - mu(X)| is below this multiple of |X_next - X|.
_MOST_STIFFNESS = 0.4
_FIRST_STEPS, MOST_STEPS, _TRIAL_PATHS = 16, 4096, 32
# And until no reflecting wall pushes back over this fraction of them.
_MOST_PUSHED, _FEWEST_MIRRORED_STEPS, _MOST_MIRRORED_STEPS = 0.35, 16, 256


@immutable
class Structure:
    # (name, why) for each function that is called on NumPy arrays in place of its trace.
    callbacks: tuple[tuple[str, ...], ...]
    calendar: Calendar
    process: ProcessChoice
    condition_breakpoints: Array
    # As the operations of the two functions show it.
    payoff_regularity: Regularity
    prior_regularity: Regularity
    # Whether nothing that the functions' code suggests is used, since the audit rejected a fit.
    without_guesses: bool
    # See `find_box`.
    box: Array = dataclasses.field(default_factory=lambda: NO_BOX)
    # See `HessianTerm.reference`.
    reference_noise: Array = dataclasses.field(default_factory=lambda: NO_NOISE)
    # None if T is finite.
    horizon: Horizon | None = None

    def sampler(self, problem: Problem, start: Start) -> Sampler:
        """Put these decisions in force for a problem, and return the sampler of its paths."""
        problem.call_back(self.callbacks)
        problem.adopt(self.reference_noise, self.horizon)
        problem.confine(self.box)
        problem.calendar = self.calendar
        problem.conditions.breakpoints = Schedule(False, self.condition_breakpoints, problem.T)
        return Sampler(make_process(problem, self.process), start)


def examine(problem: Problem, start: Start, without_guesses: bool) -> tuple[Structure, Explored]:
    """Each guess is tried on explored points, and made again if a function's trace fails there."""
    starts = start.draw(Key.of(0, Stream.REGION), 8 * _TRIAL_PATHS)
    problem.conditions.reflection.require_inside("A part of the region", starts)
    problem.adopt(noise := measure_reference_noise(problem))
    if horizon := measure_horizon(problem, start):
        problem.adopt(noise, horizon)
    try:
        process, explored = _choose_process(problem, start, without_guesses)
    except tf.errors.InvalidArgumentError:  # on paths that are wilder than the equation's own
        if not problem.call_back([("mu", OUT_OF_RANGE), ("sigma", OUT_OF_RANGE)]):
            raise
        process, explored = _choose_process(problem, start, without_guesses)
    if problem.call_back(_faulty_traces(problem, explored, without_guesses)):
        process, explored = _choose_process(problem, start, without_guesses)
    prior = problem.regularity("prior") if problem.has_prior else Regularity.SMOOTH
    if problem.has_prior and not is_continuous_in_t(
        problem, problem.prior, explored.x[explored.is_usual]
    ):
        prior = Regularity.KINKS
    reasons = ((name, function.why_called_back) for name, function in problem.functions.items())
    callbacks = tuple((name, why) for name, why in reasons if why)
    dates, payoff = problem.conditions.find_breakpoints(explored.x), problem.regularity("g")
    return Structure(
        callbacks,
        problem.calendar,
        process,
        dates,
        payoff,
        prior,
        without_guesses,
        problem.box,
        noise,
        horizon,
    ), explored


def reexamine(problem: Problem, start: Start, known: Structure) -> Structure:
    """For an equation whose constants differ slightly. They may move a date, or add a drift."""
    problem.call_back(known.callbacks)
    problem.adopt(known.reference_noise, known.horizon)
    process, explored = _choose_process(problem, start, known.without_guesses)
    dates = problem.conditions.find_breakpoints(explored.x)
    return dataclasses.replace(
        known,
        calendar=problem.calendar,
        process=process,
        condition_breakpoints=dates,
        box=problem.box,
    )


def _choose_process(
    c: Problem, start: Start, without_guesses: bool
) -> tuple[ProcessChoice, Explored]:
    c.confine(NO_BOX)
    c.calendar = find_calendar(c)
    plain = ProcessChoice("exponential", CoordinateKinds.plain(c.d))
    choice = plain if without_guesses else recognise_process(c)

    def sampler() -> Sampler:
        return Sampler(make_process(c, choice), start)

    # A coordinate that loses its kind may take another through its floor, so this repeats.
    while (kinds := choice.coordinates) and np.any(kinds.in_logs | kinds.has_floor):
        held = kinds.holding_at(c, c.calendar.representative_times(), explore(sampler()).x)
        if all(map(np.array_equal, vars(held).values(), vars(kinds).values())):
            break
        choice = exponential_choice(c, held, choice.has_affine_drift)
    if kinds and not without_guesses:
        c.confine(find_box(sampler()))
    if kinds:
        choice = dataclasses.replace(choice, least_steps=_least_steps(sampler(), kinds.rate))
    if c.conditions.reflection:
        choice = dataclasses.replace(choice, least_steps=_steps_between_walls(sampler()))
    return choice, explore(sampler())


def _steps_between_walls(sampler: Sampler) -> int:
    """A mirror stands for reflection if steps are short beside the room between the walls."""
    c, rng, n_steps = sampler.problem, np.random.default_rng(0), _FEWEST_MIRRORED_STEPS
    x = c.tensor(explore(sampler).x[-2 * _TRIAL_PATHS :])
    normals, t = c.tensor(rng.standard_normal((len(x), c.m))), c.times(c.T / 2, x)
    while n_steps < _MOST_MIRRORED_STEPS:
        dt = c.tensor(c.T / n_steps)
        pushes = sampler.reflected_step(x, Move(t, dt, tf.sqrt(dt) * normals)).local_time
        if np.mean(pushes > 0, axis=0).max() < _MOST_PUSHED:
            break
        n_steps *= 2
    return max(n_steps, sampler.process.least_steps)


def _least_steps(sampler: Sampler, rate: Array) -> int:
    n_steps = _FIRST_STEPS
    while (needed := n_steps * _stiffness(sampler, rate, n_steps) / _MOST_STIFFNESS) > n_steps:
        if n_steps >= MOST_STEPS:
            raise ValueError(
                f"mu is too stiff: its paths need more than {MOST_STEPS} steps to T. "
                "Shorten T, or put the fastest coordinates at their equilibrium."
            )
        doublings = math.ceil(math.log2(min(needed, 8 * n_steps)))
        n_steps = min(max(2 * n_steps, 2**doublings), MOST_STEPS)
    return max(1, math.ceil(needed))


@np.errstate(all="ignore")
def _stiffness(sampler: Sampler, rate: Array, n_steps: int) -> float:
    """The largest over the coordinates, for mu less its linear part `rate` x, which is exact."""
    c, rng, sums = sampler.problem, np.random.default_rng(0), np.zeros((2, len(rate)))

    def plan(i: int, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, None]:
        return tf.sqrt(dt) * c.tensor(rng.standard_normal((_TRIAL_PATHS, c.m))), None

    x, grid = c.tensor(np.tile(c.x0, (_TRIAL_PATHS, 1))), uniform_grid(c, n_steps)
    for now, moved in zip(grid.nodes, sampler.trace_eagerly(x, grid, plan), strict=False):
        t = c.times(now, x)
        change = np.asarray(c.mu(t, moved) - c.mu(t, x) - rate * (moved - x))
        squares, x = np.square([change * c.T / n_steps, moved - x], dtype=np.float64), moved
        # What is not finite is the pilot's to report.
        sums += np.where(np.isfinite(squares).all(axis=0), squares, 0).sum(axis=1)
    return float(np.sqrt(np.nan_to_num(sums[0] / sums[1], posinf=0)).max())


def _faulty_traces(
    c: Problem, explored: Explored, without_guesses: bool
) -> Iterator[tuple[str, str]]:
    """(name, why) for each function whose trace differs from the user's own function."""
    rng, dtype = np.random.default_rng(0), c.dtype.name
    x = explored.x * (1 + _JITTER * rng.standard_normal(explored.x.shape))
    t = c.calendar.random_times(len(x)).astype(dtype)
    x = np.clip(x, *c.equation.domain).astype(dtype)
    spread, own = x[explored.is_usual].std(axis=0, dtype=np.float64), c.functions["g"].untraced
    payoffs = np.nan_to_num(own(x).ravel() if own else 0 * t, posinf=0, neginf=0).clip(-1e9, 1e9)
    scale = np.median(np.abs(payoffs - np.median(payoffs))) or np.abs(payoffs).mean() or 1.0
    u = payoffs + scale * rng.standard_normal(len(x))
    du = scale * rng.standard_normal(x.shape) / (c.d**0.5 * np.where(spread > 0, spread, 1))
    if c.hessian:
        units = np.prod(np.where(spread > 0, spread, 1)[np.array(c.hessian.entries)], axis=1)
        du = np.hstack([du, scale * rng.standard_normal((len(x), len(units))) / (c.d * units)])
    arguments = {"g": [x], "f": [t, x, u.astype(dtype), du.astype(dtype)]}
    # The positions of the arguments in which the solvers differentiate each function.
    differentiated = {"mu": [], "sigma": [], "g": [0], "f": [2, 3]}
    for name, function in c.functions.items():
        if function.slopes_in is not None:
            rows = [np.resize(part, (len(x), *part.shape[1:])) for part in function.sample]
            arguments[name], differentiated[name] = [rows[0], x, *rows[2:]], function.slopes_in
        why = function.why_called_back or disagreement(
            function, arguments.get(name, [t, x]), explored.is_usual, differentiated.get(name, [1])
        )
        if without_guesses and c.d <= FEW_DIFFERENCES and name not in c.conditions.essential:
            why = why or "no trace is trusted"
        if why:
            yield name, why


def warn_of_callbacks(c: Coefficients) -> None:
    """Where the user can do better. `report()` lists them all."""
    for name, function in c.functions.items():
        why = function.why_called_back
        if why == IMPRECISE or (why and c.d > FEW_DIFFERENCES and name not in ("mu", "sigma")):
            warn(
                f"{name} is called on float64 arrays and not traced, as {why}. That is slower: "
                f"each of its gradients takes {2 * c.d + 1} calls. The manual lists what can be "
                "traced."
            )
