"""The settings of TensorFlow that our arithmetic needs, most of them on a GPU."""

import contextlib
import contextvars
import functools
import gc
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import tensorflow as tf

from ._runtime import NO_NUMPY_BEHAVIOR, numpy_behavior, set_numpy_behavior

_depth = contextvars.ContextVar("depth", default=0)
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class ProcessSetting:
    """Gives a setting of the whole process a value, until the last thread that needs it leaves."""

    def __init__(self, read: Callable[[], Any], write: Callable[[Any], None], value: Any) -> None:
        self._read, self._write, self._value = read, write, value
        self._lock, self._n_inside, self._before = threading.RLock(), 0, value

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._n_inside:
                self._before = self._read()
                self._write(self._value)
            self._n_inside += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_inside -= 1
                if not self._n_inside:
                    self._write(self._before)


# Recent GPUs multiply float32 with 10 bits of mantissa, unless TF32 is switched off.
_full_precision = ProcessSetting(
    tf.config.experimental.tensor_float_32_execution_enabled,
    tf.config.experimental.enable_tensor_float_32_execution,
    False,
)
# Under NumPy's rules, a float32 tensor times an array of ours would become float64.
_own_promotion = ProcessSetting(numpy_behavior, set_numpy_behavior, NO_NUMPY_BEHAVIOR)


# What tracing allocates stays alive, and looking through it for garbage costs a tenth.
while_tracing = ProcessSetting(gc.isenabled, lambda on: (gc.enable if on else gc.disable)(), False)


def runs_tensorflow(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Marks a way into our arithmetic, which evaluates the user's functions too."""

    @functools.wraps(function)
    def configured(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        allow_memory_growth()
        token = _depth.set(_depth.get() + 1)
        try:
            with _full_precision(), _own_promotion():
                return function(*arguments, **keywords)
        finally:
            _depth.reset(token)

    return configured


def is_nested() -> bool:
    """Whether this call came from within another of ours, as from an f that reads a fit."""
    return _depth.get() > 1


def gpu_memory_limit() -> float:
    """In bytes, if the user has set one. TensorFlow does not tell a GPU's own size."""
    limits = [
        part.memory_limit * 2**20
        for gpu in tf.config.get_visible_devices("GPU")
        for part in tf.config.get_logical_device_configuration(gpu) or ()
        if part.memory_limit
    ]
    return max(limits, default=float("inf"))


def allow_memory_growth() -> None:
    """Else the first process takes all of each GPU, and leaves a sweep's workers none.

    A choice of the user's stands, and so does the default once TensorFlow has started.
    """
    gpus, config = tf.config.get_visible_devices("GPU"), tf.config.experimental
    with contextlib.suppress(RuntimeError, ValueError):
        chosen = "TF_FORCE_GPU_ALLOW_GROWTH" in os.environ or any(
            config.get_memory_growth(gpu) is not None
            or tf.config.get_logical_device_configuration(gpu)
            for gpu in gpus
        )
        for gpu in [] if chosen else gpus:
            config.set_memory_growth(gpu, True)
