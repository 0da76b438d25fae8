"""A function of the user's that calls u, made ready: where it reads, and its value from that."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from .._utils import Array, Field, Key, Tensor, finite_or_zero, value_and_gradient
from ..equations.terms._reading import Reading
from ._coefficients import Coefficients
from ._probe import probe_columns, probe_scalar_function

# Each costs an evaluation of the network, at each point of training and of the check.
MOST_READS = 256
# The values of u under which the points must stay where they are.
_TRIAL_VALUES = (-3e4, -40.0, -0.7, 0.02, 1.3, 60.0, 5e4)


class Reader:
    """`function(t, x, *more, u)`, whose callable u the user knows as `callable_name`.

    `sample` has a few rows of t, x and any more arguments.
    """

    def __init__(
        self,
        c: Coefficients,
        name: str,
        callable_name: str,
        function: Callable[..., Any],
        sample: list[Array],
    ) -> None:
        self._coefficients, reading = c, Reading(function, callable_name)
        self._shapes = [part.shape[1:] for part in sample[2:]]
        label = f"{name}'s call of {callable_name}"
        self._points = c.user_function(label, reading.points, slopes_in=())
        found = probe_columns(label, self._points, [*sample, 1 + 0 * sample[0]])
        for level in _TRIAL_VALUES:
            others = (c.tensor(level + 0 * part) for part in (*sample[2:], sample[0]))
            moved = self._points(*map(c.tensor, sample[:2]), *others)
            if not np.allclose(moved, found, 1e-5, 0, equal_nan=True):
                raise ValueError(
                    f"The points at which {name} calls {callable_name} depend on the solution. "
                    "They may depend on t and x alone: read all the candidates, and choose among "
                    "their values."
                )
        self._n_reads = found.shape[1] // c.d - 1
        if self._n_reads > MOST_READS:
            raise ValueError(
                f"{name} calls {callable_name} {self._n_reads} times; the limit is {MOST_READS}."
            )
        # One that reads nothing counts as reading x, and ignoring it.
        self.size = max(self._n_reads, 1)
        label = f"{name} with {callable_name}" if name == "f" else name
        slopes_in = range(2, len(sample) + 1)
        self._value = c.user_function(label, reading.value, slopes_in=slopes_in)
        level = np.nan_to_num(c.g(c.tensor(sample[1])), posinf=0, neginf=0)[:, None]
        values = level + np.random.default_rng(2).uniform(0.1, 1, (len(level), self.size))
        probe_scalar_function(label, self._value, [*sample, values.astype(c.dtype.name)])

    def points(self, t: Tensor, x: Tensor) -> Tensor:
        """(n, size, d)"""
        c, n = self._coefficients, tf.shape(x)[0]
        others = (tf.ones([n, *shape], c.dtype) for shape in (*self._shapes, ()))
        found = tf.reshape(c.tensor(self._points(t, x, *others)), [-1, 1 + self._n_reads, c.d])
        return found[:, -self.size :]

    def value(self, t: Tensor, x: Tensor, *more: Tensor) -> Tensor:
        """The last of `more` has u at the `points`."""
        return self._coefficients.per_row(self._value(t, x, *more), x)

    def outline(self, t: Tensor, x: Tensor) -> Tensor:
        """Columns that change with the function."""
        c, points = self._coefficients, self.points(t, x)
        level = finite_or_zero(c.g(x))
        others = [level + 0.3, 0.1 + 0 * tf.pad(x, [[0, 0], [0, c.hessian.size]])]
        others = others[: len(self._shapes)]
        columns = [tf.reduce_sum(points - x[:, None], axis=2), tf.norm(points - x[:, None], axis=2)]
        for size in (0.4, -7.0):
            values = level[:, None] + c.tensor(size * np.cos(1.0 + np.arange(self.size)))
            columns.append(self.value(t, x, *others, values)[:, None])
        return tf.concat(columns, axis=1)


def evaluate(field: Field) -> Callable[[Tensor, Tensor], Tensor]:
    """(t, points) -> u, for times (n,) and points (n, K, d)."""

    def values(t: Tensor, points: Tensor) -> Tensor:
        count, d = points.shape[1:]
        return tf.reshape(field(tf.repeat(t, count), tf.reshape(points, [-1, d]))[0], [-1, count])

    return values


def slopes_in_values(function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    return finite_or_zero(value_and_gradient(function, tf.identity(values))[1])


def is_felt(function: Callable[[Tensor], Tensor], values: Tensor, key: Key) -> Tensor:
    """Whether each of the values (n, K) would count, if they were others of a random size."""
    shape, dtype = tf.shape(values), values.dtype
    size = tf.abs(values) + 10 ** (4 * key.fold(0).uniform([shape[0], 1], dtype) - 2)
    others = values + size * key.fold(1).normal(shape, dtype)
    return tf.abs(value_and_gradient(function, others)[1]) > 0
