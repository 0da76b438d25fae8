"""Checks of the parameters that all solvers share, and of the memory that they imply."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from .._validation import check_choice, check_flag, check_integer, check_real
from ..solution._ansatz import ANSATZES
from ..training._optimizers import OPTIMIZERS
from ..training._schedules import SCHEDULES

# Section 5.1.2 of the paper.
PAPER_TRAINING: dict[str, Any] = {
    "ansatz": "plain",
    "batch_size": 300,
    "learning_rate": 1e-2,
    "learning_rate_schedule": "plateau",
    "max_iter": 16_000,
    "n_steps": 100,
    "optimizer": "adam",
    "refine": False,
    "validation_size": 1000,
}


def check_shared(params: dict[str, Any]) -> None:
    for name in ("batch_size", "validation_size"):
        check_integer(name, params[name])
    check_integer("max_iter", params["max_iter"], optional=True)
    check_real("max_time", params["max_time"], positive=True, optional=True)
    check_real("learning_rate", params["learning_rate"], positive=True)
    check_real("tol", params["tol"], positive=True)
    check_choice("ansatz", params["ansatz"], ANSATZES)
    check_choice("optimizer", params["optimizer"], OPTIMIZERS)
    check_choice("learning_rate_schedule", params["learning_rate_schedule"], SCHEDULES)
    check_choice("dtype", dtype_name(params["dtype"]), ["float32", "float64"])
    for name in ("refine", "warm_start"):
        check_flag(name, params[name])
    if not isinstance(params["verbose"], bool):
        check_integer("verbose", params["verbose"], 0)
    layer_widths(params["hidden_layer_sizes"], 1)
    if params["prior"] is not None and not callable(params["prior"]):
        raise TypeError(f"prior must be a callable (t, x) -> u or None; got {params['prior']!r}.")
    _check_checkpoint(params["checkpoint"])


def _check_checkpoint(path: Any) -> None:
    if path is None:
        return
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be a file's path or None; got {path!r}.")
    if Path(path).is_dir() or not os.access(Path(path).parent, os.W_OK):
        raise ValueError(f"checkpoint must name a file in a writable folder; got {str(path)!r}.")


def dtype_name(dtype: Any) -> Any:
    """The name of a NumPy or TensorFlow dtype; anything else as it is."""
    if isinstance(dtype, tf.DType):
        return dtype.name
    return np.dtype(dtype).name if isinstance(dtype, type | np.dtype) else dtype


def layer_widths(sizes: Any, d: int) -> list[int]:
    """Resolve `hidden_layer_sizes`, in which "2d" stands for twice the dimension."""
    widths = []
    for size in sizes if isinstance(sizes, tuple | list | np.ndarray) and len(sizes) else [sizes]:
        multiple = re.fullmatch(r"([1-9]\d*)?d", size) if isinstance(size, str) else None
        if multiple:
            widths.append(int(multiple[1] or 1) * d)
        elif isinstance(size, int | np.integer) and not isinstance(size, bool) and size > 0:
            widths.append(int(size))
        else:
            raise ValueError(
                "hidden_layer_sizes must be a sequence of integers >= 1 or of multiples of the "
                f"dimension such as '2d'; got {sizes!r}."
            )
    return widths


def _available_bytes() -> float:
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and container.read_text().strip().isdigit():
        limits.append(int(container.read_text()))
    return min(limits)


def check_memory(
    count: Callable[[dict[str, Any]], float], params: dict[str, Any], defaults: dict[str, Any]
) -> None:
    """Refuse settings that cannot fit; `count(params)` is the numbers that a step holds."""
    needed, available = (
        count(params) * np.dtype(dtype_name(params["dtype"])).itemsize,
        _available_bytes(),
    )
    if needed <= available:
        return
    sizes = ("batch_size", "n_steps", "n_inner", "chunk_size", "hidden_layer_sizes")
    culprit = min(
        (name for name in sizes if name in params),
        key=lambda name: count(params | {name: defaults[name]}),
    )
    raise ValueError(
        f"These settings need about {needed / 1e9:,.0f} GB of memory, and this machine has "
        f"{available / 1e9:,.0f} GB. Lower {culprit} (now {params[culprit]!r})."
    )


def network_size(widths: list[int], d: int) -> int:
    """Roughly the weights of a network from d inputs to d outputs."""
    return sum(a * b for a, b in zip([d, *widths], [*widths, d], strict=True))
