"""Makes tracing faster, by remembering what TensorFlow's Python works out anew for each operation.

Three private functions of TensorFlow are wrapped while a graph is traced on stand-ins. No code of
the user's runs in such a trace, and other threads get the functions as they are.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import tensorflow as tf
from tensorflow.python.framework import auto_control_deps, op_def_library, ops

from .._typing import Tensor

_thread = threading.local()
# For each kind of operation with its dtypes and attributes: how TensorFlow made the first one.
_KNOWN_OPERATIONS: dict[Any, tuple[Any, ...]] = {}
_MOST_KNOWN = 10_000


def _describe(value: Any) -> Any:
    """A key that holds all of a plain value, and the dtype of a tensor. Others raise TypeError."""
    if type(value) in (list, tuple):
        return tuple(map(_describe, value))
    if type(value) is ops.SymbolicTensor:
        return Ellipsis, value.dtype
    if value is None or type(value) in (bool, int, float, str, tf.DType):
        return repr(value)
    raise TypeError


def _one_of_each_constant(create: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """Equal constants would be a third of all operations."""
    graph, (value, dtype, shape, _, *flags) = ops.get_default_graph(), arguments
    try:
        key = id(graph), _describe((value, dtype, shape, flags))
    except TypeError:
        return create(*arguments)
    if graph._device_function_stack or graph._control_dependencies_stack:
        return create(*arguments)
    known = _thread.constants
    return known[key] if key in known else known.setdefault(key, create(*arguments))


def _as_the_first(apply: Callable[..., Any], kind: str, name: Any = None, **given: Any) -> Any:
    """Skips the checks and the inference of attributes, for an operation like an earlier one."""
    try:
        key = kind, _describe(list(given.values()))
    except TypeError:
        return apply(kind, name, **given)
    if key not in _KNOWN_OPERATIONS:
        result = structure, is_stateful, op, _ = apply(kind, name, **given)
        if len(_KNOWN_OPERATIONS) < _MOST_KNOWN and not is_stateful:
            inputs = [
                (a.name, bool(a.number_attr or a.type_list_attr)) for a in op.op_def.input_arg
            ]
            attributes = {k: v for k, v in op.node_def.attr.items() if not k.startswith("_")}
            dtypes = [tensor.dtype for tensor in op.inputs]
            _KNOWN_OPERATIONS[key] = structure, inputs, dtypes, attributes, op.op_def
        return result
    structure, inputs, dtypes, attributes, definition = _KNOWN_OPERATIONS[key]
    values = (v for own, is_list in inputs for v in (given[own] if is_list else [given[own]]))
    tensors = [
        value if type(value) is ops.SymbolicTensor else ops.convert_to_tensor(value, dtype)
        for value, dtype in zip(values, dtypes, strict=True)
    ]
    op = ops.get_default_graph()._create_op_internal(
        kind, tensors, input_types=dtypes, attrs=attributes, op_def=definition
    )
    return structure, False, op, op.outputs


def _only_for_variables(find: Callable[..., Any], op: tf.Operation) -> Any:
    return find(op) if any(tensor.dtype is tf.resource for tensor in op.inputs) else ()


_SHORTCUTS: list[tuple[Any, str, Callable[..., Any]]] = [
    (ops, "_create_graph_constant", _one_of_each_constant),
    (op_def_library, "_apply_op_helper", _as_the_first),
    (auto_control_deps, "_get_resource_inputs", _only_for_variables),
]


def _in_this_thread(shortcut: Callable[..., Any], own: Callable[..., Any]) -> Callable[..., Any]:
    def chosen(*arguments: Any, **keywords: Any) -> Any:
        if getattr(_thread, "takes_shortcuts", False):
            return shortcut(own, *arguments, **keywords)
        return own(*arguments, **keywords)

    return chosen


@contextlib.contextmanager
def shortcuts(are_taken: bool) -> Iterator[None]:
    """For the holder of the lock on tracing. An inner trace may switch them off again."""
    before = getattr(_thread, "takes_shortcuts", None)
    with contextlib.ExitStack() as undo:
        undo.callback(setattr, _thread, "takes_shortcuts", before)
        _thread.takes_shortcuts = are_taken
        if before is None:
            _thread.constants = {}
            undo.callback(_thread.constants.clear)
            for module, name, shortcut in _SHORTCUTS:
                undo.callback(setattr, module, name, own := getattr(module, name))
                setattr(module, name, _in_this_thread(shortcut, own))
        yield
