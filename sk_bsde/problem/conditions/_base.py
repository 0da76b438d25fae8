"""What every condition answers: its dates, where to sample it, its residual and its payment."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..._utils import Array, Key, Tensor, constant
from .._calendar import as_dates
from .._coefficients import Coefficients

# Stands for an infinite level, such as that of an absent wall. Its square is finite in float32.
FARTHEST = 1e15


@dataclasses.dataclass(frozen=True)
class Schedule:
    """When a condition holds: `always`, or on `dates`. It is false if there are none."""

    always: bool
    dates: Array
    maturity: float

    def __bool__(self) -> bool:
        return self.always or len(self.dates) > 0

    @property
    def after_start(self) -> "Schedule":
        return dataclasses.replace(self, dates=self.dates[self.dates > 0])

    def holds(self, t: Tensor) -> Tensor:
        if self.always or not self:
            return tf.fill(tf.shape(t), self.always)
        return tf.equal(self.next(t), t)

    def next(self, t: Tensor) -> Tensor:
        """The first date from each t on; or 2 T, if there is none."""
        dates = constant(np.append(self.dates, 2 * self.maturity), t.dtype)
        return tf.gather(dates, tf.searchsorted(dates[:-1], t))


class Placed(NamedTuple):
    """Collocation points that a condition has moved to where it needs them."""

    x: Tensor
    # Whether u must equal the payment there, in place of solving the PDE.
    on_boundary: Tensor
    is_usable: Tensor


class Condition:
    """A rule that stops or turns a path, and pays it. It is false if it is not stated."""

    # That of its feature.
    name: str

    def __init__(self, c: Coefficients, function: Any, times_name: str, times: Any) -> None:
        self._coefficients, self._function = c, function
        always = function is not None and times is None
        self.schedule = Schedule(always, as_dates(c, times_name, times), c.T)

    def __bool__(self) -> bool:
        return bool(self.schedule)

    def payment(self, t: Tensor, x: Tensor) -> Tensor:
        """What a path gets if it is stopped at (t, x)."""
        raise NotImplementedError

    def function(self, t: Tensor, x: Tensor) -> Tensor:
        """The user's own, which the residual network is built on."""
        return self.payment(t, x)

    def level(self, t: Tensor, x: Tensor) -> Tensor:
        """`function`, made finite. Its discontinuities in t are breakpoints."""
        raise NotImplementedError

    def on_paths(self, t: Tensor, x: Tensor) -> dict[str, Tensor]:
        """The values that must be finite wherever paths go, by the name of the user's member."""
        raise NotImplementedError

    def check_reference(
        self, u: Callable[[Array], Array], t: Tensor, x: Tensor, tolerance: float
    ) -> None:
        """Raise a ValueError if a claimed solution x -> u(t, x) breaks the condition."""
        raise NotImplementedError

    def place(
        self, t: Tensor, x: Tensor, on_date: Tensor, key: Key, spread: Array
    ) -> Placed | None:
        """Move collocation points from paths. None if they serve as they are."""
        return None
