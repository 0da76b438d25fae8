"""A user's function called on numbers, with no graph between it and the caller."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from ._typing import Array
from ._warnings import Notice, collecting

# How arguments are passed, in the order in which that is tried. They are copies, since a function
# may write into them.
_Passing = Callable[[Array], Any]
_PASSINGS: tuple[_Passing, ...] = (
    lambda values: np.array(values, np.float64),
    lambda values: tf.constant(values, tf.float64),
    lambda values: tf.constant(values, tf.float32),
)


class Untraced:
    """Gives float64 arrays of shape (n, *shape), with NaN in the rows for which it raises.

    `sample` holds a few rows of each argument. If the function fails on each of them, the
    constructor raises its error.
    """

    def __init__(self, function: Callable[..., Any], sample: Sequence[Array]) -> None:
        self.function = function
        # The latest that a row has caused.
        self.error: Exception | None = None
        errors = []
        for self._passing in _PASSINGS:
            for row in range(len(sample[0])):
                try:
                    two, three = (self._call([a[[row] * n] for a in sample]) for n in (2, 3))
                except Exception as error:  # a user's code fails in any way
                    errors.append(error)
                    continue
                self.is_per_row = (two.shape[:1], three.shape[:1]) == ((2,), (3,))
                self.shape = two.shape[1:] if self.is_per_row else two.shape
                return
        raise errors[0]

    @property
    def takes_float64(self) -> bool:
        return self._passing is not _PASSINGS[-1]

    def _call(self, arguments: Sequence[Array]) -> Array:
        # On a GPU an index out of range gives zero, where the host raises.
        # A fit that the function reads would warn of each trial point that is far from its paths.
        with np.errstate(all="ignore"), tf.device("/device:CPU:0"), collecting() as self._notices:
            result = self.function(*map(self._passing, arguments))
        if np.iscomplexobj(result := np.asanyarray(result)):
            raise TypeError("it returned complex numbers")
        return np.ma.filled(result.astype(np.float64), np.nan)

    def notices(self, *arguments: Array) -> list[Notice]:
        """Our own warnings that the function causes, which a call keeps back."""
        self(*arguments)
        return self._notices

    def __call__(self, *arguments: Array) -> Array:
        n = len(arguments[0])
        try:
            # A single row is doubled, so that a function that squeezes its result keeps its shape.
            rows = [np.concatenate([a, a]) for a in arguments] if n == 1 else arguments
            return np.broadcast_to(self._call(rows), (len(rows[0]), *self.shape))[:n]
        except Exception as error:  # as an interpolator does outside its table
            self.error = error.with_traceback(None)
        if n <= 1:
            return np.full((n, *self.shape), np.nan)
        halves = slice(n // 2), slice(n // 2, None)
        return np.concatenate([self(*(a[rows] for a in arguments)) for rows in halves])
