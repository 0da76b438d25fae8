"""The residual network's form of u, around any network."""

from collections.abc import Callable
from typing import Self

import tensorflow as tf

from ..._utils import Tensor, value_and_gradient, with_finite_gradient
from ...diagnosis._diagnosis import Diagnosis
from ...networks._jets import Jet, concat
from ...networks._weights import Weights
from ...problem._problem import Problem
from .._form import Fed, Form
from ._plain import Encoding, Inputs, PlainAnsatz


class ShapedAnsatz(PlainAnsatz):
    """A network for Du gives the same outputs as one for u, and a slope in x.

    Du is then the gradient of the form with those outputs held fixed.
    """

    starts_at_guess = True
    form: Form

    def __init__(
        self,
        problem: Problem,
        scales: Diagnosis,
        weights: Weights,
        name: str,
        inputs: Inputs,
        form: Form | None = None,
    ) -> None:
        super().__init__(problem, scales, weights, name, inputs)
        self.form = form = form or Form(problem, scales, weights)
        # Riccati's solution leaves little to learn.
        self.output_gain = 1e-4 if scales.survey.linear_quadratic else 0.01
        self.n_inputs = problem.d + (form.n_times - 1) * inputs.time + form.n_terms * inputs.payoff
        self.n_value_outputs = sum(form.output_sizes.values())
        self.n_gradient_outputs = problem.d + self.n_value_outputs

    def sibling(
        self, problem: Problem, scales: Diagnosis, weights: Weights, name: str, inputs: Inputs
    ) -> Self:
        """For a second network in the same form, whose weights they share."""
        return type(self)(problem, scales, weights, name, inputs, self.form)

    def scale_y(self, y: Tensor) -> Tensor:
        return (y - self.scales.y_mean) / self.scales.y_scale

    def _fed(self, t: Tensor, x: Tensor) -> Fed:
        form, x = self.form, with_finite_gradient(x)
        return form.fed(t, x, form.features(t, x), form.weights.variables)

    def _inputs(self, fed: Fed) -> Tensor:
        columns = [Jet(fed.x.value), *[fed.times[1:]] * self.inputs.time]
        return concat(columns + [self.form.sized_terms(fed)] * self.inputs.payoff).value[:, 0]

    def _u(self, fed: Fed, outputs: Tensor, **more: Jet) -> Tensor:
        sizes = self.form.output_sizes
        parts = map(Jet, tf.split(outputs[:, None], list(sizes.values()), axis=2))
        learnt = dict(zip(sizes, parts, strict=True)) | more
        return self.form.value_from(self.form.weights.variables, fed, learnt)

    def encode(self, t: Tensor, x: Tensor) -> Encoding:
        return Encoding(inputs=self._inputs(self._fed(t, x)), t=t, x=x)

    def value(self, outputs: Tensor, encoding: Encoding) -> Tensor:
        return self._u(self._fed(encoding["t"], encoding["x"]), outputs)

    def gradient(self, outputs: Tensor, encoding: Encoding) -> Tensor:
        slopes, outputs = tf.split(outputs, [self.problem.d, self.n_value_outputs], axis=1)

        def tangent(x: Tensor) -> Tensor:
            fed = self._fed(encoding["t"], x)
            offsets = Jet(fed.x.value - tf.stop_gradient(fed.x.value))
            return self._u(fed, outputs, free=(offsets * slopes[:, None]).total())

        return value_and_gradient(tangent, tf.identity(encoding["x"]))[1]

    def evaluate(self, network: Callable[[Tensor], Tensor], t: Tensor, x: Tensor) -> Tensor:
        fed = self._fed(t, x)
        return self._u(fed, network(self._inputs(fed)))

    def differentiate(
        self, network: Callable[[Tensor], Tensor], t: Tensor, x: Tensor
    ) -> tuple[Tensor, Tensor]:
        return value_and_gradient(lambda x: self.evaluate(network, t, x), x)
