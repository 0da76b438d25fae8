"""A user's function as a list of operations, which shows its kinks wherever they lie."""

import copy
import enum
import math
from collections.abc import Callable, Iterable, Sequence

import tensorflow as tf

from .._utils import Tensor, concrete_function, frozen
from ._listing import Listing, Rule, called_fit, has_whole_exponent

_SMOOTH_NAMES = """
    Add AddN AddV2 Asinh Atan BatchMatMulV2 BatchMatMulV3 BiasAdd BroadcastTo Cast ConcatV2 Cos Cosh
    Cumprod Cumsum Div Einsum EnsureShape Erf Erfc Exp ExpandDims Expm1 GatherNd GatherV2 Identity
    Lgamma Log Log1p LogSoftmax MatMul Mean Mul Neg Pack Pad PadV2 Prod RealDiv Reciprocal Reshape
    ReverseV2 Roll Sigmoid Sin Sinh Slice Softmax Softplus Split SplitV Square SquaredDifference
    Squeeze StridedSlice Sub Sum Tan Tanh Tile Transpose Unpack
"""
_SMOOTH = frozenset(_SMOOTH_NAMES.split())
_LINEAR_NAMES = """
    Add AddN AddV2 BiasAdd BroadcastTo Cast ConcatV2 Cumsum EnsureShape ExpandDims GatherNd GatherV2
    Identity MatrixDiagV3 Mean Neg Pack Pad Reshape ReverseV2 Roll Select SelectV2 Slice Split
    SplitV Squeeze StridedSlice Sub Sum Tile Transpose Unpack
"""
_LINEAR = frozenset(_LINEAR_NAMES.split())
# Linear in each of their inputs, if the others are constant.
_PRODUCTS = frozenset(["BatchMatMulV2", "BatchMatMulV3", "Einsum", "MatMul", "Mul"])
# Their results do not depend on the values of their inputs.
_SHAPES = frozenset(["OnesLike", "Rank", "Shape", "Size", "ZerosLike"])
# Smooth unless their argument reaches zero, as in sqrt(x^2).
_ROOTS = frozenset(["Pow", "Rsqrt", "Sqrt"])


def is_mostly_smooth(op: tf.Operation) -> bool:
    """A root; or a fitted solution, which has kinks at T and where a condition holds."""
    return op.type in _ROOTS or called_fit(op) is not None


class Regularity(enum.IntEnum):
    """How smooth a function's operations show it to be. A higher value is smoother."""

    KINKS = 0
    # Smooth but at a few places, as where the argument of a root reaches zero.
    ROOTS = 1
    SMOOTH = 2

    @property
    def is_smooth(self) -> bool:
        return self is Regularity.SMOOTH


class Program:
    """The operations of a function, traced for any number of rows.

    Its properties say how the result depends on the *variables*: by default the last argument.
    """

    def __init__(self, function: Callable[..., Tensor], *arguments: tf.TensorSpec) -> None:
        concrete = concrete_function(function, arguments)
        calls = (op for op in concrete.graph.get_operations() if "PartitionedCall" in op.type)
        if not all(map(called_fit, calls)):
            # This also inlines the user's own tf.functions.
            concrete = frozen(concrete)
        self._listing = Listing(concrete, len(arguments))
        self._analyse([-1])

    def _analyse(self, positions: Sequence[int]) -> None:
        variables = [self._listing.form.arguments[position].op for position in positions]
        # The operations that depend on the variables, in the order in which they run.
        self.varying = self.downstream(variables)
        self._varying = {*variables, *self.varying}

    def depending_on(self, *positions: int) -> "Program":
        """The same operations, with the arguments at these positions as the variables."""
        (other := copy.copy(self))._analyse(positions)
        return other

    def downstream(self, sources: Iterable[tf.Operation]) -> list[tf.Operation]:
        """The operations whose results depend on the values that the `sources` give."""
        reached, found = set(sources), []
        for op in self._listing.form.operations:
            if op.type not in _SHAPES and any(tensor.op in reached for tensor in op.inputs):
                reached.add(op)
                found.append(op)
        return found

    @property
    def suspects(self) -> list[tf.Operation]:
        """The operations that may give the function a kink or a discontinuity."""
        return [op for op in self.varying if not self._is_smooth(op)]

    @property
    def regularity(self) -> Regularity:
        each = (
            Regularity.ROOTS if is_mostly_smooth(op) else Regularity.KINKS for op in self.suspects
        )
        return min(each, default=Regularity.SMOOTH)

    @property
    def is_constant(self) -> bool:
        return not self.varies(self._listing.form.output)

    @property
    def is_affine(self) -> bool:
        return all(map(self.is_linear, self.varying))

    def is_linear(self, op: tf.Operation) -> bool:
        """In those of its inputs that vary."""
        varying = [self.varies(tensor) for tensor in op.inputs]
        if op.type in _PRODUCTS or op.type == "RealDiv":
            return sum(varying) == 1 and (op.type != "RealDiv" or varying[0])
        return op.type in _LINEAR and op.outputs[0].dtype.is_floating

    def degrees(self) -> dict[tf.Operation, float]:
        """Of each varying operation as a polynomial; infinite if it is none."""
        degrees: dict[tf.Operation, float] = {}
        for op in self.varying:
            given = [degrees.get(tensor.op, self.varies(tensor)) for tensor in op.inputs]
            if op.type in _PRODUCTS:
                degrees[op] = sum(given)
            elif op.type in ("Square", "SquaredDifference"):
                degrees[op] = 2 * max(given)
            elif op.type == "Pow" and has_whole_exponent(op):
                exponents = tf.get_static_value(op.inputs[1])
                degrees[op] = given[0] * exponents.max() if exponents.min() > 0 else math.inf
            else:
                degrees[op] = max(given) if self.is_linear(op) else math.inf
        return degrees

    def varies(self, tensor: Tensor) -> bool:
        """Whether a tensor of the graph depends on the variables."""
        return tensor.op in self._varying

    def _is_smooth(self, op: tf.Operation) -> bool:
        if op.type == "Pow":
            return not self.varies(op.inputs[0]) or has_whole_exponent(op)
        if op.type in ("Select", "SelectV2"):
            return True  # its condition is the suspect
        return op.type in _SMOOTH and (op.type != "Cast" or op.outputs[0].dtype.is_floating)

    def run(self, rule: Rule, *arguments: Tensor) -> Tensor:
        """Compute the function again, with `rule` in the place of some varying operations."""
        varying = self._varying
        return self._listing.run(lambda op, a: rule(op, a) if op in varying else None, *arguments)
