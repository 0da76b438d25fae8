"""Stateless random streams: every draw is a function of a seed and a counter."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import tensorflow as tf

from ._typing import Tensor
from ._validation import check_integer

# Random kernels read their key on the host, so one made on a GPU would be copied back at each use.
_HOST = "/device:CPU:0"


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
    AUDIT = 12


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


class Key(NamedTuple):
    """A place in a seed's random stream. Its class says how the numbers there are drawn."""

    state: Tensor

    @classmethod
    def of(cls, seed: int, use: Stream) -> Self:
        with tf.device(_HOST):
            return cls(tf.constant([seed, int(use)], tf.int64))

    def fold(self, counter: Any) -> Self:
        """An independent key for each counter."""
        with tf.device(_HOST):
            return type(self)(tf.random.fold_in(self.state, tf.cast(counter, tf.int64)))

    def normal(self, shape: Sequence[Any], dtype: tf.DType) -> Tensor:
        return tf.random.stateless_normal(shape, self.state, dtype=dtype)

    def uniform(self, shape: Sequence[Any], dtype: tf.DType) -> Tensor:
        return tf.random.stateless_uniform(shape, self.state, dtype=dtype)

    def gamma(self, n: Any, alpha: float, dtype: tf.DType) -> Tensor:
        return tf.random.stateless_gamma([n], self.state, alpha, dtype=dtype)

    def indices(self, n: Any, size: Any) -> Tensor:
        """n integers below `size`, with replacement."""
        return tf.random.stateless_uniform([n], self.state, 0, size, tf.int32)

    def numpy_rng(self) -> np.random.Generator:
        """For draws outside a graph."""
        return np.random.default_rng(self.state.numpy().astype(np.uint64).tolist())
