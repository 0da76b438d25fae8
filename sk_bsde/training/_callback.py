"""The user's callback, and whether it has ended a fit."""

from collections.abc import Callable
from typing import Any


class Callback:
    """An exception ends training too, and is kept until the fit is safe."""

    def __init__(self, function: Callable[[dict[str, Any]], Any] | None) -> None:
        self._function = function
        self.has_stopped = False
        self.error: Exception | None = None

    def __call__(self, history: Callable[[], dict[str, Any]]) -> None:
        """Pass on the last row of the history."""
        if self._function is None:
            return
        row = {name: column[-1].item() for name, column in history().items()}
        try:
            self.has_stopped = bool(self._function(row))
        except Exception as error:
            error.add_note("It came from the callback. Training ended there, and the fit is kept.")
            self.has_stopped, self.error = True, error
