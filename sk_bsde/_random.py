"""Stateless random streams: every draw is a function of a seed and a counter."""

import enum
from typing import Any

import numpy as np
import tensorflow as tf

from ._typing import Tensor
from ._validation import check_integer


class Stream(enum.IntEnum):
    """The independent uses of one seed."""

    PILOT = 1
    WEIGHTS = 2
    TRAINING = 3
    POOL = 4
    VALIDATION = 5
    INNER = 6
    REGRESSION = 7
    CHECK = 8
    PATHS = 9
    SCORE = 10
    REGION = 11


def resolve_seed(random_state: Any) -> int:
    """Turn a `random_state` into an integer, leaving NumPy's global generator alone."""
    if random_state is None:
        random_state = np.random.default_rng()
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    check_integer("random_state", random_state, 0, optional=True)
    return int(random_state) % 2**63


def stream(seed: int, use: Stream) -> Tensor:
    return tf.constant([seed, int(use)], tf.int64)


def generator(seed: int, use: Stream) -> np.random.Generator:
    return np.random.default_rng([seed, int(use)])


def fold(key: Tensor, counter: Any) -> Tensor:
    return tf.random.fold_in(key, tf.cast(counter, tf.int64))
