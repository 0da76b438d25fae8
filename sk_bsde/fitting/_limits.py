"""Refuses a fit that needs more memory or time than it has, and names the setting to change."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tensorflow as tf

from .._utils import gpu_memory_limit
from ..problem._problem import Problem
from ._settings import Settings

# Tracing takes about this long whatever the limit, so a shorter overrun is no reason to refuse.
_GRACE_SECONDS = 3.0
_SIZES = ("batch_size", "n_steps", "n_inner", "chunk_size", "hidden_layer_sizes")


def available_bytes() -> float:
    limits = [gpu_memory_limit()]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and container.read_text().strip().isdigit():
        limits.append(int(container.read_text()))
    return min(limits)


def _bytes_needed(settings: Settings, problem: Problem) -> float:
    return settings.numbers_held(problem) * np.dtype(problem.dtype.name).itemsize


def fits_in_memory(settings: Settings, problem: Problem) -> bool:
    return _bytes_needed(settings, problem) <= available_bytes()


def _advice(settings: Settings, defaults: Settings, problem: Problem) -> str:
    """Names the size whose default would save the most."""

    def held_at_default(name: str) -> float:
        lowered = dataclasses.replace(settings, **{name: getattr(defaults, name)})
        return lowered.numbers_held(problem)

    largest = min((name for name in _SIZES if hasattr(settings, name)), key=held_at_default)
    return f"Lower {largest} (now {getattr(settings, largest)!r})."


@contextlib.contextmanager
def within_memory(settings: Settings, defaults: Settings, problem: Problem) -> Iterator[None]:
    """Refuses at once what cannot fit. How much of a GPU is free shows only when it runs out."""
    needed, available = _bytes_needed(settings, problem), available_bytes()
    if needed > available:
        raise ValueError(
            f"These settings need about {needed / 1e9:,.1f} GB of memory, and "
            f"{available / 1e9:,.1f} GB are available. {_advice(settings, defaults, problem)}"
        )
    try:
        yield
    except tf.errors.ResourceExhaustedError as error:
        error.add_note(f"The device ran out of memory. {_advice(settings, defaults, problem)}")
        raise


def require_time(max_time: float | None, problem: Problem) -> None:
    costs = problem.conditions.least_seconds() | problem.reads.least_seconds()
    least = sum(costs.values())
    if max_time is not None and least > max(max_time, _GRACE_SECONDS):
        raise ValueError(
            f"max_time={max_time:g} cannot be held: with {max(costs, key=costs.__getitem__)}, one "
            f"step and its check take about {least:,.0f} seconds. Raise max_time or leave it out; "
            "or state fewer of them. Without dates, a condition holds at all times."
        )
