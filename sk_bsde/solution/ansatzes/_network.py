"""Networks from (t, x) to (u, Du)."""

from collections.abc import Callable, Sequence

import tensorflow as tf

from ..._utils import Array, Tensor
from ...diagnosis._diagnosis import Diagnosis
from ...diagnosis._study import Study
from ...networks._keras import KerasStack
from ...networks._stack import Architecture, Stack, make_stack
from ...networks._weights import Weights
from ...problem._problem import Problem
from ...tracing._program import Program, Regularity
from .._trial_function import TrialFunction
from ._plain import Inputs, PlainAnsatz

# SiLU: Du needs a smooth activation, and this one does not saturate.
SMOOTH = Architecture(activation=lambda z: z * tf.sigmoid(z))


class SolutionNetwork(TrialFunction):
    """u from a network; Du by "autodiff", from the "shared" network, or from a "separate" one."""

    def __init__(
        self,
        problem: Problem,
        diagnosis: Diagnosis,
        weights: Weights,
        hidden: Sequence[int],
        ansatz: Callable[..., PlainAnsatz],
        gradient: str = "autodiff",
        architecture: Architecture = SMOOTH,
    ) -> None:
        super().__init__(problem, diagnosis, weights)
        self.kind, self.has_own_gradient = gradient, gradient == "autodiff"
        self.residual_cost = 3.0 + problem.m + problem.reads.cost
        # The names of the weights are part of the file format.
        inputs = Inputs(payoff=getattr(ansatz, "starts_at_guess", True))
        self.ansatz = head = ansatz(problem, diagnosis, weights, "surface", inputs)
        # Where g is not a term of the ansatz, the network still has to follow it closely.
        structure = diagnosis.structure
        of_g = max(structure.payoff_regularity, Regularity.ROOTS)
        if head.starts_at_guess and diagnosis.payoff != "rough":
            of_g = Regularity.KINKS if diagnosis.payoff == "kinked" else structure.payoff_regularity
        self.regularity = min(of_g, structure.prior_regularity)
        self.form = head.form
        if form := head.form:
            self.regularity, self.ends_at_payoff = form.regularity, form.ends_at_payoff
            self.layer_size = form.layer_size

        def stack(name: str, n_outputs: int) -> Stack | KerasStack:
            sizes = [head.n_inputs, *hidden, n_outputs]
            return make_stack(
                weights, name, architecture, sizes, None, head.output_gain, head.input_spread
            )

        shared_outputs = head.n_gradient_outputs * (gradient == "shared")
        self.main = stack("value", head.n_value_outputs + shared_outputs)
        if gradient == "separate":
            self.second = stack("gradient", head.n_gradient_outputs)
        if architecture is not SMOOTH:
            # The residual would miss the curvature at the kinks of a ReLU.
            spec = tf.TensorSpec([None, head.n_inputs], problem.dtype)
            self.regularity = min(self.regularity, Program(self.main, spec).regularity)

    def start_from(self, study: Study) -> None:
        if self.form:
            self.form.start_from(study)

    def restore(self, stored: dict[str, Array]) -> None:
        (self.form or self.weights).restore(stored)

    def borrow(self, weights: dict[str, Array]) -> None:
        (self.form.borrow if self.form else super().borrow)(weights)

    def _value_outputs(self, inputs: Tensor) -> Tensor:
        outputs = self.main(inputs)
        return outputs[:, : self.ansatz.n_value_outputs] if self.kind == "shared" else outputs

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        return self.ansatz.evaluate(self._value_outputs, t, x)

    def differentiate(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.ansatz.differentiate(self._value_outputs, t, x)

    def __call__(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.kind == "autodiff":
            return self.differentiate(t, x)
        head, encoding = self.ansatz, self.ansatz.encode(t, x)
        outputs = self.main(encoding["inputs"])
        if self.kind == "shared":
            outputs, slopes = tf.split(outputs, [head.n_value_outputs, head.n_gradient_outputs], 1)
        else:
            slopes = self.second(encoding["inputs"])
        return head.value(outputs, encoding), head.gradient(slopes, encoding)
