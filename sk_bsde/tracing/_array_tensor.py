"""A tensor of a graph that also behaves as a NumPy array does.

It stays a tensor, so TensorFlow's functions take it as they are. Only the tensors of one graph
become one, and only while a user's function runs.
"""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import numpy as np
import tensorflow as tf
from tensorflow.python.framework.ops import SymbolicTensor

from .._utils import Tensor
from ._arrays import FUNCTIONS, astype, index
from ._elementwise import UFUNCS
from ._operands import BranchOnArray, Untraceable, in_widest_dtype, keeps_float64, working_dtype

_OPERATORS = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide"}
_OPERATORS |= {"floordiv": "floor_divide", "mod": "remainder", "pow": "power", "matmul": "matmul"}
_OPERATORS |= {name: f"bitwise_{name}" for name in ("and", "or", "xor")}
_ONE_SIDED = {"ge": "greater_equal", "gt": "greater", "le": "less_equal", "lt": "less"}
_ONE_SIDED |= {"abs": "absolute", "neg": "negative", "pos": "positive"}
_METHODS = """
    all any argmax argmin copy cumprod cumsum diagonal dot max mean min prod ravel repeat squeeze
    std sum swapaxes take trace var
"""


def _refuse(message: str, kind: type[Untraceable] = Untraceable) -> Callable[..., NoReturn]:
    def method(*_: Any, **__: Any) -> NoReturn:
        raise kind(message)

    return method


def _called(name: str, function: Callable[..., Any] | None, arguments: Any, keywords: Any) -> Any:
    if function is None:
        raise Untraceable(f"calls {name}, which cannot be traced. The manual lists what can.")
    if keywords.pop("out", None) is not None:
        raise Untraceable(f"writes the result of {name} into an array. Use a = a + b for a += b.")
    try:
        inspect.signature(function).bind(*arguments, **keywords)
    except TypeError as error:
        raise Untraceable(f"calls {name} in a way that cannot be traced: {error}.") from None
    return in_widest_dtype(function, *arguments, **keywords)


class ArrayTensor(SymbolicTensor):
    __slots__ = ()
    # Above a DataFrame's, so that a Series leaves its operators to ours.
    __pandas_priority__ = 5000
    __hash__ = SymbolicTensor.__hash__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        name, function = ufunc.__name__, UFUNCS.get(ufunc.__name__)
        if method != "__call__":
            name, function = f"{name}.{method}", None
        return _called(name, function, inputs, keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return _called(f"np.{function.__name__}", FUNCTIONS.get(function), arguments, keywords)

    __array__ = _refuse(
        "needs a real array, as np.array, np.asarray and most of SciPy do. np.column_stack and "
        "np.where can be traced."
    )
    __bool__ = _refuse(
        "uses Python's if, and, or, max() or min() on its arguments. Use np.where, &, |, "
        "np.maximum or np.minimum.",
        BranchOnArray,
    )
    __float__ = __int__ = _refuse(
        "needs one number, as math.exp, float() and writing into an array do. Use np.exp for "
        "math.exp, and np.column_stack to build an array. A function of t alone may go through "
        "sk_bsde.tabulate."
    )
    __index__ = _refuse("indexes a list or an array by its arguments. np.interp can be traced.")
    __setitem__ = _refuse("writes into an array. Use np.where, or np.column_stack of the columns.")
    sort = _refuse("sorts in place. Use np.sort(x, axis=1).")

    def __len__(self) -> int:
        if self.shape[0] is None:
            raise Untraceable(
                "takes len() of its arguments, whose number of rows is not known. Use "
                "np.ones_like(x[:, 0]) for np.ones(len(x)), and x.shape[1] for the dimension."
            )
        return self.shape[0]

    def __iter__(self) -> Iterator[Tensor]:
        if self.shape[0] is None:
            raise Untraceable(
                "uses Python's sum(), max() or a loop over the rows of its arguments. Use "
                "x.sum(axis=1) or x.max(axis=1), and x.T to unpack the coordinates."
            )
        return (self[i] for i in range(self.shape[0]))

    def __getitem__(self, key: Any) -> Tensor:
        return in_widest_dtype(index, self, key, SymbolicTensor.__getitem__)

    def __eq__(self, other: Any) -> Any:
        return False if other is None else UFUNCS["equal"](self, other)

    def __ne__(self, other: Any) -> Any:
        return True if other is None else UFUNCS["not_equal"](self, other)

    @property
    def T(self) -> Tensor:
        return self.transpose()

    @property
    def ndim(self) -> int:
        return self.shape.rank

    def reshape(self, *shape: Any) -> Tensor:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape)

    def transpose(self, *axes: Any) -> Tensor:
        return np.transpose(self, (axes[0] if len(axes) == 1 else axes) or None)

    def clip(self, *bounds: Any, **keywords: Any) -> Tensor:
        """Not through np.clip, which before NumPy 2.1 needs both bounds."""
        return _called("clip", FUNCTIONS[np.clip], (self, *bounds), keywords)

    def flatten(self) -> Tensor:
        return self.reshape(-1)

    def astype(self, dtype: Any) -> Tensor:
        return astype(self, dtype)


def _add_methods() -> None:
    def forward(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *arguments, **keywords: in_widest_dtype(function, *arguments, **keywords)

    def reflected(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda self, other: in_widest_dtype(function, other, self)

    for operator, name in (_OPERATORS | _ONE_SIDED).items():
        setattr(ArrayTensor, f"__{operator}__", forward(UFUNCS[name]))
        if operator in _OPERATORS:
            setattr(ArrayTensor, f"__r{operator}__", reflected(UFUNCS[name]))
    for name in _METHODS.split():
        setattr(ArrayTensor, name, forward(getattr(np, name)))


_add_methods()


@contextlib.contextmanager
def as_arrays(arguments: Sequence[Tensor], promotes: bool) -> Iterator[list[Tensor]]:
    """Gives copies of the arguments. They, and all that is computed meanwhile, are arrays."""
    graph, changed = tf.compat.v1.get_default_graph(), []
    create = graph._create_op_internal

    def create_arrays(*inputs: Any, **keywords: Any) -> tf.Operation:
        operation = create(*inputs, **keywords)
        for tensor in operation.outputs:
            tensor.__class__ = ArrayTensor
            changed.append(tensor)
        return operation

    tokens = working_dtype.set(arguments[0].dtype), keeps_float64.set(promotes)
    graph._create_op_internal = create_arrays
    try:
        yield [tf.identity(argument) for argument in arguments]
    finally:
        del graph._create_op_internal
        working_dtype.reset(tokens[0])
        keeps_float64.reset(tokens[1])
        for tensor in changed:
            tensor.__class__ = SymbolicTensor
