"""Holds each traced function against the user's own, and calls it back where they differ."""

import numpy as np

from ..problem._coefficients import Coefficients
from ..problem._smoothness import FEW_DIFFERENCES
from ..processes._exploration import Explored
from ..tracing._comparison import IMPRECISE, disagreement
from ..utils._typing import Array
from ..utils._warnings import warn

# Relative. It moves a coordinate that has no noise off a threshold, where dtypes may disagree.
_JITTER = 1e-3


def hold_against_numpy(c: Coefficients, times: Array, explored: Explored) -> bool:
    """Whether any function is called back from now on. `times` has one for each point."""
    rng, dtype = np.random.default_rng(0), c.dtype.name
    x = explored.x * (1 + _JITTER * rng.standard_normal(explored.x.shape))
    t, x = times.astype(dtype), np.clip(x, *c.equation.domain).astype(dtype)
    spread = x[explored.is_usual].std(axis=0, dtype=np.float64)

    def is_replaced(name: str, arguments: list[Array], differentiated: list[int]) -> bool:
        function = c.functions[name]
        if function.why_called_back:
            return False
        why = disagreement(function, arguments, explored.is_usual, differentiated)
        if c.without_guesses and c.d <= FEW_DIFFERENCES and name != "barrier":
            why = why or "no trace is trusted"
        return bool(why and function.call_back(why))

    replaced = [is_replaced("g", [x], [0])]
    own = c.functions["g"].untraced
    payoffs = np.nan_to_num(own(x).ravel() if own else 0 * t, posinf=0, neginf=0).clip(-1e9, 1e9)
    scale = np.median(np.abs(payoffs - np.median(payoffs))) or np.abs(payoffs).mean() or 1.0
    u = payoffs + scale * rng.standard_normal(len(x))
    du = scale * rng.standard_normal(x.shape) / (c.d**0.5 * np.where(spread > 0, spread, 1))
    replaced.append(is_replaced("f", [t, x, u.astype(dtype), du.astype(dtype)], [2, 3]))
    for name in c.functions.keys() - {"f", "g"}:
        replaced.append(is_replaced(name, [t, x], [] if name in ("mu", "sigma") else [1]))
    return any(replaced)


def warn_of_callbacks(c: Coefficients) -> None:
    """Where the user can do better. `report()` lists them all."""
    for name, function in c.functions.items():
        why = function.why_called_back
        if why == IMPRECISE or (why and c.d > FEW_DIFFERENCES and name not in ("mu", "sigma")):
            warn(
                f"{name} is called on float64 arrays and not traced, as {why}. That is slower: "
                f"each of its gradients takes {2 * c.d + 1} calls. The manual lists what can be "
                "traced."
            )
