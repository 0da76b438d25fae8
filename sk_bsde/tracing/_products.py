"""Products of matrices, and linear algebra."""

from typing import Any

import numpy as np
import tensorflow as tf

from .._utils import Tensor
from ._operands import Untraceable, real


def matmul(a: Any, b: Any) -> Tensor:
    a, b = real(a), real(b)
    if b.shape.rank == 1:
        return tf.reduce_sum(a * b, axis=-1) if a.shape[-1] == b.shape[0] else tf.tensordot(a, b, 1)
    if a.shape.rank == 1:
        return tf.matmul(a[None], b)[..., 0, :]
    return tf.matmul(a, b)


def dot(a: Any, b: Any) -> Tensor:
    a, b = real(a), real(b)
    if not (a.shape.rank and b.shape.rank):
        return a * b
    return matmul(a, b) if b.shape.rank <= 2 else tf.tensordot(a, b, [[-1], [-2]])


def einsum(subscripts: str, *operands: Any, optimize: Any = None) -> Tensor:
    subscripts = subscripts.replace(" ", "")
    inputs, arrow, output = subscripts.partition("->")
    names, arrays = inputs.split(","), list(map(real, operands))
    for k, name in enumerate(names):
        if arrow and len(name) == 3 and name[0] != name[1] == name[2]:
            names[k], arrays[k] = name[:2], diagonal(arrays[k], 0, 1, 2)
    return tf.einsum(",".join(names) + arrow + output, *arrays)


def diagonal(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Tensor:
    a = real(a)
    pair = [axis % a.shape.rank for axis in (axis1, axis2)]
    order = [axis for axis in range(a.shape.rank) if axis not in pair]
    # A diagonal matrix is then never formed.
    is_main = a.op.type == "MatrixDiagV3" and (offset, order) == (0, [0])
    if is_main and a.op.inputs[0].shape[1] == a.shape[1] == a.shape[2]:
        return tf.identity(a.op.inputs[0])
    return tf.linalg.diag_part(tf.transpose(a, order + pair), k=offset)


def trace(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Tensor:
    return tf.reduce_sum(diagonal(a, offset, axis1, axis2), axis=-1)


def outer(a: Any, b: Any) -> Tensor:
    return tf.reshape(real(a), [-1, 1]) * tf.reshape(real(b), [1, -1])


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Tensor:
    x = real(x)
    n_axes = np.size(axis if axis is not None else x.shape.as_list())
    if ord not in (None, "fro") and n_axes > 1:
        raise Untraceable("takes a norm of matrices other than Frobenius's. Give one axis.")
    if ord in (None, 2, "fro"):
        return tf.sqrt(tf.reduce_sum(tf.square(x), axis, keepdims))
    if np.isinf(ord):
        return (tf.reduce_max if ord > 0 else tf.reduce_min)(tf.abs(x), axis, keepdims)
    if ord in (0, 1):
        return tf.reduce_sum(tf.abs(x) if ord else real(tf.not_equal(x, 0)), axis, keepdims)
    return tf.reduce_sum(tf.abs(x) ** ord, axis, keepdims) ** (1 / ord)


def solve(a: Any, b: Any) -> Tensor:
    if not tf.is_tensor(a) and not isinstance(a, list):
        inverse, b = np.linalg.inv(a), real(b)
        return matmul(inverse, b)
    a, b = real(a), real(b)
    columns = b[:, None] if b.shape.rank == 1 else b
    batch = tf.zeros_like(a[..., :1, :1] + columns[..., :1, :1])
    result = tf.linalg.solve(a + batch, columns + batch)
    return result[..., 0] if b.shape.rank == 1 else result
