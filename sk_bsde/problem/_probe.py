"""Traces the user's functions on a few points, and turns what goes wrong into short errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from .._utils import Array, Tensor, concrete_function, constant
from ..equations._base import Equation, warn_of_misspelt_driver
from ..tracing._operands import BranchOnArray, Untraceable
from ..tracing._user_function import UserFunction

Functions = Mapping[str, UserFunction]
_ROW_ADVICE = (
    "Give every reduction an axis (np.sum(..., axis=1)), and do not mix (n,) with "
    "(n, 1): t and u have shape (n,), x and du (n, d); use x[:, 0], or t[:, None] next to x."
)
# Fragments of TensorFlow's messages, each with the error type, the cause and the remedy.
_DIAGNOSES = (
    (
        ("does not match type", "same dtype", "requested dtype", "same type", "don't all match"),
        TypeError,
        "mixes dtypes. Use Python numbers or NumPy arrays for constants, or tf.cast(..., x.dtype).",
    ),
    (
        ("None", "partially known", "as shape"),
        TypeError,
        "met a None. The number of rows is not known while tracing: use np.ones_like(x[:, 0]) for "
        "np.ones(x.shape[0]).",
    ),
    (("shape", "Dimensions", "size-incompatible"), ValueError, f"mixes shapes. {_ROW_ADVICE}"),
)


def as_tensor(values: Any, dtype: tf.DType) -> Tensor:
    """Convert a constant to `dtype`, and leave a computed tensor as it is."""
    if tf.is_symbolic_tensor(values):
        return tf.cast(values, dtype)
    if isinstance(values, list | tuple) and any(map(tf.is_symbolic_tensor, values)):
        return tf.convert_to_tensor(values, dtype)
    if tf.is_tensor(values):
        return tf.cast(values, dtype)
    return constant(values, dtype)


def _refusal(error: Exception) -> Untraceable | None:
    # NumPy wraps what a conversion raises.
    causes = error, error.__cause__, error.__context__
    return next((cause for cause in causes if isinstance(cause, Untraceable)), None)


def _explain(name: str, error: Exception) -> Exception:
    if refusal := _refusal(error):
        return TypeError(f"{name} {refusal}")
    message = getattr(error, "message", str(error))
    lines = [line.strip() for line in message.splitlines() if line.strip()] or [""]
    # A failure at run time ends with its cause; one while tracing starts with it.
    causes = [line for line in lines if "ncompatible" in line] or lines
    detail = f"({type(error).__name__}: {causes[0][:140]})"
    for fragments, kind, advice in _DIAGNOSES:
        if any(fragment in message for fragment in fragments):
            return kind(f"{name} {advice} {detail}")
    return TypeError(
        f"{name} failed on arrays of n points. Check its arguments, and write it with NumPy or "
        f"TensorFlow operations. {detail}"
    )


class _Traced:
    """One user function, traced for any number of rows."""

    def __init__(self, name: str, function: UserFunction, arguments: list[Array]) -> None:
        self.name, self._function, self.arguments = name, function, arguments
        self.dtype = tf.as_dtype(arguments[0].dtype)
        function.sample = function.sample or arguments
        try:
            self._probe(function)
        except Exception as error:
            refusal, explained = _refusal(error), _explain(name, error)
            # The first sentence names the cause.
            cause = str(refusal).partition(". ")[0].rstrip(".") if refusal else "cannot be traced"
            # These have a quick remedy, and happen to run on some arrays.
            is_mistake = isinstance(refusal, BranchOnArray) or "mixes dtypes" in str(explained)
            if is_mistake or not function.call_back(f"it {cause}"):
                if refusal and not is_mistake:
                    lacks_axis = "it needs an axis, to give a row for each point."
                    why = function.error_on_arrays or lacks_axis
                    explained = TypeError(f"{explained} It fails on NumPy arrays too: {why:.140}")
                raise explained from None
            self._probe(function)
        if not function.probed:
            raise TypeError(f"{name} returned None; it must return an array.")
        self.constant = tf.get_static_value(function.probed.outputs[0]) is not None

    def _probe(self, function: UserFunction) -> None:
        def converted(*inputs: Tensor) -> Tensor:
            result = function(*inputs)
            return result if result is None else as_tensor(result, self.dtype)

        specs = [tf.TensorSpec([None, *a.shape[1:]], self.dtype) for a in self.arguments]
        if not function.probed and (traced := concrete_function(converted, specs)).outputs:
            function.adopt(traced)
            self._run(slice(None))

    def _run(self, rows: slice) -> Array:
        # On a GPU an index out of range gives zero, where the host raises.
        with tf.device("/device:CPU:0"):
            return np.asarray(
                self._function.as_probed(*(tf.constant(a[rows]) for a in self.arguments))
            )

    def __call__(self, rows: slice = slice(None)) -> Array:
        try:
            return self._run(rows)
        except tf.errors.OpError as error:
            raise _explain(self.name, error) from None

    def refuse_shape(self, shape: tuple[int, ...], expected: str) -> ValueError:
        n = len(self.arguments[0])
        d = next(a.shape[1] for a in self.arguments if a.ndim == 2)
        return ValueError(
            f"{self.name} returned shape {shape} for n = {n} points in dimension d = {d}; "
            f"expected {expected}. {_ROW_ADVICE}"
        )

    def check_rows_are_independent(self, per_row: bool) -> None:
        """A result must not change when other rows are taken away."""
        whole = self()
        finite = np.abs(whole[np.isfinite(whole)])
        # Another batch size may sum in another order, which moves float32's last digits.
        slack = 1e-5 * finite.max(initial=0.0)
        for rows in (slice(0, 1), slice(2, 4), slice(-1, None)):
            part, expected = self(rows), whole[rows] if per_row else whole
            if part.size != expected.size or not np.allclose(
                part.ravel(), expected.ravel(), rtol=1e-4, atol=slack, equal_nan=True
            ):
                raise ValueError(
                    f"{self.name} mixes rows: its result for one point (shape {whole.shape} "
                    f"for all) depends on the other points. {_ROW_ADVICE}"
                )


def probe_scalar_function(name: str, function: UserFunction, arguments: list[Array]) -> Array:
    """Check a function that owes one number for each row, and return those numbers."""
    traced, n = _Traced(name, function, arguments), len(arguments[0])
    result = traced()
    if result.shape not in [(n,), (n, 1)] and not (result.ndim == 0 and traced.constant):
        raise traced.refuse_shape(result.shape, f"({n},)")
    traced.check_rows_are_independent(per_row=result.ndim > 0)
    return np.broadcast_to(result.ravel(), (n,))


def n_probe_rows(d: int) -> int:
    """A few, and never d, so that a result of shape (n,) cannot pass for one of shape (d,)."""
    return 7 if d != 7 else 6


def probe_points(equation: Equation, dtype: tf.DType) -> tuple[Array, Array]:
    """A few distinct points near x0."""
    n = n_probe_rows(equation.d)
    rng, x0 = np.random.default_rng(0), np.asarray(equation.x0, np.float64)
    # Each coordinate keeps its sign, and the points are not symmetric about x0.
    x = x0 + np.where(x0 == 0, 1.0, x0) * rng.uniform(-0.4, 0.6, (n, equation.d))
    t = rng.uniform(0, 1.0 if equation.T == np.inf else equation.T, n)
    return t.astype(dtype.as_numpy_dtype), np.clip(x, *equation.domain).astype(dtype.as_numpy_dtype)


def probe_payoff_and_driver(functions: Functions, t: Array, x: Array, n_entries: int) -> None:
    u = probe_scalar_function("g", functions["g"], [x])
    rng = np.random.default_rng(1)
    # Away from zero, by which a driver may divide.
    u = (np.nan_to_num(u) + rng.uniform(0.1, 1, len(x))).astype(x.dtype)
    du = rng.uniform(0.1, 1, (len(x), x.shape[1] + n_entries)).astype(x.dtype)
    probe_scalar_function("f", functions["f"], [t, x, u, du])


def probe_equation(
    equation: Equation, functions: Functions, dtype: tf.DType, n_entries: int
) -> tuple[int, int | None]:
    """Check all four coefficients; return sigma's rank, and m if sigma is a full matrix."""
    warn_of_misspelt_driver(equation)
    t, x = probe_points(equation, dtype)
    n, d = x.shape
    diagonal = [(), (1,), (d,), (n, 1), (n, d)]

    mu = _Traced("mu", functions["mu"], [t, x])
    shape = mu().shape
    if shape not in diagonal:
        raise mu.refuse_shape(shape, f"a scalar, ({d},) or ({n}, {d})")
    mu.check_rows_are_independent(per_row=len(shape) == 2)

    sigma = _Traced("sigma", functions["sigma"], [t, x])
    shape = sigma().shape
    full = shape[:-1] in [(d,), (n, d)] and shape[-1] > 0
    if not full and shape not in diagonal:
        raise sigma.refuse_shape(
            shape, f"a diagonal (scalar, ({d},), ({n}, {d})) or a matrix (({d}, m), ({n}, {d}, m))"
        )
    sigma.check_rows_are_independent(per_row=len(shape) == 2 + full)

    probe_payoff_and_driver(functions, t, x, n_entries)
    return len(shape), shape[-1] if full else None


def probe_walls(name: str, function: UserFunction, t: Array, x: Array) -> int:
    """Check a barrier, and return the number of its walls."""
    traced = _Traced(name, function, [t, x])
    shape = traced().shape
    if shape[:1] != t.shape or len(shape) > 2 or 0 in shape:
        raise traced.refuse_shape(shape, f"({len(t)},) or ({len(t)}, k)")
    traced.check_rows_are_independent(per_row=True)
    return int(np.prod(shape[1:]))


def probe_columns(name: str, function: UserFunction, arguments: list[Array]) -> Array:
    """Check a function that owes a row of numbers for each row, and return them."""
    traced = _Traced(name, function, arguments)
    traced.check_rows_are_independent(per_row=True)
    return traced()


def probe_states(name: str, function: UserFunction, arguments: list[Array]) -> None:
    """Check a function of (t, x, ...) that owes a point for each row."""
    traced, (n, d) = _Traced(name, function, arguments), arguments[1].shape
    if (shape := traced().shape) != (n, d) and (shape, d) != ((n,), 1):
        raise traced.refuse_shape(shape, f"({n}, {d})")
    traced.check_rows_are_independent(per_row=True)
