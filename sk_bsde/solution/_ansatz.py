"""How (t, x) enters a network, and how its outputs become u and Du."""

from collections.abc import Callable
from typing import NamedTuple, Required, TypedDict

import numpy as np
import tensorflow as tf

from .._utils import Array, Tensor, dot, finite_or_zero, value_and_gradient
from ..diagnosis._scales import Scales
from ..networks._fronts import Fronts
from ..networks._weights import Weights
from ..problem._problem import Problem

# The plain sum of squares, and two more for groups of coordinates that bend differently.
_N_SQUARES = 3
# Eight put a front within a fifth of a spread of a kink. Each costs a unit for each coordinate,
# so only low dimensions get them.
_N_FRONTS, _FRONT_DIMENSIONS = 8, 16
# Beyond this many standard deviations a square grows linearly, so outliers stay tame.
_SQUARE_RANGE = 6.0


class Encoding(TypedDict, total=False):
    """What an ansatz computes from (t, x) before the network runs, one row for each point."""

    inputs: Required[Tensor]
    # If there is a prior: its value and its gradient.
    prior: Tensor
    prior_slope: Tensor
    # The guided ansatz's terms, and what their gradients need.
    terms: Tensor
    capped: Tensor
    front_slopes: Tensor
    g_slope: Tensor
    g_factor: Tensor


class Inputs(NamedTuple):
    """Which quantities a network is fed beside x."""

    time: bool = True
    payoff: bool = False
    # The last time the network sees, as a fraction of T.
    time_span: float = 1.0
    # What the plain ansatz multiplies a network's Du by.
    gradient_unit: float = 1.0


class PlainAnsatz:
    """The paper's: scaled inputs, and outputs that are u and Du as they stand."""

    # Whether outputs of zero give the pilot's guess of u, and are in units of its spread.
    starts_at_guess = False
    output_gain = 1.0
    # Standard deviations of the first layer's weights, one for each input; None is Xavier's.
    input_spread: Array | None = None

    def __init__(
        self, problem: Problem, scales: Scales, weights: Weights, name: str, inputs: Inputs
    ) -> None:
        self.problem, self.scales, self.inputs = problem, scales, inputs
        self.n_inputs = problem.d + inputs.time + inputs.payoff
        self.n_value_outputs, self.n_gradient_outputs = 1, problem.d

    def scale_y(self, y: Tensor) -> Tensor:
        return (y - self.scales.path_mean) / self.scales.path_scale

    def _prior(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = value_and_gradient(lambda x: self.problem.prior(t, x), x)
        return value, finite_or_zero(slope)

    def encode(self, t: Tensor, x: Tensor) -> Encoding:
        columns = [(x - self.scales.x_mean) * (1 / self.scales.x_std)]
        if self.inputs.time:
            columns.append(2 / (self.inputs.time_span * self.problem.T) * t[:, None] - 1)
        if self.inputs.payoff:
            columns.append(self.scale_y(self.problem.g(x))[:, None])
        encoding = Encoding(inputs=tf.concat(columns, axis=1))
        if self.problem.has_prior:
            encoding["prior"], encoding["prior_slope"] = self._prior(t, x)
        return encoding

    def value(self, outputs: Tensor, encoding: Encoding) -> Tensor:
        return outputs[:, 0] + encoding["prior"] if "prior" in encoding else outputs[:, 0]

    def gradient(self, outputs: Tensor, encoding: Encoding) -> Tensor:
        """Du from a network that outputs it."""
        return self._plus_prior(outputs * self.inputs.gradient_unit, encoding)

    def _plus_prior(self, du: Tensor, encoding: Encoding) -> Tensor:
        return du + encoding["prior_slope"] if "prior" in encoding else du

    def differentiate(
        self, network: Callable[[Tensor], Tensor], encoding: Encoding
    ) -> tuple[Tensor, Tensor]:
        """u from a network that is not fed g, and its derivative."""
        u, slopes = value_and_gradient(
            lambda inputs: self.value(network(inputs), encoding), encoding["inputs"]
        )
        return u, self._plus_prior(slopes[:, : self.problem.d] * (1 / self.scales.x_std), encoding)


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
        self, network: Callable[[Tensor], Tensor], encoding: Encoding
    ) -> tuple[Tensor, Tensor]:
        """Chained by hand through the terms, so that g is differentiated once, not twice."""
        inputs, n_terms = encoding["inputs"], self.n_value_outputs - 1
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(inputs)
            outputs = network(inputs)
        weights = tf.concat([tf.ones_like(inputs[:, :1]), encoding["terms"]], axis=1)
        slopes = tape.gradient(outputs, inputs, weights)
        in_x, _, in_terms = tf.split(slopes, [self.problem.d, 2, n_terms], axis=1)
        in_terms += outputs[:, 1:] + self._guess_weights
        return self.value(outputs, encoding), self._chain(in_x, in_terms, encoding)


# By the solvers' `ansatz` parameter.
ANSATZES = {"guided": GuidedAnsatz, "plain": PlainAnsatz}
