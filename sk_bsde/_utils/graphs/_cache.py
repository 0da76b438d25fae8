"""The traces that are kept for later functions of the same form."""

import collections
from concurrent.futures import Future
from typing import Any

from .._runtime import count_operations
from .._typing import Tensor
from ._recipe import Recipe, Symbol, Unshared

# About five forms of equation under the residual loss, or half a gigabyte.
MOST_OPERATIONS = 120_000
# What a trace costs beside its operations.
_OPERATIONS_PER_TRACE = 100


class Trace(Symbol):
    """A concrete function, whose last inputs are those that the `recipe` reads."""

    def __init__(self, concrete: Any, recipe: Recipe) -> None:
        self.concrete, self.recipe = concrete, recipe
        self.building: Future[None] | None = None


class OwnTrace(Trace, Unshared):
    """It holds its function's numbers, and so serves no other."""


class TraceCache:
    """It drops the traces that were used longest ago. Its callers hold the lock on tracing."""

    def __init__(self, most_operations: int = MOST_OPERATIONS) -> None:
        self._most_operations, self.n_operations = most_operations, 0
        # The key and the size of each.
        self._traces: collections.OrderedDict[Trace, tuple[Any, int]] = collections.OrderedDict()

    def find(self, key: Any, function: Any) -> tuple[Trace, list[Tensor]] | None:
        for trace in [trace for trace in reversed(self._traces) if self._traces[trace][0] == key]:
            if (inputs := trace.recipe.follow(function)) is not None:
                # Following a recipe may have added the traces of inner graphs, and dropped this.
                if trace in self._traces:
                    self._traces.move_to_end(trace)
                return trace, inputs
        return None

    def add(self, key: Any, trace: Trace) -> None:
        size = _OPERATIONS_PER_TRACE + count_operations(trace.concrete.graph)
        self._traces[trace] = key, size
        self.n_operations += size
        while self.n_operations > self._most_operations:
            self.n_operations -= self._traces.popitem(last=False)[1][1]
