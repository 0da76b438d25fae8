"""Those of an equation's terms that read u at other points, and what f and g are beside them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._utils._warnings import collecting
from .._features import as_list, as_times, check_members, reads_u_at, stated_members
from ._event import before, dates_of
from ._hessian import Entries, as_matrix


def local_driver(equation: Any, entries: Entries = ()) -> Callable[..., Any]:
    """(t, x, u, du) -> f, where u has the same value at all the points that f reads.

    The `entries` of the Hessian follow Du in `du`. With none, d2u is a keyword if f takes it.
    """
    if not reads_u_at(equation):
        return _on_entries(equation, entries)
    f = _on_entries(equation, entries)
    return lambda t, x, u, du, **more: f(t, x, u, du, u_at=lambda _: 1.0 * u, **more)


def reading_driver(equation: Any, entries: Entries = ()) -> Callable[..., Any]:
    """(t, x, u, du, u_at) -> f"""
    f = _on_entries(equation, entries)
    return lambda t, x, u, du, u_at: f(t, x, u, du, u_at=u_at)


def driver_in_hessian(equation: Any) -> Callable[..., Any]:
    """(t, x, u, du, d2u) -> the local f"""
    f = local_driver(equation)
    return lambda t, x, u, du, d2u: f(t, x, u, du, d2u=d2u)


def _on_entries(equation: Any, entries: Entries) -> Callable[..., Any]:
    f, d = equation.f, equation.d
    if not entries:
        return f
    return lambda t, x, u, du, **more: f(
        t, x, u, du[:, :d], d2u=as_matrix(du[:, d:], entries, d), **more
    )


def terminal_condition(equation: Any) -> Callable[..., Any]:
    """x -> u just before T: g, once the events of T have happened."""
    with collecting():  # `Problem` warns of the members that are ignored
        given, maturity = stated_members(equation), equation.T
    check_members(given, maturity)
    last = [e for e in as_list(given["events"]) if dates_of(e, maturity)[-1] == maturity]
    u = equation.g
    for event in reversed(last):
        u = before(event, maturity, u)
    obstacle, times = given["obstacle"], given["exercise_times"]
    if not (obstacle and (last or maturity == np.inf)):
        return u
    if times is not None and as_times("exercise_times", times, maturity)[-1] < maturity * 0.999999:
        return u
    # The holder may stop before the events. With no horizon, this is the better first guess.
    end = 0.0 if maturity == np.inf else maturity
    return lambda x: np.maximum(
        np.reshape(u(x), -1), np.reshape(obstacle(np.zeros_like(x[:, 0]) + end, x), -1)
    )
