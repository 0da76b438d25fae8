"""Chooses the parts among the linear forms that the equation's functions read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._utils import Array
from ...approximations._mollified import BREAKS
from ...tracing._forms import Forms

# With fewer, the plain network serves.
FEWEST_PARTS = 4
# A form that rests on up to so many parts, and on half of them at most, is a coupling.
_MOST_COUPLED = 5
# The most parts beyond a basis, for each dimension.
_MOST_OTHERS = 4
_WORST_CONDITION, _PARALLEL, _NEGLIGIBLE = 1e4, 0.9999, 2e-3


class Basis(NamedTuple):
    """The parts z @ slopes + offsets; and the multiples (parts, forms) of them in each form."""

    slopes: Array
    offsets: Array
    multiples: Array


def _unit(slopes: Array) -> Array:
    return slopes / np.linalg.norm(slopes, axis=0)


def _counts(multiples: Array, beside_mean: bool = True) -> Array:
    """The parts that each form rests on: beside their mean, which is all of them or none."""
    own = multiples - beside_mean * np.median(multiples, axis=0)
    counts = np.sum(np.abs(own) > _NEGLIGIBLE * np.abs(multiples).max(axis=0), axis=0)
    return np.where(counts > 0, counts, len(multiples))


def choose_basis(families: Sequence[Forms], spread: Array) -> Basis | None:
    """The axes or the one operation's forms in which all are sparsest; and those that are not.

    So the links of a chain, and each particle's distance from the mean, lead to the coordinates.
    The forms are in z = x / spread.
    """
    d, (slopes, offsets) = len(spread), (np.hstack([one[i] for one in families]) for i in (1, 2))
    squares = (family.slopes for family in families if family.slopes.shape[1] == d)
    bases = [np.diag(spread), *(b for b in squares if np.linalg.cond(_unit(b)) < _WORST_CONDITION)]
    basis = min(bases, key=lambda one: _counts(np.linalg.solve(one, slopes)).sum())
    multiples = np.linalg.solve(basis, slopes)
    # A kink has to lie across one part alone.
    is_kink = np.hstack([[one.operation in BREAKS] * len(one.offsets) for one in families])
    counts = np.where(is_kink, _counts(multiples, beside_mean=False), _counts(multiples))
    multiples *= counts <= np.where(is_kink, 1, min(_MOST_COUPLED, d // 2))
    found = [_in_own_units(Basis(basis, offsets, multiples), counts == 1)]

    others = np.flatnonzero(~found[0].multiples.any(axis=0))[: 4 * _MOST_OTHERS * d]
    is_parallel = np.abs(_unit(slopes[:, others]).T @ _unit(slopes[:, others])) > _PARALLEL
    is_first = ~np.tril(is_parallel, -1).any(axis=1)
    if FEWEST_PARTS <= is_first.sum() <= _MOST_OTHERS * d:
        own, ratios = slopes[:, others[is_first]], np.zeros((is_first.sum(), len(offsets)))
        ratios[:, others] = is_parallel[is_first] * (own.T @ slopes[:, others])
        found.append(Basis(own, offsets[others[is_first]], ratios / np.sum(own**2, 0)[:, None]))
    columns, shifts, rows = zip(*found, strict=True)
    whole = Basis(np.hstack(columns), np.hstack(shifts), np.vstack(rows))
    return whole if len(whole.offsets) else None


def _in_own_units(basis: Basis, is_own: Array) -> Basis:
    """The parts that are read, each in the units of its first own form, so that all look alike.

    The offsets that are given are those of the forms.
    """
    sizes = np.abs(basis.multiples)
    is_read = np.any(sizes > _NEGLIGIBLE * sizes.max(axis=0), axis=1)
    read = np.flatnonzero(is_read & (is_read.sum() >= FEWEST_PARTS))
    factors, shifts, leaders = np.ones(len(read)), np.zeros(len(read)), sizes.argmax(axis=0)
    for i, part in enumerate(read):
        for form in np.flatnonzero(is_own & (leaders == part))[:1]:
            factors[i], shifts[i] = basis.multiples[part, form], basis.offsets[form]
    return Basis(basis.slopes[:, read] * factors, shifts, basis.multiples[read] / factors[:, None])
