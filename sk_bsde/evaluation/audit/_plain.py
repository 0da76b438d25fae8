"""An equation as the user wrote it: untraced, on float64 arrays, and stepped by Euler's scheme."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._utils._typing import Array
from ..._utils._untraced import Untraced
from ...equations._base import Equation
from ...equations.terms._hessian import Entries
from ...equations.terms._stated import local_driver, terminal_condition

# Dates that are nearer than this fraction of T are one.
MOMENT = 1e-6
# Correlations within this of 1 count as 1.
_RIDGE = 1e-8


# (t, x) -> (u, Du) on arrays.
Fit = Callable[[Array, Array], tuple[Array, Array]]


class Transit(NamedTuple):
    """What jumps and events do at the start of a step."""

    # Where paths go on from; what they are paid; and the factor of all that they get later.
    x: Array
    gain: Array
    weight: Array
    # What the fit gives a path that is not stopped there.
    waiting: Array
    # The mean number of jumps in the step.
    load: Any


class Walk(NamedTuple):
    """k steps of n paths."""

    # (k + 1,) and (k + 1, n, d).
    t: Array
    x: Array
    # For each step: the time at which it read the coefficients (k, n); dW; and sigma dW.
    read_at: Array
    dw: Array
    noise: Array
    # With an entry for each step; None if nothing but steps moves a path.
    transits: Transit | None
    # What reflecting walls pay at the end of each step (k, n).
    pushed: Array

    @property
    def starts(self) -> Array:
        """Where each step sets out."""
        return self.x[:-1] if self.transits is None else self.transits.x

    def at(self, function: Callable[[Array, Array], Array], nodes: Array) -> Array:
        """A function of (t, x) at these nodes of every path."""
        _, n, d = self.x.shape
        values = function(np.repeat(self.t[nodes], n), self.x[nodes].reshape(-1, d))
        return values.reshape(len(nodes), n, *values.shape[1:])


def row_wise(function: Any, *sample: Array) -> Callable[..., Array]:
    """A user's function, or a number in its place, as one that gives shape (n,)."""
    if not callable(function):
        return lambda t, x: np.full(len(t), float(function or 0.0))
    untraced = Untraced(function, sample)
    return lambda *arguments: untraced(*arguments).reshape(-1)


class PlainEquation:
    """Its functions take and give one row for each point."""

    def __init__(self, equation: Equation, entries: Entries = ()) -> None:
        self.x0, self.T, self.d = np.asarray(equation.x0, float), float(equation.T), int(equation.d)
        self._domain, self.entries = equation.domain, entries
        span = 1.0 if self.T == np.inf else self.T
        self.sample = t, x = span * np.array([0.37, 0.81]), np.tile(self.x0, (2, 1))
        self._mu, self._sigma = Untraced(equation.mu, (t, x)), Untraced(equation.sigma, (t, x))
        self.sample_du = np.ones((2, self.d + len(entries)))
        self._f = row_wise(local_driver(equation, entries), t, x, t, self.sample_du)
        self.g = row_wise(terminal_condition(equation), x)
        self.is_full = len(self._sigma.shape) == 2
        self.m = self._sigma.shape[1] if self.is_full else self.d
        # What a call of sigma holds for each point.
        self.sigma_numbers = self.d * self.m if self.is_full and self._sigma.is_per_row else self.d

    def cut_off(self, horizon: float, u: Callable[[Array], Array]) -> None:
        """A stationary u solves the problem with any finite horizon, and itself as g."""
        self.T, self.g = horizon, u

    def with_entries(self, t: Array, x: Array, du: Array) -> Array:
        """Du, followed by any entries of the Hessian that f reads."""
        return du

    def f(self, t: Array, x: Array, u: Array, du: Array) -> Array:
        return self._f(t, x, u, self.with_entries(t, x, du))

    def mu(self, t: Array, x: Array) -> Array:
        return self._mu(t, x).reshape(len(t), -1)

    def sigma(self, t: Array, x: Array) -> Array:
        """(n, d) or (n, 1) if it is diagonal; else (n, d, m), or (d, m) for all rows."""
        sigma = self._sigma(t, x)
        if not self.is_full:
            return sigma.reshape(len(t), -1)
        return sigma if self._sigma.is_per_row else sigma[0]

    def diffuse(self, sigma: Array, dw: Array) -> Array:
        if not self.is_full:
            return sigma * dw
        return dw @ sigma.T if sigma.ndim == 2 else np.einsum("ndm,nm->nd", sigma, dw)

    def project(self, sigma: Array, du: Array) -> Array:
        """z = sigma^T Du"""
        return self.diffuse(sigma.swapaxes(-1, -2) if self.is_full else sigma, du)

    def unproject(self, sigma: Array, z: Array) -> Array:
        """A Du whose sigma^T Du is as near to z as can be."""
        if not self.is_full:
            return z / np.where(sigma == 0, np.inf, sigma)
        lengths = np.linalg.norm(sigma, axis=-1, keepdims=True)
        lengths[lengths == 0] = np.inf
        rows = np.nan_to_num(sigma / lengths)
        gram = rows @ rows.swapaxes(-1, -2) + _RIDGE * np.eye(self.d)
        return self.diffuse(np.linalg.solve(gram, rows) / lengths, z)

    def walk(
        self,
        t: Array,
        read_at: Array,
        dw: Array,
        transit: Callable[..., Transit] | None,
        mirror: Callable[[Array, Array], tuple[Array, Array]],
    ) -> Walk:
        """From x0, through the times t. `transit` takes a step's start, `read_at`, length and x."""
        x, noise = np.empty((len(t), dw.shape[1], self.d)), np.empty((*dw.shape[:2], self.d))
        x[0], transits, pushed = self.x0, [], np.zeros(read_at.shape)
        for k, dt in enumerate(np.diff(t)):
            transits += [transit(t[k], read_at[k], dt, x[k])] if transit else []
            start = transits[-1].x if transit else x[k]
            noise[k] = self.diffuse(self.sigma(read_at[k], start), dw[k])
            end = np.clip(start + self.mu(read_at[k], start) * dt + noise[k], *self._domain)
            x[k + 1], pushed[k] = mirror(read_at[k], end)
        stacked = Transit(*map(np.array, zip(*transits, strict=True))) if transit else None
        return Walk(t, x, read_at, dw, noise, stacked, pushed)
