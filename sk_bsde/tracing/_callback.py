"""A NumPy function as one operation of a graph, with derivatives by finite differences.

It is the way out for what cannot be traced. A gradient in d arguments costs 2 d + 1 calls, and
the graph shows nothing of the function's form.
"""

from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from .._utils import Array, Tensor, Unshared, holding_a_thread

# Relative steps of first and of second differences: near the cube and the fourth root of eps.
_SLOPE_STEP, _BEND_STEP = 1e-5, 1e-4


def _difference(low: Array, centre: Array, high: Array) -> Array:
    """The central one; or the smaller side's, where the other meets a step or is not finite."""
    left, right = centre - low, high - centre
    is_smooth = np.abs(right - left) <= np.abs(right + left)
    is_smooth &= (np.abs(left) <= 100 * np.abs(right)) & (np.abs(right) <= 100 * np.abs(left))
    smaller = np.where(np.isnan(right) | (np.abs(left) < np.abs(right)), left, right)
    return np.where(is_smooth, (high - low) / 2, smaller)


def _by_row(values: Array) -> Array:
    return values.reshape(len(values), -1)


class Callback(Unshared):
    """`function` maps float64 arrays to shape (n, *shape), row by row.

    `sizes` has each argument's usual magnitude, which keeps the steps from vanishing at zero.
    """

    def __init__(
        self, function: Callable[..., Array], shape: tuple[int, ...], sizes: Sequence[Array]
    ) -> None:
        self._function, self._shape, self._sizes = function, shape, list(sizes)

    def __call__(self, *arguments: Tensor) -> Tensor:
        dtype = arguments[0].dtype

        @np.errstate(all="ignore")
        def compute(*values: Array) -> Array:
            if not len(values[0]):
                return np.zeros((0, *self._shape), dtype.name)
            with holding_a_thread():
                return self._function(*(v.astype(np.float64) for v in values)).astype(dtype.name)

        @tf.custom_gradient
        def operation(*inputs: Tensor) -> tuple[Tensor, Callable[[Tensor], list[Tensor]]]:
            # Stateless, so that a graph drops the derivatives that it does not use.
            result = tf.numpy_function(compute, inputs, dtype, stateful=False)
            result.set_shape([inputs[0].shape[0], *self._shape])
            return result, lambda weights: [
                self._pullback(i)(*inputs, tf.convert_to_tensor(weights))
                for i in range(len(inputs))
            ]

        return operation(*arguments)

    def _pullback(self, i: int) -> "Callback":
        """(arguments, weights) -> the gradient of sum(weights * function) in argument i."""
        return _Gradient(self, i)

    def _moved(self, arguments: Sequence[Array], i: int, shift: Array) -> Array:
        return self._function(*arguments[:i], arguments[i] + shift, *arguments[i + 1 :])

    def _gradient(self, i: int, arguments: Sequence[Array], weights: Array) -> Array:
        steps = _SLOPE_STEP * _by_row(np.abs(arguments[i]) + self._sizes[i])
        centre, slopes = self._function(*arguments), np.zeros(steps.shape)
        for j, unit in enumerate(np.eye(steps.shape[1])):
            shift = (unit * steps).reshape(arguments[i].shape)
            low, high = (self._moved(arguments, i, side * shift) for side in (-1, 1))
            changes = np.where(weights == 0, 0, weights * _difference(low, centre, high))
            slopes[:, j] = _by_row(changes).sum(axis=1)
        return (slopes / steps).reshape(arguments[i].shape)

    def _along(self, i: int, step: float) -> Callable[..., Array]:
        """(arguments, direction) -> the derivative along that direction of argument i."""

        def derivative(*values: Array) -> Array:
            *arguments, direction = values
            reach = _by_row(np.abs(direction) / (np.abs(arguments[i]) + self._sizes[i])).max(axis=1)
            length = step / np.where(reach > 0, reach, 1)
            shift = (direction.T * length).T
            change = self._moved(arguments, i, shift) - self._moved(arguments, i, -shift)
            return (change.T / (2 * length)).T

        return derivative


class _Gradient(Callback):
    """Second derivatives commute, so a product with the Hessian costs two gradients, not 2 d."""

    def __init__(self, of: Callback, i: int) -> None:
        super().__init__(
            lambda *values: of._gradient(i, values[:-1], values[-1]),
            of._sizes[i].shape,
            [*of._sizes, np.ones(of._shape)],
        )
        self._of, self._argument = of, i

    def _pullback(self, j: int) -> Callback:
        of, i = self._of, self._argument
        sizes = [*self._sizes, of._sizes[i]]
        if j < len(of._sizes):
            return Callback(of._pullback(j)._along(i, _BEND_STEP), of._sizes[j].shape, sizes)
        slope = of._along(i, _SLOPE_STEP)
        return Callback(lambda *values: slope(*values[:-2], values[-1]), of._shape, sizes)
