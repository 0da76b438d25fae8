"""The paper's ansatz, and the interface of the others."""

from collections.abc import Callable
from typing import NamedTuple, Required, TypedDict

import tensorflow as tf

from ..._utils import Array, Tensor, finite_or_zero, value_and_gradient
from ...diagnosis._scales import Scales
from ...networks._weights import Weights
from ...problem._problem import Problem
from .._form import Form


class Encoding(TypedDict, total=False):
    """What an ansatz computes from (t, x) before the network runs, one row for each point."""

    inputs: Required[Tensor]
    t: Tensor
    x: Tensor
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
    # If u has the form of the residual network's, which is measured before training.
    form: Form | None = None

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

    def evaluate(self, network: Callable[[Tensor], Tensor], t: Tensor, x: Tensor) -> Tensor:
        encoding = self.encode(t, x)
        return self.value(network(encoding["inputs"]), encoding)

    def differentiate(
        self, network: Callable[[Tensor], Tensor], t: Tensor, x: Tensor
    ) -> tuple[Tensor, Tensor]:
        """u from a network that is not fed g, and its derivative."""
        encoding = self.encode(t, x)
        u, slopes = value_and_gradient(
            lambda inputs: self.value(network(inputs), encoding), encoding["inputs"]
        )
        return u, self._plus_prior(slopes[:, : self.problem.d] * (1 / self.scales.x_std), encoding)
