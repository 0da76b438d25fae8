"""NumPy's and SciPy's universal functions, by name."""

import math
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from .._utils import Tensor
from ._operands import alike, condition, number, operand, real
from ._products import matmul


def _on_reals(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda *values: function(*map(real, values))


def _on_conditions(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda *values: function(*map(condition, values))


def _on_alike(function: Callable[..., Tensor], logical: Any = None) -> Callable[..., Tensor]:
    """`logical` is what NumPy does if all operands are conditions."""

    def apply(*values: Any) -> Tensor:
        tensors = alike(*values)
        if logical and tensors[0].dtype.is_bool:
            return logical(*tensors)
        return function(*map(number, tensors))

    return apply


def _power(base: Any, exponent: Any) -> Tensor:
    if not tf.is_tensor(exponent) and isinstance(exponent, int | float) and exponent == 2:
        return tf.square(number(base))
    return tf.pow(real(base), real(exponent))


def _heaviside(x: Tensor, at_zero: Tensor) -> Tensor:
    return real(x > 0) * (1 - at_zero) + real(x >= 0) * at_zero


def _logaddexp(a: Tensor, b: Tensor) -> Tensor:
    return b + tf.math.softplus(a - b)


# TensorFlow has these under NumPy's names, or with "a" for "arc".
_SAME_REAL = "ceil cos cosh erf erfc exp expm1 floor log log1p ndtri reciprocal rint sin sinh"
_SAME_REAL += " sqrt tan tanh arccos arccosh arcsin arcsinh arctan arctan2 arctanh"
_SAME_ALIKE = "equal greater greater_equal less less_equal negative not_equal sign square"
_REAL: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(tf.math, name.replace("arc", "a")) for name in _SAME_REAL.split()},
    "cbrt": lambda x: tf.sign(x) * tf.pow(tf.abs(x), 1 / 3),
    "divide": tf.realdiv,
    "exp2": lambda x: tf.exp(math.log(2) * x),
    "expit": tf.sigmoid,
    "fabs": tf.abs,
    "gammaln": tf.math.lgamma,
    "heaviside": _heaviside,
    "hypot": lambda a, b: tf.sqrt(a * a + b * b),
    "isfinite": tf.math.is_finite,
    "isnan": tf.math.is_nan,
    "log10": lambda x: tf.math.log(x) / math.log(10),
    "log2": lambda x: tf.math.log(x) / math.log(2),
    "logaddexp": _logaddexp,
    "logit": lambda p: tf.math.log(p) - tf.math.log1p(-p),
    "ndtr": lambda x: 0.5 * tf.math.erfc(-x / math.sqrt(2)),
    "trunc": lambda x: tf.sign(x) * tf.floor(tf.abs(x)),
}
_ALIKE: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(tf.math, name) for name in _SAME_ALIKE.split()},
    "subtract": tf.subtract,
    "absolute": tf.abs,
    "floor_divide": tf.math.floordiv,
    "remainder": tf.math.floormod,
}
_LOGICAL = {"and": tf.logical_and, "or": tf.logical_or, "xor": tf.math.logical_xor}

UFUNCS: dict[str, Callable[..., Tensor]] = {
    **{name: _on_reals(function) for name, function in _REAL.items()},
    **{name: _on_alike(function) for name, function in _ALIKE.items()},
    **{
        f"{kind}_{name}": _on_conditions(one)
        for kind in ("logical", "bitwise")
        for name, one in _LOGICAL.items()
    },
    **dict.fromkeys(["invert", "logical_not"], _on_conditions(tf.logical_not)),
    **dict.fromkeys(["maximum", "fmax"], _on_alike(tf.maximum, tf.logical_or)),
    **dict.fromkeys(["minimum", "fmin"], _on_alike(tf.minimum, tf.logical_and)),
    **dict.fromkeys(["power", "float_power"], _power),
    "add": _on_alike(tf.add, tf.logical_or),
    "multiply": _on_alike(tf.multiply, tf.logical_and),
    "matmul": matmul,
    "positive": operand,
}
