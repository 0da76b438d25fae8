"""Where a fit's time goes."""

import collections
import time


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = collections.defaultdict(float)
        self.began = self._last = time.perf_counter()

    def charge(self, part: str) -> None:
        """With the time since the last call."""
        earlier, self._last = self._last, time.perf_counter()
        self.seconds[part] += self._last - earlier
