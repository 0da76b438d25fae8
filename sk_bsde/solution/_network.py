"""Networks from (t, x) to (u, Du)."""

from collections.abc import Sequence

import tensorflow as tf

from ..diagnosis._summary import PilotSummary
from ..networks._stack import Architecture, Stack
from ..networks._weights import Weights
from ..problem._operator import with_parabolic_operator
from ..problem._problem import Problem
from ..tracing._program import Regularity
from ..utils._tensors import Graph
from ..utils._typing import Array, Tensor
from ._ansatz import Inputs, PlainAnsatz

# SiLU: Du needs a smooth activation, and this one does not saturate.
_SMOOTH = Architecture(activation=lambda z: z * tf.sigmoid(z))


class SolutionNetwork:
    """u from a network; Du by "autodiff", from the "shared" network, or from a "separate" one."""

    ends_at_payoff = False

    def __init__(
        self,
        problem: Problem,
        summary: PilotSummary,
        weights: Weights,
        hidden: Sequence[int],
        ansatz: type[PlainAnsatz],
        gradient: str = "autodiff",
    ) -> None:
        self.problem, self.summary, self.weights = problem, summary, weights
        # For the callers that need no gradient in the weights: it is traced once for them all.
        self.kind, self.field = gradient, Graph(self)
        inputs = Inputs(payoff=ansatz.starts_at_guess)
        # The names of the weights are part of the file format.
        self.ansatz = head = ansatz(problem, summary, weights, "surface", inputs)

        def stack(name: str, n_outputs: int) -> Stack:
            sizes = [head.n_inputs, *hidden, n_outputs]
            return Stack(weights, name, _SMOOTH, sizes, None, head.output_gain, head.input_spread)

        shared_outputs = head.n_gradient_outputs * (gradient == "shared")
        self.main = stack("value", head.n_value_outputs + shared_outputs)
        if gradient == "separate":
            self.second = stack("gradient", head.n_gradient_outputs)

    @property
    def regularity(self) -> Regularity:
        """Whether Du is continuous, as the residual check needs."""
        problem = self.problem
        # Where g is not a term, the network still has to follow it closely.
        of_g = max(problem.payoff_regularity, Regularity.ROOTS)
        if getattr(self.ansatz, "uses_g", False):
            of_g = (
                Regularity.KINKS if self.summary.payoff == "kinked" else problem.payoff_regularity
            )
        return min(of_g, problem.prior_regularity)

    @property
    def residual_cost(self) -> float:
        """In evaluations of u and Du on a path."""
        return 3.0 + self.problem.m

    def with_parabolic_operator(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """u, its gradient and its generator."""
        return with_parabolic_operator(self.problem, self.value, t, x)

    @property
    def has_own_gradient(self) -> bool:
        """Whether Du is the gradient of u."""
        return self.kind == "autodiff"

    def restore(self, stored: dict[str, Array]) -> None:
        self.weights.restore(stored)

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
