"""The search for rare paths that carry much of u(0, x0)."""

from collections.abc import Sequence

import numpy as np
from scipy import signal
from sklearn.utils import gen_batches

from .._utils import Array, Tensor
from ..approximations._mollified import Kink, Mollified
from ..sampling._importance import NO_DRIFTS
from ..sampling._sampler import Sampler
from ._discounted_payoff import DiscountedPayoff
from ._pilot import PILOT_STEPS, PilotPaths, n_pilot_paths, pilot_paths

# A search is made if the effective sample size is below this fraction of the paths, or if fewer
# than this fraction of them lie on one side of a kink.
_FEW_EFFECTIVE, _FEW_BEYOND = 0.25, 0.02
# The shifts of W that are tried along a line, and the step of a finite difference, both in standard
# deviations. Beyond 9, float32 could not hold the probability's square.
_RADII, _BUMP = np.linspace(-9, 9, 91), 0.05
# A maximum counts if it is this many standard deviations out, pays this many times the mean, and
# carries this fraction of the value. The first two are those of a lognormal payoff whose effective
# sample size is a tenth.
_LEAST_RADIUS, _LEAST_PAYOFF, _LEAST_FRACTION = 1.5, 3.0, 1e-3
_MOST_LINES, _MOST_DRIFTS = 24, 8
# Two drifts count as one if the cosine between them is larger.
_ALIKE = 0.9
# The most finite differences: each block of time and each noise costs one path.
_MOST_BUMPS = 2048


def find_rare_paths(
    sampler: Sampler, pilot: PilotPaths, discounted: DiscountedPayoff, kinks: Sequence[Kink]
) -> tuple[Array, str]:
    """The drifts theta that locally maximise |payoff| exp(-int |theta|^2 / 2); and a blind spot.

    It searches noiseless paths whose Brownian drift lies on a line. The lines are those along which
    the discounted payoff, a kink's inner quantity or a coordinate grows fastest.
    """
    problem = sampler.problem
    ends, absolute = problem.tensor(pilot.x[-1]), discounted.absolute
    payoff = Mollified(problem.program("g"), kinks)

    def inner(x: Tensor) -> Array:
        return np.hstack([np.zeros((len(x), 0)), *payoff.inner(x)])

    breaks = np.repeat([not kink.is_extreme for kink in kinks], [kink.size for kink in kinks])
    beyond = np.mean(inner(ends) > 0, axis=0)
    unreached = breaks.astype(bool) & (np.abs(beyond - 0.5) > 0.5 - _FEW_BEYOND)
    is_flat = not np.ptp(pilot.g[-1]) and not problem.program("g").is_constant
    is_flat = is_flat and (not problem.regularity("g").is_smooth or not absolute.any())
    is_even = absolute.mean() ** 2 > _FEW_EFFECTIVE * np.mean(absolute**2)
    n_blocks = 2 ** int(np.log2(np.clip(_MOST_BUMPS // problem.m, 1, PILOT_STEPS)))
    if is_even and not is_flat and not unreached.any():
        return NO_DRIFTS, ""

    def skeletons(shifts: Array) -> tuple[Array, ...]:
        """For shifts in standard deviations: the payoff, what may lead to it, and g."""
        rates = shifts.reshape(len(shifts), n_blocks, -1) * (n_blocks / problem.T) ** 0.5
        runs = []
        for rows in gen_batches(len(rates), n_pilot_paths(sampler)):
            paths = skeleton_paths(sampler, rates[rows])
            end = paths.x[-1]
            leads = np.hstack([inner(problem.tensor(end)), end], dtype=np.float64)
            runs.append((DiscountedPayoff.along(sampler, paths).absolute, leads, paths.g[-1]))
        return tuple(map(np.concatenate, zip(*runs, strict=True)))

    size = n_blocks * problem.m
    near, leads, _ = skeletons(_BUMP * np.eye(size + 1, size, -1))
    slopes = np.nan_to_num(np.c_[near, leads][1:] - np.r_[near[0], leads[0]]).T
    lines = slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300)
    # For a g that pays only where several conditions hold.
    together = np.where(beyond < 0.5, unreached, -1.0 * unreached) @ lines[1 : 1 + len(beyond)]
    lines = np.vstack([together / (np.linalg.norm(together) + 1e-300), lines])
    # The nearest kinks come first, and the coordinates last.
    distances = np.abs(leads[0]) / (np.linalg.norm(slopes[1:], axis=1) + 1e-300)
    order = np.r_[0, 1, 2 + np.argsort(distances[: len(beyond)]), 2 + len(beyond) : len(lines)]
    lines = _distinct(lines[order][lines[order].any(axis=1)], _MOST_LINES, signed=False)
    if not len(lines):
        return NO_DRIFTS, "flat" if is_flat else ""

    shifts = (lines[:, None] * _RADII[:, None]).reshape(-1, size)
    found, _, payoffs = skeletons(shifts)
    radii = np.tile(_RADII, len(lines))
    scores = np.nan_to_num(found, posinf=0) * np.exp(-(radii**2) / 2)
    peaks = np.ravel_multi_index(
        signal.argrelmax(scores.reshape(len(lines), -1), 1), (len(lines), len(_RADII))
    )
    counts = (np.abs(radii) > _LEAST_RADIUS) & (found > _LEAST_PAYOFF * absolute.mean())
    counts &= scores > _LEAST_FRACTION * max(absolute.mean(), scores.max())
    peaks = peaks[counts[peaks]]
    best = _distinct(shifts[peaks[np.argsort(-scores[peaks])]], _MOST_DRIFTS + 1, signed=True)
    rates = best[:_MOST_DRIFTS].reshape(-1, n_blocks, problem.m) * (n_blocks / problem.T) ** 0.5
    is_blind = is_flat and not len(best) and (not absolute.any() or not np.ptp(payoffs))
    return rates, "flat" if is_blind else "scattered" if len(best) > _MOST_DRIFTS else ""


def skeleton_paths(sampler: Sampler, rates: Array) -> PilotPaths:
    """From x0, with the drifts `rates` (n, blocks, m) in the place of the noise."""
    problem = sampler.problem

    def plan(i: int, t: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, None]:
        block = int(float(t[0] + dt / 2) / problem.T * rates.shape[1])
        return problem.tensor(rates[:, block]) * dt, None

    return pilot_paths(sampler, problem.tensor(np.tile(problem.x0, (len(rates), 1))), plan)


def _distinct(vectors: Array, most: int, signed: bool) -> Array:
    """The first ones that point in different directions."""
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    kept: list[int] = []
    for i, unit in enumerate(units):
        cosines = units[kept] @ unit
        if len(kept) < most and np.all((cosines if signed else np.abs(cosines)) < _ALIKE):
            kept.append(i)
    return vectors[kept]
