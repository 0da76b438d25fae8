"""The entries of the Hessian that a driver reads, so that no others are computed."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from ..._utils._typing import Array
from ..._utils._untraced import Untraced

# Pairs (i, j) with i <= j. The diagonal comes first, and has each coordinate that any pair has.
Entries = tuple[tuple[int, int], ...]

# Each costs about as much as a coordinate. A whole Hessian has this many in 44 dimensions.
MOST_ENTRIES = 1000
_N_TRIALS = 24
# In high dimension entries are tried in groups, of which the diagonal has about this many.
_N_GROUPS = 25


def as_matrix(values: Any, entries: Entries, d: int) -> Any:
    """(n, d, d) from the values (n, K) of the entries, with zero for all others."""
    rows, columns = np.array(entries).T
    places = np.full((d, d), len(entries))
    places[rows, columns] = places[columns, rows] = np.arange(len(entries))
    if not tf.is_tensor(values):
        return np.pad(values, [(0, 0), (0, 1)])[:, places]
    padded = tf.pad(values, [[0, 0], [0, 1]])
    if np.any(rows != columns):
        return tf.gather(padded, places, axis=1)
    # A trace drops this matrix again, if only its diagonal is read.
    return tf.linalg.diag(
        values if len(entries) == d else tf.gather(padded, np.diag(places), axis=1)
    )


class _Trial:
    """f on arguments of many sizes and both signs, at the states x."""

    def __init__(self, f: Callable[..., Any], t: Array, x: Array) -> None:
        rng, (n, d) = np.random.default_rng(0), x.shape

        def sizes() -> Array:
            return 10 ** rng.uniform(-3, 3, (n, 1))

        # Definite ones too, for a driver that takes a root or a logarithm.
        signs = np.choose(np.arange(n)[:, None] % 3, [1, -1, rng.choice([1, -1], (n, d))])
        mixed = rng.uniform(-0.2, 0.2, (n, d, d)) / d
        diagonal = np.eye(d) * (signs * rng.uniform(1, 2, (n, d)))[:, None]
        self._d2u = (diagonal + mixed + mixed.swapaxes(1, 2)) * sizes()[..., None]
        u, du = (rng.choice([1, 1, -1], (n, 1)) * sizes() for _ in range(2))
        self._others = t, x, u[:, 0], du * rng.uniform(0.5, 1, (n, d))
        self._f = Untraced(f, (*self._others, self._d2u))
        self._values = self._f(*self._others, self._d2u)

    def reads_any(self, pairs: Array) -> bool:
        changed, (rows, columns) = self._d2u.copy(), pairs.T
        factors = 1.3 + 0.1 * np.cos(rows + 2.0 * columns)
        changed[:, rows, columns] = changed[:, columns, rows] = changed[:, rows, columns] * factors
        return not np.array_equal(self._f(*self._others, changed), self._values, equal_nan=True)


def entries_read(f: Callable[..., Any], t: Array, x: Array) -> Entries:
    """For f(t, x, u, du, d2u), tried at the points and up to ten times as far apart."""
    d, rows = x.shape[1], np.arange(_N_TRIALS) % len(t)
    far = x[0] + (x[rows] - x[0]) * np.geomspace(1, 10, _N_TRIALS)[:, None]
    diagonal, others = np.c_[:d, :d], np.column_stack(np.triu_indices(d, 1))
    try:
        reads_any = _Trial(f, t[rows], np.where(rows[:, None] % 2, far, x[rows])).reads_any
    except Exception:  # it fails, which its probe will explain, or it works only when traced
        reads_any = len  # type: ignore[assignment]
    found: list[list[int]] = []
    groups = [others, diagonal]
    while groups and len(found) <= MOST_ENTRIES:
        if len(group := groups.pop()) and reads_any(group):
            is_small = len(group) <= max(1, d // _N_GROUPS)
            found += group.tolist() if is_small else []
            groups += [] if is_small else np.array_split(group, 2)
    if len(found) > MOST_ENTRIES:
        raise ValueError(
            f"f reads more than {MOST_ENTRIES:,} entries of d2u, which is the limit. Put what is "
            "linear in d2u into sigma, which may be a full matrix."
        )
    coordinates = np.unique(found).tolist() or [0]
    return *((i, i) for i in coordinates), *sorted((i, j) for i, j in found if i != j)


def reads_others(f: Callable[..., Any], entries: Entries, t: Array, x: Array) -> bool:
    """Whether, at a few of these points, f reads more than the `entries`."""
    d, rows = x.shape[1], np.linspace(0, len(t) - 1, 8 * _N_TRIALS).astype(int)
    others = np.argwhere(np.triu(as_matrix(np.ones((1, len(entries))), entries, d)[0] == 0))
    parts = np.split(rows, 8) if len(others) else []
    return any(_Trial(f, t[part], x[part]).reads_any(others) for part in parts)
