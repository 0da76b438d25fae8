"""The regression of one time's values on the variables."""

import functools
import itertools
import math
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg
from sklearn.base import clone
from sklearn.utils import gen_batches

from .._utils import Array

_MOST_TERMS, _MOST_DEGREE = 126, 7
# Polynomials are flat beyond this many standard deviations, and only their linear terms go on.
_REACH = 4.0
# Relative to the mean square of a term. It decides between terms that are alike.
_RIDGE = 1e-9
# James and Stein have 1. More is safer, as the noise is not the same at all points.
_CAUTION = 2.0
# The terms of this many rows stay in the processor's cache.
_ROWS = 4096
# In standard deviations: a step this long also finds the slope of a tree.
_BUMP = 0.25


class Model:
    """It sees the variables less their `centre`, over their `scale`."""

    def __init__(self, arrays: dict[str, Array]) -> None:
        self.arrays = arrays

    @staticmethod
    def _units(variables: Array) -> dict[str, Array]:
        centre, spread = variables.mean(axis=0, dtype=float), variables.std(axis=0, dtype=float)
        # A smaller spread is rounding, and the variable then counts for nothing.
        return {"centre": centre, "scale": np.where(spread > 1e-6 * np.abs(centre), spread, np.inf)}

    def _scaled(self, variables: Array) -> Array:
        centre, scale = (self.arrays[name].astype(variables.dtype) for name in ("centre", "scale"))
        return (variables - centre) / scale

    def value(self, variables: Array) -> Array:
        raise NotImplementedError

    def with_slopes(self, variables: Array) -> tuple[Array, Array]:
        raise NotImplementedError


class _Monomials(NamedTuple):
    """k of them, by rising degree."""

    # Each but the constant, as an earlier one times a variable.
    recipe: list[tuple[int, int]]
    # (variables, k, k): from a polynomial's factors to those of its derivatives.
    derivatives: Array
    degrees: list[int]


@functools.cache
def _monomials(n_variables: int) -> _Monomials:
    """Variables that are too many for a quadratic leave the powers to g, which is the first."""
    n = n_variables if math.comb(n_variables + 2, 2) <= _MOST_TERMS else 1
    degrees = (p for p in range(_MOST_DEGREE + 1) if math.comb(n + p, p) <= _MOST_TERMS)
    terms = [one for p in degrees for one in itertools.combinations_with_replacement(range(n), p)]
    place, derivatives = {term: i for i, term in enumerate(terms)}, np.zeros([n, *[len(terms)] * 2])
    for term in terms:
        for i, variable in enumerate(term):
            derivatives[variable, place[term[:i] + term[i + 1 :]], place[term]] += 1
    recipe = [(place[term[:-1]], term[-1]) for term in terms[1:]]
    return _Monomials(recipe, derivatives, list(map(len, terms)))


class Polynomial(Model):
    """By least squares. scikit-learn's own polynomials would give no derivatives."""

    @staticmethod
    def _terms(scaled: Array) -> Array:
        """(k + n_variables, n): the monomials of the clipped variables, then the variables."""
        recipe, columns = _monomials(scaled.shape[1]).recipe, np.ascontiguousarray(scaled.T)
        terms = np.empty((1 + len(recipe) + len(columns), len(scaled)), scaled.dtype)
        terms[0], terms[1 + len(recipe) :], near = 1, columns, columns.clip(-_REACH, _REACH)
        for row, (earlier, variable) in enumerate(recipe, 1):
            np.multiply(terms[earlier], near[variable], out=terms[row])
        return terms

    @classmethod
    def fit(cls, variables: Array, values: Array) -> Self:
        model, level = cls(cls._units(variables)), values.mean()
        scaled, n_variables = model._scaled(variables).astype(np.float64), variables.shape[1]
        degrees = np.r_[_monomials(n_variables).degrees, np.full(n_variables, _MOST_DEGREE + 1)]
        # The plain variables repeat clipped ones, and must earn their place by some points.
        gram, moments = np.diag(1.0 * (degrees > _MOST_DEGREE)), np.zeros(len(degrees))
        for rows in gen_batches(len(values), _ROWS):
            moments += (terms := cls._terms(scaled[rows])) @ (values[rows] - level)
            gram += terms @ terms.T
        # Powers of variables that are nearly alike would cancel on the data, and explode off it.
        ridge = np.diag(np.where(degrees > 1, 1 / len(values), _RIDGE) * np.diag(gram) + 1e-300)
        root = linalg.cholesky(gram + ridge, lower=True)
        # The factors of orthonormal polynomials. Those of a degree shrink as far as they are noise.
        factors = linalg.solve_triangular(root, moments, lower=True)
        noise = max(values.var() - factors @ factors / len(values), 0)
        signal = np.bincount(degrees, factors**2) + 1e-300
        factors *= (1 - _CAUTION * noise * np.bincount(degrees) / signal).clip(0)[degrees]
        model.arrays["factors"] = linalg.solve_triangular(root, factors, "T", lower=True)
        model.arrays["factors"][0] += level
        return model

    def _combined(self, scaled: Array, factors: Array) -> Array:
        scaled = scaled.astype(np.float64)
        parts = (factors @ self._terms(scaled[rows]) for rows in gen_batches(len(scaled), _ROWS))
        return np.concatenate(list(parts), axis=-1)

    def value(self, variables: Array) -> Array:
        return self._combined(self._scaled(variables), self.arrays["factors"])

    def with_slopes(self, variables: Array) -> tuple[Array, Array]:
        scaled, factors = self._scaled(variables), self.arrays["factors"]
        derivatives = _monomials(scaled.shape[1]).derivatives
        n, k = derivatives.shape[:2]
        each = np.pad(derivatives @ factors[:k], [(0, 0), (0, scaled.shape[1])])
        found = self._combined(scaled, np.vstack([factors, each]))
        slopes = np.tile(factors[k:], (len(scaled), 1))
        slopes[:, :n] += found[1:].T * (np.abs(scaled[:, :n]) < _REACH)
        return found[0], slopes / self.arrays["scale"]


class Learnt(Model):
    """By the user's regressor. Its arrays are its data, since a file holds no code."""

    def __init__(self, arrays: dict[str, Array], regressor: Any) -> None:
        super().__init__(arrays)
        self._level, self._spread = arrays["values"].mean(), arrays["values"].std() or 1.0
        values = (arrays["values"] - self._level) / self._spread
        self._regressor = clone(regressor).fit(self._scaled(arrays["variables"]), values)

    @classmethod
    def fit(cls, variables: Array, values: Array, regressor: Any) -> Self:
        return cls(cls._units(variables) | {"variables": variables, "values": values}, regressor)

    def value(self, variables: Array) -> Array:
        predicted = np.ravel(self._regressor.predict(np.nan_to_num(self._scaled(variables))))
        return self._level + self._spread * predicted.astype(np.float64)

    def with_slopes(self, variables: Array) -> tuple[Array, Array]:
        slopes, steps = np.zeros(variables.shape), _BUMP * self.arrays["scale"]
        for i in np.flatnonzero(np.isfinite(steps)):
            step = np.where(np.arange(len(steps)) == i, steps, 0).astype(variables.dtype)
            slopes[:, i] = (self.value(variables + step) - self.value(variables - step)) / (
                2 * steps[i]
            )
        return self.value(variables), slopes
