"""Networks from (t, x) to (u, Du)."""

from collections.abc import Sequence

import tensorflow as tf

from .._tensors import finite_or_zero, value_and_gradient
from .._typing import Tensor
from ..equations._problem import Problem
from ..equations._profile import Profile
from ..networks._stack import Architecture, Stack
from ..networks._weights import Weights
from ._ansatz import ANSATZES, Inputs

import os
_ACT = {"tanh": tf.tanh, "silu": lambda z: z * tf.sigmoid(z), "sin": tf.sin, "elu": tf.nn.elu}[os.environ.get("ACT", "tanh")]
_SMOOTH = Architecture(activation=_ACT)


class Surface:
    """u from a network; Du by autodiff, from the same network ("shared") or from a second one."""

    def __init__(
        self,
        problem: Problem,
        profile: Profile,
        weights: Weights,
        hidden: Sequence[int],
        ansatz: str = "guided",
        gradient: str = "autodiff",
    ) -> None:
        self.problem, self.profile, self.weights, self.kind = problem, profile, weights, gradient
        inputs = Inputs(payoff=ansatz == "guided", gradient_head=gradient != "autodiff")
        self.ansatz = head = ANSATZES[ansatz](problem, profile, weights, "surface", inputs)

        def stack(name: str, n_outputs: int) -> Stack:
            sizes = [head.n_inputs, *hidden, n_outputs]
            return Stack(weights, name, _SMOOTH, sizes, output_gain=head.output_gain)

        shared_outputs = head.n_gradient_outputs * (gradient == "shared")
        self.main = stack("value", head.n_value_outputs + shared_outputs)
        if gradient == "separate":
            self.second = stack("gradient", head.n_gradient_outputs)

    def _heads(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        encoding = self.ansatz.encode(t, x)
        outputs, du = self.main(encoding["inputs"]), None
        if self.kind == "shared":
            sizes = [self.ansatz.n_value_outputs, self.ansatz.n_gradient_outputs]
            outputs, slopes = tf.split(outputs, sizes, axis=1)
            du = self.ansatz.gradient(slopes, encoding)
        elif self.kind == "separate":
            du = self.ansatz.gradient(self.second(encoding["inputs"]), encoding)
        return self.ansatz.value(outputs, encoding), du

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        return self._heads(t, x)[0]

    def differentiate(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        u, du = value_and_gradient(lambda x: self.value(t, x), x)
        # g or the prior may have no derivative at a point, as |x| at the origin.
        return u, finite_or_zero(du)

    def __call__(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.differentiate(t, x) if self.kind == "autodiff" else self._heads(t, x)
