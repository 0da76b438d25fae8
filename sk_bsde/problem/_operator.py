"""The parabolic operator L = d/dt + mu . D + Tr(sigma sigma^T D^2) / 2, by autodiff."""

from collections.abc import Callable

import tensorflow as tf

from .._utils import Tensor, dot, hessian_rows, loop
from ..tracing._separable import curvature, separable_operands
from ._coefficients import Coefficients
from ._problem import Problem


def with_parabolic_operator(
    coefficients: Coefficients,
    function: Callable[[Tensor, Tensor], Tensor],
    t: Tensor,
    x: Tensor,
    trace: Tensor = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """v, Dv and L v for a row-wise function v. Only inside a graph.

    Dv is followed by the entries of the Hessian that f reads.

    Unless Tr(sigma sigma^T D^2 v) is given as `trace`, it takes one product of the Hessian for each
    column of sigma, so its memory is that of x.
    """
    sigma, (t_in, x_in) = coefficients.sigma(t, x), (tf.identity(t), tf.identity(x))
    with tf.GradientTape(persistent=True, watch_accessed_variables=False) as outer:
        outer.watch(x_in)
        with tf.GradientTape(watch_accessed_variables=False) as inner:
            inner.watch([t_in, x_in])
            value = function(t_in, x_in)
        slopes = inner.gradient(value, [t_in, x_in], unconnected_gradients="zero")
        in_t, gradient = map(tf.convert_to_tensor, slopes)

    def add_column(j: Tensor, total: Tensor) -> Tensor:
        if coefficients.full:
            column = tf.gather(sigma, j, axis=-1)
        else:
            column = sigma * tf.one_hot(j, coefficients.d, dtype=x.dtype)
        column = tf.broadcast_to(column, tf.shape(x))
        bend = outer.gradient(gradient, x_in, column)
        if bend is None:
            return total
        # The gradient of a maximum's gradient has no known shape.
        return total + dot(tf.ensure_shape(tf.convert_to_tensor(bend), x.shape), column)

    def covariances(i: Tensor) -> Tensor:
        if coefficients.full:
            return dot(sigma, sigma[:, i, None])
        return tf.square(sigma) * tf.one_hot(i, coefficients.d, dtype=x.dtype)

    du = tf.ensure_shape(gradient, x.shape)
    drift = dot(coefficients.mu(t, x) * du, 1.0)
    if entries := coefficients.hessian.entries:
        found, trace = hessian_rows(outer, gradient, x_in, entries, covariances)
        du = tf.concat([du, found], axis=1)
    elif trace is None:
        trace = loop(coefficients.m, add_column, tf.zeros_like(t))
    return value, du, in_t + drift + trace / 2


def payoff_curvature(problem: Problem, t: Tensor, x: Tensor) -> Tensor | None:
    """Tr(sigma sigma^T D^2 g), if g is a sum of functions of one linear form each."""
    program, sigma = problem.program("g"), problem.sigma(t, x)
    if (operands := separable_operands(program, problem.d)) is None:
        return None

    def variances(slopes: Tensor) -> Tensor:
        if problem.full:
            return tf.reduce_sum(tf.square(tf.matmul(sigma, slopes, transpose_a=True)), axis=-2)
        return tf.square(sigma + tf.zeros_like(x[:1])) @ tf.square(slopes)

    return curvature(program, operands, x, variances)
