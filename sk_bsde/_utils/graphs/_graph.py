"""A function of tensors that runs as a graph."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import tensorflow as tf

from .._devices import while_tracing
from .._runtime import build_in_background, call_flat, few_passes, is_taped, outside_graphs
from .._typing import Tensor
from ._cache import OwnTrace, Trace, TraceCache
from ._recipe import Recipe, form_of
from ._recorder import CannotShare, Recorder, outside_the_trace
from ._shortcuts import shortcuts

_Result = TypeVar("_Result")
# Threads share traces, and TensorFlow edits a trace when it first differentiates through it.
tracing_lock = threading.RLock()


_holds_a_thread = contextvars.ContextVar("holds_a_thread", default=False)


@contextlib.contextmanager
def holding_a_thread() -> Iterator[None]:
    """For Python that a graph calls, and that may read a fit. Another graph might wait for ever
    for the thread that this holds, so its function runs one operation at a time.
    """
    token = _holds_a_thread.set(True)
    try:
        yield
    finally:
        _holds_a_thread.reset(token)


def is_holding_a_thread() -> bool:
    return _holds_a_thread.get()


class Graph(Generic[_Result]):
    """It serves any number of rows, and reads its function's numbers once, at its first call.

    It is traced then, unless a function of the same form has been. Autograph stays off, so that a
    Python `if` on a tensor in a user's function is an error and not a silent branch.
    """

    cache = TraceCache()

    def __init__(self, function: Callable[..., _Result]) -> None:
        self._function = function
        self._bound: tuple[Trace, list[Tensor]] | None = None

    @outside_the_trace
    def _bind(self, specs: Any) -> tuple[Trace, list[Tensor]]:
        """The trace, and this function's inputs to it."""
        with tracing_lock, outside_graphs():
            if self._bound is None:
                key = form_of(self._function, 0, {}), repr(specs)
                self._bound = self.cache.find(key, self._function) or self._trace(key, specs)
        return self._bound

    def _trace(self, key: Any, specs: Any) -> tuple[Trace, list[Tensor]]:
        recorder: Any = None

        def on_stand_ins(*arguments: Any) -> _Result:
            nonlocal recorder
            recorder = Recorder()
            return recorder.stand_in(self._function)(*arguments)

        try:
            trace = Trace(concrete_function(on_stand_ins, specs, True), recorder.recipe)
        except (CannotShare, Exception):  # a real fault is met again, on the real objects
            trace = None
        if trace is None:
            return OwnTrace(concrete_function(self._function, specs), Recipe()), []
        # These are the stand-ins, which are gone after the trace.
        trace.concrete.graph.variables = []
        self.cache.add(key, trace)
        inputs = trace.recipe.read_inputs(recorder.results)
        # TensorFlow keeps closures of the trace, which must not keep the fit alive.
        vars(recorder).clear()
        return trace, inputs

    def _bound_to(self, arguments: Any) -> tuple[Trace, list[Tensor]]:
        known = tf.executing_eagerly() and self._bound
        return known or self._bind(tf.nest.map_structure(any_number_of_rows, arguments))

    def prepare(self, *arguments: Any) -> _Result:
        """Trace now, and have another core make the graph ready to run.

        Only the shapes of the arguments count, and only those of the result are known.
        """
        trace, inputs = self._bound_to(arguments)
        # On a GPU the first call would not find what was built for the host.
        if not (trace.building or tf.config.get_visible_devices("GPU")):
            trace.building = build_in_background(trace.concrete, inputs)
        return trace.concrete.structured_outputs

    def __call__(self, *arguments: Any) -> _Result:
        if _holds_a_thread.get():
            return self._function(*arguments)
        (trace, inputs), flat = self._bound_to(arguments), tf.nest.flatten(arguments)
        if not tf.executing_eagerly():
            return call_flat(trace.concrete, flat, inputs)
        if trace.building:
            # If that failed, the call builds the graph itself, or reports why it cannot.
            trace.building.exception()
        is_edited = is_taped() and not isinstance(trace, OwnTrace)
        with few_passes(), tracing_lock if is_edited else contextlib.nullcontext():
            return call_flat(trace.concrete, flat, inputs)


def concrete_function(function: Callable[..., Any], specs: Any, is_ours: bool = False) -> Any:
    """For arguments of these specs, which may be nested. It takes them flat."""

    def on_flat(*flat: Tensor) -> Any:
        return function(*tf.nest.pack_sequence_as(specs, flat))

    with tracing_lock, outside_graphs(), while_tracing(), shortcuts(is_ours):
        traced = tf.function(on_flat, autograph=False)
        return traced.get_concrete_function(*tf.nest.flatten(specs))


def any_number_of_rows(tensor: Tensor) -> tf.TensorSpec:
    is_batch = tensor.dtype.is_floating and tensor.shape.rank > 0
    return tf.TensorSpec([None, *tensor.shape[1:]] if is_batch else tensor.shape, tensor.dtype)
