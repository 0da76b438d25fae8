"""Our own warnings, which a caller may take as data.

`warnings.catch_warnings` changes the state of the whole process, so threads cannot use it.
"""

import contextlib
import contextvars
import inspect
import os
import warnings
from collections.abc import Iterator

Notice = tuple[str, type[UserWarning]]

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_collected: contextvars.ContextVar[list[Notice] | None] = contextvars.ContextVar(
    "collected", default=None
)


def warn(message: str, category: type[UserWarning] = UserWarning) -> None:
    """Warn at the line of the user's code that called us."""
    if (notices := _collected.get()) is not None:
        notices.append((message, category))
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def collecting() -> Iterator[list[Notice]]:
    """This thread's calls of `warn` go to the list instead."""
    notices: list[Notice] = []
    token = _collected.set(notices)
    try:
        yield notices
    finally:
        _collected.reset(token)


@contextlib.contextmanager
def ignoring(fragment: str) -> Iterator[None]:
    with collecting() as notices:
        yield
    for message, category in notices:
        if fragment not in message:
            warn(message, category)
