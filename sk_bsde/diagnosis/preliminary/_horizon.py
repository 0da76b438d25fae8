"""How long a problem with no horizon takes to settle; or why it never does."""

import numpy as np

from ..._utils import Array, Tensor
from ...problem._breakpoints import find_calendar
from ...problem._horizon import ESCAPING, Horizon
from ...problem._probe import probe_points
from ...problem._problem import Problem
from ...sampling._region import Start
from ._long_run import LongRun, run_long

# The fractions of Y's change that remain after `Horizon.scale`, and that count as none.
_AFTER_SCALE, _SETTLED = 0.2, 1e-3
# Y does not settle if this fraction of its change comes in the second half of the time.
_UNSETTLED = 0.02
# The check goes this many times as far, since few paths show that tail; within so many scales.
_FURTHER, _END_LIMITS = 1.6, (4, 64)
# Beyond this many scales, it goes only as far as so many steps take it.
_USUAL_END, _CHECKED_STEPS = 16, 2000
# A mean is taken for infinite if one path has this fraction of it, and so few live for the scale.
_DOMINANT, _FEW_ALIVE = 0.3, 0.005
# A coordinate wanders if its range grows by this factor after the scale. It runs away if it does
# so while the time doubles.
_WANDERING = 4.0
_TRIED_TIMES = (0.37, 1.9, 47.0, 1.3e3)


def _require_no_time(problem: Problem) -> None:
    x = problem.tensor(probe_points(problem.equation, problem.dtype)[1])

    def values(now: float) -> dict[str, Tensor]:
        t = problem.times(now, x)
        own = problem.mu(t, x), problem.sigma(t, x), problem.f(t, x, 0.7 + 0 * t, 0.3 + 0 * x)
        return dict(zip(("mu", "sigma", "f"), own, strict=True)) | problem.feature_values(t, x)

    first = values(0.0)
    for later in map(values, _TRIED_TIMES):
        for name in first:
            if not np.allclose(first[name], later[name], 1e-6, 0, equal_nan=True):
                raise ValueError(
                    f"{name} depends on t, but with T=inf u does not. Give T a finite value, or "
                    "make time a coordinate with a drift of 1."
                )


def _has_control(problem: Problem) -> bool:
    t, x = map(problem.tensor, probe_points(problem.equation, problem.dtype))
    one, other = (problem.linearise(t, x, 1 + 0 * t, k + 0 * x).drift for k in (1, 3))
    return one is not None and not np.allclose(one, np.asarray(other), 1e-4, 0, equal_nan=True)


def _largest_from_each_on(values: Array) -> Array:
    return np.maximum.accumulate(values[::-1])[::-1]


def _why_no_limit(run: LongRun, to_come: Array, scale: int) -> str:
    if run.weights[-1] > 2 * max(1, run.weights[-4:][0]):
        return "f rises with u, which is a negative discount"
    if run.alive[-1] and to_come[-4:][0] > _UNSETTLED * to_come[0]:
        if run.weights[-1] < 0.9 * run.weights[-4:][0]:
            return (
                "the payments grow as fast as the discount falls, or paths last for too many steps "
                "to follow"
            )
        cause = "the running cost in f adds up" if run.paid[-1] else "g keeps changing"
        return (
            f"{cause} for ever, as f has no discount, such as -r * u, and no barrier ends all paths"
        )
    sizes = np.abs(run.values[-1] - run.values[0])
    if sizes.max() > _DOMINANT * sizes.sum() and run.alive[scale] < _FEW_ALIVE:
        return (
            "a few paths last so long that the mean time until a barrier ends them seems infinite"
        )
    return ""


def _under_control(run: LongRun) -> Horizon:
    """Where only the control keeps the payments finite, the discount alone sets the end."""
    last = np.flatnonzero(run.weights > _SETTLED)[-1]
    life = run.times[last] / -np.log(run.weights[last])
    runs_away = np.any(run.ranges[3:] > _WANDERING * run.ranges[:-3], axis=1)
    # At first the ranges are mostly rounding.
    runs_away &= run.times[3:] > _SETTLED * life
    scale = min([-np.log(_AFTER_SCALE) * life, *run.times[:-3][runs_away]])
    end = min(-_FURTHER * np.log(_SETTLED) * life, _END_LIMITS[1] * scale)
    return Horizon(float(scale), float(end), 0.0, np.zeros(run.ranges.shape[1], bool))


@np.errstate(all="ignore")
def measure_horizon(problem: Problem, start: Start) -> Horizon | None:
    """None if T is finite."""
    if not problem.is_stationary:
        return None
    _require_no_time(problem)
    problem.calendar = find_calendar(problem)
    run = run_long(problem, start)
    times, values, weights = run.times, run.values, run.weights
    to_come = _largest_from_each_on(np.abs(values[-1] - values).mean(axis=1))
    if not to_come[0] > 1e-6 * np.abs(values).mean():  # then any horizon serves in which paths end
        to_come = _largest_from_each_on(np.abs(weights[-1] - weights))
    if not to_come[0]:
        return Horizon(1.0, _END_LIMITS[0], 1.0, np.zeros(problem.d, bool))
    scale = int(np.argmax(to_come <= _AFTER_SCALE * to_come[0]))
    if cause := _why_no_limit(run, to_come, scale):
        if weights[-1] < 0.9 * weights[-4:][0] and _has_control(problem):
            return _under_control(run)
        raise ValueError(
            f"With T=inf, u has no limit that plain paths show by t = {times[-1]:.3g}: {cause}. "
            "Add a discount or a barrier, or give T a finite value."
        )
    # With hindsight a path stops earlier than any rule can, so the offers must have ended too.
    is_open = np.maximum(to_come, _largest_from_each_on(run.offers)) > _SETTLED * to_come[0]
    settled = times[min(is_open.sum(), len(times) - 1)]
    affordable = np.interp(run.n_steps[scale] + _CHECKED_STEPS, run.n_steps, times)
    nearest, farthest = times[scale] * np.array(_END_LIMITS)
    farthest = np.clip(affordable, _USUAL_END * times[scale], farthest)
    end = np.clip(_FURTHER * settled, nearest, farthest)
    left = float(weights[np.searchsorted(times[:-1], end)])
    if left > ESCAPING and (weights[-1] <= ESCAPING or problem.conditions.offers_exercise):
        left = 0.0  # they end later, or by choice
    early, late = (run.ranges[times <= limit].max(axis=0) for limit in (times[scale], end))
    return Horizon(float(times[scale]), float(end), left, late > _WANDERING * early)
