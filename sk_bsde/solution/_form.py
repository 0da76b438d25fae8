"""How the outputs of a network become u, given all that the diagnosis knows."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .._utils import Array, Tensor, with_finite_gradient
from ..approximations._mollified import RewrittenPayoff
from ..diagnosis._diagnosis import Diagnosis
from ..diagnosis._study import Study
from ..networks._jets import Coordinates, Jet, concat
from ..networks._weights import MEASURED, Weights
from ..problem._problem import Problem
from ..tracing._program import Regularity
from ._features import Features
from ._times import Times
from ._trial_function import TrialFunction
from .parts._network import SharedNetwork

# Learnt sums of squares of the coordinates, whose weights are functions of (t, x).
_N_SQUARES = 4
# Up to this dimension, squares of d learnt linear maps give full quadratic forms, for d^2 weights.
_MOST_MAPS = 24
# Where u spans decades it gets a factor exp(gate), with this many learnt directions in the gate.
_GATE_DIRECTIONS = 2
# Least-squares steps prefer large inputs. Keeping x as small in all as this many coordinates
# makes them explain u by t and g first, which they can do from far fewer points.
_FULL_SIZE_COORDINATES = 4
# Squares as inputs, and changes of a front's shape, are kept small for the same reason.
_MINOR = 0.3
# For each front: its shift, its variance, and the multiples of its ramp, step and bump.
_FRONT_OUTPUTS = 5
# A front cannot narrow into a kink that the points would miss.
_LEAST_VARIANCE, _VARIANCE_BEND = 1e-3, 0.01

Parameters = Mapping[str, Tensor]


class Fed(NamedTuple):
    """What a network is fed at some points, and what its outputs are combined with."""

    t: Tensor
    # (T - t) / T, and the scaled coordinates.
    left: Jet
    x: Coordinates
    given: Jet
    times: Jet
    # The features that are `given`, and the learnt sums.
    terms: Jet


class Form(TrialFunction):
    """u = G + (1 - t / T) network + fronts, where G is g mollified by the noise to come.

    So u is g at T whatever the weights, and smooth before. If g is not among the features, u is
    the network alone. If u spans decades, all this is multiplied by exp((1 - t / T) gate).
    The network is fed x and sums of its squares; or, if x has like parts, sums over those.

    Each output has a part that depends on t alone. With no network, that is all there is.
    """

    def __init__(
        self,
        problem: Problem,
        diagnosis: Diagnosis,
        weights: Weights,
        guided: bool = True,
        features_type: type[Features] = Features,
    ) -> None:
        super().__init__(problem, diagnosis, weights)
        self.features = features = features_type(problem, diagnosis, weights, guided)
        self.ends_at_payoff = features.has_payoff
        self.waits_on_dates = features.stopping.waits_on_dates
        # A mollified g is smooth, but a second check is cheap beside a front that is missed.
        given = diagnosis.structure.payoff_regularity, diagnosis.structure.prior_regularity
        self.regularity = max(min(given), Regularity.ROOTS)
        d, rng = problem.d, weights.rng
        self._times = Times(problem, diagnosis)
        survey = diagnosis.survey
        # With no horizon g shows no growth in a long tail, unless an obstacle stands in for it.
        may_grow = problem.is_stationary and not problem.conditions.offers_exercise
        self._has_gate = survey.spans_decades or (may_grow and bool(survey.tails.any()))
        # Beside a rare payoff, what the network adds is as small as u is at the start.
        self._free_fraction = 1.0
        if features.has_payoff and not diagnosis.has_region:
            self._free_fraction = diagnosis.start_scale / diagnosis.y_scale
        self.n_times = n_times = self._times.size + features.stopping.n_times
        # Outputs start at the guess, but not at zero, since a driver may divide by Du.
        small = 1e-6 if (guided and survey.linear_quadratic) or problem.hessian else 1e-3
        self._shrink = min(1.0, (_FULL_SIZE_COORDINATES / d) ** 0.5)
        parts = features.parts
        self.shared = parts and SharedNetwork(problem, parts, weights, n_times)
        self.n_terms = features.size + (self.shared.size if self.shared else _N_SQUARES)
        self._has_maps = 1 < d <= _MOST_MAPS and not parts
        if self.shared:
            self.layer_size += self.shared.layer_size

        # The names of the weights are part of the file format.
        if not parts:
            others = 0.5 * rng.standard_normal((d, _N_SQUARES - 1))
            weights.add("squares", np.c_[np.ones(d), others])
        if self._has_maps:
            weights.add("maps", np.linalg.qr(rng.standard_normal((d, d)))[0])
            weights.normal("maps.output", (n_times, d), small)
        self._add_hidden_layers()
        # The network's outputs, by what they are for.
        self.output_sizes: dict[str, int] = {}
        self._add_outputs("output", 1 + self.n_terms + _FRONT_OUTPUTS * features.n_fronts, small)
        if n_shapes := features.stopping.n_outputs:
            self._add_outputs("stopping", n_shapes, 1e-3)
        if self._has_gate:
            weights.normal("gate.x", (d, _GATE_DIRECTIONS), d**-0.5)
            if problem.is_stationary:  # the tails are too long for an exponent that varies
                weights.add("gate.time", np.zeros((n_times, 1 + _GATE_DIRECTIONS)))
            else:
                self._add_outputs("gate", 1 + _GATE_DIRECTIONS, 1e-3)

    def _add_hidden_layers(self) -> None:
        """There are none."""

    def _add_outputs(self, name: str, size: int, first_size: float) -> None:
        self.output_sizes[name] = size
        self.weights.add(f"{name}.time", np.zeros((self.n_times, size)))

    def start_from(self, study: Study) -> None:
        """Measure the features, and start at the pilot's guess of u(0, .), or at the prior."""
        diagnosis, features = self.diagnosis, self.features
        features.measure(study)
        start = np.zeros(self.weights.variables["output.time"].shape)
        start[0, 0] = (diagnosis.y0_guess - diagnosis.y_mean) / diagnosis.y_scale
        if diagnosis.trust_prior and features.uses_prior:
            start[0, 0] = (diagnosis.prior_mean - diagnosis.y_mean) / diagnosis.y_scale
            start[0, 1] = -features.has_payoff
            start[0, features.size] = diagnosis.prior_scale / diagnosis.y_scale
        elif features.has_payoff and (diagnosis.survey.linear_quadratic or self._has_gate):
            start[0, 0] = 0
        elif features.has_payoff and not features.kinks and not features.is_faded:
            start[0, :2] = diagnosis.level[0], diagnosis.slope[0] - 1
        self.weights.variables["output.time"].assign(self.problem.tensor(start))

    def restore(self, stored: dict[str, Array]) -> None:
        def measured(arrays: Mapping[str, Array]) -> dict[str, tuple[int, ...]]:
            return {k: tuple(v.shape) for k, v in arrays.items() if k.startswith(MEASURED)}

        if measured(stored) != measured(self.weights.variables):
            raise RewrittenPayoff
        self.weights.restore(stored)
        self.features.require_unchanged(stored)

    def borrow(self, weights: dict[str, Array]) -> None:
        super().borrow(weights)
        self.features.note_sample()

    def weights_at(self, t: Tensor) -> Parameters:
        return self.weights.variables

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        own = self.weights_at(t)
        fed = self.fed(t, x, self.features(t, with_finite_gradient(x)), own)
        return self.value_from(own, fed, self._outputs(own, fed))

    def features_at(self, t: Tensor, points: Tensor) -> Tensor:
        """(n, K, size), at K points (n, K, d) for each time."""
        count, d = points.shape[1:]
        features = self.features(tf.repeat(t, count), tf.reshape(points, [-1, d]))
        return tf.reshape(features, [tf.size(t), count, self.features.size])

    def values_at(self, t: Tensor, points: Tensor) -> Tensor:
        return self.values_with(t, points, self.features_at(t, points), self.weights_at(t))

    def values_with(self, t: Tensor, points: Tensor, features: Tensor, own: Parameters) -> Tensor:
        """u (n, K). The points of one time share that row's weights."""
        fed = self.fed(t, points, features, own)
        u = self._scaled_u(own, fed, self._outputs(own, fed))
        return self.diagnosis.y_mean + self.diagnosis.y_scale * u.value[:, :, 0]

    def _outputs(self, own: Parameters, fed: Fed) -> dict[str, Jet]:
        return {}

    def fed(self, t: Tensor, x: Tensor, features: Tensor, own: Parameters) -> Fed:
        """As values alone. x and the features may have an axis for several points of each time."""
        left, scaled, squares = self._inputs(t, x)

        def sums(times: Jet) -> Jet:
            if self.shared:
                return self.shared.value(own, Jet(left), x, times)
            return Coordinates(squares) @ own["squares"]

        linear = Coordinates(scaled * self._shrink)
        given = Jet(features if x.shape.rank == 3 else features[:, None, :])
        return self._fed(t, Jet(left), linear, given, sums)

    def _fed(
        self, t: Tensor, left: Jet, x: Coordinates, given: Jet, sums: Callable[[Jet], Jet]
    ) -> Fed:
        times = concat([self._times(t, left), *self.features.stopping.times(t, left)])
        return Fed(t, left, x, given, times, concat([given - self.features.means, sums(times)]))

    def sized_terms(self, fed: Fed) -> Jet:
        """As the inputs of a layer."""
        sizes = np.where(np.arange(self.n_terms) < self.features.size, 1, _MINOR)
        if self.problem.is_stationary and self.diagnosis.survey.tails.any():
            # Outputs multiply G, so in such long tails they must not grow with it too.
            sizes[: self.features.first_stopping] = 0
        return fed.terms * sizes

    def value_from(self, own: Parameters, fed: Fed, outputs: Mapping[str, Jet]) -> Tensor:
        u = self._scaled_u(own, fed, outputs)
        return self.diagnosis.y_mean + self.diagnosis.y_scale * u.value[:, 0, 0]

    def _scaled(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each coordinate with a spread of one and no long tail; and two derivatives of that."""
        diagnosis, survey = self.diagnosis, self.diagnosis.survey
        scaled = (x - diagnosis.x_mean) * (1 / diagnosis.x_std)
        unit = tf.ones_like(x) * (1 / diagnosis.x_std)
        if not survey.tails.any():
            return scaled, unit, 0.0
        (median, width, mean, spread), is_long = survey.tails, survey.tails[1] > 0
        width, spread = np.where(is_long, [width, spread], 1)
        y = (x - median) / width
        slope = tf.math.rsqrt(1 + y * y) / (width * spread)
        return (
            tf.where(is_long, (tf.asinh(y) - mean) / spread, scaled),
            tf.where(is_long, slope, unit),
            -slope * y / (1 + y * y) * (is_long / width),
        )

    def _inputs(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        scaled = self._scaled(x if x.shape.rank == 3 else x[:, None])[0]
        squares = (tf.square(scaled) - 1) * (2 * self.problem.d) ** -0.5
        return self.features.time_left(t)[:, None], scaled, squares

    def _scaled_u(self, own: Parameters, fed: Fed, learnt: Mapping[str, Jet]) -> Jet:
        """`learnt` has the network's outputs, and may have a term that is added to "free"."""
        features, (t, left, x, given, times, terms) = self.features, fed

        def outputs_for(name: str) -> Jet:
            in_time = times @ own[f"{name}.time"]
            return learnt[name] + in_time if name in learnt else in_time

        outputs = outputs_for("output")
        factors = outputs[1 : 1 + self.n_terms]
        # What vanishes at T by itself, and more slowly than the time left.
        sharp: Jet | float = 0.0
        if self.shared:
            factors += np.r_[np.zeros(features.size), self.shared.first_factors]
        if self.shared and (k := self.shared.n_sharp):
            sharp = (factors[-k:] * terms[-k:]).total() * left.power(0.5)
            factors, terms = factors[:-k], terms[:-k]
        if features.n_widths:
            others = slice(1, features.first_front)
            sharp = (factors[others] * given[others]).total() + sharp
        free = outputs[:1] + (factors * terms).total()
        if "free" in learnt:
            free += learnt["free"]
        if self._has_maps:
            forms = ((x @ own["maps"]).square() * (times @ own["maps.output"])).total()
            free += forms * (self._shrink**-2 / self.problem.d**0.5)
        u = self._on_payoff(left, given, free, sharp, outputs) if features.has_payoff else free
        if self._has_gate:
            slopes = outputs_for("gate")
            gate = slopes[:1] + (slopes[1:] * (x @ own["gate.x"])).total()
            offset = self.diagnosis.y_mean / self.diagnosis.y_scale
            u = (u + offset) * (self._times.departure(left) * gate).exp() - offset
        if not features.stopping.n_outputs:
            return u
        shapes = outputs_for("stopping")
        return features.stopping(t, left, u, given[features.first_stopping :], shapes)

    def _on_payoff(self, left: Jet, given: Jet, free: Jet, sharp: Jet | float, outputs: Jet) -> Jet:
        features, factors = self.features, outputs[1 : 1 + self.n_terms]
        u = given[:1] + self._times.departure(left) * free * self._free_fraction
        if not features.n_fronts:
            return u + sharp
        fronts = self._fronts(left, given, sharp, outputs[1 + self.n_terms :])
        # They correct G, so they grow and shrink with it.
        return u + fronts * (left * factors[:1] * self._free_fraction + 1.0)

    def _fronts(self, left: Jet, given: Jet, moved: Jet | float, outputs: Jet) -> Jet:
        """Sum over fronts c . (shapes(h + s m, w sqrt(v)) - shapes(h, w)), for s = 1 - t / T.

        The shapes are the mollified ramp, step and bump at the width w = s^power. The network gives
        the shift m, the variance v and changes of c. For a call this is Bachelier's formula with a
        learnt forward and variance, which are smooth up to T although the price is not.
        """
        features, k, left = self.features, self.features.n_fronts, self.features.noise_left(left)
        shift, variance, *changes = (outputs[i * k : (i + 1) * k] for i in range(_FRONT_OUTPUTS))
        h, powers = given[features.first_front :][:k], features.front_powers()
        width, sharpness = left.power(powers), left.power(-powers)
        # Linear where it is positive, as a stochastic variance is.
        variance += 1.0
        variance = (variance + (variance.square() + _VARIANCE_BEND).power(0.5)) * 0.5
        variance += _LEAST_VARIANCE
        # Beyond a front the shapes are mirrored, or rounding would swamp their differences.
        beyond = tf.cast(h.value > 0, h.value.dtype)
        side, offset = 1 - 2 * beyond, left * shift + moved
        sharpness *= side
        bump, step, ramp = (h * sharpness).normal_shapes()
        distance = (h + offset) * sharpness * variance.power(-0.5)
        _, own_step, own_ramp = distance.normal_shapes()
        gaps = [
            width * (own_ramp * variance.power(0.5) - ramp) + offset * beyond,
            (own_step - step) * side,
            width * bump * -1.0,
        ]
        multiples = concat(changes) * _MINOR + tf.reshape(features.shapes, [-1])
        return (multiples * concat(gaps)).total()
