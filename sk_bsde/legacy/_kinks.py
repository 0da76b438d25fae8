"""The kinks that version 2 mollified: all of a function's, or none."""

from collections.abc import Sequence

import tensorflow as tf

from .._utils import Tensor
from ..approximations._mollified import Kink, Mollified, describe_kinks
from ..tracing._program import Program
from ._operations import ROOT_OPERATIONS, suspects_in

_KINKED = (
    "Abs",
    "Greater",
    "GreaterEqual",
    "Less",
    "LessEqual",
    "Max",
    "Maximum",
    "Min",
    "Minimum",
    "Relu",
    "Sign",
)
_LOGICAL = ("All", "Any", "LogicalAnd", "LogicalNot", "LogicalOr")


def all_kinks(name: str, program: Program, sample: Sequence[Tensor]) -> tuple[Kink, ...]:
    """`sample` holds a few rows of each argument. Kinks in t count as those in x do."""
    suspects = suspects_in(program)
    if any(op.type not in (*_KINKED, *_LOGICAL, *ROOT_OPERATIONS) for op in suspects):
        return ()
    chosen = [op for op in suspects if op.type in _KINKED]
    # It could not take a mollified condition to an integer.
    if any(
        op.type.startswith("Select") and op.outputs[0].dtype.is_integer
        for op in program.downstream(chosen)
    ):
        return ()
    try:
        kinks = describe_kinks(name, program, chosen, sample)
        tf.debugging.assert_all_finite(Mollified(program, kinks).at_width(sample, 1e-3), "")
    except (AttributeError, TypeError, ValueError, tf.errors.OpError):
        return ()
    return kinks
