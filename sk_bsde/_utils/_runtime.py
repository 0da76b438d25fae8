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
from tensorflow.python.eager import cancellation, context, execute
from tensorflow.python.framework import ops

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


def build_in_background(concrete: Any) -> Future[None]:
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
            inputs, n_outputs = blanks + concrete.captured_inputs, len(concrete.outputs)
            execute.execute_with_cancellation(
                concrete.name.decode(), n_outputs, inputs, attributes, runtime, cancelled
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
