"""check_equation: the checks that fit runs, and a test of the reference against the PDE."""

import functools
from typing import Any

import numpy as np

from .._utils import Array, Key, Stream, Tensor, check_choice, runs_tensorflow
from ..diagnosis._pilot import run_pilot
from ..diagnosis._structure import warn_of_callbacks
from ..diagnosis._study import Study
from ..equations._base import Equation, as_equation, on_points
from ..problem._calendar import MOMENT
from ..problem._problem import Problem
from ..sampling._sampler import Sampler

# Each costs several calls of the reference for each dimension; these span the horizon.
_N_POINTS = 24
# Relative to the PDE's terms: well above float32's rounding, and far below a wrong sign or factor.
_TOLERANCE = 1e-4
# Near the cube and the fourth root of float64's eps, the best steps for first and second
# differences; the second is larger, since a reference may be a quadrature with fewer digits.
_SLOPE_STEP, _BEND_STEP = 1e-5, 2e-3
# The tolerance of Du, and of u at T: loose, since differences and limits are poor near a kink.
_LOOSE_TOLERANCE = 1e-3
# Rules for the mean over marks. Their scatter tells its error.
_N_RULES = 32


@runs_tensorflow
def check_equation(equation: Equation, dtype: str = "float32") -> None:
    """Check an equation before solving it; return None if all is well.

    Traces its functions on a few points and along pilot paths, as `fit` does. If the
    equation has a `reference`, also checks by finite differences that it solves the PDE, meets
    `g` at T, keeps to the obstacle, the walls and the events, and agrees with
    `reference_gradient`.

    Parameters
    ----------
    equation : Equation
    dtype : {"float32", "float64"}, default="float32"
        The dtype of the tensors that the coefficients receive.

    Raises
    ------
    TypeError
        If a coefficient cannot be traced, or returns a wrong dtype.
    ValueError
        For a wrong shape, mixed rows, a non-finite value, or a reference that does not fit.
    """
    check_choice("dtype", dtype, ["float32", "float64"])
    equation = as_equation(equation)
    sampler = Study(Problem(equation, dtype)).sampler
    pilot = run_pilot(sampler, Key.of(0, Stream.PILOT))
    warn_of_callbacks(sampler.problem)
    if equation.reference is None:
        return
    problem = sampler.problem
    ends = problem.tensor(pilot.x[-1, :64])
    inside = problem.conditions.is_free(problem.times(problem.T, ends), ends, np.inf)
    if inside.any() and not problem.is_stationary:
        _check_terminal(equation, ends.numpy()[inside].astype(np.float64), pilot.g[-1, :64][inside])
    if problem.conditions.events:
        _check_events(problem, pilot.t, pilot.x)
    nodes = np.resize(np.arange(1, len(pilot.t) - 2), _N_POINTS)
    t = pilot.t[nodes].astype(np.float64)
    x = pilot.x[nodes, np.arange(_N_POINTS)].astype(np.float64)
    is_free = _check_conditions(problem, t, x, pilot.g[-1].std())
    t, x = t[is_free], x[is_free]
    if not len(t):
        return
    spread = pilot.x[-1].std(axis=0, dtype=np.float64)
    du = difference_gradient(equation, t, x, np.where(spread > 0, spread, 1.0))
    if equation.reference_gradient is not None:
        stated = on_points(equation, equation.reference_gradient, t, x, equation.d)
        if not np.abs(stated - du).max() <= _LOOSE_TOLERANCE * np.abs(du).max() + 1e-9:
            raise ValueError(
                f"reference_gradient is not the gradient of reference: they differ by up to "
                f"{np.abs(stated - du).max():.3g}. It must be Du, not sigma^T Du."
            )
    _check_residual(sampler, t, x, du)


def _check_conditions(problem: Problem, t: Array, x: Array, spread: float) -> Array:
    """Hold the reference to the conditions, and return where the PDE holds in their place."""
    conditions, u = problem.conditions, _u(problem.equation, t, x)
    is_in = ~conditions.is_out(problem.tensor(t), problem.tensor(x)).numpy()
    for condition in conditions if is_in.any() else ():
        reference = functools.partial(_u, problem.equation, t[is_in])
        points = problem.tensor(t[is_in]), problem.tensor(x[is_in])
        condition.check_reference(reference, *points, _LOOSE_TOLERANCE * np.abs(u).max())
    to_date = np.abs(t[:, None] - conditions.dates).min(axis=1, initial=np.inf)
    is_free = conditions.is_free(
        problem.tensor(t), problem.tensor(x), u - _LOOSE_TOLERANCE * spread
    )
    return is_free & (to_date > _BEND_STEP * problem.T)


def _reference_at(problem: Problem, t: Tensor, points: Tensor) -> Tensor:
    """At K points (n, K, d) for each time."""
    times = np.minimum(np.repeat(t, points.shape[1]), problem.T).astype(np.float64)
    values = _u(problem.equation, times, np.reshape(points, (-1, problem.d)).astype(np.float64))
    return problem.tensor(values.reshape(points.shape[:2]))


def _check_events(problem: Problem, times: Array, paths: Array) -> None:
    conditions, margin = problem.conditions, 4 * MOMENT * problem.T
    dates = conditions.events.schedule.dates
    dates = dates[np.linspace(0, len(dates) - 1, _N_POINTS).astype(int)]
    states = paths[np.searchsorted(times, dates, "right") - 1, np.arange(_N_POINTS)]
    t, x = problem.tensor(dates), problem.tensor(states)
    places = conditions.places_after(t, x)
    values = places.filled(_reference_at(problem, t + margin, places.points))
    owed = conditions.value_before(t, x, values).numpy()
    u = _u(problem.equation, dates - margin, states.astype(np.float64))
    gaps = np.where(conditions.is_out(t, x), 0, np.abs(u - owed))
    if not gaps.max() <= _LOOSE_TOLERANCE * np.abs(u).max() + 1e-9:
        raise ValueError(
            f"The reference does not keep to the events: it misses their value by {gaps.max():.3g} "
            f"just before t = {dates[gaps.argmax()]:.4g}."
        )


def _u(equation: Equation, t: Array, x: Array) -> Array:
    return on_points(equation, equation.reference, t, x)


def _shifted(equation: Equation, t: Array, x: Array, shifts: Array) -> Array:
    """The reference at x + shifts[k], for shifts of shape (k, n, d)."""
    return np.stack([_u(equation, t, np.clip(x + s, *equation.domain)) for s in shifts])


def difference_gradient(equation: Equation, t: Array, x: Array, spread: Any) -> Array:
    """Du of the reference, by central differences."""
    steps = _SLOPE_STEP * np.broadcast_to(spread, (equation.d,))
    shifts = np.diag(steps)[:, None, :]
    change = _shifted(equation, t, x, shifts) - _shifted(equation, t, x, -shifts)
    return change.T / (2 * steps)


def _check_terminal(equation: Equation, x: Array, g: Array) -> None:
    # Just short of T, where formulas such as Black-Scholes divide by zero.
    gap = np.abs(_u(equation, np.full(len(x), equation.T * (1 - 1e-12)), x) - g).max()
    # The smaller terms allow for the rounding of a constant g.
    if not gap <= _LOOSE_TOLERANCE * g.std() + 1e-5 * np.abs(g).max() + 1e-10:
        raise ValueError(
            f"The reference does not meet the terminal condition: |reference(T, x) - g(x)| "
            f"reaches {gap:.3g}, where |g| reaches {np.abs(g).max():.3g}."
        )


def _check_residual(sampler: Sampler, t: Array, x: Array, du: Array) -> None:
    problem = sampler.problem
    equation, maturity = problem.equation, problem.T
    u, tensors = _u(equation, t, x), (problem.tensor(t), problem.tensor(x))
    drift = np.sum(np.asarray(problem.mu(*tensors)) * du, axis=1)
    sigma = problem.sigma(*tensors)
    columns = np.stack(
        [problem.diffuse(sigma, problem.tensor(np.tile(e, (len(t), 1)))) for e in np.eye(problem.m)]
    ).astype(np.float64)

    def terms(step: float) -> Array:
        dt, shifts = 0.1 * step * maturity, step * np.sqrt(maturity) * columns
        in_time = (_u(equation, t + dt, x) - _u(equation, t - dt, x)) / (2 * dt)
        bends = _shifted(equation, t, x, shifts) + _shifted(equation, t, x, -shifts) - 2 * u
        return np.stack([in_time, drift, bends.sum(axis=0) / (2 * step**2 * maturity)])

    fine, coarse = terms(_BEND_STEP), terms(2 * _BEND_STEP)
    steps = _BEND_STEP * np.sqrt(maturity * np.sum(columns**2, axis=0))

    def entry(i: int, j: int) -> Array:
        first, second = (steps * (np.arange(problem.d) == k) for k in (i, j))
        shifts = np.array([first + second, first - second]) / 2
        ends = _shifted(equation, t, x, shifts) + _shifted(equation, t, x, -shifts)
        return (ends[0] - ends[1]) / (steps[:, i] * steps[:, j])

    du = np.column_stack([du, *(entry(*pair) for pair in problem.hessian.entries)])
    value, slope, operator = map(problem.tensor, (u, du, fine.sum(axis=0)))
    reference = functools.partial(_reference_at, problem)
    keys = map(Key.of(0, Stream.CHECK).fold, range(_N_RULES if problem.reads.is_random else 1))
    seen = (problem.reads.seen(reference, *tensors, key) for key in keys)
    samples = [problem.residual(*tensors, value, slope, operator, one) for one in seen]
    signed = np.mean(samples, axis=0)
    residual, driver = np.abs(signed), signed - fine.sum(axis=0)
    size = np.mean(np.abs(fine).sum(axis=0) + np.abs(driver))
    # Two step sizes tell the error of the differences from that of the reference.
    allowed = _TOLERANCE * size + 2 * np.abs((fine - coarse).sum(axis=0))
    # Where all terms vanish, rounding remains.
    allowed += 1e-6 * np.abs(u).max() / maturity
    allowed += 5 * np.std(samples, axis=0) / len(samples) ** 0.5
    if not np.all(residual <= allowed):
        worst = int(np.argmax(residual))
        raise ValueError(
            f"The reference does not solve the equation as written: the PDE residual reaches "
            f"{residual[worst]:.3g} at t = {t[worst]:.3g}, where f = {driver[worst]:.3g}. Check "
            "the sign of f (du/dt + Lu + f = 0, so a discount is -r * u), and that f is written "
            "in du = Du, not in z = sigma^T Du."
        )
