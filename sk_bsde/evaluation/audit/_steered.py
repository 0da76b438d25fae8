"""An equation with a driver in the Hessian, as a semilinear one under a fit's own diffusion.

For any A, f(d2u) = A : d2u + (f(d2u) - A : d2u). The first part joins sigma. With A = df/d(d2u) at
the fit, the rest may be taken at the fit's Hessian, up to second order in its error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._utils._typing import Array
from ...equations._base import Equation
from ...equations.terms._hessian import Entries, as_matrix
from ._plain import PlainEquation


class Curvature(NamedTuple):
    entries: Entries
    # (t, x) -> the fit's values (n, K) of those entries, and f's slopes in them.
    at: Callable[[Array, Array], tuple[Array, Array]]


class SteeredEquation(PlainEquation):
    def __init__(self, equation: Equation, curvature: Curvature) -> None:
        super().__init__(equation, curvature.entries)
        self._curvature, self._was_full = curvature, self.is_full
        self._is_off_diagonal = np.array([i != j for i, j in curvature.entries])
        self.is_full, self.m = self.is_full or bool(self._is_off_diagonal.any()), self.d
        self.sigma_numbers = self.d**2
        # f is differenced at the same points several times.
        self._known: dict[int, tuple[bytes, Array]] = {}

    def _at(self, t: Array, x: Array) -> Array:
        key = t.tobytes() + x.tobytes()
        if self._known.get(len(t), (b"",))[0] != key:
            self._known[len(t)] = key, np.nan_to_num(self._curvature.at(t, x), posinf=0, neginf=0)
        return self._known[len(t)][1]

    def with_entries(self, t: Array, x: Array, du: Array) -> Array:
        return np.hstack([du, self._at(t, x)[0]])

    def f(self, t: Array, x: Array, u: Array, du: Array) -> Array:
        return super().f(t, x, u, du) - np.sum(np.prod(self._at(t, x), axis=0), axis=1)

    def sigma(self, t: Array, x: Array) -> Array:
        stated, slopes = self._sigma(t, x), self._at(t, x)[1] * (2 - self._is_off_diagonal)
        added = as_matrix(slopes, self.entries, self.d)
        if self._was_full:
            added += stated @ stated.swapaxes(1, 2)
        else:
            np.einsum("nii->ni", added)[:] += stated.reshape(len(t), -1) ** 2
        if not self.is_full:
            return np.sqrt(np.einsum("nii->ni", added).clip(0))
        variances, directions = np.linalg.eigh(np.nan_to_num(added))
        # The symmetric root, which changes little from one point to the next.
        return (directions * np.sqrt(variances.clip(0))[:, None]) @ directions.swapaxes(1, 2)
