"""The linear forms that a function feeds to its nonlinear operations."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .._utils import Array, Tensor
from ._program import Program

# A quantity is affine if its slopes give it at this many other points, to this part of its range.
_N_TRIALS, _MOST_MISS = 8, 2e-3
# Of the forms of one operation, as all pairs of d particles have, this many times d are read.
_MOST_FORMS = 10


class Forms(NamedTuple):
    """The inputs z @ slopes + offsets of one operation."""

    operation: str
    slopes: Array
    offsets: Array


def read_forms(
    program: Program, arguments: Callable[[Array], Sequence[Tensor]], d: int, degree: int
) -> list[Forms]:
    """The forms that each enter more than a polynomial of this degree, before any are summed.

    So the squares in log(1 + |z|^2) give none. `arguments` are the program's, for rows z (n, d).
    """
    rng, degrees = np.random.default_rng(0), program.degrees()
    if all(own <= degree for own in degrees.values()):
        return []
    z = np.vstack([np.zeros(d), np.eye(d), rng.uniform(-1, 1, (_N_TRIALS, d))])
    operands: dict[tf.Operation, list[Tensor]] = {}

    def watch(op: tf.Operation, inputs: list[Tensor]) -> None:
        if not program.is_linear(op):
            varying = (a for a, own in zip(inputs, op.inputs, strict=True) if program.varies(own))
            operands[op] = [a for a in varying if a.dtype.is_floating and a.shape[:1] == [len(z)]]

    def width(op: tf.Operation) -> int:
        return max((math.prod(a.shape[1:]) for a in operands.get(op, ())), default=0)

    program.run(watch, *arguments(z))
    found = []
    for op, inputs in operands.items():
        later = (other for other in [op, *program.downstream([op])] if degrees[other] > degree)
        if not any(width(other) >= width(op) for other in later):
            continue
        for values in (np.reshape(a, (len(z), -1)) for a in inputs):
            read = np.sort(rng.permutation(values.shape[1])[: _MOST_FORMS * d])
            values = values[:, read].astype(np.float64)
            with np.errstate(invalid="ignore"):
                slopes = values[1 : d + 1] - values[0]
                miss = np.abs(z @ slopes + values[0] - values).max(axis=0)
                is_affine = miss < _MOST_MISS * np.ptp(values, axis=0)
            if is_affine.any():
                found.append(Forms(op.type, slopes[:, is_affine], values[0, is_affine]))
    return found
