"""Events on fixed dates."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._utils._typing import Array
from ..._utils._validation import as_finite_array

# Every path stops on each date.
MOST_DATES = 50_000
# Dates that are nearer than this fraction of T are one.
_MOMENT = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Event:
    """What happens on fixed dates: a dividend, a coupon, a fixing, a call, a choice.

    Events of one date happen in the order of their list, after the barrier and the obstacle.

    Parameters
    ----------
    times : array-like
        Dates in (0, T].
    value : callable ``(t, x, u)``
        The solution just before the date, of shape (n,). ``u(points)`` is the solution just after
        it, at points of shape (n, d), and may be called several times. At T, `u` is g.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_bsde import Event
    >>> dividends = Event([0.25, 0.75], lambda t, x, u: u(np.maximum(x - 2, 0)))
    >>> coupons = Event([0.5, 1.0], lambda t, x, u: 3 + u(x))
    """

    times: Any
    value: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.value):
            raise TypeError(f"Event.value must be a callable (t, x, u); got {self.value!r}.")
        times = as_finite_array("Event.times", self.times)
        if not 0 < times.size <= MOST_DATES:
            raise ValueError(
                f"Event.times must have 1 to {MOST_DATES:,} dates; it has {times.size:,}. What "
                "happens all the time belongs in f, in Jumps or in an obstacle."
            )


def dates_of(event: Event, maturity: float) -> Array:
    """Sorted and distinct, and exact at T."""
    times = np.unique(np.asarray(event.times, np.float64))
    if not _MOMENT * maturity < times[0] <= times[-1] <= maturity * (1 + _MOMENT):
        raise ValueError(
            f"Event.times must lie within (0, T] = (0, {maturity:g}]; they reach from "
            f"{times[0]:g} to {times[-1]:g}."
        )
    return np.unique(np.where(times > (1 - _MOMENT) * maturity, maturity, times))


def before(event: Event, date: float, later: Callable[..., Any]) -> Callable[..., Any]:
    """x -> u just before the event, if `later` is x -> u just after it."""

    def by_row(points: Any) -> Any:
        return np.reshape(later(points), -1) + np.zeros_like(points[:, 0])

    return lambda x: event.value(np.zeros_like(x[:, 0]) + date, x, by_row)
