"""Finds the times at which a condition is discontinuous."""

from collections.abc import Callable, Sequence

import numpy as np

from ..utils._typing import Array, Tensor
from ._calendar import MOMENT
from ._coefficients import Coefficients
from ._scan import Scan

_N_STATES, _N_POINTS = 6, 256
# The least discontinuity that counts, in standard deviations of the function over x.
_LEAST_DISCONTINUITY = 1e-3


def find_discontinuities(
    c: Coefficients, functions: Sequence[Callable[[Tensor, Tensor], Tensor]], x: Array
) -> Array:
    """The last time before each discontinuity in t of functions of (t, x), given many points x."""
    swapped = {str(i): lambda x, t, one=one: one(t, x) for i, one in enumerate(functions)}
    scan, points = Scan(c, swapped, few_states(c, x)), c.tensor(x[:: max(1, len(x) // _N_POINTS)])
    if not (moving := [functions[int(name)] for name in scan.programs]):
        return np.zeros(0)

    def is_large(*times: float) -> bool:
        for function in moving:
            old, new = (
                np.reshape(function(c.times(t, points), points), (len(points), -1)) for t in times
            )
            spread = np.minimum(old.std(axis=0), new.std(axis=0))
            if np.any(np.abs(new - old).mean(axis=0) > _LEAST_DISCONTINUITY * spread):
                return True
        return False

    after = scan.discontinuities(np.zeros(0))[0].astype(c.dtype.name)
    before = np.nextafter(after, 0)
    dates = before[list(map(is_large, before, after))]
    dates = np.unique(dates[(dates > 2 * MOMENT * c.T) & (dates < (1 - 2 * MOMENT) * c.T)])
    return dates[np.diff(dates, prepend=-np.inf) > 2 * MOMENT * c.T].astype(np.float64)


def few_states(c: Coefficients, x: Array) -> Array:
    """A few of the points x, spread over the range of g."""
    order = np.argsort(c.g(c.tensor(x)))
    return x[order[(np.linspace(0.05, 0.95, _N_STATES) * len(x)).astype(int)]]
