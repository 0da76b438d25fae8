"""The check that ends a fit: the network against Monte Carlo, and whether it converged."""

import dataclasses
import math

import numpy as np

from .._utils import Array, Key
from ..diagnosis._survey import BLIND_SPOTS
from ._checker import Checker
from .bounds._monte_carlo import Budget, MonteCarlo, PointEstimate

# Starts at which a region is checked. Their root mean square error is good to about a fifth.
_REGION_POINTS = 16
# The fewest paths from each, for which its own noise can be subtracted.
_FEWEST_REGION_PATHS = 32
# Training aims at tol over these: for the bound; for the network's part of it, which falls fastest;
# and for the error over a region, which no check refines and which falls slowest.
_BOUND_AIM, _NETWORK_AIM, _REGION_AIM = 10, 20, 4
# A repeated check gets this margin, as a standard error is itself uncertain, and at most this
# factor on the effort, which costs about half of another round.
_SPARE_EFFORT, _MOST_FACTOR = 1.4, 12
# (u, Du) at (0, x0).
Claim = tuple[float, Array]
_TOO_FAST = "the coefficients change too fast in time for the only check that this network allows"


@dataclasses.dataclass
class Verdict:
    y0: float
    z0: Array
    y0_error: float
    # What was seen, if the result cannot be trusted.
    failure: str | None
    # The part of the error that more training would lower, as a multiple of what is aimed at.
    shortfall: float
    # The error along paths that the check's samples show, relative to the size of u.
    spread: float = math.inf
    # Whether rounding alone takes half of what is allowed.
    is_rounding: bool = False
    # Below and above, if they are not the same distance from y0.
    bounds: Array | None = None
    # What `y0_error` is made of.
    parts: dict[str, float] = dataclasses.field(default_factory=dict)
    # Whether the failure is the equation's own, which no setting mends.
    is_ill_posed: bool = False

    def is_better_than(self, other: "Verdict") -> bool:
        return (bool(self.failure), self.shortfall) < (bool(other.failure), other.shortfall)


def trust(gap_squared: float, noise_squared: float) -> float:
    """James and Stein's weight max(1 - noise^2 / gap^2, 0): the part of a gap that is real."""
    return 1 - noise_squared / gap_squared if gap_squared > noise_squared else 0.0


def _larger_part(check: PointEstimate) -> float:
    """The larger of the sampling error and the bias, each with a margin. They seldom add up."""
    return max(3 * check.std_error, 1.5 * (check.error - 2 * check.std_error))


def _factor_needed(check: PointEstimate, y0: float, allowed: float) -> float:
    """The factor on the effort that meets the aim, if noise is all that misses it; else zero."""
    aim, lasting = allowed / _BOUND_AIM, check.network_error + check.rounding
    disagreement = abs(check.value - y0) - check.error
    is_network_good = 2 * lasting < aim and _REGION_AIM * disagreement < allowed
    factor = _SPARE_EFFORT * (_larger_part(check) / aim) ** 2
    is_short = check.error + check.std_error > aim
    return max(factor, 2) if is_short and is_network_good and factor < _MOST_FACTOR else 0.0


def check_fit(
    checker: Checker,
    claim: Claim,
    refine: bool,
    tol: float,
    key: Key,
    budget: Budget,
    most_effort: float = 0.0,
) -> Verdict:
    """Check the claimed (Y0, Z0) within the `budget`.

    A larger check, within `most_effort`, follows if that spares a round of training.
    """
    sampler, diagnosis, (y0, z0) = checker.sampler, checker.diagnosis, claim
    start, effort, deadline = (0.0, sampler.problem.x0), budget.effort, budget.deadline
    effort_at_x0 = effort / 2 if diagnosis.has_region else effort
    check = checker.estimate(*start, key, Budget(None, effort_at_x0, deadline))
    if not (math.isfinite(check.error) and math.isfinite(y0)):
        return Verdict(y0, z0, math.inf, "its Monte Carlo check met non-finite values", math.inf)
    factor = _factor_needed(check, y0, tol * diagnosis.size_of(check.value))
    # The residual's noise falls faster with training than with paths.
    repeats = check.source is checker.newton and 0 < factor * effort <= most_effort
    if repeats:
        larger = checker.estimate(
            *start, key.fold(3), Budget(None, factor * effort_at_x0, deadline)
        )
        check = min(check, larger, key=lambda one: one.error)

    verdict = _judge(check, claim, refine, tol, repeats)
    if diagnosis.survey.blind_spot:
        failure = BLIND_SPOTS[diagnosis.survey.blind_spot]
        return Verdict(verdict.y0, verdict.z0, math.inf, failure, shortfall=0.0, spread=0.0)
    if check.objection or not checker.follows_calendar(check):
        failure, is_ill_posed = check.objection or _TOO_FAST, bool(check.objection)
        return Verdict(
            verdict.y0, verdict.z0, math.inf, failure, math.inf, is_ill_posed=is_ill_posed
        )
    # One Newton step solves a linear equation from anywhere, and any other only from nearby.
    is_far = abs(check.value - y0) > max(diagnosis.y_scale, min(abs(y0), abs(check.value)))
    if verdict.failure and is_far and not checker.is_linear:
        failure = f"{verdict.failure}. From so far off, the check gives no bound"
        return Verdict(y0, z0, math.inf, failure, verdict.shortfall)
    if not verdict.failure:
        # This owes nothing to the network, so it is no reason to stop training.
        check, shortfall = checker.sharpen(check, key, effort_at_x0, deadline), verdict.shortfall
        verdict = _judge(check, claim, refine, tol, repeats)
        verdict.shortfall = max(shortfall, verdict.shortfall)
    if diagnosis.has_region:
        miss, typical = _region_miss(check.source, key.fold(1), effort / 2)
        allowed = tol * max(typical, diagnosis.y_scale)
        verdict.shortfall = max(verdict.shortfall, _REGION_AIM * miss / allowed)
        if not miss <= allowed and verdict.failure is None:
            verdict.failure = (
                f"over the region the network and its check differ by {miss:.2g} (root mean "
                f"square), more than tol={tol:g} allows ({allowed:.2g})"
            )
    return verdict


def _judge(
    check: PointEstimate, claim: Claim, refine: bool, tol: float, is_enlarged: bool
) -> Verdict:
    (y0, z0), diagnosis = claim, check.source.diagnosis
    size = diagnosis.size_of(check.value)
    gap, allowed = check.value - y0, tol * size
    if refine:
        likely_bias = check.step_error / check.source.step_margin
        y0 += gap * trust(gap**2, check.std_error**2 + likely_bias**2)
        z_gap, z_noise = (
            (v * diagnosis.x_std) for v in (check.gradient - z0, check.gradient_std_error)
        )
        # The noise counts twice, for the time step's error in Du.
        z0 = z0 + (check.gradient - z0) * trust(z_gap @ z_gap, 2 * z_noise @ z_noise)
    y0_error, bounds = check.error + abs(check.value - y0), None
    if check.bounds:
        bounds = np.array([min(y0, check.bounds[0]), max(y0, check.bounds[1])])
        y0_error = float(np.abs(bounds - y0).max())

    disagreement, failure = abs(gap) - check.error, None
    if disagreement > allowed:
        failure = (
            f"the network is too far off. The network gives u(0, x0) = {claim[0]:.6g} and its "
            f"check {check.value:.6g} +/- {check.error:.2g}, where tol={tol:g} allows a gap of "
            f"{allowed:.2g}. The check corrects (0, x0) alone, and predict keeps such a gap "
            "elsewhere"
        )
    elif y0_error > allowed:
        failure = (
            f"the bound at x0 is too wide: u(0, x0) = {y0:.6g} +/- {y0_error:.2g}, where "
            f"tol={tol:g} allows {allowed:.2g}. The network gives {claim[0]:.6g} there, before its "
            "check corrects it"
        )
    parts = {
        "sampling": 2 * check.std_error,
        "time step": check.step_error,
        "second order in the network's error": check.network_error,
        "rounding and the gap between the bounds" if check.bounds else "rounding": check.rounding,
        "cut-off horizon": check.horizon_error,
        "correction left out": abs(check.value - y0),
    }
    excess = check.network_error - 2 * check.std_error
    judged = _larger_part(check) if is_enlarged else y0_error
    return Verdict(
        float(y0),
        z0,
        float(y0_error),
        failure,
        shortfall=max(disagreement, _BOUND_AIM * judged, _NETWORK_AIM * excess) / allowed,
        spread=check.spread / max(size, diagnosis.start_scale),
        is_rounding=check.rounding > allowed / 2 and not check.bounds,
        bounds=bounds,
        parts={name: float(part) for name, part in parts.items()},
    )


def _region_miss(estimator: MonteCarlo, key: Key, effort: float) -> tuple[float, float]:
    """Root mean squares, over starts drawn from the region, of the network's error and of u."""
    x = estimator.sampler.start.draw(key.fold(0), _REGION_POINTS).numpy()
    n_paths = max(_FEWEST_REGION_PATHS, int(effort / (_REGION_POINTS * estimator.rough_path_cost)))
    values, fitted, noise = estimator.estimate_roughly(np.zeros(len(x)), x, n_paths, key.fold(1))
    miss = np.sqrt(np.maximum(np.mean((values - fitted) ** 2 - 2 * noise**2), 0))
    return float(miss), float(np.sqrt(np.mean(values**2)))
