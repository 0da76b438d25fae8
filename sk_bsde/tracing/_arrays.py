"""NumPy's functions that reduce, join, select from and index arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .._utils import Tensor
from . import _products
from ._operands import Untraceable, alike, condition, is_traced, number, operand, real

# A table with no more points is a sum of ramps, whose kinks the residual loss can follow.
_FEW_KNOTS = 6


def _reduction(function: Callable[..., Tensor], convert: Callable[[Any], Tensor]) -> Any:
    def reduce(a: Any, axis: Any = None, *, keepdims: bool = False) -> Tensor:
        return function(convert(a), axis, keepdims)

    return reduce


def _variance(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Tensor:
    a = real(a)
    squares = tf.square(a - tf.reduce_mean(a, axis, True))
    return tf.reduce_sum(squares, axis, keepdims) / (
        tf.reduce_sum(tf.ones_like(a), axis, keepdims) - ddof
    )


def _average(a: Any, axis: Any = None, weights: Any = None) -> Tensor:
    if weights is None:
        return tf.reduce_mean(real(a), axis)
    a, weights = real(a), real(weights)
    if weights.shape.rank == 1 and axis is not None:
        a, axis = moveaxis(a, axis, -1), -1
    return tf.reduce_sum(a * weights, axis) / tf.reduce_sum(weights, axis)


def _along(function: Callable[..., Tensor], default: int | None = None) -> Any:
    def apply(a: Any, axis: int | None = default) -> Tensor:
        a = number(a)
        return function(tf.reshape(a, [-1]), 0) if axis is None else function(a, axis)

    return apply


def _sort(a: Tensor, axis: int) -> Tensor:
    last = moveaxis(a, axis, -1)
    return moveaxis(-tf.math.top_k(-last, last.shape[-1] or tf.shape(last)[-1]).values, -1, axis)


def moveaxis(a: Any, source: int, destination: int) -> Tensor:
    a = operand(a)
    order = list(range(a.shape.rank))
    moved = order.pop(source)
    order.insert(destination % a.shape.rank, moved)
    return a if order == sorted(order) else tf.transpose(a, order)


def _transpose(a: Any, axes: Any = None) -> Tensor:
    a = operand(a)
    return tf.transpose(a, axes and [axis % a.shape.rank for axis in axes])


def _swapaxes(a: Any, axis1: int, axis2: int) -> Tensor:
    order = list(range(operand(a).shape.rank))
    order[axis1], order[axis2] = order[axis2], order[axis1]
    return _transpose(a, order)


def _reshape(a: Any, shape: Any) -> Tensor:
    """The unknown number of rows, as x.shape gives it, is whatever remains."""
    sizes = shape if isinstance(shape, list | tuple | tf.TensorShape) else [shape]
    return tf.reshape(operand(a), [-1 if size is None else size for size in sizes])


def _full_like(a: Any, fill_value: Any, dtype: Any = None) -> Tensor:
    a = operand(a) if dtype is None else astype(a, dtype)
    filled = tf.broadcast_to(tf.cast(operand(fill_value), a.dtype), tf.shape(a))
    return tf.ensure_shape(filled, a.shape)


def astype(a: Any, dtype: Any) -> Tensor:
    kind = np.dtype(dtype.as_numpy_dtype if isinstance(dtype, tf.DType) else dtype).kind
    return (
        condition(a) if kind == "b" else real(a) if kind == "f" else tf.cast(operand(a), tf.int32)
    )


def _clip(
    a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Tensor:
    for function, bound in zip(2 * (tf.maximum, tf.minimum), (a_min, a_max, min, max), strict=True):
        if bound is not None and (is_traced(bound) or not np.all(np.isinf(bound))):
            a = function(*alike(number(a), bound))
    return a


def _where(test: Any, x: Any = None, y: Any = None) -> Tensor:
    if x is None or y is None:
        raise Untraceable("asks np.where for indices. Use np.where(condition, a, b).")
    return tf.where(condition(test), *alike(x, y))


def _select(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Tensor:
    for test, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(test, choice, default)
    return default


def _joined(arrays: Any, axis: int, least_rank: int = 0, new_axis: int = 0) -> Tensor:
    parts = alike(*arrays)
    for _ in range(least_rank):
        parts = [
            tf.expand_dims(p, new_axis * bool(p.shape.rank)) if p.shape.rank < least_rank else p
            for p in parts
        ]
    return tf.concat(parts, axis)


def _tile(a: Any, reps: Any) -> Tensor:
    a = _joined([a], 0, np.size(reps))
    return tf.tile(a, [1] * (a.shape.rank - np.size(reps)) + list(np.ravel(reps)))


def _roll(a: Any, shift: Any, axis: Any = None) -> Tensor:
    a = operand(a)
    if axis is None:
        return tf.reshape(tf.roll(tf.reshape(a, [-1]), shift, 0), tf.shape(a))
    return tf.ensure_shape(tf.roll(a, shift, axis), a.shape)


def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Tensor:
    a = number(a)
    before = (slice(None),) * (axis % a.shape.rank)

    def edge(value: Any) -> list[Tensor]:
        if value is None:
            return []
        return [value if operand(value).shape.rank else _full_like(a[(*before, slice(1))], value)]

    a = _joined([*edge(prepend), a, *edge(append)], axis)
    for _ in range(n):
        a = a[(*before, slice(1, None))] - a[(*before, slice(-1))]
    return a


def _take(a: Any, indices: Any, axis: int | None = None) -> Tensor:
    a, indices = operand(a), operand(indices)
    a, axis = (tf.reshape(a, [-1]), 0) if axis is None else (a, axis)
    size = tf.cast(a.shape[axis] or tf.shape(a)[axis], indices.dtype)
    return tf.gather(a, tf.where(indices < 0, indices + size, indices), axis=axis)


def _searchsorted(a: Any, v: Any, side: str = "left") -> Tensor:
    v = real(v)
    return tf.reshape(tf.searchsorted(real(a), tf.reshape(v, [-1]), side), tf.shape(v))


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Tensor:
    if is_traced(xp) or is_traced(fp):
        raise Untraceable("gives np.interp a table that is not constant. Use lists or arrays.")
    x, xp, fp = real(x), np.asarray(xp, float), np.asarray(fp, float)
    if xp.ndim != 1 or xp.shape != fp.shape or not len(xp) or np.any(np.diff(xp) < 0):
        raise Untraceable("gives np.interp a bad table: xp must increase, and be as long as fp.")
    gaps = np.diff(xp)
    slopes = np.r_[0, np.divide(np.diff(fp), gaps, out=np.zeros(len(gaps)), where=gaps > 0), 0]
    if len(xp) <= _FEW_KNOTS and gaps.all():
        ramps = tf.nn.relu(x[..., None] - real(xp))
        result = fp[0] + tf.reduce_sum(ramps * real(np.diff(slopes)), axis=-1)
    else:
        table = real(np.c_[np.r_[xp[0], xp], np.r_[fp[0], fp], slopes])
        knot, value, slope = tf.unstack(tf.gather(table, _searchsorted(xp, x, "right")), axis=-1)
        result = value + slope * (x - knot)
    result = result if left is None else _where(x < xp[0], left, result)
    return result if right is None else _where(x > xp[-1], right, result)


def _polyval(p: Any, x: Any) -> Tensor:
    result = tf.zeros_like(real(x))
    for factor in p:
        result = result * real(x) + real(factor)
    return result


def index(a: Tensor, key: Any, basic: Callable[[Tensor, Any], Tensor]) -> Tensor:
    """`basic` takes integers and slices. One list, mask or array may stand among them."""
    parts = list(key) if isinstance(key, tuple) else [key]

    def is_array(part: Any) -> bool:
        return bool(part.shape.rank) if tf.is_tensor(part) else np.ndim(part) > 0

    arrays = [i for i, part in enumerate(parts) if is_array(part)]
    if not arrays:
        return basic(a, key)
    (place, *others), chosen = arrays, parts[arrays[0]]
    if others:
        raise Untraceable("indexes with several arrays at once. Use one at a time, or np.where.")
    if tf.is_tensor(chosen) and chosen.dtype.is_bool:
        raise Untraceable("picks entries by a mask that depends on its arguments. Use np.where.")
    if not tf.is_tensor(chosen) and np.asarray(chosen).dtype.kind == "b":
        chosen = np.flatnonzero(chosen)
    parts[place] = slice(None)
    rest = basic(a, tuple(parts))

    def axes_of(some: list[Any]) -> int:
        return sum(part is None or isinstance(part, slice) for part in some)

    from_the_end = any(part is Ellipsis for part in parts[:place])
    return _take(rest, chosen, -axes_of(parts[place:]) if from_the_end else axes_of(parts[:place]))


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.all: _reduction(tf.reduce_all, condition),
    np.amax: _reduction(tf.reduce_max, number),
    np.amin: _reduction(tf.reduce_min, number),
    np.any: _reduction(tf.reduce_any, condition),
    np.argmax: _along(tf.argmax),
    np.argmin: _along(tf.argmin),
    np.atleast_1d: lambda a: _joined([a], 0, 1),
    np.atleast_2d: lambda a: _joined([a], 0, 2),
    np.average: _average,
    np.clip: _clip,
    np.column_stack: lambda tup: _joined(tup, 1, 2, 1),
    np.concatenate: lambda arrays, axis=0: _joined(arrays, axis),
    np.copy: operand,
    np.cumprod: _along(tf.math.cumprod),
    np.cumsum: _along(tf.cumsum),
    np.diagonal: _products.diagonal,
    np.diff: _diff,
    np.dot: _products.dot,
    np.einsum: _products.einsum,
    np.expand_dims: lambda a, axis: tf.expand_dims(operand(a), axis),
    np.flip: lambda m, axis: tf.reverse(operand(m), np.ravel(axis)),
    np.full_like: _full_like,
    np.hstack: lambda tup: _joined(tup, int(operand(tup[0]).shape.rank > 1), 1),
    np.interp: _interp,
    np.linalg.cholesky: lambda a: tf.linalg.cholesky(real(a)),
    np.linalg.det: lambda a: tf.linalg.det(real(a)),
    np.linalg.eigvalsh: lambda a: tf.linalg.eigh(real(a))[0],
    np.linalg.inv: lambda a: tf.linalg.inv(real(a)),
    np.linalg.norm: _products.norm,
    np.linalg.solve: _products.solve,
    np.max: _reduction(tf.reduce_max, number),
    np.mean: _reduction(tf.reduce_mean, real),
    np.min: _reduction(tf.reduce_min, number),
    np.moveaxis: moveaxis,
    np.ndim: lambda a: operand(a).shape.rank,
    np.ones_like: lambda a, dtype=None: _full_like(a, 1, dtype),
    np.outer: _products.outer,
    np.polyval: _polyval,
    np.prod: _reduction(tf.reduce_prod, number),
    np.ravel: lambda a: _reshape(a, -1),
    np.repeat: lambda a, repeats, axis=None: tf.repeat(operand(a), repeats, axis),
    np.reshape: _reshape,
    np.roll: _roll,
    np.searchsorted: _searchsorted,
    np.select: _select,
    np.shape: lambda a: tuple(operand(a).shape),
    np.sort: _along(_sort, -1),
    np.squeeze: lambda a, axis=None: tf.squeeze(
        operand(a), [i for i, n in enumerate(a.shape) if n == 1] if axis is None else axis
    ),
    np.stack: lambda arrays, axis=0: tf.stack(alike(*arrays), axis),
    np.std: lambda *arguments, **keywords: tf.sqrt(_variance(*arguments, **keywords)),
    np.sum: _reduction(tf.reduce_sum, number),
    np.swapaxes: _swapaxes,
    np.take: _take,
    np.tensordot: lambda a, b, axes=2: tf.tensordot(real(a), real(b), axes),
    np.tile: _tile,
    np.trace: _products.trace,
    np.transpose: _transpose,
    np.var: _variance,
    np.vstack: lambda tup: _joined(tup, 0, 2),
    np.where: _where,
    np.zeros_like: lambda a, dtype=None: _full_like(a, 0, dtype),
}
