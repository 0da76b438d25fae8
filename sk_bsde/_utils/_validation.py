"""Checks of parameters and of evaluation points."""

import math
import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ._typing import Array


def check_choice(name: str, value: Any, allowed: Iterable[Any], other: str = "") -> None:
    """`other` names what else the caller accepts."""
    allowed = list(allowed)
    if not any(isinstance(value, type(choice)) and value == choice for choice in allowed):
        choices = ", ".join(map(repr, allowed)) + f", or {other}" * bool(other)
        raise ValueError(f"{name} must be one of {choices}; got {value!r}.")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def check_integer(name: str, value: Any, minimum: int = 1, *, optional: bool = False) -> None:
    if optional and value is None:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        or_none = " or None" if optional else ""
        raise ValueError(f"{name} must be an integer >= {minimum}{or_none}; got {value!r}.")


def check_real(name: str, value: Any, *, positive: bool = False, optional: bool = False) -> None:
    if optional and value is None:
        return
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_real or not math.isfinite(value) or (positive and value <= 0):
        kind = "a finite number" + (" > 0" if positive else "") + (" or None" if optional else "")
        raise ValueError(f"{name} must be {kind}; got {value!r}.")


def as_finite_array(name: str, values: Any) -> Array:
    """Convert any array-like to a float array, without copying one that already is."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cUSmM":
            raise TypeError(f"got dtype {array.dtype}")
        if array.dtype not in (np.float32, np.float64):
            array = array.astype(np.float64)
    except (OverflowError, TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}.") from None
    # min and max carry NaN and infinity without a temporary as large as the array.
    if array.size and not (np.isfinite(array.min()) and np.isfinite(array.max())):
        raise ValueError(f"{name} contains NaN or infinity.")
    return array


class Points(NamedTuple):
    """Validated points: `t` is (n,), `x` is (n, d); `single` if the caller gave one point."""

    t: Array
    x: Array
    single: bool

    def shaped(self, result: Array) -> Any:
        return result[0] if self.single else result


def point_shapes(t: tuple[int | None, ...], x: tuple[int | None, ...], d: int) -> bool:
    """Check the shapes of `predict`'s arguments, and return whether x is one point.

    In a graph a size may be None.
    """
    if len(t) > 1:
        raise ValueError(f"t must be a scalar or have shape (n,); got shape {t}.")
    if x == (d,) or (d == 1 and not x):
        return True
    if x[1:] not in [(d,), (None,)] and not (d == 1 and len(x) == 1):
        raise ValueError(
            f"x must have shape ({d},) or (n, {d}), as the equation has dimension d = {d}; "
            f"got shape {x}."
        )
    if t and t[0] != x[0] and None not in (t[0], x[0]):
        raise ValueError(f"t has {t[0]} entries but x has {x[0]} rows; give one t, or one per row.")
    return False


def as_points(t: Any, x: Any, d: int, maturity: float) -> Points:
    """Broadcast `t` and `x` against each other by the rules of `predict`."""
    t, x = as_finite_array("t", t), as_finite_array("x", x)
    one_x = point_shapes(t.shape, x.shape, d)
    # A float32 copy of T may exceed T by a rounding error.
    outside = (t < 0) | (t > maturity * (1 + 2e-7))
    if outside.any():
        raise ValueError(f"t must lie in [0, T] = [0, {maturity:g}]; got {t[outside].flat[0]:g}.")
    n = t.size if one_x else len(x)
    times = np.broadcast_to(np.minimum(t.astype(np.float64), maturity), (n,))
    return Points(times, np.broadcast_to(x.reshape(-1, d), (n, d)), one_x and t.ndim == 0)
