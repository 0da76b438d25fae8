"""What a barrier and an obstacle do over all times, and over the range of the paths."""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from ..utils._typing import Array, Tensor
from ._calendar import MOMENT
from ._coefficients import Coefficients
from ._scan import Scan

# (t, x) -> (n,) or (n, k).
Condition = Callable[[Tensor, Tensor], Tensor]

_N_STATES, _N_POINTS, _N_CELLS = 6, 256, 4096
# The least jump that gets a date, in spreads of the condition over x.
_LEAST_DISCONTINUITY = 1e-3
# In the same spreads: a wall that moves this far within a cell is steep; and its moves count only
# within this reach of its nearest approach to the paths.
_STEEP, _REACH = 0.25, 10
# A wall is an indicator if, after so many halvings, this fraction of the change in height is still
# left on that fraction of the segments.
_HALVINGS, _MOST_LEFT, _MOST_SEGMENTS = 16, 0.05, 0.05


def find_switches(c: Coefficients, conditions: Mapping[str, Condition], x: Array) -> Array:
    """The last time before each jump. `x` holds many points."""
    swapped = {name: functools.partial(_swapped, one) for name, one in conditions.items()}
    scan, points = Scan(c, swapped, _few_states(c, x)), c.tensor(x[:: max(1, len(x) // _N_POINTS)])
    moving = [conditions[name] for name in scan.programs]
    if not moving:
        return np.zeros(0)

    def at(condition: Condition, t: float) -> Array:
        return np.reshape(condition(c.times(t, points), points), (len(points), -1))

    def discontinuities(*times: float) -> bool:
        for condition in moving:
            old, new = (at(condition, t) for t in times)
            spread = np.minimum(old.std(axis=0), new.std(axis=0))
            if np.any(np.abs(new - old).mean(axis=0) > _LEAST_DISCONTINUITY * spread):
                return True
        return False

    after = scan.discontinuities(np.zeros(0))[0].astype(c.dtype.name)
    before = np.nextafter(after, 0)
    dates = before[list(map(discontinuities, before, after))]
    dates = np.unique(dates[(dates > 2 * MOMENT * c.T) & (dates < (1 - 2 * MOMENT) * c.T)])
    return dates[np.diff(dates, prepend=-np.inf) > 2 * MOMENT * c.T].astype(np.float64)


def _swapped(condition: Condition, x: Tensor, t: Tensor) -> Tensor:
    return condition(t, x)


def _few_states(c: Coefficients, x: Array) -> Array:
    """Over the range of g."""
    order = np.argsort(c.g(c.tensor(x)))
    return x[order[(np.linspace(0.05, 0.95, _N_STATES) * len(x)).astype(int)]]


def find_steep_move(c: Coefficients, heights: Condition, x: Array, switches: Array) -> float | None:
    """A time at which a wall does not jump, but moves too fast for points at random times."""
    times, states = np.linspace(0, c.T, _N_CELLS + 1), _few_states(c, x)
    rows = [heights(c.tensor(times), c.tensor(np.tile(one, (len(times), 1)))) for one in states]
    # (states, times, walls)
    table = np.array(rows, np.float64)
    spread, least = table.std(axis=0).max(axis=0), np.abs(table).min(axis=(0, 1))
    near = np.clip(table, -least - _REACH * spread, least + _REACH * spread)
    is_steep = np.any(np.abs(np.diff(near, axis=1)).mean(axis=0) > _STEEP * spread, axis=1)
    for side in (-1, 1):
        is_steep[np.searchsorted(times[1:-1], switches + side * MOMENT * c.T)] = False
    # A jump at either end of the horizon is no switch, and does no harm.
    (cells,) = np.nonzero(is_steep[1:-1])
    return float(times[cells[0] + 1]) if len(cells) else None


def require_distance(c: Coefficients, heights: Condition, x: Array) -> None:
    """Halves segments that cross a wall. A distance then tends to zero on both sides."""
    t = c.tensor(np.random.default_rng(0).uniform(0, c.T, len(x)))

    def clearance(points: Array) -> Array:
        return heights(t, c.tensor(points)).numpy().min(axis=1)

    inside, outside = np.broadcast_to(c.x0, x.shape), x
    first, last = clearance(inside), clearance(outside)
    if not (crosses := (first > 0) & (last <= 0)).any():
        return
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        is_in = clearance(middle)[:, None] > 0
        inside, outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
    left = (clearance(inside) - clearance(outside))[crosses] / (first - last)[crosses]
    if np.mean(left > _MOST_LEFT) > _MOST_SEGMENTS:
        raise ValueError(
            "barrier jumps at its wall, as an indicator does. It must be like a distance, "
            "which is positive inside: x[:, 0] - 80, and not x[:, 0] > 80."
        )
