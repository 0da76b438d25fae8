"""A function that calls u, taken apart into where it reads and what it makes of the values."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np


class Reading:
    """`function(t, x, *more, u)` gets a callable u last, which a user knows by the `name`."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self._function, self._name = function, name

    def points(self, t: Any, x: Any, *more: Any) -> Any:
        """x and then the K points that it reads, side by side: (n, (1 + K) d).

        The last of `more` is given in the place of u's values.
        """
        found, d = [1.0 * x], x.shape[1]

        def note(points: Any) -> Any:
            shape = tuple(points.shape) if hasattr(points, "shape") else np.shape(points)
            if shape[1:] not in [(d,), (None,)] and not (d == 1 and len(shape) == 1):
                given = str(shape).replace("None", "n")
                raise ValueError(f"{self._name} takes points of shape (n, {d}); got {given}")
            # A copy, since the caller may go on to change them.
            found.append(1.0 * np.reshape(points, (-1, d)))
            return 1.0 * more[-1]

        self._function(t, x, *more[:-1], note)
        return np.hstack(found)

    def value(self, t: Any, x: Any, *more: Any) -> Any:
        """The last of `more` has u at those K points: (n, K)."""
        columns = itertools.count()
        return self._function(t, x, *more[:-1], lambda _: more[-1][:, next(columns)])
