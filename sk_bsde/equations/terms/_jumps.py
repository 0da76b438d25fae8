"""Jumps of the state."""

import dataclasses
from collections.abc import Callable
from typing import Any

from ..._utils._validation import as_finite_array, check_real

# Of a rate times T. Every path takes its jumps one by one.
MOST_JUMPS = 50_000


@dataclasses.dataclass(frozen=True, eq=False)
class Jumps:
    """Jumps of X, which add ``rate * E[u(t, move(t, x, e)) - u(t, x)]`` to the equation.

    Nothing is compensated: `mu` is the drift between jumps.

    Parameters
    ----------
    rate : float or callable ``(t, x)``
        Jumps in a unit of time, of shape (n,). Never negative.
    marks : SciPy distribution or array-like, optional
        The law of e, in one or k dimensions; or its equally likely values, of shape (m,) or
        (m, k). By default e is zero.
    move : callable ``(t, x, e)``, optional
        The state after the jump, of shape (n, d), for `e` of shape (n, k). By default x + e.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> from sk_bsde import Jumps
    >>> crashes = Jumps(0.1, stats.norm(-0.2, 0.1), lambda t, x, e: x * np.exp(e))
    """

    rate: Any
    marks: Any = None
    move: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not callable(self.rate):
            check_real("Jumps.rate, if it is no function (t, x),", self.rate)
            if self.rate < 0:
                raise ValueError(f"Jumps.rate must not be negative; got {self.rate!r}.")
        if not (self.move is None or callable(self.move)):
            raise TypeError(f"Jumps.move must be a callable (t, x, e) or None; got {self.move!r}.")
        if self.marks is None and self.move is None:
            raise ValueError("Jumps needs marks or a move. With neither, no jump would change x.")
        if self.marks is not None and not is_law(self.marks):
            values = as_finite_array("Jumps.marks, if it is no SciPy distribution,", self.marks)
            if values.ndim > 2 or not values.size:
                raise ValueError(
                    f"Jumps.marks must have shape (m,) or (m, k), with one row for each value; got "
                    f"{values.shape}."
                )


def is_law(marks: Any) -> bool:
    """Whether it is one of SciPy's classic distributions, or one of its newer ones."""
    return hasattr(marks, "rvs") or (hasattr(marks, "sample") and hasattr(marks, "icdf"))


def draw_marks(marks: Any, n: int, rng: Any) -> Any:
    """n independent marks, of shape (n, k)."""
    if marks is None or not is_law(marks):
        values = as_finite_array("marks", 0.0 if marks is None else marks)
        return rng.choice(values.reshape(len(values) if values.ndim else 1, -1), n).astype(float)
    if not hasattr(marks, "rvs"):
        return marks.sample(n, rng=rng).reshape(n, -1).astype(float)
    # A law in one dimension with k values for each parameter stands for k independent marks.
    shape = getattr(marks.median(), "shape", ()) if hasattr(marks, "ppf") else ()
    return (
        marks.rvs(size=(n, *shape) if shape else n, random_state=rng).reshape(n, -1).astype(float)
    )
