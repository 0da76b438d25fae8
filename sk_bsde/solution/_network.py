"""Networks from (t, x) to (u, Du)."""

from collections.abc import Sequence

import tensorflow as tf

from .._utils import Tensor
from ..diagnosis._diagnosis import Diagnosis
from ..networks._stack import Architecture, Stack
from ..networks._weights import Weights
from ..problem._problem import Problem
from ..tracing._program import Regularity
from ._ansatz import Inputs, PlainAnsatz
from ._trial_function import TrialFunction

# SiLU: Du needs a smooth activation, and this one does not saturate.
_SMOOTH = Architecture(activation=lambda z: z * tf.sigmoid(z))


class SolutionNetwork(TrialFunction):
    """u from a network; Du by "autodiff", from the "shared" network, or from a "separate" one."""

    def __init__(
        self,
        problem: Problem,
        diagnosis: Diagnosis,
        weights: Weights,
        hidden: Sequence[int],
        ansatz: type[PlainAnsatz],
        gradient: str = "autodiff",
    ) -> None:
        super().__init__(problem, diagnosis, weights)
        self.kind, self.has_own_gradient = gradient, gradient == "autodiff"
        self.residual_cost = 3.0 + problem.m
        # Where g is not a term of the ansatz, the network still has to follow it closely.
        structure = diagnosis.structure
        of_g = max(structure.payoff_regularity, Regularity.ROOTS)
        if ansatz.starts_at_guess and diagnosis.payoff != "rough":
            of_g = Regularity.KINKS if diagnosis.payoff == "kinked" else structure.payoff_regularity
        self.regularity = min(of_g, structure.prior_regularity)
        inputs = Inputs(payoff=ansatz.starts_at_guess)
        # The names of the weights are part of the file format.
        self.ansatz = head = ansatz(problem, diagnosis, weights, "surface", inputs)

        def stack(name: str, n_outputs: int) -> Stack:
            sizes = [head.n_inputs, *hidden, n_outputs]
            return Stack(weights, name, _SMOOTH, sizes, None, head.output_gain, head.input_spread)

        shared_outputs = head.n_gradient_outputs * (gradient == "shared")
        self.main = stack("value", head.n_value_outputs + shared_outputs)
        if gradient == "separate":
            self.second = stack("gradient", head.n_gradient_outputs)

    def _value_outputs(self, inputs: Tensor) -> Tensor:
        outputs = self.main(inputs)
        return outputs[:, : self.ansatz.n_value_outputs] if self.kind == "shared" else outputs

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        encoding = self.ansatz.encode(t, x)
        return self.ansatz.value(self._value_outputs(encoding["inputs"]), encoding)

    def differentiate(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.ansatz.differentiate(self._value_outputs, self.ansatz.encode(t, x))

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
