"""The settings of TensorFlow that matter on a GPU."""

import contextlib
import os

import tensorflow as tf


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
