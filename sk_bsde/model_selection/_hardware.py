"""A worker's part of the cores and GPUs of its machine."""

import contextlib
import itertools
import multiprocessing
import os
import re
import sys
import threading
from typing import Any

import joblib
import tensorflow as tf

_thread = threading.local()
_thread_numbers = itertools.count()


def _dask_worker() -> Any:
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            return sys.modules["distributed"].get_worker()
    return None


def _worker_number() -> int:
    """Pools and clusters number their workers in turn, at the end of their names."""
    worker = _dask_worker()
    name = str(worker.name if worker else multiprocessing.current_process().name)
    # An address is the name of a Dask worker that was given none.
    digits = None if "://" in name else re.search(r"\d+$", name)
    return int(digits[0]) if digits else os.getpid()


def limit_process(n_workers: int) -> None:
    """For a worker's own process. TensorFlow takes these settings only before its first operation.

    joblib limits the threads of BLAS, but not those of TensorFlow.
    """
    worker, stated = _dask_worker(), os.environ.get("OMP_NUM_THREADS", "")
    n_fits = worker.state.nthreads if worker else 1
    # loky and Dask state one fit's threads in that variable. TensorFlow's pools serve all fits.
    threads = n_fits * (
        int(stated) if stated.isdigit() else max(1, joblib.cpu_count() // n_workers)
    )
    with contextlib.suppress(RuntimeError):
        if "TF_NUM_INTRAOP_THREADS" not in os.environ:
            tf.config.threading.set_intra_op_parallelism_threads(threads)
        if "TF_NUM_INTEROP_THREADS" not in os.environ:
            tf.config.threading.set_inter_op_parallelism_threads(threads)
    gpus = tf.config.get_visible_devices("GPU")
    if len(gpus) > 1 and n_fits == 1:
        # A process takes some memory on each GPU that it sees.
        with contextlib.suppress(RuntimeError):
            tf.config.set_visible_devices(gpus[_worker_number() % len(gpus)], "GPU")


def own_gpu() -> contextlib.AbstractContextManager[Any]:
    """Threads take the GPUs of their process in turn."""
    gpus = tf.config.list_logical_devices("GPU")
    if len(gpus) < 2:
        return contextlib.nullcontext()
    if not hasattr(_thread, "number"):
        _thread.number = _worker_number() + next(_thread_numbers)
    return tf.device(gpus[_thread.number % len(gpus)].name)
