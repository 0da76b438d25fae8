"""How (t, x) enters a network, and how its outputs become u and Du."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .._tensors import dot, finite_or_zero, value_and_gradient
from .._typing import Array, Tensor
from ..equations._problem import Problem
from ..equations._profile import Profile
from ..networks._weights import Weights

_N_SQUARES = 3
# Beyond this many standard deviations a square grows linearly, so outliers stay tame.
_SQUARE_RANGE = 6.0

Encoding = dict[str, Tensor]


class Inputs(NamedTuple):
    """Which quantities a network is fed beside x, and whether it outputs Du itself."""

    time: bool = True
    payoff: bool = False
    gradient_head: bool = False
    # The last time the network sees, as a share of T.
    time_span: float = 1.0


class PlainAnsatz:
    """The paper's: scaled inputs, and outputs that are u and Du as they stand."""

    output_gain = 1.0

    def __init__(
        self, problem: Problem, profile: Profile, weights: Weights, name: str, inputs: Inputs
    ) -> None:
        self.problem, self.profile, self.inputs = problem, profile, inputs
        self.n_inputs = problem.d + inputs.time + inputs.payoff
        self.n_value_outputs, self.n_gradient_outputs = 1, problem.d

    def scale_x(self, x: Tensor) -> Tensor:
        return (x - self.profile.x_mean) * (1 / self.profile.x_std)

    def scale_y(self, y: Tensor) -> Tensor:
        return (y - self.profile.path_mean) / self.profile.path_scale

    def encode(self, t: Tensor, x: Tensor) -> Encoding:
        columns = [self.scale_x(x)]
        if self.inputs.time:
            columns.append(2 / (self.inputs.time_span * self.problem.T) * t[:, None] - 1)
        if self.inputs.payoff:
            columns.append(self.scale_y(self.problem.g(x))[:, None])
        encoding = {"inputs": tf.concat(columns, axis=1)}
        if self.problem.has_prior:
            encoding["base"] = self.problem.prior(t, x)
            if self.inputs.gradient_head:
                encoding["slope"] = value_and_gradient(lambda x: self.problem.prior(t, x), x)[1]
        return encoding

    def value(self, outputs: Tensor, encoding: Encoding) -> Tensor:
        return outputs[:, 0] + encoding["base"] if "base" in encoding else outputs[:, 0]

    def gradient(self, outputs: Tensor, encoding: Encoding) -> Tensor:
        return outputs + encoding["slope"] if "slope" in encoding else outputs


class GuidedAnsatz(PlainAnsatz):
    """Starts at a guess of u, and lets the network correct it in the problem's own units.

    The guess is the user's prior, or else the pilot's regression on g. The outputs weigh a
    constant, the guess and a few learnt sums of squares; a narrow network could not otherwise
    represent a quadratic in many dimensions.
    """

    # Not zero: a driver may divide by Du.
    output_gain = 0.01

    def __init__(
        self, problem: Problem, profile: Profile, weights: Weights, name: str, inputs: Inputs
    ) -> None:
        super().__init__(problem, profile, weights, name, inputs)
        d, self.uses_g = problem.d, profile.payoff != "rough"
        mixing = weights.rng.standard_normal((d, _N_SQUARES))
        mixing[:, 0] = 1
        self.mixing = weights.add(f"{name}.squares", mixing / np.sqrt(2 * d))
        n_terms = _N_SQUARES + self.uses_g + problem.has_prior
        self.n_inputs = d + 2 * inputs.time + n_terms * inputs.payoff
        self.n_value_outputs, self.n_gradient_outputs = 1 + n_terms, 1 + _N_SQUARES + d

    def scale_y(self, y: Tensor) -> Tensor:
        return (y - self.profile.y_mean) / self.profile.y_scale

    def _guesses(self, t: Tensor, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The scaled guess that the outputs add to, and all guesses as features."""
        problem, profile, s = self.problem, self.profile, t / self.problem.T
        base, features = tf.zeros_like(t), []
        if self.uses_g:
            payoff = self.scale_y(problem.g(x))
            base = _polynomial(profile.level, s) + _polynomial(profile.slope, s) * payoff
            features.append(base)
        if problem.has_prior:
            prior = problem.prior(t, x)
            features.append((prior - profile.prior_mean) / profile.prior_scale)
            if profile.trust_prior:
                base = self.scale_y(prior)
        return base, features

    def encode(self, t: Tensor, x: Tensor) -> Encoding:
        s, scaled = t[:, None] / self.problem.T, self.scale_x(x)
        encoding = {"scaled": scaled}
        if self.inputs.gradient_head:
            slope = value_and_gradient(lambda x: self._guesses(t, x)[0], x)[1]
            encoding["slope"] = finite_or_zero(slope)
        encoding["base"], guesses = self._guesses(t, x)
        capped = tf.stop_gradient(tf.clip_by_value(scaled, -_SQUARE_RANGE, _SQUARE_RANGE))
        # Equal to scaled^2 within the range, in value and in slope.
        squares = tf.matmul(capped * (2 * scaled - capped), self.mixing)
        squares -= _polynomial(self.profile.square_trend, s) * tf.reduce_sum(self.mixing, axis=0)
        encoding["terms"] = tf.concat([squares, *(guess[:, None] for guess in guesses)], axis=1)
        columns = [scaled]
        if self.inputs.time:
            # Near T a solution varies like the root of the time left.
            columns += [2 * s - 1, 3 * tf.sqrt(tf.nn.relu(1 - s)) - 2]
        if self.inputs.payoff:
            columns.append(encoding["terms"])
        return encoding | {"inputs": tf.concat(columns, axis=1)}

    def value(self, outputs: Tensor, encoding: Encoding) -> Tensor:
        offset, factors = tf.split(outputs, [1, self.n_value_outputs - 1], axis=1)
        scaled = encoding["base"] + offset[:, 0] + dot(factors, encoding["terms"])
        return self.profile.y_mean + self.profile.y_scale * scaled

    def gradient(self, outputs: Tensor, encoding: Encoding) -> Tensor:
        gain, curvatures, rest = tf.split(outputs, [1, _N_SQUARES, self.problem.d], axis=1)
        bend = tf.matmul(curvatures * np.sqrt(self.problem.d), self.mixing, transpose_b=True)
        unit = self.profile.y_scale / (self.profile.x_std * np.sqrt(self.problem.d))
        guided = self.profile.y_scale * (1 + gain) * encoding["slope"]
        return guided + (rest + bend * encoding["scaled"]) * unit


ANSATZES: dict[str, type[PlainAnsatz]] = {"guided": GuidedAnsatz, "plain": PlainAnsatz}


def _polynomial(coefficients: Array, s: Tensor) -> Tensor:
    return tf.math.polyval([tf.constant(c, s.dtype) for c in coefficients[::-1]], s)
