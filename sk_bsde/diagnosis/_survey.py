"""What plain paths at equal steps do not show of an equation."""

import dataclasses
from typing import Self

import numpy as np

from ..approximations._curves import Curves, remaining_variation
from ..approximations._quadratic import Quadratic
from ..sampling._importance import ImportanceDrifts
from ..sampling._region import Point, Start
from ..sampling._sampler import Sampler
from ..utils._random import Key
from ..utils._tensors import finite_or_zero, value_and_gradient
from ..utils._typing import Array
from ._discounted_payoff import DiscountedPayoff, is_about_linear
from ._pilot import PilotPaths, n_pilot_paths
from ._rare import find_rare_paths
from ._steering import Steering, find_steering
from ._tails import long_tails

# Beyond this factor of discounting or of growth, one scale no longer serves all times.
_DECADES = 30.0
_MOST_PATHS = 2048
# Of T. The nodes of training hardly get nearer to it.
_THINNEST_LAYER = 1e-4
BLIND_SPOTS = {
    "flat": "the result rests on no path that saw g vary, and a search found none that does",
    "scattered": "g pays in more separate, rarely reached places than can be sampled",
}


@dataclasses.dataclass
class Survey:
    # The `rates` of the tilts towards rare paths that carry much of the value.
    drifts: Array
    # Why such paths may be missing, or "".
    blind_spot: str
    # Whether the control takes paths elsewhere; and a quadratic that about solves the equation.
    is_controlled: bool
    linear_quadratic: Quadratic | None
    variation: Curves | None
    tails: Array
    # Whether u changes by orders of magnitude along the paths that matter.
    spans_decades: bool
    # If so, and if f is about linear: the size of u(0, x0) where no parts cancel. Else zero.
    absolute_payoff: float
    # How much of the parts of u(0, x0) cancels.
    cancelled: float
    # The fraction of T in which f changes u by its own size, going back from T; at most 1.
    layer: float = 1.0

    @classmethod
    def take(cls, sampler: Sampler, pilot: PilotPaths, key: Key) -> Self:
        problem = sampler.problem
        few = PilotPaths(pilot.t, pilot.x[:, :_MOST_PATHS], pilot.g[:, :_MOST_PATHS])
        steering = find_steering(sampler, few, key.fold(0))
        if not steering and np.ptp(few.x[0], axis=0).any():
            # u(0, x0) rests on the paths from x0, however wide a region is.
            start, fractions = Point(problem.tensor(problem.x0)), np.zeros(few.g.shape[1])
            few = Steering(sampler).paths(key.fold(1), start, fractions)[0]
        discounted, ratios = DiscountedPayoff.along(sampler, few), np.ones(1)
        importance, blind_spot = np.zeros((0, 1, problem.m)), ""
        if not steering:
            importance, is_blind, is_scattered = find_rare_paths(sampler, few, discounted)
            # A rebate or an obstacle may carry a value that g has no part in.
            is_blind &= not _pays_on_stopping(sampler, few)
            blind_spot = "flat" if is_blind else "scattered" if is_scattered else ""
        growth = np.abs(np.log(discounted.discount.mean() + 1e-300))
        spans_decades = bool(len(importance) or (growth > np.log(_DECADES) and not steering))
        survey = cls(
            importance,
            blind_spot,
            is_controlled=steering is not None,
            linear_quadratic=steering.linear_quadratic if steering else None,
            variation=remaining_variation(problem.calendar),
            tails=long_tails(pilot, spans_decades) * (steering is None),
            spans_decades=spans_decades,
            absolute_payoff=0.0,
            cancelled=0.0,
        )
        paths = few
        if survey.leaves_plain_paths:
            paths, ratios = survey.paths(sampler, key.fold(2), Point(problem.tensor(problem.x0)))
            discounted = DiscountedPayoff.along(sampler, paths)
        absolute = float(np.mean(ratios * discounted.absolute))
        survey.cancelled = max(absolute - abs(float(np.mean(ratios * discounted.value))), 0.0)
        survey.absolute_payoff = (
            absolute if survey.spans_decades and is_about_linear(sampler, paths) else 0.0
        )
        if survey.absolute_payoff and _pays_on_stopping(sampler, few):
            survey.absolute_payoff = np.inf
        if survey.needs_continuation:
            survey.layer = _terminal_layer(sampler, paths)
        return survey

    @property
    def needs_continuation(self) -> bool:
        """Whether f is far from linear, with no guide that accounts for it."""
        return (self.is_controlled and not self.linear_quadratic) or (
            self.spans_decades and not self.absolute_payoff
        )

    @property
    def leaves_plain_paths(self) -> bool:
        return self.is_controlled or len(self.drifts) > 0

    def paths(self, sampler: Sampler, key: Key, start: Start) -> tuple[PilotPaths, Array]:
        """Plain, steered and tilted ones, mixed as in training; and their likelihood ratios."""
        n = min(n_pilot_paths(sampler), _MOST_PATHS)
        fractions = self.is_controlled * np.clip(3 * key.numpy_rng().uniform(size=n) - 1, 0, 1)
        return Steering(sampler, self.linear_quadratic).paths(
            key, start, fractions, ImportanceDrifts(sampler.problem, self.drifts)
        )


def _pays_on_stopping(sampler: Sampler, pilot: PilotPaths) -> bool:
    """Whether a condition's payment differs from g, and from zero, on many plain paths."""
    problem = sampler.problem
    x = problem.tensor(pilot.x[-1])
    paid = (c.payment(problem.times(problem.T / 2, x), x).numpy() for c in problem.conditions)
    return any(np.mean((value != pilot.g[-1]) & (value != 0)) > 0.1 for value in paid)


def _terminal_layer(sampler: Sampler, paths: PilotPaths) -> float:
    problem = sampler.problem
    x = problem.tensor(paths.x[::2, :256].reshape(-1, problem.d))
    u, du = map(finite_or_zero, value_and_gradient(problem.g, x))
    pace = finite_or_zero(problem.f(problem.times(problem.T, x), x, u, du))
    fraction = np.mean(np.abs(u)) / (problem.T * np.mean(np.abs(pace)) + 1e-30)
    return float(np.clip(fraction, _THINNEST_LAYER, 1))
