"""A function with its kinks and discontinuities mollified, as normal noise would smooth them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .._utils import Tensor, immutable
from ..tracing._listing import has_whole_exponent, run_operation
from ..tracing._program import Program, is_mostly_smooth
from ._skew import stretch

# The temperature of a soft maximum, as a fraction of the width. The soft maximum then has the mean
# of the true one over about a hundred tied quantities.
TEMPERATURE = 0.5
# The most kinks that a network moves and widens one by one, as *fronts*: enough for a condor.
MOST_FRONTS = 6
# A network can follow a maximum of this many quantities, although it is no front.
FEW_RIVALS = 5
# Of a root with derivatives. Its inverse is well within the range of float32.
_LEAST_BASE = 1e-30


class RewrittenPayoff(ValueError):
    def __str__(self) -> str:
        return (
            "g is written with other kinks (maximum, abs, comparisons) than when the solver was "
            "fitted, and the solution is built on those. Pass g as it was written then."
        )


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
BREAKS: dict[str, Callable[[Tensor, Tensor, Tensor], Any]] = {
    "Relu": lambda h, width, _: _ramp(h, width),
    "Abs": lambda h, width, _: _ramp(h, width) + _ramp(-h, width),
    "Sign": lambda h, width, _: 2 * _step(h / width) - 1,
    "Maximum": lambda h, width, other: other + _ramp(h, width),
    "Minimum": lambda h, width, other: other - _ramp(-h, width),
    "Greater": lambda h, width, _: _Chance(_step(h / width)),
    "Less": lambda h, width, _: _Chance(_step(-h / width)),
}
BREAKS |= {"GreaterEqual": BREAKS["Greater"], "LessEqual": BREAKS["Less"]}
_EXTREMES = {"Max": 1.0, "Min": -1.0}
_CORNERS = frozenset(["Abs", "Maximum", "Minimum", "Relu", *_EXTREMES])
LOGIC: dict[str, Callable[..., Tensor]] = {
    "LogicalAnd": lambda op, p, q: p * q,
    "LogicalOr": lambda op, p, q: p + q - p * q,
    "LogicalNot": lambda op, p: 1 - p,
    "All": lambda op, p, axes: tf.reduce_prod(p, axes, op.get_attr("keep_dims")),
    "Any": lambda op, p, axes: 1 - tf.reduce_prod(1 - p, axes, op.get_attr("keep_dims")),
}
_REARRANGE = frozenset(["ExpandDims", "Identity", "Reshape", "Squeeze", "StridedSlice"])


def _root(base: Tensor, exponent: Tensor) -> Tensor:
    """base^exponent, with finite derivatives where the base fades to zero, as a ramp's tail does.

    They are those of c^exponent (base / c)^exponent, for a constant c that equals the base.
    """
    fixed = tf.stop_gradient(base)
    is_clear = fixed > _LEAST_BASE
    ratio = tf.where(is_clear, base, 1) / tf.where(is_clear, fixed, 1)
    return fixed**exponent * ratio**exponent


def _is_on_integers(op: tf.Operation) -> bool:
    return op.outputs[0].dtype.is_integer or (op.type == "Cast" and op.inputs[0].dtype.is_integer)


@immutable
class Kink:
    """An operation of one of the equation's functions that is mollified."""

    function: str
    # Its number among the function's `kinked_operations`.
    number: int
    # The axis of its inner quantity that has the rows, and that quantity's shape without it.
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


def kinked_operations(program: Program) -> list[tf.Operation]:
    """Files number kinks by this list, so a new type of operation must go after the others."""
    return [op for op in program.varying if op.type in BREAKS or op.type in _EXTREMES]


def _operands(program: Program, op: tf.Operation, inputs: list[Tensor]) -> tuple[Tensor, Tensor]:
    """An operation's inner quantity h, and what was subtracted to get it."""
    if len(inputs) == 1 or op.type in _EXTREMES:
        return inputs[0], 0.0
    # A constant floor stays where it is, so that what was positive stays so.
    swap = op.type in ("Maximum", "Minimum") and not program.varies(op.inputs[0])
    first, second = reversed(inputs) if swap else inputs
    return first - second, second


def _inner(
    program: Program, chosen: list[tf.Operation], arguments: Sequence[Tensor]
) -> list[Tensor]:
    found = []

    def watch(op: tf.Operation, inputs: list[Tensor]) -> None:
        if op in chosen:
            found.append(_operands(program, op, inputs)[0])

    program.run(watch, *arguments)
    return found


def describe_kinks(
    name: str, program: Program, chosen: list[tf.Operation], sample: Sequence[Tensor]
) -> tuple[Kink, ...]:
    """The `chosen` operations as plain data. `sample` holds a few rows of each argument."""
    kinks, (many, one) = [], (_inner(program, chosen, [a[:n] for a in sample]) for n in (None, 1))
    for op, of_many, of_one in zip(chosen, many, one, strict=True):
        (axis,) = np.flatnonzero(np.array(of_many.shape) != np.array(of_one.shape))
        if (of_many.shape[axis], of_one.shape[axis]) != (len(sample[0]), 1):
            raise ValueError("its rows are not on an axis of their own")
        number, shape = kinked_operations(program).index(op), np.delete(of_one.shape, axis).tolist()
        kinks.append(Kink(name, number, int(axis), tuple(shape), op.type in _EXTREMES))
    return tuple(kinks)


class Mollified:
    """A function in which each kink k(h) becomes E[k(h + shift + width N(0, 1))].

    A maximum along an axis becomes a log-sum-exp, and a comparison its probability.
    """

    def __init__(self, program: Program, kinks: Sequence[Kink]) -> None:
        self._program, self.kinks, operations = program, kinks, kinked_operations(program)
        if any(kink.number >= len(operations) for kink in kinks):
            raise RewrittenPayoff
        self._chosen = [operations[kink.number] for kink in kinks]
        # By the number of a kink. One that has a skew is mollified in the variable h / stretch(h).
        self.skews: dict[int, Tensor] = {}
        self._affected = set(program.downstream(self._chosen))

    @property
    def _skews_in_use(self) -> dict[int, Tensor]:
        with tf.init_scope():
            return {k: skew for k, skew in self.skews.items() if skew.numpy().any()}

    def inner(self, *arguments: Tensor) -> list[Tensor]:
        """Each kink's inner quantity, (n, size)."""
        found = _inner(self._program, self._chosen, arguments) if self.kinks else []
        return [kink.by_row(h) for kink, h in zip(self.kinks, found, strict=True)]

    @property
    def has_bounded_slope(self) -> bool:
        """Whether its kinks are all corners, and no root is taken of one."""
        are_corners = all(op.type in _CORNERS for op in self._chosen)
        return are_corners and not any(map(is_mostly_smooth, self._affected))

    def sign(self, extreme: Kink) -> float:
        """1 for a maximum, and -1 for a minimum."""
        return _EXTREMES[self._chosen[self.kinks.index(extreme)].type]

    def _exponent(self, op: tf.Operation, inputs: list[Any]) -> Tensor | None:
        """That of a root, or of another fixed power that is not whole."""
        if op.type == "Pow" and not (self._program.varies(op.inputs[1]) or has_whole_exponent(op)):
            return inputs[1]
        return 0.5 if op.type == "Sqrt" else None

    def at_width(self, arguments: Sequence[Tensor], width: float) -> Tensor:
        ones = [tf.ones([len(arguments[0]), kink.size], arguments[0].dtype) for kink in self.kinks]
        return self(arguments, [0 * one for one in ones], [width * one for one in ones])[0]

    def __call__(
        self, arguments: Sequence[Tensor], shifts: list[Tensor], widths: list[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        """Its value, and the shifted inner quantities. Each list has an (n, size) for each kink."""
        skews = self._skews_in_use
        found: list[Tensor] = []

        def rule(op: tf.Operation, inputs: list[Any]) -> Any:
            if op not in self._chosen:
                if op in self._affected and _is_on_integers(op):
                    return _on_mean_integers(op, inputs, arguments[0].dtype)
                if op in self._affected and (exponent := self._exponent(op, inputs)) is not None:
                    return _root(inputs[0], exponent)
                has_chance = any(isinstance(value, _Chance) for value in inputs)
                return _with_chances(op, inputs, arguments[0].dtype) if has_chance else None
            k = len(found)
            kink, (h, other) = self.kinks[k], _operands(self._program, op, inputs)
            shift, width = shifts[k], widths[k]
            if k in skews:
                factor = stretch(kink.by_row(h), skews[k])
                shift, width = shift * factor, width * factor
            h, width = h + kink.like_inner(shift), kink.like_inner(width)
            found.append(kink.by_row(h) / factor if k in skews else kink.by_row(h))
            if not kink.is_extreme:
                return BREAKS[op.type](h, width, other)
            scale = _EXTREMES[op.type] * TEMPERATURE * tf.reduce_mean(width, inputs[1], True)
            soft = scale * tf.reduce_logsumexp(h / scale, inputs[1], keepdims=True)
            return tf.reduce_sum(soft, inputs[1], op.get_attr("keep_dims"))

        return self._program.run(rule, *arguments), found


def _on_mean_integers(op: tf.Operation, inputs: list[Any], dtype: tf.DType) -> Any:
    """Integers that a condition chooses, as in np.where(x > 0, 1, 0), become their means."""
    if op.type == "Cast":
        (value,), wanted = inputs, op.outputs[0].dtype
        value = value.p if isinstance(value, _Chance) else value
        return tf.cast(value, wanted if wanted.is_floating else dtype)
    # The others are axes and indices.
    is_operand = [argument.type_attr == "T" for argument in op.op_def.input_arg]
    if len(is_operand) != len(inputs):
        raise TypeError(f"{op.type} cannot take a mollified integer")
    pairs = zip(inputs, is_operand, strict=True)
    values = [tf.cast(value, dtype) if cast else value for value, cast in pairs]
    if op.type == "SelectV2" and isinstance(values[0], _Chance):
        return values[0].p * values[1] + (1 - values[0].p) * values[2]
    return run_operation(op, values)


def _with_chances(op: tf.Operation, inputs: list[Any], dtype: tf.DType) -> Any:
    def plain(value: Any) -> Tensor:
        if isinstance(value, _Chance):
            return value.p
        return tf.cast(value, dtype) if value.dtype == tf.bool else value

    values = [plain(value) for value in inputs]
    if op.type in LOGIC:
        return _Chance(LOGIC[op.type](op, *values))
    if op.type == "Cast" and op.outputs[0].dtype.is_floating:
        return tf.cast(values[0], op.outputs[0].dtype)
    if op.type == "SelectV2" and op.outputs[0].dtype.is_floating:
        p = tf.cast(values[0], op.outputs[0].dtype)
        return p * values[1] + (1 - p) * values[2]
    if op.type in _REARRANGE:
        return _Chance(run_operation(op, values))
    raise TypeError(f"{op.type} cannot take a mollified condition")
