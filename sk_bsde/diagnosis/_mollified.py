"""g with its kinks and jumps rounded off, as normal noise of a given width would round them."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..approximations._skew import stretch
from ..problem._problem import Problem
from ..tracing._program import ROOTS, Program, run_operation
from ..utils._typing import Array, Tensor

# Of the width. A soft maximum then has the mean of the true one for a tie of about a hundred.
_TEMPERATURE = 0.5
# A cap that is this many times what it caps is never met, and rounding it would cost digits.
_REMOTE = 1e3
# A width at which the rounded function must be the function; and by how much of its size it may
# differ.
_NO_WIDTH, _MOST_MISS = 1e-12, 1e-3


class _Chance:
    """The probability of a condition. Not a tensor, so only the rules below can take it."""

    def __init__(self, p: Tensor) -> None:
        self.p = p


def _step(a: Tensor) -> Tensor:
    return 0.5 * tf.math.erfc(-a / math.sqrt(2))


def _ramp(h: Tensor, width: Tensor) -> Tensor:
    a = h / width
    return h * _step(a) + width * tf.exp(-0.5 * tf.square(a)) / math.sqrt(2 * math.pi)


# Each breaks where its inner quantity h is zero: (h, width, the other operand) -> its result.
_BREAKS: dict[str, Callable[[Tensor, Tensor, Tensor], Any]] = {
    "Relu": lambda h, width, _: _ramp(h, width),
    "Abs": lambda h, width, _: _ramp(h, width) + _ramp(-h, width),
    "Sign": lambda h, width, _: 2 * _step(h / width) - 1,
    "Maximum": lambda h, width, other: other + _ramp(h, width),
    "Minimum": lambda h, width, other: other - _ramp(-h, width),
    "Greater": lambda h, width, _: _Chance(_step(h / width)),
    "Less": lambda h, width, _: _Chance(_step(-h / width)),
}
_BREAKS |= {"GreaterEqual": _BREAKS["Greater"], "LessEqual": _BREAKS["Less"]}
_EXTREMES = {"Max": 1.0, "Min": -1.0}
_LOGIC: dict[str, Callable[..., Tensor]] = {
    "LogicalAnd": lambda op, p, q: p * q,
    "LogicalOr": lambda op, p, q: p + q - p * q,
    "LogicalNot": lambda op, p: 1 - p,
    "All": lambda op, p, axes: tf.reduce_prod(p, axes, op.get_attr("keep_dims")),
    "Any": lambda op, p, axes: 1 - tf.reduce_prod(1 - p, axes, op.get_attr("keep_dims")),
}
_REARRANGE = frozenset(["ExpandDims", "Identity", "Reshape", "Squeeze", "StridedSlice"])


def _is_on_integers(op: tf.Operation) -> bool:
    return op.outputs[0].dtype.is_integer or (op.type == "Cast" and op.inputs[0].dtype.is_integer)


def _are_close(found: Array, exact: Array) -> bool:
    """False where a comparison is tied, as a count is with 2, or where a branch is not finite."""
    found, exact = found[np.isfinite(exact)], exact[np.isfinite(exact)]
    return np.allclose(found, exact, _MOST_MISS, _MOST_MISS * np.abs(exact).mean() + 1e-9)


class Kink(NamedTuple):
    """One operation that is rounded. Its inner quantity has rows on `axis`."""

    axis: int
    shape: tuple[int, ...]
    # A maximum or a minimum along an axis, which has no one place at which it breaks.
    is_extreme: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def by_row(self, inner: Tensor) -> Tensor:
        """(n, size)"""
        rows_first = tf.experimental.numpy.moveaxis(inner, self.axis, 0) if self.axis else inner
        return tf.reshape(rows_first, [-1, self.size])

    def like_inner(self, by_row: Tensor) -> Tensor:
        shaped = tf.reshape(by_row, [-1, *self.shape])
        return tf.experimental.numpy.moveaxis(shaped, 0, self.axis) if self.axis else shaped


class Mollified:
    """`x` holds a few points at which g is finite. A `program` takes the place of g.

    `kinks` is empty if g has none, if it has any operation that cannot be rounded, or if the
    rounded g does not tend to g on the `explored` points, which are the simulator's by default.
    """

    def __init__(
        self,
        problem: Problem,
        x: Tensor,
        program: Program | None = None,
        explored: Array | None = None,
    ) -> None:
        self._dtype, self._program = problem.dtype, program or problem.payoff_program
        self._vets, suspects = problem.vets, self._program.suspects
        self._mollified = [op for op in suspects if op.type in _BREAKS or op.type in _EXTREMES]
        can_mollify = all(
            op in self._mollified
            or op.type in _LOGIC
            or op.type in ROOTS
            or (self._vets and op.type == "Cast" and not op.inputs[0].dtype.is_floating)
            for op in suspects
        )
        self.kinks: list[Kink] = []
        if not (self._mollified and can_mollify) or (problem.without_guesses and program is None):
            return
        try:
            if self._vets:
                points = problem.tensor(problem.explored.x if explored is None else explored)
                exact = self._drop_remote(points)
            self.kinks = self._find_kinks(x)
            # Fails for a condition that guards a branch which is not finite.
            tf.debugging.assert_all_finite(self._at_width(x, 1e-3), "")
            if self._vets and not _are_close(self._at_width(points, _NO_WIDTH).numpy(), exact):
                self.kinks = []
        except (AttributeError, TypeError, ValueError, tf.errors.OpError):
            self.kinks = []

    def _at_width(self, x: Tensor, width: float) -> Tensor:
        widths = [tf.ones([len(x), kink.size], self._dtype) * width for kink in self.kinks]
        return self(x, [0 * w for w in widths], widths)[0]

    def _drop_remote(self, x: Tensor) -> Array:
        """Leaves remote caps and floors as they are. Returns the function's own values."""

        def watch(op: tf.Operation, inputs: list[Tensor]) -> None:
            if op.type in ("Maximum", "Minimum") and op in self._mollified:
                varies = [self._program.varies(tensor) for tensor in op.inputs]
                cap, capped = (np.abs(inputs[varies.index(v)]) for v in (all(varies), True))
                if not all(varies) and 0 < _REMOTE * np.nanmax(capped) < cap.min():
                    self._mollified.remove(op)

        return self._program.run(watch, x).numpy()

    def _find_kinks(self, x: Tensor) -> list[Kink]:
        kinks = []
        for op, many, one in zip(self._mollified, self._inner(x), self._inner(x[:1]), strict=True):
            (axis,) = np.flatnonzero(np.array(many.shape) != np.array(one.shape))
            if (many.shape[axis], one.shape[axis]) != (len(x), 1):
                raise ValueError("its rows are not on an axis of their own")
            shape = tuple(np.delete(one.shape, axis).tolist())
            kinks.append(Kink(int(axis), shape, op.type in _EXTREMES))
        return kinks

    def _operands(self, op: tf.Operation, inputs: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The inner quantity, and what was subtracted to get it."""
        if len(inputs) == 1 or op.type in _EXTREMES:
            return inputs[0], 0.0
        # A constant floor stays where it is, so that what was positive stays so.
        swap = op.type in ("Maximum", "Minimum") and not self._program.varies(op.inputs[0])
        first, second = reversed(inputs) if swap else inputs
        return first - second, second

    def _inner(self, x: Tensor) -> list[Tensor]:
        found = []

        def watch(op: tf.Operation, inputs: list[Tensor]) -> None:
            if op in self._mollified:
                found.append(self._operands(op, inputs)[0])

        self._program.run(watch, x)
        return found

    def inner(self, x: Tensor) -> list[Tensor]:
        """Each kink's inner quantity, (n, size)."""
        return [kink.by_row(h) for kink, h in zip(self.kinks, self._inner(x), strict=True)]

    def __call__(
        self,
        x: Tensor,
        shifts: list[Tensor],
        widths: list[Tensor],
        skews: Mapping[int, Tensor] | None = None,
    ) -> tuple[Tensor, list[Tensor]]:
        """The rounded g, and the inner quantities that it met. Each list holds (n, size) arrays.

        A kink that has a skew is shifted and rounded in the variable h / stretch(h).
        """
        found: list[Tensor] = []

        def rule(op: tf.Operation, inputs: list[Any]) -> Any:
            if op not in self._mollified:
                has_chance = any(isinstance(value, _Chance) for value in inputs)
                if self._vets and _is_on_integers(op):
                    return self._on_mollified_integers(op, inputs)
                return self._with_chances(op, inputs) if has_chance else None
            k = len(found)
            kink, (h, other) = self.kinks[k], self._operands(op, inputs)
            if skews and k in skews:
                factor = stretch(kink.by_row(h), skews[k])
                h, width = (
                    h + kink.like_inner(shifts[k] * factor),
                    kink.like_inner(widths[k] * factor),
                )
                found.append(kink.by_row(h) / factor)
            else:
                h, width = h + kink.like_inner(shifts[k]), kink.like_inner(widths[k])
                found.append(kink.by_row(h))
            if not kink.is_extreme:
                return _BREAKS[op.type](h, width, other)
            scale = _EXTREMES[op.type] * _TEMPERATURE * tf.reduce_mean(width, inputs[1], True)
            soft = scale * tf.reduce_logsumexp(h / scale, inputs[1], keepdims=True)
            return tf.reduce_sum(soft, inputs[1], op.get_attr("keep_dims"))

        return self._program.run(rule, x), found

    def _on_mollified_integers(self, op: tf.Operation, inputs: list[Any]) -> Any:
        """Integers that a condition chooses, as in np.where(x > 0, 1, 0), become their means."""
        if op.type == "Cast":
            (value,), wanted = inputs, op.outputs[0].dtype
            value = value.p if isinstance(value, _Chance) else value
            return tf.cast(value, wanted if wanted.is_floating else self._dtype)
        # The others are axes and indices.
        is_operand = [argument.type_attr == "T" for argument in op.op_def.input_arg]
        if len(is_operand) != len(inputs):
            raise TypeError(f"{op.type} cannot take a rounded integer")
        pairs = zip(inputs, is_operand, strict=True)
        values = [tf.cast(value, self._dtype) if cast else value for value, cast in pairs]
        if op.type == "SelectV2" and isinstance(values[0], _Chance):
            return values[0].p * values[1] + (1 - values[0].p) * values[2]
        return run_operation(op, values)

    def _with_chances(self, op: tf.Operation, inputs: list[Any]) -> Any:
        def plain(value: Any) -> Tensor:
            if isinstance(value, _Chance):
                return value.p
            return tf.cast(value, self._dtype) if value.dtype == tf.bool else value

        values = [plain(value) for value in inputs]
        if op.type in _LOGIC:
            return _Chance(_LOGIC[op.type](op, *values))
        if op.type == "Cast" and op.outputs[0].dtype.is_floating:
            return tf.cast(values[0], op.outputs[0].dtype)
        if op.type == "SelectV2" and op.outputs[0].dtype.is_floating:
            p = tf.cast(values[0], op.outputs[0].dtype)
            return p * values[1] + (1 - p) * values[2]
        if op.type in _REARRANGE:
            return _Chance(run_operation(op, values))
        raise TypeError(f"{op.type} cannot take a rounded condition")
