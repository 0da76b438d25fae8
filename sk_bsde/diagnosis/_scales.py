"""The sizes of X and of u on pilot paths, which scale a network's inputs and outputs."""

import functools

import numpy as np
import tensorflow as tf
from numpy.polynomial.polynomial import polyfit
from sklearn.utils import gen_batches

from .._utils import Array, Graph, Tensor, finite_or_zero, immutable
from ..problem._problem import Problem
from ..problem.conditions._obstacle import BARRED
from ..sampling._envelope import Envelope
from ..sampling._sampler import Sampler
from ._first_guess import first_guess, source_over_step
from ._pilot import PilotPaths

# Without full noise, paths start from a box that reaches this fraction of the way to the deciles of
# X_T: wide enough to show a slope, and narrow enough to leave most of the training near x0.
_JITTER_FRACTION = 0.3
# A prior is trusted if its mean square distance from g(X_T) is below this many variances of u. The
# constant mean has one variance; a prior may do somewhat worse, as that distance ignores f.
_TRUSTED_PRIOR_VARIANCES = 2


@immutable
class Scales:
    """Polynomials are in s = t / T, lowest degree first."""

    # The mean and the standard deviation of X over all times.
    x_mean: Array
    x_std: Array
    # The mean of g(X_T), and the *spread* of the solution: the unit of its errors.
    y_mean: float
    y_scale: float
    # The mean and the standard deviation of g(X_t) over all times, which the paper scales by.
    path_mean: float
    path_scale: float
    # "smooth", "kinked", or "rough": g is discontinuous, or Dg is unbounded or zero.
    payoff: str
    # The first guess of u is level(s) + slope(s) g(x), with g and u in scaled units.
    level: Array
    slope: Array
    y0_guess: float
    # The mean square of the scaled coordinates, as a polynomial.
    square_trend: Array
    prior_mean: float
    prior_scale: float
    trust_prior: bool
    # sigma lacks full rank, so noise alone does not reveal Du in every direction.
    degenerate: bool
    # The corners of the box around x0 that training then starts from; or empty.
    jitter: Array
    envelope: Envelope
    # 1 if u cannot be negative, -1 if it cannot be positive, else 0.
    sign: int

    @functools.cached_property
    def fixed_coordinates(self) -> Array:
        """Those that have one value on all paths at all times, so that u is learnt for no other."""
        return np.flatnonzero(self.envelope.never_moves(self.x_std))


def measure_scales(
    sampler: Sampler, pilot: PilotPaths, payoff: str, degenerate: bool, jitter: Array
) -> Scales:
    problem, x_mean = sampler.problem, pilot.x.mean(axis=(0, 1), dtype=np.float64)
    squares = np.stack([np.mean((x - x_mean) ** 2, axis=0) for x in pilot.x])
    x_std = _spread_or_size(np.sqrt(squares.mean(axis=0)), x_mean)
    g, s = pilot.g.astype(np.float64), pilot.t.astype(np.float64) / problem.T
    y_mean, y_scale = float(g[-1].mean()), _solution_scale(sampler, pilot)
    level, slope, y0_guess = first_guess(sampler, pilot, payoff, y_mean, y_scale)
    prior_mean, prior_scale, trust_prior = _measure_prior(problem, pilot, y_scale)
    return Scales(
        x_mean=x_mean,
        x_std=x_std,
        y_mean=y_mean,
        y_scale=y_scale,
        path_mean=float(g[np.isfinite(g)].mean()),
        path_scale=float(_spread_or_size(g[np.isfinite(g)].std(), y_scale)),
        payoff=payoff,
        level=level,
        slope=slope,
        y0_guess=y0_guess,
        square_trend=polyfit(s, np.mean(squares / x_std**2, axis=1), 2),
        prior_mean=prior_mean,
        prior_scale=prior_scale,
        trust_prior=trust_prior,
        degenerate=degenerate,
        jitter=jitter,
        envelope=Envelope.around(pilot.x, x_std),
        sign=_known_sign(problem, pilot),
    )


def jitter_around(x0: Array, ends: Array) -> Array:
    """The corners of a box of starts, from the points `ends` at which paths from x0 end."""
    below, above = np.quantile(ends - x0, [0.1, 0.9], axis=0)
    reach = np.stack([np.minimum(below, 0), np.maximum(above, 0)])
    # A coordinate that travels much further than it spreads, such as a running sum, would else
    # carry the paths far from where they go.
    width = np.where(above - below > 1e-3 * np.abs(above), above - below, np.inf)
    return x0 + _JITTER_FRACTION * np.clip(reach, -width, width)


def is_degenerate(problem: Problem, pilot: PilotPaths) -> bool:
    # Several points, as sigma may vanish at some by chance.
    x = problem.tensor(pilot.x[-1, :8])
    sigma = np.asarray(problem.sigma(problem.times(problem.T / 2, x), x))
    if not problem.full:
        return bool(np.all(np.broadcast_to(sigma, x.shape) == 0, axis=0).any())
    lengths = np.linalg.norm(sigma, axis=-1, keepdims=True)
    rows = sigma / np.where(lengths > 0, lengths, 1)
    # Rows have unit length, so only a correlation within rounding of 1 lowers the rank.
    return bool(np.max(np.linalg.matrix_rank(rows, rtol=1e-4)) < problem.d)


def _spread_or_size(spread: Array, size: Array | float) -> Array:
    """A quantity that never moves is scaled by its size, or by 1 if that is zero too."""
    size = np.abs(size)
    # A smaller spread than this is float32's rounding.
    return np.where(spread > 1e-6 * size, spread, np.where(size > 0, size, 1.0))


def _solution_scale(sampler: Sampler, pilot: PilotPaths) -> float:
    """The spread of g(X_T), widened by the source term so that a constant g has a scale too."""
    problem = sampler.problem
    # A scale needs one digit, so a few paths do.
    terminal, sources = pilot.g[-1].astype(np.float64), []
    for i, states in enumerate(pilot.x[:, :256]):
        x = problem.tensor(states)
        u = problem.times(terminal.mean(), x)
        sources.append(source_over_step(sampler, pilot, i, x, u, tf.zeros_like(x)))
    integral = problem.T * np.mean(sources, axis=0, dtype=np.float64)
    # The source counts for less, as only the part of it still to come enters u.
    spread = max(terminal.std(), 0.5 * integral.std(), 0.25 * abs(integral.mean()))
    if problem.conditions.events:
        paid = _through_events(problem, pilot)
        spread = max(spread, paid.std(), 0.25 * abs(paid.mean() - terminal.mean()))
    for paid in _paid_on_stopping(problem, pilot):
        spread = max(spread, 0.5 * paid.std(), 0.25 * abs(paid.mean() - terminal.mean()))
    return float(_spread_or_size(np.asarray(spread), terminal.mean()))


def _through_events(problem: Problem, pilot: PilotPaths) -> Array:
    """What each of a few paths gets, if events take its own future for u at all points."""
    events, paid = problem.conditions.events, problem.tensor(pilot.g[-1, :256])
    value = Graph(lambda t, x, u: events.value(t, x, tf.tile(u[:, None], [1, events.size])))
    for date in events.schedule.dates[::-1]:
        x = problem.tensor(pilot.x[np.searchsorted(pilot.t, date, "right") - 1, :256])
        paid = finite_or_zero(value(problem.times(date, x), x, paid))
    return np.asarray(paid, np.float64)


def _paid_on_stopping(problem: Problem, pilot: PilotPaths) -> list[Array]:
    """For each of the problem's conditions, its payments along the pilot's paths."""
    x = problem.tensor(pilot.x[1:, :256].reshape(-1, problem.d))
    t = problem.tensor(np.linspace(0, problem.T, len(x)))
    paid = [condition.payment(t, x).numpy() for condition in problem.conditions]
    # A payment that is far below all else is never taken.
    lowest = -BARRED * max(np.abs(pilot.g[-1]).max(), *(one.max(initial=0) for one in paid), 1e-3)
    return [kept for one in paid if len(kept := one[one > lowest])]


def _known_sign(problem: Problem, pilot: PilotPaths) -> int:
    """By comparison with the solution zero, u has the sign that g and f(t, x, 0, 0) share."""
    if problem.conditions.events or problem.reads.driver:  # these need not rise with u
        return 0
    # Times between the nodes too, since a flow may be paid over a short time only.
    x = problem.tensor(pilot.x[:, :256].reshape(-1, problem.d))
    t = problem.tensor(problem.calendar.time_at(np.linspace(0, 1, len(x))))
    rows = gen_batches(len(x), 256)
    sources = [problem.f(t[i], x[i], 0 * t[i], 0 * x[i]) for i in rows]
    values = np.concatenate([pilot.g.ravel(), *sources, *_paid_on_stopping(problem, pilot)])
    return int(np.all(values >= 0)) - int(np.all(values <= 0))


def _measure_prior(
    problem: Problem, pilot: PilotPaths, y_scale: float
) -> tuple[float, float, bool]:
    """The prior's mean and spread, and whether it predicts g(X_T) well enough to start from."""
    if not problem.has_prior:
        return 0.0, 1.0, False

    def along(now: float, x: Tensor) -> Array:
        return np.asarray(problem.prior(problem.times(now, x), x), np.float64)

    values = np.stack([along(t, problem.tensor(x)) for t, x in zip(pilot.t, pilot.x, strict=True)])
    trusted = np.mean((values - pilot.g[-1]) ** 2) < _TRUSTED_PRIOR_VARIANCES * y_scale**2
    scale = _spread_or_size(values.std(), values.mean())
    return float(values.mean()), float(scale), bool(trusted)
