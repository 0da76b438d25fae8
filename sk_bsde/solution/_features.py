"""What the residual network is given beside (t, x). It is measured, not trained."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import stats

from ..approximations._skew import measure_skew, stretch
from ..diagnosis._mollified import Mollified
from ..diagnosis._pilot import PilotPaths
from ..diagnosis._rare import skeleton_paths
from ..diagnosis._summary import PilotSummary, classify
from ..networks._weights import Weights
from ..problem._operator import with_parabolic_operator
from ..problem._problem import Problem
from ..sampling._sampler import Sampler
from ..utils._tensors import dot, finite_or_zero
from ..utils._typing import Array, Tensor
from ..utils._warnings import warn
from ._flow import NoiselessFlow
from ._stopping_shapes import StoppingShapes

# Enough for a condor. Each costs a feature, and five outputs of the network.
_MOST_FRONTS = 6
# The network can follow a maximum of this many quantities, although it is no front.
_FEW = 5
# Kinks that get no front are also rounded at these multiples of their width, to be mixed.
_OTHER_WIDTHS = (0.5, 1.8, 3.2)
# Of T: below what float32 resolves, and it keeps the widths at T from being zero.
_LEAST_TIME_LEFT = 1e-8
# Noise spreads like the root of time, and its integral like the power 1.5.
_POWER_LIMITS = (0.5, 1.5)
# In spreads of the solution. Beyond this, g at the start says nothing about u there.
_FAR_START = 4
# The fraction of T that is left where the fronts' shapes are read off.
_SHAPES_AT = 0.25


class RewrittenPayoff(ValueError):
    def __str__(self) -> str:
        return (
            "g is written with other kinks (maximum, abs, comparisons) than when the solver was "
            "fitted, and the solution is built on those. Pass g as it was written then."
        )


class Columns(NamedTuple):
    """The values (n, k), gradients (n, d, k) and generators (n, k) of the features."""

    value: Tensor
    slope: Tensor
    operator: Tensor


class Features:
    """Functions of (t, x) with a spread of about one, in this order, each if there is any:

    g, with its kinks rounded by the noise still to come, or led back from T by the survey's guide;
    what other widths would change; the inner quantity of each front; the columns of
    `StoppingShapes`; and the prior. A front is a kink or a jump along one surface, whose place and
    width the network learns.
    """

    def __init__(
        self, problem: Problem, summary: PilotSummary, weights: Weights, guided: bool
    ) -> None:
        self.problem, self.summary = problem, summary
        centre, width = summary.envelope.centre[-1], summary.envelope.width[-1]
        self._sample = problem.tensor(centre + np.outer([0, -0.3, 0.3], width))
        self._payoff = Mollified(problem, self._sample)
        self.kinks = self._payoff.kinks if guided else []
        looks_smooth = summary.payoff == "smooth" or problem.payoff_regularity.is_smooth
        self.has_payoff = guided and (looks_smooth or bool(self.kinks))
        # The numbers of the kinks that are fronts, outermost first.
        self._fronts: list[int] = []
        self.n_fronts = 0
        for k, kink in reversed(list(enumerate(self.kinks))):
            if not kink.is_extreme and self.n_fronts + kink.size <= _MOST_FRONTS:
                self._fronts.append(k)
                self.n_fronts += kink.size
        self.n_widths = len(_OTHER_WIDTHS) * (len(self._fronts) < len(self.kinks))
        others = [kink for k, kink in enumerate(self.kinks) if k not in self._fronts]
        self.follows_payoff = self.has_payoff and all(
            kink.is_extreme and kink.size <= _FEW for kink in others
        )
        linear_quadratic = summary.survey.linear_quadratic if summary.survey and guided else None
        self._linear_quadratic = linear_quadratic and linear_quadratic.vanishing_at_maturity()
        self.first_front = self.has_payoff + self.n_widths
        self.stopping = StoppingShapes(problem, summary, weights, self._sample)
        self.first_stopping = self.first_front + self.n_fronts
        self.size = self.first_stopping + self.stopping.n_columns + problem.has_prior

        def measured(name: str, initial: Array | float) -> Tensor:
            return weights.add(f"features.{name}", initial, trainable=False)

        # Of each inner quantity: its drift and its spread over the horizon, and the power of the
        # time left by which that spread grows.
        self._laws = [
            measured(f"law.{k}", np.ones((3, kink.size))) for k, kink in enumerate(self.kinks)
        ]
        self._skews = {k: measured(f"skew.{k}", np.zeros(self.kinks[k].size)) for k in self._fronts}
        self._flow = NoiselessFlow(problem, summary, weights)
        self._fade, self._prior_fraction = measured("fade", 0.0), measured("prior_share", 1.0)
        self.means = measured("means", np.zeros(self.size))
        # The multiples of a ramp, a step and a bump that each front adds to the rounded g.
        self.shapes = measured("shapes", np.zeros((3, self.n_fronts)))
        self._at_sample = measured("at_sample", np.zeros((len(self._sample), self.size)))

    def time_left(self, t: Tensor) -> Tensor:
        """As a fraction of T, in a column."""
        left = (self.problem.T - t[:, None]) / self.problem.T
        return tf.where(left >= 0, left, 0) + _LEAST_TIME_LEFT

    def front_powers(self) -> Tensor:
        return tf.concat([self._laws[k][2] for k in self._fronts], axis=0)

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        columns = self._as_changes(self._without_quadratic(t, x))
        return (
            columns + self._as_first(self._linear_quadratic(t, x)[0])
            if self._linear_quadratic
            else columns
        )

    def _as_first(self, values: Tensor) -> Tensor:
        return values[..., None] * (np.eye(self.size)[0] / self.summary.y_scale)

    def _as_changes(self, columns: Tensor) -> Tensor:
        """Inside a front, as for a call on a maximum, it is the front that a width changes."""
        if not self.n_widths:
            return columns
        base = self.first_front if self.n_fronts else 0
        is_other = (np.arange(self.size) > 0) & (np.arange(self.size) < self.first_front)
        return columns - columns[..., base : base + 1] * is_other

    def _without_quadratic(self, t: Tensor, x: Tensor, own: Tensor = None) -> Tensor:
        """`own` marks the one column of each row that has to be right, which saves work."""
        problem, summary, left = self.problem, self.summary, self.time_left(t)
        columns = [x[:, :0]]
        if self.kinks:
            columns += self._mollified(left, self._flow(left, x), own)
        elif self.has_payoff:
            payoff = (problem.g(self._flow(left, x))[:, None] - summary.y_mean) / summary.y_scale
            columns.append(payoff * tf.square(1 - self._fade * left))
        columns += self.stopping.columns(t, x)
        if problem.has_prior:
            prior = (problem.prior(t, x)[:, None] - summary.prior_mean) / summary.prior_scale
            columns.append(self._prior_fraction * prior)
        return tf.concat(columns, axis=1)

    def _mollified(self, left: Tensor, x: Tensor, own: Tensor) -> list[Tensor]:
        shifts = [left * law[0] for law in self._laws]
        widths = [law[1] * left ** law[2] for law in self._laws]
        with tf.init_scope():
            skews = {k: skew for k, skew in self._skews.items() if skew.numpy().any()}

        def columns(factor: Tensor) -> list[Tensor]:
            chosen = [w if k in self._fronts else factor * w for k, w in enumerate(widths)]
            payoff, inner = self._payoff(x, shifts, chosen, skews)
            scaled = (payoff[:, None] - self.summary.y_mean) / self.summary.y_scale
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
        if not k:
            return Columns(x[:, :0], x[:, :, None][:, :, :0], x[:, :0])
        own = tf.tile(tf.eye(k, dtype=x.dtype), [tf.shape(x)[0], 1])
        value, slope, operator = with_parabolic_operator(
            self.problem,
            lambda t, x: dot(self._without_quadratic(t, x, own), own),
            tf.repeat(t, k),
            tf.ensure_shape(tf.repeat(x, k, axis=0), [None, d]),
        )
        # At the singular point of a root, and far in a rounded tail, zero meets infinity.
        slope = tf.transpose(tf.reshape(finite_or_zero(slope), [-1, k, d]), [0, 2, 1])
        operator = tf.reshape(finite_or_zero(operator), [-1, k])
        columns = Columns(*map(self._as_changes, (tf.reshape(value, [-1, k]), slope, operator)))
        if not self._linear_quadratic:
            return columns
        parts = *self._linear_quadratic(t, x), self._linear_quadratic.operator(self.problem, t, x)
        return Columns(*(a + self._as_first(b) for a, b in zip(columns, parts, strict=True)))

    def _at(self, fraction_of_horizon: float, x: Array) -> Array:
        x = self.problem.tensor(x)
        t = self.problem.times(fraction_of_horizon * self.problem.T, x)
        return np.asarray(self(t, x), np.float64)

    def require_unchanged(self, stored: Mapping[str, Array]) -> None:
        """Call it once `stored` is restored. Equal values of g do not mean equal roundings."""
        found = self._at(0.5, self._sample)
        if not np.allclose(found, stored["features.at_sample"], 1e-3, 1e-3, equal_nan=True):
            raise RewrittenPayoff

    @property
    def uses_prior(self) -> bool:
        return self.problem.has_prior and bool(self._prior_fraction)

    @property
    def is_faded(self) -> bool:
        return bool(self._fade)

    def measure(
        self, sampler: Sampler, pilot: PilotPaths, wider: PilotPaths, rng: np.random.Generator
    ) -> None:
        """Set all that is measured, for a new fit, from plain paths and from the survey's."""
        problem, tensor = self.problem, self.problem.tensor
        left = tensor(1 - pilot.t[:, None] / problem.T)
        self.stopping.measure(pilot)
        if self.has_payoff and self.summary.degenerate and not self._linear_quadratic:
            self._flow.measure(pilot, left)
        if self.kinks:
            self._measure_laws(pilot, left)
            self._widen_far_fronts(sampler)
        elif self._linear_quadratic:
            self._fade.assign(tensor(1.0))
        elif self.has_payoff:
            far = not np.sqrt(np.mean(self._at(0, pilot.x[0])[:, 0] ** 2)) < _FAR_START
            self._fade.assign(tensor(float(far)))
        if self.n_fronts:
            self._measure_fronts(wider)
        if not problem.prior_regularity.is_smooth:
            self._vet_prior(pilot, rng)
        self._at_sample.assign(tensor(self._at(0.5, self._sample)))

    def _measure_laws(self, pilot: PilotPaths, left: Tensor) -> None:
        tensor = self.problem.tensor
        nodes = (self._payoff.inner(self._flow(left[i], tensor(pilot.x[i]))) for i in (0, -2, -1))
        for k, (law, *inner) in enumerate(zip(self._laws, *nodes, strict=True)):
            first, late, last = np.nan_to_num(np.array(inner, np.float64), posinf=0, neginf=0)
            if k in self._skews:
                skew = measure_skew(late, last, float(left[-2, 0]), pilot.g[-1])
                self._skews[k].assign(tensor(skew))
                first, late, last = (h / stretch(h, skew).numpy() for h in (first, late, last))
            # A quantity that noise does not move is still rounded, a little.
            floor = 1e-3 * last.std(axis=0) + 1e-6 * np.abs(last).mean(axis=0) + 1e-12
            spread, late_spread = (np.maximum((last - h).std(axis=0), floor) for h in (first, late))
            power = np.clip(np.log(late_spread / spread) / np.log(left[-2]), *_POWER_LIMITS)
            law.assign(tensor([(last - first).mean(axis=0), spread, power]))

    def _widen_far_fronts(self, sampler: Sampler) -> None:
        """A front that only tilted paths reach gets the spread that its quantity has on the way."""
        rates = self.summary.importance(sampler).rates
        if not len(rates):
            return
        radii = np.sqrt(np.mean(np.sum(rates**2, axis=2), axis=1) * self.problem.T)
        paths = skeleton_paths(sampler, np.concatenate([0 * rates[:1], rates]))
        ends = self._payoff.inner(self.problem.tensor(paths.x[-1]))
        for k in self._fronts:
            (plain, *tilted), law = np.asarray(ends[k], np.float64), self._laws[k].numpy()
            slopes = np.where(tilted * plain < 0, np.abs(tilted - plain) / radii[:, None], 0).max(
                axis=0
            )
            law[1] = np.where(slopes > 0, slopes, law[1])
            self._laws[k].assign(law)

    def _measure_fronts(self, pilot: PilotPaths) -> None:
        """A regression, which is exact for sums of calls, puts and digitals."""
        columns = self._at(1 - _SHAPES_AT, pilot.x[round((1 - _SHAPES_AT) * (len(pilot.t) - 1))])
        columns = columns[np.isfinite(columns).all(axis=1)]
        fronts = slice(self.first_front, self.first_front + self.n_fronts)
        h, width = columns[:, fronts], _SHAPES_AT ** self.front_powers().numpy()
        step, bump = stats.norm.cdf(h / width), width * stats.norm.pdf(h / width)
        design = np.hstack([h * step + bump, step, bump, h, np.ones((len(h), 1))])
        solution = np.linalg.lstsq(design, columns[:, 0], rcond=1e-5)[0]
        self.shapes.assign(self.problem.tensor(solution[: 3 * self.n_fronts].reshape(3, -1)))
        self.means[fronts].assign(self.problem.tensor(h.mean(axis=0)))

    def _vet_prior(self, pilot: PilotPaths, rng: np.random.Generator) -> None:
        problem = self.problem

        def halfway(x: Tensor) -> Tensor:
            return problem.prior(problem.times(problem.T / 2, x), x)

        x = pilot.x[len(pilot.t) // 2 :].reshape(-1, problem.d)
        if (
            classify(halfway, problem, pilot, rng) != "smooth"
            or problem.prior_is_discontinuous
            or (problem.vets and not problem.is_smooth("prior", x, problem.prior_regularity))
        ):
            warn("The prior has a kink or a jump before T, so the residual loss leaves it out.")
            self._prior_fraction.assign(problem.tensor(0.0))


def can_follow_payoff(problem: Problem, summary: PilotSummary) -> bool:
    """Whether g is smooth, or has only kinks and jumps that the network can move and widen."""
    if problem.payoff_regularity.is_smooth:
        return True
    return Features(problem, summary, Weights(problem.dtype), guided=True).follows_payoff
