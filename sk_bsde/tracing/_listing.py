"""A traced function as a list of operations, kept apart from the numbers in it."""

import functools
import inspect
import weakref
from collections.abc import Callable, Collection
from typing import Any

import tensorflow as tf

from .._utils import Array, Symbol, Tensor, tracing_lock

# Gives an operation's result from its inputs, or None to leave it as it is.
Rule = Callable[[tf.Operation, list[Any]], Any]


# The graphs of fitted solutions, by name. A call of one stays one operation.
_FITS: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()


def register_fit(concrete: Any) -> Any:
    _FITS[concrete.name.decode()] = concrete
    return concrete


def called_fit(op: tf.Operation) -> Any:
    """The graph of the fitted solution that an operation calls, or None."""
    return _FITS.get(op.get_attr("f").name) if "PartitionedCall" in op.type else None


class Form(Symbol):
    """The operations that a graph's first output needs, in the order in which they run."""

    def __init__(self, graph: Any, n_arguments: int) -> None:
        self.arguments, self.output = graph.inputs[:n_arguments], graph.outputs[0]
        needed = {self.output.op, *(argument.op for argument in self.arguments)}
        self.operations: list[tf.Operation] = []
        for op in reversed(graph.get_operations()):
            if op in needed:
                needed.update(tensor.op for tensor in op.inputs)
                self.operations.insert(0, op)
        # A solver may be fitted again, and drop its graphs.
        self._fits = list(filter(None, map(called_fit, self.operations)))

    @property
    def reads_a_fit(self) -> bool:
        return bool(self._fits)


# Functions that differ in their numbers alone get one `Form`, and so share graphs.
_FORMS: weakref.WeakValueDictionary[Any, Form] = weakref.WeakValueDictionary()


def has_whole_exponent(power: tf.Operation) -> bool:
    exponent = tf.get_static_value(power.inputs[1])
    return exponent is not None and not (exponent % 1).any()


def _is_plain(op: tf.Operation) -> bool:
    """Whether its type, its attributes and its inputs say all about it and its gradient."""
    if called_fit(op):
        return True
    attributes = op.node_def.attr
    calls = any(value.HasField("func") or value.list.func for value in attributes.values())
    is_custom = "_gradient_op_type" in attributes or "PyFunc" in op.type
    return hasattr(tf.raw_ops, op.type) and not (calls or is_custom or op.op_def.is_stateful)


def _signature(form: Form, numbers: Collection[int]) -> tuple[Any, ...]:
    places = {op: i for i, op in enumerate(form.operations)}

    def describe(op: tf.Operation) -> tuple[Any, ...]:
        if places[op] in numbers or op.type == "Placeholder":
            return places[op] in numbers, op.outputs[0].dtype, str(op.outputs[0].shape)
        attributes = sorted(
            (k, v.SerializeToString()) for k, v in op.node_def.attr.items() if k[0] != "_"
        )
        inputs = tuple((places[tensor.op], tensor.value_index) for tensor in op.inputs)
        return op.type, inputs, *attributes, op.type == "Pow" and has_whole_exponent(op)

    return tuple(map(describe, form.operations))


class Listing:
    """If it `is_plain`, `run` gives all that the function does, and its `form` is shared."""

    def __init__(self, concrete: Any, n_arguments: int) -> None:
        form = Form(concrete.graph, n_arguments)
        captured = {inner.op: outer for outer, inner in concrete.graph.captures}
        # The floats and the captured tensors, by the place of their operation.
        self._numbers: dict[int, Array | Tensor] = {}
        for i, op in enumerate(form.operations):
            if op in captured:
                self._numbers[i] = captured[op]
            elif op.type == "Const" and op.outputs[0].dtype.is_floating:
                self._numbers[i] = tf.make_ndarray(op.get_attr("value"))
        self.is_plain = not concrete.graph.deferred_external_captures and all(
            map(_is_plain, form.operations)
        )
        if self.is_plain:
            with tracing_lock:
                form = _FORMS.setdefault(_signature(form, self._numbers), form)
        self.form = form

    @property
    def outline(self) -> tuple[str, ...]:
        """The types of its operations, less those that depend on how a number was written."""
        kinds = (op.type for op in self.form.operations)
        return tuple(kind for kind in kinds if kind not in ("Cast", "Const", "Identity"))

    def run(self, rule: Rule, *arguments: Tensor) -> Tensor:
        """Compute the function again, with `rule` in the place of some operations."""
        form, numbers = self.form, self._numbers
        known = {inner.op: [outer] for inner, outer in zip(form.arguments, arguments, strict=True)}
        for i, op in enumerate(form.operations):
            if i in numbers:
                known[op] = [tf.convert_to_tensor(numbers[i])]
            elif op not in known:
                inputs = [known[tensor.op][tensor.value_index] for tensor in op.inputs]
                result = rule(op, inputs)
                result = run_operation(op, inputs) if result is None else result
                known[op] = list(result) if isinstance(result, list | tuple) else [result]
        return known[form.output.op][form.output.value_index]

    def __call__(self, *arguments: Tensor) -> Tensor:
        return self.run(lambda op, inputs: None, *arguments)


# Where a parameter in `tf.raw_ops` is not named as the attribute that it sets.
_ATTRIBUTE_NAMES = {("Squeeze", "axis"): "squeeze_dims"}


@functools.cache
def _parameter_names(kind: str) -> list[str]:
    return list(inspect.signature(getattr(tf.raw_ops, kind)).parameters)


def run_operation(op: tf.Operation, inputs: list[Any]) -> Any:
    if op.type == "Const":
        return tf.constant(tf.make_ndarray(op.get_attr("value")))
    if fit := called_fit(op):
        return fit(*inputs)
    function, rest, grouped = getattr(tf.raw_ops, op.type), iter(inputs), []
    for argument in op.op_def.input_arg:
        count = op.get_attr(argument.number_attr) if argument.number_attr else None
        if argument.type_list_attr:
            count = len(op.get_attr(argument.type_list_attr))
        grouped.append(next(rest) if count is None else [next(rest) for _ in range(count)])
    names = _parameter_names(op.type)
    attributes = {
        name: op.get_attr(_ATTRIBUTE_NAMES.get((op.type, name), name))
        for name in names[len(grouped) :]
        if name != "name"
    }
    return function(**dict(zip(names, grouped, strict=False)), **attributes)
