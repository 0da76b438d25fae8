"""Refuses settings that cannot fit in memory, before anything is built."""

import dataclasses
import os
from pathlib import Path

import numpy as np

from ..simulation._simulator import Simulator
from ._settings import Settings

_SIZES = ("batch_size", "n_steps", "n_inner", "chunk_size", "hidden_layer_sizes")


def _available_bytes() -> float:
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and container.read_text().strip().isdigit():
        limits.append(int(container.read_text()))
    return min(limits)


def check_memory(settings: Settings, defaults: Settings, simulator: Simulator) -> None:
    """The error names the size whose default would save the most."""
    itemsize = np.dtype(simulator.dtype.name).itemsize
    needed, available = settings.numbers_held(simulator) * itemsize, _available_bytes()
    if needed <= available:
        return

    def held_at_default(name: str) -> float:
        lowered = dataclasses.replace(settings, **{name: getattr(defaults, name)})
        return lowered.numbers_held(simulator)

    largest = min((name for name in _SIZES if hasattr(settings, name)), key=held_at_default)
    raise ValueError(
        f"These settings need about {needed / 1e9:,.0f} GB of memory, and this machine has "
        f"{available / 1e9:,.0f} GB. Lower {largest} (now {getattr(settings, largest)!r})."
    )
