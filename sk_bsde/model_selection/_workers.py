"""Runs fits in parallel, on whichever joblib backend the user has configured."""

import concurrent.futures
import functools
import os
import secrets
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import joblib
from tqdm.auto import tqdm

from .._utils import allow_memory_growth, dumps, loads
from ._hardware import limit_process, own_gpu
from ._trial import Trial

_Task = Callable[[], Trial]
_Call = Callable[[], tuple[int, bytes]]
_DIED = "The worker died, also when this fit ran alone. It may have crashed or run out of memory."
_IMPORT_ID = secrets.token_hex(8)


def _this_process() -> tuple[str, int]:
    """Two machines may use one process id, and a fork keeps the import's."""
    return _IMPORT_ID, os.getpid()


def _work(parent: tuple[str, int], n_workers: int, index: int, task: bytes) -> tuple[int, bytes]:
    if _this_process() != parent:
        limit_process(n_workers)
    allow_memory_growth()
    with own_gpu():
        # Unpacked only now: a tensor in the equation would have started TensorFlow too early.
        return index, dumps(loads(task)())


def _on_joblib(calls: Iterator[_Call], n_jobs: int | None) -> Iterator[tuple[int, bytes]]:
    try:
        parallel = joblib.Parallel(n_jobs, batch_size=1, return_as="generator_unordered")
    except ValueError:  # this backend cannot stream its results
        parallel = joblib.Parallel(n_jobs, batch_size=1)
    yield from parallel(joblib.delayed(call)() for call in calls)


def _on_dask(calls: Iterator[_Call], backend: Any) -> Iterator[tuple[int, bytes]]:
    """Without joblib, which waits for ever for a task that Dask has given up."""
    from distributed import KilledWorker, as_completed

    options = {"pure": False} | backend.submit_kwargs
    waiting, killed = {backend.client.submit(call, **options) for call in calls}, False
    try:
        with backend.retrieval_context():
            for future in as_completed(waiting, loop=backend.client.loop):
                waiting.remove(future)
                try:
                    yield future.result()
                except KilledWorker:
                    killed = True
    finally:
        backend.client.cancel(list(waiting))
    if killed:
        raise concurrent.futures.BrokenExecutor


def _in_workers(
    tasks: Sequence[_Task], n_jobs: int | None, n_workers: int
) -> Iterator[tuple[int, Trial]]:
    """One death ends all running fits. They run again in halves, until the cause is alone."""
    backend, groups = joblib.parallel.get_active_backend()[0], [list(range(len(tasks)))]
    is_dask = hasattr(backend, "client") and hasattr(backend, "submit_kwargs")
    while groups:
        group = groups.pop(0)
        left = set(group)
        calls = (
            functools.partial(_work, _this_process(), n_workers, i, dumps(tasks[i])) for i in group
        )
        try:
            for index, result in _on_dask(calls, backend) if is_dask else _on_joblib(calls, n_jobs):
                left.remove(index)
                yield index, loads(result)
        except concurrent.futures.BrokenExecutor:
            if len(group) == 1:
                yield group[0], Trial(error=_DIED)
                continue
            # Fits start in order, so the first ones left were running.
            order = sorted(left)
            running = min(n_workers, len(order))
            parts = order[: running // 2], order[running // 2 : running], order[running:]
            groups[:0] = filter(None, parts)


def run_all(
    tasks: Sequence[_Task], n_jobs: int | None, verbose: bool | int
) -> Iterator[tuple[int, Trial]]:
    """Yield (index, trial) as tasks finish, under one progress bar."""
    n_workers = joblib.effective_n_jobs(n_jobs)
    in_series = ((index, task()) for index, task in enumerate(tasks))
    results = _in_workers(tasks, n_jobs, n_workers) if n_workers > 1 else in_series
    yield from tqdm(results, total=len(tasks), disable=not verbose, desc="fits", unit="fit")
