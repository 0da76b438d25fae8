"""What plain paths do not show of an equation: rare payoffs, controls, and stiff drivers."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from .._utils import Array, Key, finite_or_zero, immutable, value_and_gradient
from ..approximations._curves import Curves, remaining_variation
from ..approximations._mollified import Kink
from ..approximations._quadratic import Quadratic
from ..approximations._relaxation import Modes
from ..problem._problem import Problem
from ..sampling._importance import NO_DRIFTS
from ..sampling._region import Point, Start
from ..sampling._sampler import Sampler
from ._control import ControlDrift, find_control
from ._discounted_payoff import DiscountedPayoff, is_about_linear
from ._pilot import PilotPaths, lifetime, n_pilot_paths
from ._rare import find_rare_paths
from ._scales import is_degenerate

# Beyond this factor of discounting or of growth, one scale no longer serves all times.
_DECADES = 30.0
_MOST_PATHS = 2048
# The least width of the terminal layer, as a fraction of T. Collocation points hardly get nearer.
_THINNEST_LAYER = 1e-4
# Fast modes must leave less than this fraction of the variance of g's change. One that is all of
# it leaves 0.5 to 0.7.
_MOST_UNFORESEEN = 0.85
# A tail is long if one point in a thousand lies this many interquartile ranges out. A normal law
# has 2.3, and a stock with a volatility of 40 % about 5 after a year. The second limit holds where
# u spans decades: the network then takes an exponential, which a shorter tail overflows.
_LONG_TAIL, _LONG_TAIL_IN_EXPONENT = 7, 4
BLIND_SPOTS = {
    "flat": "the result rests on no path that saw g vary, and a search found none that does",
    "scattered": "g pays in more separate, rarely reached places than can be sampled",
}


@immutable
class Survey:
    # The `rates` of the importance drifts towards rare paths that carry much of the value.
    drifts: Array
    # A key of `BLIND_SPOTS` if such paths may be missing, or "".
    blind_spot: str
    # Whether the drift df/d(Du) of a control takes paths where plain ones do not go.
    is_controlled: bool
    linear_quadratic: Quadratic | None
    # Integrals of the coefficients from t to T, if those vary sharply in time.
    variation: Curves | None
    # See `_long_tails`.
    tails: Array
    # Whether u changes by orders of magnitude along the paths that matter.
    spans_decades: bool
    # If so, and if f is about linear: the mean absolute discounted payoff. Else zero.
    absolute_payoff: float = 0.0
    # The mean absolute discounted payoff less the absolute mean: how much cancels in u(0, x0).
    cancelled: float = 0.0
    # The fraction of T in which u leaves g, going back from T; at most 1. That is the work of f if
    # it `needs_continuation`, and else of a drift that reverts fast.
    terminal_layer: float = 1.0
    # The mean fraction of T for which paths live, if walls stop nearly all of them early. Else 1.
    lifetime: float = 1.0

    @property
    def needs_continuation(self) -> bool:
        """Whether f is so far from linear that training must grow the horizon back from T."""
        unexplained = self.is_controlled and not self.linear_quadratic
        return unexplained or (self.spans_decades and not self.absolute_payoff)

    @property
    def reverts_fast(self) -> bool:
        return self.terminal_layer < 1 and not self.needs_continuation

    @property
    def leaves_plain_paths(self) -> bool:
        return self.is_controlled or len(self.drifts) > 0

    def stretched(self, factor: float) -> "Survey":
        """For a horizon that is this many times as long."""
        quadratic, variation = self.linear_quadratic, self.variation
        if quadratic:
            quadratic = dataclasses.replace(quadratic, curves=quadratic.curves.stretched(factor))
        return dataclasses.replace(
            self, linear_quadratic=quadratic, variation=variation and variation.stretched(factor)
        )

    def paths(self, sampler: Sampler, key: Key, start: Start) -> tuple[PilotPaths, Array]:
        """Plain, controlled and drifted ones, mixed as in training; and their likelihood ratios."""
        n = min(n_pilot_paths(sampler), _MOST_PATHS)
        fractions = self.is_controlled * np.clip(3 * key.numpy_rng().uniform(size=n) - 1, 0, 1)
        return ControlDrift(sampler, self.linear_quadratic).paths(
            key, start, fractions, self.drifts
        )


def take_survey(sampler: Sampler, pilot: PilotPaths, kinks: Sequence[Kink], key: Key) -> Survey:
    """`kinks` are those of g."""
    problem, x0 = sampler.problem, Point(sampler.problem.tensor(sampler.problem.x0))
    paths = PilotPaths(pilot.t, pilot.x[:, :_MOST_PATHS], pilot.g[:, :_MOST_PATHS])
    control = find_control(sampler, paths, key.fold(0))
    if not control and np.ptp(paths.x[0], axis=0).any():
        # u(0, x0) rests on the paths from x0, however wide a region is.
        paths = ControlDrift(sampler).paths(key.fold(1), x0, np.zeros(paths.g.shape[1]))[0]
    discounted, ratios = DiscountedPayoff.along(sampler, paths), np.ones(1)
    drifts, blind_spot = NO_DRIFTS, ""
    if not (control or problem.is_stationary):
        drifts, blind_spot = find_rare_paths(sampler, paths, discounted, kinks)
    # A condition may carry a value that g has no part in.
    pays_on_stopping = _pays_on_stopping(problem, paths)
    growth = np.abs(np.log(discounted.discount.mean() + 1e-300))
    spans_decades = bool(len(drifts) or (growth > np.log(_DECADES) and not control))
    survey = Survey(
        drifts,
        "" if pays_on_stopping and blind_spot == "flat" else blind_spot,
        is_controlled=control is not None,
        linear_quadratic=control.linear_quadratic if control else None,
        variation=remaining_variation(problem),
        tails=_long_tails(pilot, spans_decades) * (control is None),
        spans_decades=spans_decades,
    )
    if problem.horizon:
        far = _far_wandering(pilot, in_logs := sampler.process.in_logs)
        tails = np.where(problem.horizon.wanders | in_logs, far, survey.tails)
        survey = dataclasses.replace(survey, tails=tails)
    if survey.leaves_plain_paths:
        paths, ratios = survey.paths(sampler, key.fold(2), x0)
        discounted = DiscountedPayoff.along(sampler, paths)
    absolute = float(np.mean(ratios * discounted.absolute))
    cancelled = max(absolute - abs(float(np.mean(ratios * discounted.value))), 0.0)
    absolute = absolute if spans_decades and is_about_linear(problem, paths) else 0.0
    absolute = math.inf if absolute and pays_on_stopping else absolute
    survey = dataclasses.replace(survey, absolute_payoff=absolute, cancelled=cancelled)
    if survey.needs_continuation:
        layer = _terminal_layer(problem, paths)
    else:
        layer = 1.0 if control else _time_to_revert(problem, pilot)
    # A control may keep its paths alive for longer.
    life = 1.0 if control or problem.is_stationary else lifetime(sampler, paths, key)
    return dataclasses.replace(survey, terminal_layer=layer, lifetime=life)


def _pays_on_stopping(problem: Problem, pilot: PilotPaths) -> bool:
    """Whether a condition's payment differs from g, and from zero, on many plain paths."""
    if problem.conditions.events or problem.reads.driver:
        return True
    x = problem.tensor(pilot.x[-1])
    paid = (c.payment(problem.times(problem.T / 2, x), x).numpy() for c in problem.conditions)
    return any(np.mean((value != pilot.g[-1]) & (value != 0)) > 0.1 for value in paid)


def _terminal_layer(problem: Problem, paths: PilotPaths) -> float:
    x = problem.tensor(paths.x[::2, :256].reshape(-1, problem.d))
    u, du = map(finite_or_zero, value_and_gradient(problem.g, x))
    pace = finite_or_zero(problem.f(problem.times(problem.T, x), x, u, du))
    fraction = np.mean(np.abs(u)) / (problem.T * np.mean(np.abs(pace)) + 1e-30)
    return float(np.clip(fraction, _THINNEST_LAYER, 1))


def _time_to_revert(problem: Problem, pilot: PilotPaths) -> float:
    """As a fraction of T; or 1, unless following the fast modes helps to foresee g(X_T).

    A regression also finds reversion in a double well, where paths seldom change sides.
    """
    if is_degenerate(problem, pilot) or not (modes := Modes.measure(problem, pilot.late)):
        return 1.0
    node = len(pilot.t) * 7 // 8
    x, left = problem.tensor(pilot.x[node]), problem.tensor(1 - pilot.t[node] / problem.T)
    followed, plain = (np.var(pilot.g[-1] - problem.g(y)) for y in (modes.ahead(left, x), x))
    if not followed < _MOST_UNFORESEEN * plain:
        return 1.0
    rates = -modes.rates.numpy()[0]
    return max(float(np.exp(-np.log(rates[rates > 0]).mean())), _THINNEST_LAYER)


@np.errstate(all="ignore")
def _far_wandering(pilot: PilotPaths, in_logs: Array | bool) -> Array:
    """The rows of `_long_tails`, for paths that go on far beyond the pilot's. A price gets its
    logarithm, in which a power of it is simple."""
    x = pilot.x[len(pilot.t) // 2 :: 2].reshape(-1, pilot.x.shape[2])
    first, median, third = np.quantile(x, [0.25, 0.5, 0.75], axis=0)
    centre = np.where(in_logs, 0, median)
    width = np.where(in_logs, 0.25 * np.abs(median), 2 * (third - first))
    warped = np.arcsinh((x - centre) / width)
    rows = np.array([centre, width, warped.mean(axis=0), 2 * warped.std(axis=0)])
    return np.where(width > 0, rows, 0)


def _long_tails(pilot: PilotPaths, spans_decades: bool) -> Array:
    """Rows a, b, c, e that make (asinh((x - a) / b) - c) / e standard; zero for other columns."""
    x = pilot.x[len(pilot.t) // 2 :: 2].reshape(-1, pilot.x.shape[2])
    low, first, median, third, high = np.quantile(x, [0.001, 0.25, 0.5, 0.75, 0.999], axis=0)
    limit = (_LONG_TAIL_IN_EXPONENT if spans_decades else _LONG_TAIL) * (third - first)
    is_long = np.maximum(high - median, median - low) > limit + 1e-5 * np.abs(median)
    rows, x = np.zeros((4, len(median))), x[:, is_long]
    # The map stays linear within a quarter of a standard deviation of the median.
    width = 0.25 * x.std(axis=0)
    warped = np.arcsinh((x - median[is_long]) / width)
    rows[:, is_long] = median[is_long], width, warped.mean(axis=0), warped.std(axis=0)
    return rows
