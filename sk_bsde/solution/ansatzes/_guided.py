"""An ansatz that starts at a regression on g."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from ..._utils import Array, Tensor, dot, finite_or_zero, value_and_gradient
from ...diagnosis._scales import Scales
from ...networks._fronts import Fronts
from ...networks._weights import Weights
from ...problem._problem import Problem
from ._plain import Encoding, Inputs, PlainAnsatz

# The plain sum of squares, and two more for groups of coordinates that bend differently.
_N_SQUARES = 3
# Eight put a front within a fifth of a spread of a kink. Each costs a unit for each coordinate,
# so only low dimensions get them.
_N_FRONTS, _FRONT_DIMENSIONS = 8, 16
# Beyond this many standard deviations a square grows linearly, so outliers stay tame.
_SQUARE_RANGE = 6.0


class GuidedAnsatz(PlainAnsatz):
    """Starts at a guess of u, and lets the network correct it in the equation's own units.

    The outputs weigh a constant and a few terms: learnt sums of squares, without which a narrow
    network cannot represent a quadratic in many dimensions; fronts, if g is not smooth; the
    pilot's regression on g; and the user's prior. The last of these that can be trusted starts
    with the weight that makes it the guess.
    """

    starts_at_guess = True
    # Small, so as to start at the guess; but not zero, since a driver may divide by Du.
    output_gain = 0.01

    def __init__(
        self, problem: Problem, scales: Scales, weights: Weights, name: str, inputs: Inputs
    ) -> None:
        super().__init__(problem, scales, weights, name, inputs)
        d, self.uses_g = problem.d, scales.payoff != "rough"
        # The learnt sums start small and unlike each other; the first is the plain one.
        mixing = weights.rng.standard_normal((d, _N_SQUARES)) * 0.3
        mixing[:, 0] = 1
        # Flat, so that the optimiser does not take it for a layer.
        self._mixing = weights.add(f"{name}.squares", mixing.ravel())
        self.n_fronts = _N_FRONTS if scales.payoff != "smooth" and d <= _FRONT_DIMENSIONS else 0
        if self.n_fronts:
            self._fronts = Fronts(weights, f"{name}.fronts", d, self.n_fronts)
        n_terms = _N_SQUARES + self.n_fronts + self.uses_g + problem.has_prior
        self._guess_weights, self._guess_offset = np.zeros(n_terms), scales.y_mean
        if scales.trust_prior:
            self._guess_weights[-1] = scales.prior_scale / scales.y_scale
            self._guess_offset = scales.prior_mean
        elif self.uses_g:
            self._guess_weights[_N_SQUARES + self.n_fronts] = 1

        self.n_inputs = d + 2 * inputs.time + n_terms * inputs.payoff
        self.n_value_outputs, self.n_gradient_outputs = 1 + n_terms, d + n_terms
        # In high dimension the network must not start with, or drift into, a random function of
        # x, which the data would take long to undo.
        self._shrink = d**-0.25
        self._x_unit = scales.x_std / self._shrink
        # So a unit's input starts with a spread of 0.7 / sqrt(d) from x, and of about 0.4 from each
        # other input: within the range where an activation bends.
        x_spread = 0.7 / d / self._shrink
        self.input_spread = np.where(np.arange(self.n_inputs) < d, x_spread, 0.4)

    def scale_y(self, y: Tensor) -> Tensor:
        return (y - self.scales.y_mean) / self.scales.y_scale

    def _mixing_matrix(self) -> Tensor:
        unit = self._shrink**-2 / np.sqrt(2 * self.problem.d)
        return tf.reshape(self._mixing, [-1, _N_SQUARES]) * unit

    def encode(self, t: Tensor, x: Tensor) -> Encoding:
        problem, scales, mixing = self.problem, self.scales, self._mixing_matrix()
        s, scaled = t[:, None] / problem.T, (x - scales.x_mean) * (1 / self._x_unit)
        powers = tf.concat([tf.ones_like(s), s, tf.square(s), s * tf.square(s)], axis=1)
        level, slope, trend = tf.split(powers @ problem.tensor(self._polynomials()), 3, axis=1)
        limit = problem.tensor(_SQUARE_RANGE * self._shrink)
        capped = tf.raw_ops.ClipByValue(t=scaled, clip_value_min=-limit, clip_value_max=limit)
        squares = tf.matmul(capped * (2 * scaled - capped), mixing)
        terms = [squares - trend * tf.reduce_sum(mixing, axis=0)]
        encoding = Encoding(inputs=scaled, capped=capped)
        left = tf.nn.relu(1 - s)
        if self.n_fronts:
            fronts, encoding["front_slopes"] = self._fronts(left, scaled / self._shrink)
            terms.append(fronts)
        if self.uses_g:
            payoff, dg = value_and_gradient(problem.g, x)
            terms.append(level + slope * self.scale_y(payoff)[:, None])
            encoding["g_slope"], encoding["g_factor"] = finite_or_zero(dg), slope
        if problem.has_prior:
            encoding["prior"], encoding["prior_slope"] = self._prior(t, x)
            terms.append((encoding["prior"][:, None] - scales.prior_mean) / scales.prior_scale)
        encoding["terms"] = tf.concat(terms, axis=1)
        columns = [scaled]
        if self.inputs.time:
            # Near T a solution varies like the root of the time left. Both have mean zero.
            columns += [2 * s - 1, 3 * tf.sqrt(left) - 2]
        if self.inputs.payoff:
            columns.append(encoding["terms"])
        encoding["inputs"] = tf.concat(columns, axis=1)
        return encoding

    def _polynomials(self) -> Array:
        scales = self.scales
        columns = scales.level, scales.slope, scales.square_trend * self._shrink**2
        return np.column_stack([np.pad(c, (0, 4 - len(c))) for c in columns])

    def value(self, outputs: Tensor, encoding: Encoding) -> Tensor:
        offset, factors = tf.split(outputs, [1, self.n_value_outputs - 1], axis=1)
        scaled = offset[:, 0] + dot(factors + self._guess_weights, encoding["terms"])
        return self._guess_offset + self.scales.y_scale * scaled

    def _chain(self, in_x: Tensor, in_terms: Tensor, encoding: Encoding) -> Tensor:
        """Du from the derivatives of the scaled u in the scaled x and in the terms."""
        scales = self.scales
        sizes = [_N_SQUARES, self.n_fronts, int(self.uses_g), int(self.problem.has_prior)]
        in_squares, in_fronts, in_g, in_prior = tf.split(in_terms, sizes, axis=1)
        bend = tf.matmul(2 * in_squares, self._mixing_matrix(), transpose_b=True)
        in_x += bend * encoding["capped"]
        if self.n_fronts:
            in_x += tf.reduce_sum(in_fronts[..., None] / self._shrink * encoding["front_slopes"], 1)
        du = in_x * (scales.y_scale / self._x_unit)
        if self.uses_g:
            du += in_g * encoding["g_factor"] * encoding["g_slope"]
        if self.problem.has_prior:
            du += in_prior * (scales.y_scale / scales.prior_scale) * encoding["prior_slope"]
        return du

    def gradient(self, outputs: Tensor, encoding: Encoding) -> Tensor:
        in_x, in_terms = tf.split(outputs, [self.problem.d, self.n_value_outputs - 1], axis=1)
        unit = self.problem.d**-0.5 / self._shrink
        return self._chain(in_x * unit, in_terms + self._guess_weights, encoding)

    def differentiate(
        self, network: Callable[[Tensor], Tensor], t: Tensor, x: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Chained by hand through the terms, so that g is differentiated once, not twice."""
        encoding = self.encode(t, x)
        inputs, n_terms = encoding["inputs"], self.n_value_outputs - 1
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(inputs)
            outputs = network(inputs)
        weights = tf.concat([tf.ones_like(inputs[:, :1]), encoding["terms"]], axis=1)
        slopes = tape.gradient(outputs, inputs, weights)
        in_x, _, in_terms = tf.split(slopes, [self.problem.d, 2, n_terms], axis=1)
        in_terms += outputs[:, 1:] + self._guess_weights
        return self.value(outputs, encoding), self._chain(in_x, in_terms, encoding)
