"""What the residual network is given beside (t, x). It is measured, not trained."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import stats

from .._utils import Array, Tensor, dot, finite_or_zero, warn
from ..approximations._mollified import (
    FEW_RIVALS,
    MOST_FRONTS,
    TEMPERATURE,
    Kink,
    Mollified,
    RewrittenPayoff,
)
from ..approximations._skew import measure_skew, stretch
from ..diagnosis._diagnosis import Diagnosis
from ..diagnosis._pilot import PilotPaths
from ..diagnosis._rare import skeleton_paths
from ..diagnosis._study import Study
from ..networks._jets import Jet
from ..networks._weights import Weights
from ..problem._operator import payoff_curvature, with_parabolic_operator
from ..problem._problem import Problem
from ..sampling._sampler import Sampler
from ._flow import EventFlow, NoiselessFlow, RevertingFlow
from .parts._inputs import PartInputs
from .shapes._conditions import ConditionShapes

# Kinks that nothing follows are also mollified at these multiples of their width, to be mixed.
_OTHER_WIDTHS = (0.5, 1.8, 3.2)
# The least (T - t) / T: below what float32 resolves, it keeps the widths at T from being zero.
_LEAST_TIME_LEFT = 1e-8
# The limits of the power of time by which a width grows: 0.5 for W, and 1.5 for its integral.
_POWER_LIMITS = (0.5, 1.5)
# If g(X_0) is this many spreads of u from the mean of g(X_T), G fades out towards t = 0.
_FAR_START = 4
# The fraction of T that is left where the fronts' shapes are read off.
_SHAPES_AT = 0.25
# With jumps and no diffusion, a kink is mollified by this fraction of the jumps' spread.
_LEAST_BULK = 0.03


class Columns(NamedTuple):
    """The values (n, k), gradients (n, d, k) and parabolic operators (n, k) of the features.

    The entries of the Hessian that f reads follow the gradients.
    """

    value: Tensor
    slope: Tensor
    operator: Tensor


class Features:
    """Functions of (t, x) with a standard deviation of about one. In order, each if there is any:

    - G, which is g mollified by the noise still to come, or the linear-quadratic approximation;
    - the changes of G under `_OTHER_WIDTHS`;
    - the inner quantity h of each *front*: a kink or a discontinuity of g on one surface h = 0,
      whose place and width the network learns;
    - the columns of `ConditionShapes`, and the prior.
    """

    shapes_type = ConditionShapes

    def __init__(
        self, problem: Problem, diagnosis: Diagnosis, weights: Weights, guided: bool
    ) -> None:
        self.problem, self.diagnosis = problem, diagnosis
        centre, width = diagnosis.envelope.centre[-1], diagnosis.envelope.width[-1]
        self._sample = problem.tensor(centre + np.outer([0, -0.3, 0.3], width))
        self.kinks = diagnosis.kinks_of("g") if guided else []
        self.parts = diagnosis.parts if guided else None
        self._payoff = Mollified(problem.program("g"), self.kinks)
        self.has_payoff = guided and (_looks_smooth(diagnosis) or bool(self.kinks))
        self._fronts = _fronts_among(self.kinks)
        self.n_fronts = sum(self.kinks[k].size for k in self._fronts)
        self.n_widths = len(_OTHER_WIDTHS) * (guided and bool(_unfollowed(diagnosis)))
        quadratic = diagnosis.survey.linear_quadratic if guided else None
        if quadratic and not problem.is_stationary:
            quadratic = quadratic.vanishing_at_maturity()
        self._linear_quadratic = quadratic
        self.first_front = self.has_payoff + self.n_widths
        self.stopping = self.shapes_type(problem, diagnosis, weights)
        self.first_stopping = self.first_front + self.n_fronts
        self.size = self.first_stopping + self.stopping.n_columns + problem.has_prior

        def measured(name: str, initial: Array | float) -> Tensor:
            return weights.add(f"features.{name}", initial, trainable=False)

        # For each kink: the drift, the spread and the power of `_measure_laws`.
        self._laws = [
            measured(f"law.{k}", np.ones((3, kink.size))) for k, kink in enumerate(self.kinks)
        ]
        for k in self._fronts:
            self._payoff.skews[k] = measured(f"skew.{k}", np.zeros(self.kinks[k].size))
        self._flow: NoiselessFlow | RevertingFlow = (
            RevertingFlow(problem, weights)
            if diagnosis.survey.reverts_fast
            else NoiselessFlow(problem, diagnosis, weights)
        )
        self._events = EventFlow(problem, weights)
        self._fade, self._prior_fraction = measured("fade", 0.0), measured("prior_share", 1.0)
        self.means = measured("means", np.zeros(self.size))
        # The multiples of a ramp, a step and a bump that each front adds to G.
        self.shapes = measured("shapes", np.zeros((3, self.n_fronts)))
        self._at_sample = measured("at_sample", np.zeros((len(self._sample), self.size)))

    def time_left(self, t: Tensor) -> Tensor:
        """(T - t) / T, in a column. With no horizon it stays at 1, and u then ignores t."""
        if self.problem.is_stationary:
            return tf.ones_like(t)[:, None]
        left = (self.problem.T - t[:, None]) / self.problem.T
        return tf.where(left >= 0, left, 0) + _LEAST_TIME_LEFT

    def noise_left(self, left: Jet) -> Jet:
        """The clock by which kinks widen: the time left, unless a fast drift bounds the noise."""
        return self._flow.clock(left) if isinstance(self._flow, RevertingFlow) else left

    def _noise_left(self, left: Array | float) -> Array:
        column = self.problem.tensor(np.reshape(left, (-1, 1)))
        return np.asarray(self.noise_left(Jet(column)).value)

    def front_powers(self) -> Tensor:
        return tf.concat([self._laws[k][2] for k in self._fronts], axis=0)

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        columns = self._as_changes(self._without_quadratic(t, x))
        quadratic = self._linear_quadratic
        return columns + self._as_first(quadratic(t, x)[0]) if quadratic else columns

    def _as_first(self, values: Tensor) -> Tensor:
        return values[..., None] * (np.eye(self.size)[0] / self.diagnosis.y_scale)

    def _as_changes(self, columns: Tensor) -> Tensor:
        """Inside a front, as for a call on a maximum, it is the front that a width changes."""
        if not self.n_widths:
            return columns
        base = self.first_front if self.n_fronts else 0
        is_other = (np.arange(self.size) > 0) & (np.arange(self.size) < self.first_front)
        return columns - columns[..., base : base + 1] * is_other

    def _without_quadratic(self, t: Tensor, x: Tensor, own: Tensor = None) -> Tensor:
        """`own` marks the one column of each row that has to be right, which saves work."""
        problem, diagnosis, left = self.problem, self.diagnosis, self.time_left(t)
        columns, ahead = [x[:, :0]], self._flow(left, self._events(t, x))
        if self.kinks:
            columns += self._mollified(self.noise_left(Jet(left)).value, ahead, own)
        elif self.has_payoff:
            payoff = (problem.g(ahead)[:, None] - diagnosis.y_mean) / diagnosis.y_scale
            columns.append(payoff * tf.square(1 - self._fade * left))
        columns += self.stopping.columns(t, x)
        if problem.has_prior:
            prior = (problem.prior(t, x)[:, None] - diagnosis.prior_mean) / diagnosis.prior_scale
            columns.append(self._prior_fraction * prior)
        return tf.concat(columns, axis=1)

    def _mollified(self, left: Tensor, x: Tensor, own: Tensor) -> list[Tensor]:
        shifts = [left * law[0] for law in self._laws]
        widths = [law[1] * left ** law[2] for law in self._laws]
        if self.parts and (rivals := self.parts.rivals):
            temperature = PartInputs(self.problem, self.parts).temperature(left, x)
            widths[rivals.kink] = 0 * widths[rivals.kink] + temperature / TEMPERATURE

        def columns(factor: Tensor) -> list[Tensor]:
            chosen = [w if k in self._fronts else factor * w for k, w in enumerate(widths)]
            payoff, inner = self._payoff([x], shifts, chosen)
            scaled = (payoff[:, None] - self.diagnosis.y_mean) / self.diagnosis.y_scale
            return [scaled, *(inner[k] / self._laws[k][1] for k in self._fronts)]

        factors, changed = np.array(_OTHER_WIDTHS[: self.n_widths]), int(self.n_fronts > 0)
        if own is None or not self.n_widths:
            result = columns(1.0)
            others = [columns(factor)[changed] for factor in factors]
        else:
            result = columns(1 + dot(own[:, 1 : self.first_front], factors - 1)[:, None])
            others = self.n_widths * [result[changed]]
        return [result[0], *(other[:, :1] for other in others), *result[1:]]

    def with_parabolic_operator(self, t: Tensor, x: Tensor) -> Columns:
        """Each row is repeated for each feature, so that one backward pass serves all."""
        k, d = self.size, self.problem.d
        width = d + self.problem.hessian.size
        if not k:
            return Columns(x[:, :0], tf.zeros([tf.shape(x)[0], width, 0], x.dtype), x[:, :0])
        own = tf.tile(tf.eye(k, dtype=x.dtype), [tf.shape(x)[0], 1])
        rows = tf.repeat(t, k), tf.ensure_shape(tf.repeat(x, k, axis=0), [None, d])
        value, slope, operator = with_parabolic_operator(
            self.problem,
            lambda t, x: dot(self._without_quadratic(t, x, own), own),
            *rows,
            self._plain_curvature(t, x),
        )
        # At the singular point of a root, and far in a tail, zero meets infinity. Where that is
        # not so in all directions, the operator is lost: zero would be that of another equation.
        slope = finite_or_zero(slope)
        is_flat = tf.reduce_all(slope == 0, axis=1)
        operator = tf.reshape(tf.where(is_flat, finite_or_zero(operator), operator), [-1, k])
        slope = tf.transpose(tf.reshape(slope, [-1, k, width]), [0, 2, 1])
        columns = Columns(*map(self._as_changes, (tf.reshape(value, [-1, k]), slope, operator)))
        if not self._linear_quadratic:
            return columns
        parts = *self._linear_quadratic(t, x), self._linear_quadratic.operator(self.problem, t, x)
        return Columns(*(a + self._as_first(b) for a, b in zip(columns, parts, strict=True)))

    def _plain_curvature(self, t: Tensor, x: Tensor) -> Tensor | None:
        """That of the only feature, if it is a multiple of g for which there is a quick way."""
        moves = self.diagnosis.degenerate or self.diagnosis.survey.reverts_fast
        moves = moves or bool(self.problem.conditions.events or self.problem.hessian)
        if not self.has_payoff or self.size > 1 or self.kinks or moves:
            return None
        if (trace := payoff_curvature(self.problem, t, x)) is None:
            return None
        return trace * tf.square(1 - self._fade * self.time_left(t)[:, 0]) / self.diagnosis.y_scale

    def _at(self, fraction_of_horizon: float, x: Array) -> Array:
        x = self.problem.tensor(x)
        t = self.problem.times(fraction_of_horizon * self.problem.T, x)
        return np.asarray(self(t, x), np.float64)

    def _on_sample(self) -> Array:
        """With a long tail, a point of it may lie outside the domain of g."""
        return np.nan_to_num(self._at(0.5, self._sample), posinf=0, neginf=0)

    def require_unchanged(self, stored: Mapping[str, Array]) -> None:
        """Call it once `stored` is restored. Two forms of one g may be mollified differently."""
        try:
            found = self._on_sample()
        except (TypeError, ValueError, tf.errors.InvalidArgumentError):  # kinks of other shapes
            raise RewrittenPayoff from None
        if not np.allclose(found, stored["features.at_sample"], 1e-3, 1e-3, equal_nan=True):
            raise RewrittenPayoff

    @property
    def uses_prior(self) -> bool:
        return self.problem.has_prior and bool(self._prior_fraction)

    @property
    def is_faded(self) -> bool:
        return bool(self._fade)

    def measure(self, study: Study) -> None:
        """Set all that is measured, for a new fit, from the pilot paths."""
        problem, tensor, pilot = self.problem, self.problem.tensor, study.pilot
        left = tensor(1 - pilot.t[:, None] / problem.T)
        self.stopping.measure(pilot)
        pilot = self._events.measure(pilot)
        if isinstance(self._flow, RevertingFlow):
            self._flow.measure(pilot, self._payoff.inner)
        elif self.has_payoff and self.diagnosis.degenerate and not self._linear_quadratic:
            self._flow.measure(pilot, left)
        if self.kinks:
            self._measure_laws(pilot, left)
            self._widen_far_fronts(study.sampler)
        elif self._linear_quadratic:
            self._fade.assign(tensor(1.0))
        elif self.has_payoff and not (problem.hessian or problem.is_stationary):
            # A driver in the Hessian may need g's curvature, and with no horizon g is a guess.
            far = not np.sqrt(np.mean(self._at(0, study.pilot.x[0])[:, 0] ** 2)) < _FAR_START
            self._fade.assign(tensor(float(far)))
        if self.n_fronts:
            self._measure_fronts(study.wider_pilot)
        if "prior" not in self.diagnosis.usable_functions:
            warn("The prior has a kink or a step before T, so the residual loss leaves it out.")
            self._prior_fraction.assign(tensor(0.0))
        self.note_sample()

    def note_sample(self) -> None:
        """The values by which `require_unchanged` knows these features."""
        self._at_sample.assign(self.problem.tensor(self._on_sample()))

    def _measure_laws(self, pilot: PilotPaths, left: Tensor) -> None:
        """Fit h(T) - h(t) ~ N(drift s, (spread s^power)^2) for s = (T - t) / T, for each kink."""
        tensor, last_step = self.problem.tensor, self._noise_left(left[-2])[0]
        nodes = (self._payoff.inner(self._flow(left[i], tensor(pilot.x[i]))) for i in (0, -2, -1))
        has_jumps = bool(self.problem.reads.jumps)
        for k, (law, *inner) in enumerate(zip(self._laws, *nodes, strict=True)):
            first, late, last = np.nan_to_num(np.array(inner, np.float64), posinf=0, neginf=0)
            if k in self._fronts and not has_jumps:
                skew = measure_skew(late, last, float(last_step[0]), pilot.g[-1])
                self._payoff.skews[k].assign(tensor(skew))
                first, late, last = (h / stretch(h, skew).numpy() for h in (first, late, last))
            # A quantity that noise does not move is still mollified, a little.
            floor = 1e-3 * last.std(axis=0) + 1e-6 * np.abs(last).mean(axis=0) + 1e-12
            laws = [_bulk(last - h, has_jumps) for h in (first, late)]
            spread, late_spread = (np.maximum(law[1], floor) for law in laws)
            power = np.full(len(spread), _POWER_LIMITS[0])
            # If the last step has much of the noise, it does not show how that grows.
            if has_jumps and np.all(late_spread > floor):
                # Near T the width is the diffusion's alone.
                spread = np.minimum(spread, late_spread / np.sqrt(last_step))
            elif last_step < 0.5:
                power = np.clip(np.log(late_spread / spread) / np.log(last_step), *_POWER_LIMITS)
            law.assign(tensor([laws[0][0], spread, power]))

    def _widen_far_fronts(self, sampler: Sampler) -> None:
        """Where only importance drifts reach a front, take the noise that h has on the way."""
        rates = self.diagnosis.survey.drifts
        if not len(rates):
            return
        radii = np.sqrt(np.mean(np.sum(rates**2, axis=2), axis=1) * self.problem.T)
        paths = skeleton_paths(sampler, np.concatenate([0 * rates[:1], rates]))
        ends = self._payoff.inner(self.problem.tensor(paths.x[-1]))
        for k in self._fronts:
            (plain, *drifted), law = np.asarray(ends[k], np.float64), self._laws[k].numpy()
            slopes = np.where(drifted * plain < 0, np.abs(drifted - plain) / radii[:, None], 0).max(
                axis=0
            )
            law[1] = np.where(slopes > 0, slopes, law[1])
            self._laws[k].assign(law)

    def _measure_fronts(self, pilot: PilotPaths) -> None:
        """Regress G on a ramp, a step and a bump of each h: exact for calls, puts and digitals."""
        survey = self.diagnosis.survey
        left = _SHAPES_AT * (survey.terminal_layer if survey.reverts_fast else 1)
        columns = self._at(1 - left, pilot.x[round((1 - left) * (len(pilot.t) - 1))])
        columns = columns[np.isfinite(columns).all(axis=1)]
        fronts = slice(self.first_front, self.first_front + self.n_fronts)
        h, width = columns[:, fronts], self._noise_left(left) ** self.front_powers().numpy()
        step, bump = stats.norm.cdf(h / width), width * stats.norm.pdf(h / width)
        design = np.hstack([h * step + bump, step, bump, h, np.ones((len(h), 1))])
        solution = np.linalg.lstsq(design, columns[:, 0], rcond=1e-5)[0]
        self.shapes.assign(self.problem.tensor(solution[: 3 * self.n_fronts].reshape(3, -1)))
        self.means[fronts].assign(self.problem.tensor(h.mean(axis=0)))


def _bulk(changes: Array, has_jumps: bool) -> tuple[Array, Array]:
    """The centre and the spread of each column. A rare jump does not smooth a kink."""
    if not has_jumps:
        return changes.mean(axis=0), changes.std(axis=0)
    spread = stats.iqr(changes, axis=0, scale="normal")
    return np.median(changes, axis=0), np.maximum(spread, _LEAST_BULK * changes.std(axis=0))


def _looks_smooth(diagnosis: Diagnosis) -> bool:
    return diagnosis.payoff == "smooth" or diagnosis.structure.payoff_regularity.is_smooth


def _fronts_among(kinks: Sequence[Kink]) -> list[int]:
    """The numbers of the kinks that become fronts, outermost first."""
    fronts, room = [], MOST_FRONTS
    for k, kink in reversed(list(enumerate(kinks))):
        if not kink.is_extreme and kink.size <= room:
            fronts.append(k)
            room -= kink.size
    return fronts


def _unfollowed(diagnosis: Diagnosis) -> list[Kink]:
    """The kinks of g that are no front, and that the parts do not follow either."""
    kinks, parts = diagnosis.kinks_of("g"), diagnosis.parts
    followed = {*_fronts_among(kinks), *(parts.followed_kinks if parts else ())}
    return [kink for k, kink in enumerate(kinks) if k not in followed]


def can_follow_payoff(diagnosis: Diagnosis) -> bool:
    """Whether g is smooth, or has only kinks that the residual network can move and widen."""
    if not diagnosis.kinks_of("g"):
        return _looks_smooth(diagnosis)
    return all(kink.is_extreme and kink.size <= FEW_RIVALS for kink in _unfollowed(diagnosis))
