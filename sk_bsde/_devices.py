"""The settings of TensorFlow that matter on a GPU."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import tensorflow as tf

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _FullPrecision:
    """Recent GPUs multiply float32 with 10 bits of mantissa, unless TF32 is switched off.

    The switch is the whole process's, so the last thread to leave puts it back.
    """

    def __init__(self) -> None:
        self._lock, self._n_inside, self._was_enabled = threading.Lock(), 0, False

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        config = tf.config.experimental
        with self._lock:
            if not self._n_inside:
                self._was_enabled = config.tensor_float_32_execution_enabled()
                config.enable_tensor_float_32_execution(False)
            self._n_inside += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_inside -= 1
                if not self._n_inside:
                    config.enable_tensor_float_32_execution(self._was_enabled)


_full_precision = _FullPrecision()


def runs_tensorflow(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Marks a way into our arithmetic, which evaluates the user's functions too."""

    @functools.wraps(function)
    def configured(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        allow_memory_growth()
        with _full_precision():
            return function(*arguments, **keywords)

    return configured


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
