"""What the pilot paths say about an equation: its scales, and a first guess of u."""

import dataclasses
from collections.abc import Callable
from typing import Self

import numpy as np
import tensorflow as tf
from numpy.polynomial.polynomial import polyfit
from sklearn.utils import gen_batches

from ..problem._problem import Problem
from ..problem.conditions._obstacle import BARRED
from ..sampling._importance import ImportanceDrifts
from ..sampling._region import Box, Start
from ..sampling._sampler import Sampler
from ..utils._random import Key, Stream
from ..utils._tensors import value_and_gradient
from ..utils._typing import Array, Tensor
from ._envelope import Envelope
from ._first_guess import first_guess, source_over_step
from ._pilot import PilotPaths, run_pilot
from ._survey import Survey

# The box of jittered starts, as a fraction of the way to the deciles of X_T: wide enough to show a
# slope, and narrow enough to leave most of the training near x0.
_JITTER_FRACTION = 0.3
# The relative step that probes g: small beside g's own scale, large beside float32's rounding.
_PROBE_STEP = 0.004
# Unexplained fractions of its energy, each between the orders that it tells apart: 1, h and h^2.
_ROUGH_FRACTION, _KINKED_FRACTION = 0.05, 1e-4
# Only about a fraction h of the steps cross a kink, so one point in 50 carries most of the miss.
_ONE_POINT_IN, _MOST_OF_THE_MISS = 50, 0.7
# The mean of g(X_T) misses it by one variance; a prior may do somewhat worse, as it ignores f.
_TRUSTED_PRIOR_VARIANCES = 2


@dataclasses.dataclass
class PilotSummary:
    """Polynomials are in s = t / T, lowest degree first."""

    x_mean: Array
    x_std: Array
    # Mean of g(X_T), and the spread of the solution.
    y_mean: float
    y_scale: float
    # Mean and spread of g(X_t) over all times, as the paper scales by.
    path_mean: float
    path_scale: float
    # "smooth", "kinked", or "rough": g jumps, or Dg is unbounded or zero.
    payoff: str
    # The guess is level(s) + slope(s) * g(x), with g and the guess in scaled units.
    level: Array
    slope: Array
    y0_guess: float
    # Mean square of the scaled coordinates.
    square_trend: Array
    prior_mean: float
    prior_scale: float
    trust_prior: bool
    # sigma lacks full rank, so noise alone does not reveal Du in every direction.
    degenerate: bool
    # Corners of the box around x0 that training then starts from, or empty.
    jitter: Array
    envelope: Envelope
    # 1 if u cannot be negative, -1 if it cannot be positive, else 0.
    sign: int
    survey: Survey | None = None
    # All the above on the paths that the survey adds, for a loss that trains along them.
    wider: "PilotSummary | None" = None

    @classmethod
    def measure(
        cls, sampler: Sampler, seed: int, with_survey: bool = True
    ) -> tuple[Self, PilotPaths]:
        problem = sampler.problem
        key = Key.of(seed, Stream.PILOT)
        pilot = run_pilot(sampler, key)
        degenerate, jitter = _is_degenerate(sampler, pilot), np.zeros(0)
        if degenerate and not problem.has_region:
            below, above = np.quantile(pilot.x[-1] - problem.x0, [0.1, 0.9], axis=0)
            reach = np.stack([np.minimum(below, 0), np.maximum(above, 0)])
            # A coordinate that travels much further than it spreads, such as a running sum, would
            # else carry the paths far from where they go.
            width = np.where(above - below > 1e-3 * np.abs(above), above - below, np.inf)
            jitter = problem.x0 + _JITTER_FRACTION * np.clip(reach, -width, width)
            pilot = run_pilot(sampler, key.fold(1), start=Box(*map(problem.tensor, jitter)))
        summary = cls._of_paths(sampler, pilot, key, degenerate, jitter)
        if with_survey and sampler.surveys:
            summary.survey = Survey.take(sampler, pilot, key.fold(-1))
            if summary.survey.leaves_plain_paths:
                summary.wider = summary._widened(sampler, key.fold(-2))
        return summary, pilot

    def _widened(self, sampler: Sampler, key: Key) -> Self:
        problem = sampler.problem
        survey = self.survey
        assert survey is not None
        paths = survey.paths(sampler, key, self.training_start(sampler))[0]
        wider = self._of_paths(sampler, paths, key, self.degenerate, self.jitter)
        if survey.linear_quadratic:
            # g on plain paths says nothing about the size of u.
            x = problem.tensor(paths.x[: len(paths.t) // 4, :256].reshape(-1, problem.d))
            values = survey.linear_quadratic(problem.times(0.0, x), x)[0]
            wider.y_mean, wider.y_scale = 0.0, float(np.mean(np.abs(values))) or self.y_scale
        elif not survey.is_controlled:
            # So that a tiny value is not the difference of two large ones.
            wider.y_mean, wider.y0_guess = self.y_mean, self.y0_guess
        return wider

    @property
    def widest(self) -> "PilotSummary":
        """`wider` if there is one, with this survey."""
        return dataclasses.replace(self.wider, survey=self.survey) if self.wider else self

    @property
    def start_scale(self) -> float:
        """That of u about (0, x0), which rare or discounted payments leave below `y_scale`."""
        if self.survey and self.survey.absolute_payoff:
            return min(self.y_scale, self.survey.absolute_payoff)
        return self.y_scale

    @property
    def fixed_coordinates(self) -> Array:
        """Those that have one value on all paths at all times, so that u is learnt for no other."""
        return np.flatnonzero(self.envelope.never_moves(self.x_std))

    def size_of(self, value: float) -> float:
        """What an error of u(0, x0) is judged against: the value, unless it is small because
        larger parts cancel."""
        cancelled = self.survey.cancelled if self.survey else self.y_scale
        return max(abs(value), min(cancelled, self.y_scale)) or self.y_scale

    def importance(self, sampler: Sampler) -> ImportanceDrifts:
        return ImportanceDrifts(
            sampler.problem,
            self.survey.drifts if self.survey else np.zeros((0, 1, sampler.problem.m)),
        )

    @classmethod
    def _of_paths(
        cls, sampler: Sampler, pilot: PilotPaths, key: Key, degenerate: bool, jitter: Array
    ) -> Self:
        problem = sampler.problem
        x_mean = pilot.x.mean(axis=(0, 1), dtype=np.float64)
        squares = np.stack([np.mean((x - x_mean) ** 2, axis=0) for x in pilot.x])
        x_std = _spread_or_size(np.sqrt(squares.mean(axis=0)), x_mean)
        g, s = pilot.g.astype(np.float64), pilot.t.astype(np.float64) / problem.T
        finite_g = g[np.isfinite(g)]
        payoff = classify(problem.g, sampler.problem, pilot, key.numpy_rng())
        if payoff == "smooth" and problem.vets and not problem.payoff_regularity.is_smooth:
            x = pilot.x[len(pilot.t) // 2 :].reshape(-1, problem.d)
            payoff = "smooth" if problem.is_smooth("g", x, problem.payoff_regularity) else "kinked"
        payoff = payoff if np.isfinite(g).all() else "rough"
        y_mean, y_scale = float(g[-1].mean()), _solution_scale(sampler, pilot)
        level, slope, y0_guess = first_guess(sampler, pilot, payoff, y_mean, y_scale)
        prior_mean, prior_scale, trust_prior = _measure_prior(sampler, pilot, y_scale)
        return cls(
            x_mean=x_mean,
            x_std=x_std,
            y_mean=y_mean,
            y_scale=y_scale,
            path_mean=float(finite_g.mean()),
            path_scale=float(_spread_or_size(finite_g.std(), y_scale)),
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
            envelope=Envelope.around(pilot, x_std),
            sign=_known_sign(sampler, pilot),
        )

    def describes(self, sampler: Sampler, seed: int) -> bool:
        """Whether the simulator's paths are those that were measured, up to rounding."""
        other = self.measure(sampler, seed, with_survey=False)[0]
        if other.x_mean.shape != self.x_mean.shape:
            return False
        gaps = np.abs([other.x_mean - self.x_mean, other.x_std - self.x_std])
        return bool(np.all(gaps <= 1e-3 * self.x_std))

    def training_start(self, sampler: Sampler) -> Start:
        return Box(*map(sampler.problem.tensor, self.jitter)) if self.jitter.size else sampler.start


def _spread_or_size(spread: Array, size: Array | float) -> Array:
    """A quantity that never moves is scaled by its size, or by 1 if that is zero too."""
    size = np.abs(size)
    # A smaller spread than this is float32's rounding.
    return np.where(spread > 1e-6 * size, spread, np.where(size > 0, size, 1.0))


def _is_degenerate(sampler: Sampler, pilot: PilotPaths) -> bool:
    # Several points, as sigma may vanish at some by chance.
    problem = sampler.problem
    x = problem.tensor(pilot.x[-1, :8])
    sigma = np.asarray(problem.sigma(problem.times(problem.T / 2, x), x))
    if not problem.full:
        return bool(np.all(np.broadcast_to(sigma, x.shape) == 0, axis=0).any())
    lengths = np.linalg.norm(sigma, axis=-1, keepdims=True)
    rows = sigma / np.where(lengths > 0, lengths, 1)
    # Rows have unit length, so only a correlation within rounding of 1 lowers the rank.
    return bool(np.max(np.linalg.matrix_rank(rows, rtol=1e-4)) < problem.d)


def classify(
    g: Callable[[Tensor], Tensor], problem: Problem, pilot: PilotPaths, rng: np.random.Generator
) -> str:
    """Compare small changes of g with its linearisation.

    For a relative step h the unexplained fraction of their energy is about h^2 if g is smooth, h
    at a kink, and of order one at a jump or a root.
    """
    # Late points, which lie where g is met; 8 MB of them at most.
    ends = pilot.x[len(pilot.t) // 2 :].reshape(-1, problem.d)[-2_000_000 // problem.d :]
    # Steps towards other visited points stay inside the domain.
    x, toward = problem.tensor(ends), problem.tensor(rng.permutation(ends))
    moved = x + _PROBE_STEP * (toward - x)
    try:
        value, gradient = value_and_gradient(g, x)
    except LookupError:  # g uses an operation that has no gradient
        return "rough"
    change = np.asarray(g(moved) - value, np.float64)
    miss = np.abs(change - np.sum(gradient * (moved - x), axis=1))
    rounding = problem.rounding * np.abs(value)
    energy, unexplained = np.sum(change**2), np.maximum(miss - rounding, 0) ** 2
    if not unexplained.sum() < _ROUGH_FRACTION * energy:
        return "rough"
    few = np.sort(unexplained)[-max(1, len(unexplained) // _ONE_POINT_IN) :].sum()
    kinked = (
        unexplained.sum() > _KINKED_FRACTION * energy
        and few > _MOST_OF_THE_MISS * unexplained.sum()
    )
    return "kinked" if kinked else "smooth"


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
    for paid in _paid_on_stopping(sampler, pilot):
        spread = max(spread, 0.5 * paid.std(), 0.25 * abs(paid.mean() - terminal.mean()))
    return float(_spread_or_size(np.asarray(spread), terminal.mean()))


def _paid_on_stopping(sampler: Sampler, pilot: PilotPaths) -> list[Array]:
    """For each of the problem's conditions, its payments along the pilot's paths."""
    problem = sampler.problem
    x = problem.tensor(pilot.x[1:, :256].reshape(-1, problem.d))
    t = problem.tensor(np.linspace(0, problem.T, len(x)))
    paid = [condition.payment(t, x).numpy() for condition in problem.conditions]
    # A payment that is far below all else is never taken.
    lowest = -BARRED * max(np.abs(pilot.g[-1]).max(), *(one.max(initial=0) for one in paid), 1e-3)
    return [kept for one in paid if len(kept := one[one > lowest])]


def _known_sign(sampler: Sampler, pilot: PilotPaths) -> int:
    """By comparison with the solution zero, u has the sign that g and f(t, x, 0, 0) share."""
    problem = sampler.problem
    # Times between the nodes too, since a flow may be paid over a short time only.
    x = problem.tensor(pilot.x[:, :256].reshape(-1, problem.d))
    t = problem.tensor(problem.calendar.time_at(np.linspace(0, 1, len(x))))
    rows = gen_batches(len(x), 256)
    sources = [problem.f(t[i], x[i], 0 * t[i], 0 * x[i]) for i in rows]
    values = np.concatenate([pilot.g.ravel(), *sources, *_paid_on_stopping(sampler, pilot)])
    return int(np.all(values >= 0)) - int(np.all(values <= 0))


def _measure_prior(
    sampler: Sampler, pilot: PilotPaths, y_scale: float
) -> tuple[float, float, bool]:
    """The prior's mean and spread, and whether it predicts g(X_T) well enough to start from."""
    problem = sampler.problem
    if not problem.has_prior:
        return 0.0, 1.0, False

    def along(now: float, x: Tensor) -> Array:
        return np.asarray(problem.prior(problem.times(now, x), x), np.float64)

    values = np.stack([along(t, problem.tensor(x)) for t, x in zip(pilot.t, pilot.x, strict=True)])
    trusted = np.mean((values - pilot.g[-1]) ** 2) < _TRUSTED_PRIOR_VARIANCES * y_scale**2
    scale = _spread_or_size(values.std(), values.mean())
    return float(values.mean()), float(scale), bool(trusted)
