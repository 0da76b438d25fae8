"""Holds a claimed u(0, x0) against plain Monte Carlo on two grids."""

import dataclasses
import functools
import math
import time

import numpy as np

from ..._utils._typing import Array
from ...equations._base import Equation
from ._conditions import PlainConditions
from ._plain import MOMENT, Fit, PlainEquation, Walk
from ._samples import sample
from ._steered import Curvature, SteeredEquation
from ._transitions import PlainTransitions

AGREES, DISAGREES, UNDECIDED = "agrees", "disagrees", "cannot decide"

# Steps of the coarse grid, at first and under a stiff drift; and the most that dates may ask for.
_CELLS, _MOST_CELLS = (32, 128), 600
# Fine steps in a coarse one. The gap between the grids then exceeds an error of order 1/2.
_PARTS = 4
# The allowance: standard errors, gaps between the grids, the effect of the largest sample, and a
# fraction of the value.
_STANDARD_ERRORS, _GAPS, _OUTLIERS, _LEAST_ALLOWANCE = 4, 1.5, 3, 1e-3
# Paths are added while the result is between these multiples of the allowance from the claim.
_SUSPECT, _CERTAIN, _MOST_BATCHES = 0.5, 2.0, 16
# The audit cannot decide if its allowance is above this fraction of the value.
_COARSEST = 0.25
# In a coarse step the drift may change by this multiple of what it changes the state, over dt.
_MOST_STIFFNESS = 1.0
# The most jumps that a path may expect in a coarse step.
_MOST_LOAD = 0.7
# The numbers in a batch, which takes a third of a second; and what a point costs beside its own.
_BATCH_NUMBERS, _POINT_NUMBERS, _PATH_LIMITS = 2_000_000, 16, (32, 2048)


@dataclasses.dataclass
class Audit:
    outcome: str
    # Why it cannot decide.
    reason: str = ""
    # u(0, x0) lies between these, allowance included. NaN if no path was of use.
    low: float = math.nan
    high: float = math.nan
    n_paths: int = 0


@np.errstate(all="ignore")
def audit(
    equation: Equation,
    fit: Fit,
    claim: tuple[float, float],
    size: float,
    rng: np.random.Generator,
    times: Array | tuple[()] = (),
    deadline: float = math.inf,
    curvature: Curvature | None = None,
    horizon: float = math.inf,
) -> Audit:
    """`claim` is an interval for u(0, x0), and `size` the magnitude that errors are judged by.

    Steps end at the `times`, which makes the audit sharper, and valid whatever they are. If T is
    infinite, paths end at the `horizon`, and get the fit's own value there.
    """
    try:
        plain = SteeredEquation(equation, curvature) if curvature else PlainEquation(equation)
        if plain.T == math.inf:
            plain.cut_off(horizon, lambda x: fit(np.zeros(len(x)), x)[0])
        conditions = PlainConditions(equation, plain)
        transitions = PlainTransitions(equation, plain, conditions, fit, size)
    except Exception as error:  # a user's code fails in any way
        return Audit(UNDECIDED, f"a function works only when traced ({type(error).__name__})")
    for n_cells in _CELLS:
        edges = _edges(plain, conditions.dates + transitions.dates, n_cells, times)
        if len(edges) > _MOST_CELLS:
            return Audit(UNDECIDED, f"there are more than {_MOST_CELLS} dates")
        walks = functools.partial(_walks, plain, transitions, conditions, edges, rng)
        fine, coarse = walks()
        is_crowded = coarse.transits is not None and coarse.transits.load.max() > _MOST_LOAD
        if _stiffness(plain, coarse) <= _MOST_STIFFNESS and not is_crowded:
            break
    else:
        cause = "jumps are too frequent" if is_crowded else "the drift is too stiff"
        return Audit(UNDECIDED, f"{cause} for Euler steps")

    # Plain paths may miss the rare ones on which the fit's own value was corrected.
    own = float(fit(np.zeros(1), plain.x0[None])[0][0])
    claim = min(claim[0], own), max(claim[1], own)
    batches, is_weighted = [], True
    while True:
        (on_fine, weighted), (on_coarse, _) = (
            sample(plain, conditions, w, fit, size) for w in (fine, coarse)
        )
        batches.append([*on_fine, on_fine.low - on_coarse.low])
        is_weighted &= weighted
        lows, highs, gaps = np.concatenate(batches, axis=1)
        if not np.isfinite([lows, highs, gaps]).all():
            return Audit(UNDECIDED, "Euler paths met values that are not finite")
        lasting = _GAPS * abs(gaps.mean()) + _LEAST_ALLOWANCE * size
        below, above = lasting + _chance(lows), lasting + _chance(highs)
        distance = max((lows.mean() - claim[1]) / below, (claim[0] - highs.mean()) / above)
        is_open = is_weighted and _SUSPECT < distance < _CERTAIN and len(batches) < _MOST_BATCHES
        if not is_open or time.perf_counter() > deadline:
            break
        fine, coarse = walks()

    found = float(lows.mean() - below), float(highs.mean() + above), len(lows)
    if distance > 1 and not is_weighted:
        return Audit(UNDECIDED, "the control leads far from plain paths")
    if distance > 1:
        return Audit(DISAGREES, "", *found)
    if found[1] - found[0] > 2 * _COARSEST * size:
        return Audit(UNDECIDED, "plain paths are too noisy", *found)
    if not math.isfinite(claim[1] - claim[0]):
        return Audit(UNDECIDED, "the fit has no bound to try", *found)
    return Audit(AGREES, "", *found)


def _chance(samples: Array) -> float:
    """A skewed sample understates its standard error, and its largest member shows how much."""
    n = len(samples)
    largest = np.abs(samples - samples.mean()).max()
    return float(_STANDARD_ERRORS * samples.std() / math.sqrt(n - 1) + _OUTLIERS * largest / n)


def _edges(
    plain: PlainEquation, dates: list[Array], n_cells: int, times: Array | tuple[()]
) -> Array:
    edges = np.unique(np.concatenate([[0, plain.T], *dates]))
    for others in (np.asarray(times, float), np.linspace(0, plain.T, n_cells + 1)):
        after = np.clip(np.searchsorted(edges, others), 1, len(edges) - 1)
        room = np.minimum(others - edges[after - 1], edges[after] - others)
        edges = np.union1d(edges, others[room > 2 * _PARTS * MOMENT * plain.T])
    return edges


def _walks(
    plain: PlainEquation,
    transitions: PlainTransitions,
    conditions: PlainConditions,
    edges: Array,
    rng: np.random.Generator,
) -> tuple[Walk, Walk]:
    """On the same noise. Each step reads the coefficients at a random time within it, so that a
    window of any length counts in the mean."""
    k, n_walls = len(edges) - 1, conditions.n_walls
    cost = _POINT_NUMBERS + plain.d + plain.sigma_numbers // 8 + n_walls * (1 + plain.m // 4)
    n = int(np.clip(_BATCH_NUMBERS // ((_PARTS + 1) * k * cost), *_PATH_LIMITS))
    nodes = np.interp(np.arange(_PARTS * k + 1) / _PARTS, np.arange(k + 1), edges)
    dt = np.diff(nodes)[:, None]
    read_at = nodes[:-1, None] + dt * rng.uniform(size=(len(dt), n))
    dw = rng.standard_normal((len(dt), n, plain.m))
    dw *= np.sqrt(dt)[..., None]
    chosen = _PARTS * np.arange(k)[:, None] + rng.integers(_PARTS, size=(k, n))
    transit = functools.partial(transitions, rng) if transitions else None
    coarse = edges, read_at[chosen, np.arange(n)], dw.reshape(k, _PARTS, n, -1).sum(axis=1)
    rules = transit, functools.partial(conditions.push_back, factor=2)
    return plain.walk(nodes, read_at, dw, *rules), plain.walk(*coarse, *rules)


def _stiffness(plain: PlainEquation, walk: Walk) -> float:
    """The largest over the coordinates. It is infinite if paths explode."""
    if np.any(np.abs(walk.x) > 1e30):
        return math.inf
    t, x = walk.read_at[:, :32].ravel(), walk.x[:, :32]
    start, end = (part.reshape(-1, plain.d) for part in (walk.starts[:, :32], x[1:]))
    change = (plain.mu(t, end) - plain.mu(t, start)) * np.repeat(np.diff(walk.t), x.shape[1])[
        :, None
    ]
    squares = np.nansum(change**2, axis=0) / np.nansum((end - start) ** 2, axis=0)
    return math.sqrt(np.nan_to_num(squares, posinf=0).max())
