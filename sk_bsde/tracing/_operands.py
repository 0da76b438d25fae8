"""NumPy's rules for the types of operands, in the one float type that a function is traced in."""

import contextvars
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from .._utils import Tensor

working_dtype: contextvars.ContextVar[tf.DType] = contextvars.ContextVar(
    "dtype", default=tf.float32
)
keeps_float64 = contextvars.ContextVar("keeps_float64", default=False)


class Untraceable(TypeError, NotImplementedError):
    """Its message follows the name of the user's function. TensorFlow expects either base."""


class BranchOnArray(Untraceable):
    """Python's `if` on an array: a mistake, even where it happens to run in NumPy."""


def in_widest_dtype(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Call it in float64 if one of the operands is a float64 tensor, as NumPy would."""
    operands = (a if isinstance(a, list | tuple) else [a] for a in arguments)
    is_wide = any(tf.is_tensor(a) and a.dtype == tf.float64 for some in operands for a in some)
    token = working_dtype.set(
        tf.float64 if is_wide and keeps_float64.get() else working_dtype.get()
    )
    try:
        return function(*arguments, **keywords)
    finally:
        working_dtype.reset(token)


def is_traced(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(is_traced, value))
    return tf.is_tensor(value)


def operand(value: Any) -> Tensor:
    """Floats take the working dtype, and integers int32, as TensorFlow's shapes have."""
    if isinstance(value, list | tuple) and is_traced(value):
        return tf.stack(alike(*value))
    if not tf.is_tensor(value):
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise Untraceable(f"computes with {array.dtype} values, which are not real numbers.")
        is_small = array.dtype.kind in "iu" and np.all(np.abs(array) < 2**31)
        kind = (
            bool if array.dtype.kind == "b" else np.int32 if is_small else working_dtype.get().name
        )
        return tf.constant(array.astype(kind))
    # A Keras variable counts as a tensor, but has a string for its dtype.
    value = tf.convert_to_tensor(value)
    return tf.cast(value, working_dtype.get()) if value.dtype.is_floating else value


def real(value: Any) -> Tensor:
    if not is_traced(value):
        return operand(value if np.any(np.imag(value)) else np.asarray(np.real(value), float))
    return tf.cast(operand(value), working_dtype.get())


def number(value: Any) -> Tensor:
    """Conditions count as 0 and 1."""
    value = operand(value)
    return real(value) if value.dtype.is_bool else value


def condition(value: Any) -> Tensor:
    value = operand(value)
    return value if value.dtype.is_bool else tf.not_equal(value, tf.zeros((), value.dtype))


def alike(*values: Any) -> list[Tensor]:
    """In one dtype."""
    tensors = [operand(value) for value in values]
    if len({tensor.dtype for tensor in tensors}) == 1:
        return tensors
    if all(tensor.dtype.is_integer for tensor in tensors):
        return [tf.cast(tensor, tf.int64) for tensor in tensors]
    return [real(value) for value in values]
