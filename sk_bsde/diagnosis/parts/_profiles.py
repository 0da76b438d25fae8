"""How the equation treats each part, and which parts it couples."""

import numpy as np
import tensorflow as tf

from ..._utils import Array, Tensor, finite_or_zero, value_and_gradient
from ...problem._problem import Problem

# All parts are set to each of these in turn, and then one is moved by the step.
_LEVELS, _STEP = (-1.3, -0.4, 0.3, 1.1), 0.6
# From the first and the last level to these, a line grows 2.5 times and a parabola 6 times.
_FAR_LEVELS, _STEEP = (-3.0, 3.0), 5.0
# The fraction of T at which the coefficients are read.
_WHEN = 0.9
# A neighbour's coupling is this many times a weak part's, and this fraction of the strongest.
_STANDS_OUT, _WEAKEST = 4.0, 0.05
_MOST_NEIGHBOURS = 4
_N_TRAITS = 4


class Profiles:
    """Dg, Df, mu and the noise, in units of the parts y = x @ forms + offsets."""

    def __init__(self, problem: Problem, forms: Array, offsets: Array) -> None:
        self._problem, self.forms, self.offsets = problem, forms, offsets
        self._dual, self._n = np.linalg.pinv(forms), forms.shape[1]
        # Else no point moves one part alone.
        self._are_free = bool(np.linalg.matrix_rank(forms) == self._n)

    def _point(self, y: Array) -> Tensor:
        problem = self._problem
        moves = (y - self.offsets - problem.x0 @ self.forms) @ self._dual
        return problem.into_domain(problem.tensor(problem.x0 + moves))

    def parts_at(self, x: Tensor) -> Array:
        return np.asarray(x) @ self.forms + self.offsets

    def _loadings(self, x: Tensor) -> Array:
        """Of the parts on the noises over the horizon, (n, m, parts)."""
        problem = self._problem
        sigma = problem.sigma(problem.times(_WHEN * problem.T, x), x)
        loadings = problem.noise_of_slopes(sigma if problem.full else sigma + 0 * x)
        found = np.nan_to_num(loadings(problem.tensor(self.forms[None]))) * problem.T**0.5
        return np.broadcast_to(found, (len(x), *found.shape[1:]))

    def noise(self, x: Tensor) -> Array:
        return np.linalg.norm(self._loadings(x), axis=1)

    def correlations(self, x: Tensor) -> Array:
        """At one point."""
        loadings = self._loadings(x)[0].astype(np.float64) / (self.noise(x) + 1e-30)
        return loadings.T @ loadings

    def _responses(self, y: Array) -> Array:
        problem, x = self._problem, self._point(y)
        t = problem.times(_WHEN * problem.T, x)
        u, du = map(finite_or_zero, value_and_gradient(problem.g, x))
        level = tf.ones_like(t) * tf.reduce_mean(u)
        control = problem.tensor(0 * x + self.forms.sum(axis=1))
        in_x = value_and_gradient(lambda x: problem.f(t, x, level, control), x)[1]
        drift, steered = 0 * x + problem.mu(t, x), problem.linearise(t, x, level, control).drift
        drift += 0 if steered is None else steered
        slopes = [np.asarray(slope) @ self._dual.T for slope in (du, in_x)]
        return np.nan_to_num([*slopes, np.asarray(drift) @ self.forms], posinf=0, neginf=0)

    def are_steep(self) -> bool:
        """Whether a response grows much faster than the parts do."""
        levels = np.outer([_LEVELS[0], _LEVELS[-1], *_FAR_LEVELS], np.ones(self._n))
        near, far = np.abs(self._responses(levels)).reshape(3, 2, -1).mean(axis=2).T
        return self._are_free and bool(np.any(far > _STEEP * near + 1e-30))

    def couplings(self, through_g: bool) -> Array:
        """How much each part moves the responses of each other."""
        total = np.zeros((self._n, self._n))
        if not self._are_free:
            return total
        moves = _STEP * np.eye(self._n + 1, self._n)
        responses = np.stack([self._responses(level + moves) for level in _LEVELS], axis=1)
        for response in responses[not through_g :]:
            change = np.abs(response[:, :-1] - response[:, -1:]).mean(axis=0)
            change *= (change > 1e-3 * np.abs(response).mean()) / (change.max() + 1e-300)
            total += change + change.T
        return total * (1 - np.eye(self._n))

    def traits(self, groups: list[Array]) -> Array:
        """Principal components of the responses, and of `groups` (parts, k) of other numbers."""
        levels = np.outer(_LEVELS, np.ones(self._n))
        groups = [*groups, self.noise(self._point(levels)).T]
        groups += [response.T for response in self._responses(levels)] * int(self._are_free)
        table = np.hstack(
            [(g - g.mean(axis=0)) / (np.sqrt(np.mean(g**2)) + 1e-300) for g in groups]
        )
        left, sizes, _ = np.linalg.svd(table, full_matrices=False)
        components = (left * sizes)[:, :_N_TRAITS]
        # Slight differences stay slight, as they may be rounding.
        return 1.5 * components / np.maximum(np.abs(components).max(axis=0), 0.1)


def find_windows(couplings: Array) -> Array:
    """Each part and its neighbours, in the order of their numbers on a ring.

    u couples parts further apart than the equation does, so on a chain the next ones follow.
    """
    n, sums = len(couplings), couplings.sum(axis=1) + 1e-30
    # A function of a weighted sum couples all parts, by products of their weights.
    relative = couplings / np.outer(sums, sums)
    is_near = relative > _STANDS_OUT * np.quantile(relative, 0.3, axis=1)[:, None]
    is_near &= couplings > _WEAKEST * couplings.max()
    nearest = []
    for part, row in enumerate(is_near * couplings):
        strongest = np.argsort(-row)[: min(np.count_nonzero(row), _MOST_NEIGHBOURS)]
        nearest.append(strongest[np.argsort((strongest - part) % n)].tolist())
    size = max(map(len, nearest))
    windows = np.array([[i, *own, *[-1] * (size - len(own))] for i, own in enumerate(nearest)])
    if size != 2:
        return windows
    further = [
        [next((k for k in nearest[j] if k not in window), -1) if j >= 0 else -1 for j in window[1:]]
        for window in windows
    ]
    return np.hstack([windows, further])
