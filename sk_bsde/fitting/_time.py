"""Where a fit's time goes, and the refusal of a `max_time` that cannot be held."""

import collections
import time

from ..problem._problem import Problem

# Tracing takes about this long whatever the limit, so a shorter overrun is no reason to refuse.
_GRACE_SECONDS = 3.0


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = collections.defaultdict(float)
        self.began = self._last = time.perf_counter()

    def charge(self, part: str) -> None:
        """With the time since the last call."""
        earlier, self._last = self._last, time.perf_counter()
        self.seconds[part] += self._last - earlier


def require_time(max_time: float | None, problem: Problem) -> None:
    costs = problem.conditions.least_seconds()
    least = sum(costs.values())
    if max_time is not None and least > max(max_time, _GRACE_SECONDS):
        raise ValueError(
            f"max_time={max_time:g} cannot be held: with {max(costs, key=costs.__getitem__)}, one "
            f"step and its check take about {least:,.0f} seconds. Raise max_time or leave it out; "
            "or state fewer of them. Without dates, a condition holds at all times."
        )
