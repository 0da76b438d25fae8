"""Runs fits in parallel through joblib, on whichever backend the user has configured."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import joblib
import tensorflow as tf
from tqdm.auto import tqdm

from .._pickling import dumps, loads


def _share_the_machine(parent: int, n_workers: int) -> None:
    """Give this worker its share of the cores, and no more of a GPU than it uses.

    joblib limits the threads of BLAS but not those of TensorFlow, which takes its settings at
    its first operation and refuses them later. The user's own process is left as it is.
    """
    if os.getpid() == parent:
        return
    # loky and dask.distributed both state a worker's share in this variable.
    share = os.environ.get("OMP_NUM_THREADS", "")
    threads = int(share) if share.isdigit() else max(1, joblib.cpu_count() // n_workers)
    with contextlib.suppress(RuntimeError):
        if "TF_NUM_INTRAOP_THREADS" not in os.environ:
            tf.config.threading.set_intra_op_parallelism_threads(threads)
        if "TF_NUM_INTEROP_THREADS" not in os.environ:
            tf.config.threading.set_inter_op_parallelism_threads(threads)
    for gpu in tf.config.list_physical_devices("GPU"):
        with contextlib.suppress(RuntimeError, ValueError):
            tf.config.experimental.set_memory_growth(gpu, True)


def _work(parent: int, n_workers: int, index: int, task: bytes) -> tuple[int, Any]:
    _share_the_machine(parent, n_workers)
    # Unpacked only now: a tensor in the equation would start TensorFlow with all the threads.
    return index, dumps(loads(task)())


def run_all(
    tasks: Sequence[Callable[[], Any]], n_jobs: int | None, verbose: bool | int
) -> Iterator[tuple[int, Any]]:
    """Yield (index, result) as tasks finish, under one progress bar."""
    n_workers = joblib.effective_n_jobs(n_jobs)
    results: Any = ((index, task()) for index, task in enumerate(tasks))
    if n_workers > 1:
        calls = (
            joblib.delayed(_work)(os.getpid(), n_workers, index, dumps(task))
            for index, task in enumerate(tasks)
        )
        try:
            parallel = joblib.Parallel(n_jobs, batch_size=1, return_as="generator_unordered")
        except ValueError:  # this backend cannot stream its results
            parallel = joblib.Parallel(n_jobs, batch_size=1)
        results = ((index, loads(result)) for index, result in parallel(calls))
    yield from tqdm(results, total=len(tasks), disable=not verbose, desc="fits", unit="fit")
