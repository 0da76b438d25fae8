"""Functions c + sum_j phi_j(a_j . x + b_j), whose curvature takes one pass in the place of d."""

import math
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from .._utils import Tensor
from ._listing import run_operation
from ._program import Program

_ENTRYWISE_NAMES = """
    Add AddV2 Asinh Atan Cast Cos Cosh Erf Erfc Exp Expm1 Identity Log Log1p Mul Neg Pow RealDiv
    Reciprocal Rsqrt Sigmoid Sin Sinh Softplus Sqrt Square SquaredDifference Sub Tanh
"""
_ENTRYWISE = frozenset(_ENTRYWISE_NAMES.split())
# The slopes of the forms are held as a matrix, with up to this many times d columns for an operand.
_MOST_FORMS = 10
# Slopes are differences over this distance, beside which the rounding of an offset is nothing.
_REACH = 2.0**20


def separable_operands(program: Program, d: int) -> dict[tf.Operation, Tensor] | None:
    """The operations that begin a phi_j, each with its affine operand; None for other functions."""
    operands: dict[tf.Operation, Tensor] = {}
    # For what is not affine: the operand whose entries it follows one by one; None after a sum.
    sources: dict[tf.Operation, Any] = {}
    for op in program.varying:
        varying = [tensor for tensor in op.inputs if program.varies(tensor)]
        affine = [tensor for tensor in varying if tensor.op not in sources]
        if program.is_linear(op) and len(affine) == len(varying):
            continue
        source, *others = {sources.get(tensor.op, tensor.ref()) for tensor in varying}
        if op.type in _ENTRYWISE and source is not None and not others:
            sources[op] = source
            operands |= dict.fromkeys([op], affine[0]) if affine else {}
        elif program.is_linear(op):
            sources[op] = None
        else:
            return None

    def has_rows_first(shape: tf.TensorShape) -> bool:
        is_known = shape.rank and shape[0] is None and shape[1:].is_fully_defined()
        return bool(is_known) and math.prod(shape[1:]) <= _MOST_FORMS * d

    return operands if all(has_rows_first(z.shape) for z in operands.values()) else None


def curvature(
    program: Program,
    operands: dict[tf.Operation, Tensor],
    x: Tensor,
    variances: Callable[[Tensor], Tensor],
) -> Tensor:
    """Tr(sigma sigma^T D^2 g) = sum_j phi_j'' |sigma^T a_j|^2, of shape (n,).

    That is the second derivative in s once each form is moved by s |sigma^T a_j|. `variances` gives
    those squares, (n, k) or (1, k), from slopes (d, k).
    """
    d, noises = x.shape[1], {}

    def measure(op: tf.Operation, inputs: list[Tensor]) -> None:
        if (z := operands.get(op)) is not None:
            values = next(a for a, own in zip(inputs, op.inputs, strict=True) if own is z)
            slopes = tf.reshape(values[:-1] - values[-1:], [d, -1]) / _REACH
            noise = tf.sqrt(variances(tf.cast(slopes, x.dtype)))
            noises[op] = tf.cast(tf.reshape(noise, [-1, *z.shape[1:]]), z.dtype)

    def move(op: tf.Operation, inputs: list[Tensor]) -> Any:
        if (z := operands.get(op)) is None:
            return None
        step = noises[op] * tf.cast(tf.reshape(s, [-1] + [1] * (z.shape.rank - 1)), z.dtype)
        pairs = zip(inputs, op.inputs, strict=True)
        return run_operation(op, [a + step if own is z else a for a, own in pairs])

    program.run(measure, _REACH * tf.eye(d + 1, d, dtype=x.dtype))
    s = tf.zeros_like(x[:, 0])
    with tf.GradientTape(watch_accessed_variables=False) as outer:
        outer.watch(s)
        with tf.GradientTape(watch_accessed_variables=False) as inner:
            inner.watch(s)
            value = program.run(move, x)
        slope = inner.gradient(value, s, unconnected_gradients="zero")
    return outer.gradient(slope, s, unconnected_gradients="zero")
