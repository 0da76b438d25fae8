"""Adam; SOAP, which is Adam in the eigenbasis of each kernel's gradient covariances; and Keras's.

SOAP is from Vyas et al., "SOAP: Improving and Stabilizing Shampoo using Adam" (2024).
"""

from typing import Any

import numpy as np
import tensorflow as tf

from .._utils import Array, Tensor, constant, finite_or_zero, reduce_optimizer
from ..losses._base import Loss
from ..networks._weights import Weights
from ._gauss_newton import GaussNewton
from ._schedules import PERIOD

# Covers the inputs and outputs in d = 100. Eigenvectors cost the cube of the side.
_LARGEST_ROTATED_SIDE = 160
# Leaves ordinary gradients alone, and stops one wild batch from filling the moments.
_CLIP_FACTOR = 3.0
# The typical norm spans about 20 steps, so that it follows the loss down.
_NORM_RATE = 0.05
# Kept at each refresh, so that covariances span about as many steps as SOAP's second moments.
_COVARIANCE_MEMORY = 0.6
# The scalar arguments of TensorFlow's Adam kernel, by its names.
_Scalars = dict[str, Tensor]


class Adam:
    """On TensorFlow's fused kernel: a step is one operation for each variable."""

    # Kingma and Ba's values, as is the epsilon of 1e-8.
    betas = (0.9, 0.999)
    period = PERIOD

    def __init__(self, weights: Weights) -> None:
        self.state = Weights(weights.dtype)
        self.variables = {name: v for name, v in weights.variables.items() if v.trainable}
        self.count = self._slot("count", np.zeros(()))
        self.moments = {
            name: [self._slot(f"{name}.{order}", np.zeros(v.shape)) for order in ("m", "v")]
            for name, v in self.variables.items()
        }

    def _slot(self, name: str, initial: Array) -> Tensor:
        return self.state.add(name, initial, trainable=False)

    def refresh(self) -> None:
        """Upkeep between runs of the graph."""

    def step(self, loss: Loss, batch: Any, rate: Tensor) -> Tensor:
        value, gradients = loss.value_and_gradients(batch)
        self.apply(gradients, rate)
        return value

    def _update(self, name: str, target: Tensor, gradient: Tensor, scalars: _Scalars) -> None:
        mean, square = (moment.handle for moment in self.moments[name])
        tf.raw_ops.ResourceApplyAdam(var=target.handle, m=mean, v=square, grad=gradient, **scalars)

    def apply(self, gradients: list[Tensor], rate: Tensor) -> None:
        count = tf.identity(self.count.assign_add(1.0))
        beta1, beta2, epsilon = (constant(c, rate.dtype) for c in (*self.betas, 1e-8))
        scalars = {"lr": rate, "beta1": beta1, "beta2": beta2, "epsilon": epsilon}
        scalars |= {"beta1_power": beta1**count, "beta2_power": beta2**count}
        for (name, variable), gradient in zip(self.variables.items(), gradients, strict=True):
            self._update(name, variable, gradient, scalars)


class Soap(Adam):
    """Also clips a gradient that is much larger than those before it."""

    # Second moments span 50 steps; Adam's 1,000 would outlast a whole fit.
    betas = (0.9, 0.98)

    def __init__(self, weights: Weights) -> None:
        super().__init__(weights)
        self.typical_norm = self._slot("typical_norm", np.zeros(()))
        # For each rotated axis of a kernel: its gradient covariance and their eigenvectors.
        self.sides = {
            name: {
                axis: (
                    self._slot(f"{name}.covariance{axis}", np.zeros((size, size))),
                    self._slot(f"{name}.basis{axis}", np.eye(size)),
                )
                for axis, size in enumerate(variable.shape)
                if 1 < size <= _LARGEST_ROTATED_SIDE
            }
            for name, variable in self.variables.items()
            if variable.shape.rank == 2
        }
        self._rotated_steps = {name: tf.Variable(self.variables[name]) for name in self.sides}

    def _rotate(self, name: str, matrix: Tensor, back: bool = False) -> Tensor:
        for axis, (_, basis) in self.sides[name].items():
            if axis == 0:
                matrix = tf.matmul(basis, matrix, transpose_a=not back)
            else:
                matrix = tf.matmul(matrix, basis, transpose_b=back)
        return matrix

    def refresh(self) -> None:
        """Recompute the eigenbases, move the moments into them, and let the covariances forget."""
        for name, sides in self.sides.items():
            mean, square = self.moments[name]
            unrotated = self._rotate(name, tf.identity(mean), back=True)
            for axis, (covariance, basis) in sides.items():
                # In float64, where the solver meets neither overflow nor denormal numbers.
                vectors = tf.linalg.eigh(tf.cast(finite_or_zero(covariance), tf.float64))[1]
                vectors = tf.cast(vectors, basis.dtype)
                # Else a busy direction may inherit an idle one's variance, and take a huge step.
                overlap = tf.square(tf.matmul(basis, vectors, transpose_a=True))
                square.assign(square @ overlap if axis else tf.transpose(overlap) @ square)
                basis.assign(vectors)
                covariance.assign(_COVARIANCE_MEMORY * covariance)
            mean.assign(self._rotate(name, unrotated))

    def _update(self, name: str, target: Tensor, gradient: Tensor, scalars: _Scalars) -> None:
        if name not in self.sides:
            return super()._update(name, target, gradient, scalars)
        for axis, (covariance, _) in self.sides[name].items():
            outer = tf.matmul(gradient, gradient, transpose_a=axis == 1, transpose_b=axis == 0)
            covariance.assign_add(outer, read_value=False)
        step = self._rotated_steps[name]
        step.assign(tf.zeros(step.shape, step.dtype), read_value=False)
        super()._update(name, step, self._rotate(name, gradient), scalars)
        target.assign_add(self._rotate(name, step.read_value(), back=True), read_value=False)

    def apply(self, gradients: list[Tensor], rate: Tensor) -> None:
        norm = tf.linalg.global_norm(gradients)
        typical = tf.where(self.typical_norm > 0, self.typical_norm, norm)
        kept = tf.minimum(norm, _CLIP_FACTOR * typical)
        self.typical_norm.assign(typical + _NORM_RATE * (kept - typical))
        shrink = tf.math.divide_no_nan(kept, norm)
        super().apply([gradient * shrink for gradient in gradients], rate)


class _KerasState(Weights):
    """Files hold floats alone, and Keras counts its steps in integers."""

    def export(self) -> dict[str, Array]:
        return {name: array.astype(np.float64) for name, array in super().export().items()}


class KerasOptimizer:
    """An unused copy of the user's. It has its own rate and schedule, and ignores the trainer's."""

    period = PERIOD

    def __init__(self, weights: Weights, template: Any) -> None:
        make, arguments = reduce_optimizer(template)
        self._optimizer, self._variables = make(*arguments), weights.trainable
        self._optimizer.build(self._variables)
        self.state = _KerasState(weights.dtype)
        slots = (slot for slot in self._optimizer.variables if slot.name != "learning_rate")
        for i, slot in enumerate(slots):
            self.state.variables[f"{type(template).__name__}.{i}"] = slot.value

    @property
    def learning_rate(self) -> float:
        return float(self._optimizer.learning_rate)

    def refresh(self) -> None:
        """There is no upkeep."""

    def step(self, loss: Loss, batch: Any, rate: Tensor) -> Tensor:
        value, gradients = loss.value_and_gradients(batch)
        self._optimizer.apply(gradients, self._variables)
        return value


FIRST_ORDER: dict[str, type[Adam]] = {"soap": Soap, "adam": Adam}
OPTIMIZERS: dict[str, type[Adam] | type[GaussNewton]] = {"gauss_newton": GaussNewton, **FIRST_ORDER}


def make_optimizer(choice: Any, weights: Weights) -> Adam | GaussNewton | KerasOptimizer:
    """From a name, or from a Keras optimiser."""
    return (
        OPTIMIZERS[choice](weights) if isinstance(choice, str) else KerasOptimizer(weights, choice)
    )
