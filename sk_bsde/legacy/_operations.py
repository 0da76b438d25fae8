"""What version 2 read off the operations of a traced function."""

import tensorflow as tf

from ..tracing._program import Program, Regularity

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
ROOT_OPERATIONS = frozenset(["Pow", "Rsqrt", "Sqrt"])


def _is_smooth(program: Program, op: tf.Operation) -> bool:
    if op.type == "Pow":
        exponent = tf.get_static_value(op.inputs[1])
        return not program.varies(op.inputs[0]) or (
            exponent is not None and not (exponent % 1).any()
        )
    if op.type in ("Select", "SelectV2"):
        return True  # its condition is the suspect
    return op.type in _SMOOTH and (op.type != "Cast" or op.outputs[0].dtype.is_floating)


def suspects_in(program: Program) -> list[tf.Operation]:
    return [op for op in program.varying if not _is_smooth(program, op)]


def regularity_of(program: Program) -> Regularity:
    each = (
        Regularity.ROOTS if op.type in ROOT_OPERATIONS else Regularity.KINKS
        for op in suspects_in(program)
    )
    return min(each, default=Regularity.SMOOTH)


def is_affine(program: Program) -> bool:
    def keeps_it_so(op: tf.Operation) -> bool:
        varying = [program.varies(tensor) for tensor in op.inputs]
        if op.type in _PRODUCTS or op.type == "RealDiv":
            return sum(varying) == 1 and (op.type != "RealDiv" or varying[0])
        return op.type in _LINEAR and op.outputs[0].dtype.is_floating

    return all(map(keeps_it_so, program.varying))
