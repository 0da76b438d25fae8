"""A network for u that carries the parabolic operator through its layers."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .._utils import Array, Graph, Tensor, is_taped, with_finite_gradient
from ..approximations._mollified import RewrittenPayoff
from ..diagnosis._diagnosis import Diagnosis
from ..diagnosis._study import Study
from ..networks._jets import Coordinates, Jet, concat
from ..networks._weights import MEASURED, Weights
from ..problem._problem import Problem
from ..tracing._program import Regularity
from ._features import Columns, Features
from ._times import Times
from ._trial_function import TrialFunction
from .parts._inputs import PartPoints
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


class Points(NamedTuple):
    """Points, with what the parabolic operator needs there and no weight changes."""

    t: Tensor
    x: Tensor
    features: Columns
    parts: PartPoints | tuple[()]


class ResidualNetwork(TrialFunction):
    """u = G + (1 - t / T) network + fronts, where G is g mollified by the noise to come.

    So u is g at T whatever the weights, and smooth before. If g is not among the features, u is
    the network alone. If u spans decades, all this is multiplied by exp((1 - t / T) gate).
    The network is fed x and sums of its squares; or, if x has like parts, sums over those.
    """

    def __init__(
        self,
        problem: Problem,
        diagnosis: Diagnosis,
        weights: Weights,
        hidden: Sequence[int],
        guided: bool,
        features_type: type[Features] = Features,
    ) -> None:
        super().__init__(problem, diagnosis, weights)
        self.features = features = features_type(problem, diagnosis, weights, guided)
        self.ends_at_payoff = features.has_payoff
        # Several graphs call these, which are traced once: for each rank that weights may have.
        self.prepare = Graph(self._prepare)
        self._untaped = {rank: Graph(self._at_points) for rank in (2, 3)}
        # A mollified g is smooth, but a second check is cheap beside a front that is missed.
        given = diagnosis.structure.payoff_regularity, diagnosis.structure.prior_regularity
        self.regularity = max(min(given), Regularity.ROOTS)
        d, rng = problem.d, weights.rng
        # In evaluations of u and Du on a path. Each feature costs a pass for each noise.
        passes = features.size * problem.m
        passes_in_one = 4 if features.n_widths else 8 if features.kinks else 30
        self.residual_cost = 3 + d / 20 + passes / passes_in_one
        self._depth, self._times = len(hidden), Times(problem, diagnosis)
        survey = diagnosis.survey
        self._has_gate = survey.spans_decades
        # Beside a rare payoff, what the network adds is as small as u is at the start.
        self._free_fraction = 1.0
        if features.has_payoff and not diagnosis.has_region:
            self._free_fraction = diagnosis.start_scale / diagnosis.y_scale
        n_times = self._times.size + features.stopping.n_times
        # Outputs start at the guess, but not at zero, since a driver may divide by Du.
        small = 1e-6 if guided and survey.linear_quadratic else 1e-3
        self._shrink = min(1.0, (_FULL_SIZE_COORDINATES / d) ** 0.5)
        parts = features.parts
        self.shared = parts and SharedNetwork(problem, parts, weights, n_times)
        self._n_terms = features.size + (self.shared.size if self.shared else _N_SQUARES)
        self._has_maps = 1 < d <= _MOST_MAPS and not parts
        # Beside the parts, x would only let a step fit the chance features of its batch.
        self._reads_x = not (parts and parts.span_the_state)
        if self.shared:
            self.layer_size += self.shared.layer_size
        if parts and parts.rivals:  # each rival then has a gradient in all of x
            self.residual_cost += len(parts.offsets) * d / 120

        # The names of the weights are part of the file format.
        if not parts:
            others = 0.5 * rng.standard_normal((d, _N_SQUARES - 1))
            weights.add("squares", np.c_[np.ones(d), others])
        if self._has_maps:
            weights.add("maps", np.linalg.qr(rng.standard_normal((d, d)))[0])
            weights.normal("maps.output", (n_times, d), small)
        if self._reads_x:
            weights.normal("0.x", (d, hidden[0]), 0.7 * self._shrink / d**0.5)
        weights.normal("0.time", (n_times, hidden[0]), 0.5)
        weights.normal("0.terms", (self._n_terms, hidden[0]), 0.3)
        for i in range(1, self._depth):
            weights.normal(f"{i}.kernel", (hidden[i - 1], hidden[i]), hidden[i - 1] ** -0.5)
            weights.normal(f"{i}.bias", (1, hidden[i]), 0.3)
        n_outputs = 1 + self._n_terms + _FRONT_OUTPUTS * features.n_fronts
        weights.normal("output.kernel", (hidden[-1], n_outputs), small)
        weights.add("output.time", np.zeros((n_times, n_outputs)))
        if n_shapes := features.stopping.n_outputs:
            weights.normal("stopping.kernel", (hidden[-1], n_shapes), 1e-3)
            weights.add("stopping.time", np.zeros((n_times, n_shapes)))
        if self._has_gate:
            weights.normal("gate.x", (d, _GATE_DIRECTIONS), d**-0.5)
            weights.normal("gate.kernel", (hidden[-1], 1 + _GATE_DIRECTIONS), 1e-3)
            weights.add("gate.time", np.zeros((n_times, 1 + _GATE_DIRECTIONS)))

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
        return self.value_with(t, x, self.features(t, with_finite_gradient(x)), self.weights_at(t))

    def value_with(self, t: Tensor, x: Tensor, features: Tensor, own: Parameters) -> Tensor:
        left, scaled, squares = self._inputs(t, x)
        linear, given = Coordinates(scaled * self._shrink), Jet(features[:, None, :])

        def sums(times: Jet) -> Jet:
            if self.shared:
                return self.shared.value(own, Jet(left), x, times)
            return Coordinates(squares) @ own["squares"]

        u = self._scaled_u(own, t, Jet(left), linear, sums, given)
        return self.diagnosis.y_mean + self.diagnosis.y_scale * u.value[:, 0, 0]

    def _prepare(self, t: Tensor, x: Tensor) -> Points:
        parts = self.shared.inputs.prepare(self._left(t), t, x) if self.shared else ()
        return Points(t, x, self.features.with_parabolic_operator(t, x), parts)

    def _left(self, t: Tensor) -> Jet:
        left = self.features.time_left(t)[:, None]
        return Jet(left, tf.ones_like(left) * (-1 / self.problem.T))

    def with_parabolic_operator(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """u, Du and L u."""
        return self.at_points(self.prepare(t, x), self.weights_at(t))

    def at_points(self, points: Points, own: Parameters) -> tuple[Tensor, Tensor, Tensor]:
        """The same for the weights `own`, which may hold a copy for each row."""
        if is_taped():
            return self._at_points(points, own)
        learnt = {
            k: tf.convert_to_tensor(own[k])
            for k, v in self.weights.variables.items()
            if v.trainable
        }
        return self._untaped[learnt["0.time"].shape.rank](points, learnt)

    def _at_points(self, points: Points, own: Parameters) -> tuple[Tensor, Tensor, Tensor]:
        problem, diagnosis, (t, x, columns, parts) = self.problem, self.diagnosis, points
        sigma = problem.sigma(t, x)
        if not problem.full:
            sigma = tf.broadcast_to(sigma, tf.shape(x))
        noise = problem.noise_of_slopes(sigma)
        _, scaled, squares = self._inputs(t, x)
        _, unit, bend = self._scaled(x)
        variance = tf.reduce_sum(tf.square(sigma), -1) if problem.full else tf.square(sigma)
        speed = (problem.mu(t, x) * unit + variance * bend / 2)[:, None]
        spread = (variance * unit**2)[:, None]
        slope, size, shrink = unit[:, :, None], (2 * problem.d) ** -0.5, self._shrink
        square_slope = 2 * size * slope * tf.transpose(scaled, [0, 2, 1])
        linear = Coordinates(scaled * shrink, speed * shrink, slope * shrink, noise)
        square = Coordinates(squares, size * (2 * scaled * speed + spread), square_slope, noise)
        given = Jet(columns.value[:, None], columns.operator[:, None], columns.slope, noise)

        def sums(times: Jet) -> Jet:
            if self.shared and parts:
                return self.shared.at_points(own, parts, noise, times)
            return square @ own["squares"]

        u = self._scaled_u(own, t, self._left(t), linear, sums, given)
        u = u * diagnosis.y_scale + diagnosis.y_mean
        return u.value[:, 0, 0], u.slope[:, :, 0], u.operator[:, 0, 0]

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
        scaled = self._scaled(x)[0][:, None]
        squares = (tf.square(scaled) - 1) * (2 * self.problem.d) ** -0.5
        return self.features.time_left(t)[:, None], scaled, squares

    def _scaled_u(
        self,
        own: Parameters,
        t: Tensor,
        left: Jet,
        x: Coordinates,
        sums: Callable[[Jet], Jet],
        given: Jet,
    ) -> Jet:
        features = self.features
        times = concat([self._times(t, left), *features.stopping.times(t, left)])
        terms = concat([given - features.means, sums(times)])
        sizes = np.where(np.arange(self._n_terms) < features.size, 1, _MINOR)
        in_x = x @ own["0.x"] if self._reads_x else 0.0
        signal = (times @ own["0.time"] + in_x + (terms * sizes) @ own["0.terms"]).silu()
        for i in range(1, self._depth):
            layer = (signal @ own[f"{i}.kernel"] + own[f"{i}.bias"]).silu()
            signal = signal + layer if layer.value.shape[2] == signal.value.shape[2] else layer
        outputs = signal @ own["output.kernel"] + times @ own["output.time"]
        factors = outputs[1 : 1 + self._n_terms]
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
        if self._has_maps:
            forms = ((x @ own["maps"]).square() * (times @ own["maps.output"])).total()
            free += forms * (self._shrink**-2 / self.problem.d**0.5)
        u = self._on_payoff(left, given, free, sharp, outputs) if features.has_payoff else free
        if self._has_gate:
            slopes = signal @ own["gate.kernel"] + times @ own["gate.time"]
            gate = slopes[:1] + (slopes[1:] * (x @ own["gate.x"])).total()
            offset = self.diagnosis.y_mean / self.diagnosis.y_scale
            u = (u + offset) * (self._times.departure(left) * gate).exp() - offset
        if not features.stopping.n_outputs:
            return u
        shapes = signal @ own["stopping.kernel"] + times @ own["stopping.time"]
        return features.stopping(t, left, u, given[features.first_stopping :], shapes)

    def _on_payoff(self, left: Jet, given: Jet, free: Jet, sharp: Jet | float, outputs: Jet) -> Jet:
        features, factors = self.features, outputs[1 : 1 + self._n_terms]
        u = given[:1] + self._times.departure(left) * free * self._free_fraction
        if not features.n_fronts:
            return u + sharp
        fronts = self._fronts(left, given, sharp, outputs[1 + self._n_terms :])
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
