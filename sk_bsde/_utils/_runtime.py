"""What leans on private parts of TensorFlow's runtime, mostly to make a first call cheaper.

A first call optimises the graph and builds its kernels, which takes half as long as tracing it.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import tensorflow as tf
from tensorflow.python import pywrap_tfe
from tensorflow.python.eager import cancellation, context, execute, record
from tensorflow.python.framework import ops
from tensorflow.python.framework.convert_to_constants import convert_variables_to_constants_v2
from tensorflow.python.ops import resource_variable_ops

from ._typing import Tensor

# The other passes, and a second sweep of these, double that time and leave a step no faster.
# The arithmetic one may also order a sum differently each time, and a seeded fit must repeat.
_PASSES = ("pruning", "function", "dependency", "common_subgraph_elimination")


@functools.lru_cache(maxsize=8)
def _with_few_passes(serialised: bytes) -> Any:
    config = tf.compat.v1.ConfigProto.FromString(serialised)
    rewriting = config.graph_options.rewrite_options
    rewriting.optimizers[:] = _PASSES
    rewriting.meta_optimizer_iterations = rewriting.ONE
    return context.FunctionCallOptions(config_proto=config)


@contextlib.contextmanager
def few_passes() -> Iterator[None]:
    """For this thread alone, so that the user's own graphs are optimised as ever."""
    runtime = context.context()
    before = runtime.function_call_options
    runtime.function_call_options = _with_few_passes(before.config_proto_serialized)
    try:
        yield
    finally:
        runtime.function_call_options = before


@contextlib.contextmanager
def outside_graphs() -> Iterator[None]:
    """`tf.init_scope`, in which a new gradient tape still records."""
    with tf.init_scope():
        pywrap_tfe.TFE_Py_TapeSetRestartOnThread()
        try:
            yield
        finally:
            pywrap_tfe.TFE_Py_TapeSetStopOnThread()


def new_input(graph: Any, spec: tf.TensorSpec) -> Tensor:
    """One more input of a function that is being traced. `call_flat` gives its value."""
    with graph.control_dependencies(None):
        return graph.capture_call_time_value(tuple, spec)


def variable_on(handle: Tensor, like: tf.Variable) -> tf.Variable:
    return resource_variable_ops.ResourceVariable(
        trainable=like.trainable, shape=like.shape, dtype=like.dtype, handle=handle
    )


def _captures(concrete: Any, inputs: list[Tensor]) -> list[Tensor]:
    return concrete.graph.external_captures + [getattr(one, "handle", one) for one in inputs]


def call_flat(concrete: Any, arguments: list[Tensor], inputs: list[Tensor]) -> Any:
    """`inputs` has a tensor or a variable for each `new_input`."""
    if not tf.executing_eagerly():
        for variable in (one for one in inputs if isinstance(one, tf.Variable)):
            resource_variable_ops.variable_accessed(variable)
    tensors = map(tf.convert_to_tensor, arguments, (one.dtype for one in concrete.inputs))
    return concrete._call_flat(list(tensors), _captures(concrete, inputs))


def frozen(concrete: Any) -> Any:
    """With today's values in the place of its variables, and the functions in it inlined."""
    with tf.init_scope():
        return convert_variables_to_constants_v2(concrete, lower_control_flow=False)


def is_taped() -> bool:
    return record.could_possibly_record()


def untaped() -> contextlib.AbstractContextManager[None]:
    """Unlike `tf.stop_gradient`, it spares a graph that is called the tracing of its gradient."""
    return record.stop_recording()


def count_operations(graph: Any) -> int:
    """With those of the loops and the functions in it."""
    inner = (function.graph for function in graph._functions.values())
    return sum(len(one.get_operations()) for one in (graph, *inner) if one)


def build_in_background(concrete: Any, inputs: list[Tensor]) -> Future[None]:
    """A call that is cancelled beforehand builds the kernels, and runs none of them."""
    runtime = context.context()
    with few_passes():
        attributes = tuple(itertools.chain(*runtime.function_call_options.as_attrs().items()))
    specs = tf.nest.flatten(concrete.structured_input_signature)
    blanks = [tf.zeros([size or 0 for size in spec.shape], spec.dtype) for spec in specs]
    device = runtime.device_name

    def build() -> None:
        cancelled = cancellation.CancellationManager()
        cancelled.start_cancel()
        with tf.device(device), contextlib.suppress(tf.errors.CancelledError):
            given, n_outputs = blanks + _captures(concrete, inputs), len(concrete.outputs)
            execute.execute_with_cancellation(
                concrete.name.decode(), n_outputs, given, attributes, runtime, cancelled
            )

    helper = ThreadPoolExecutor(1)
    building = helper.submit(build)
    helper.shutdown(wait=False)
    return building


NO_NUMPY_BEHAVIOR = ops.PromoMode.OFF, False


def numpy_behavior() -> tuple[Any, bool]:
    """What `experimental_enable_numpy_behavior` sets. It has no public way back."""
    return ops._dtype_conversion_mode, ops._numpy_style_slicing


def set_numpy_behavior(behavior: tuple[Any, bool]) -> None:
    ops._dtype_conversion_mode, ops._numpy_style_slicing = behavior
