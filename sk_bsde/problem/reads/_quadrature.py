"""Means over a jump's marks, by rules that are exact or right on average."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import linalg, stats

from ..._utils import Array, Key, Tensor, constant, loop
from ._laws import SCORES, Atoms, Law, Quantiles

# A law with so few values is summed over.
_MOST_SUMMED = 24
# The distance between nodes, in scores: for a law of one score, of two, and of more.
_SPACINGS = (0.7, 1.2, 0.9)
# Nodes reach to the first of these scores that leaves out less than this fraction of the effect.
_REACHES, _LEFT_OUT = (5.3, 6.3, 7.3), 3e-5
# The scores of the usual marks lie within this.
_BULK = 3.0
# The marks on which the leading direction is measured.
_N_TRIALS = 4096
# The most that one draw may add to a mean over all the draws that stand for a law.
_LARGEST_DRAW = 0.02
# A wall is sought between these scores, and then by bisection.
_CUT_SCORES, _HALVINGS = np.linspace(-6, 6, 13), 14

# Marks (n, k) -> what they do at a few points, each in a column: to x, in size; and to g.
Effect = Callable[[Tensor], tuple[Array, Array]]


class Drawn(NamedTuple):
    # (n, k): the marks, or where they lead.
    values: Tensor
    # The likelihood ratio of each.
    ratio: Tensor
    # (n, 2): the leading score and 1, if a tilt would have shifted it; and else zeros.
    tally: Tensor


class Quadrature:
    """The trapezoid rule in the normal scores, shifted at random for each point.

    For a smooth function its error falls faster than any power of the spacing, and at a kink it
    is noise with mean zero. Beyond two scores, it runs along the one that moves g most, and the
    others are drawn in antithetic pairs.

    u has a kink or a step at a wall. So a law of one score is cut where its jumps meet the walls,
    and each of three pieces gets the rule, in the scores of the law within that piece.
    """

    def __init__(
        self, law: Law, effect: Effect, dtype: tf.DType, name: str, meets_walls: bool = False
    ) -> None:
        self._dtype = dtype
        self._is_cut = meets_walls and isinstance(law, Quantiles) and law.n_scores == 1
        self.is_random = not (isinstance(law, Atoms) and len(law.values) <= _MOST_SUMMED)
        # A rotation of the scores, whose first row is the leading direction.
        self.law, self._rotation = law, np.eye(law.n_scores)
        if not self.is_random:
            assert isinstance(law, Atoms)
            self.size = len(law.values)
            return
        if isinstance(law, Atoms) and law.size > 1:
            some = law.values[:: -(-len(law.values) // _N_TRIALS)]
            self.law = law.sorted_by(law.values @ _leading(some, effect(constant(some, dtype))[1]))
        elif law.n_scores > 1:
            scores = np.random.default_rng(0).standard_normal((_N_TRIALS, law.n_scores))
            first = _leading(scores, effect(law(constant(scores, dtype)))[1])
            self._rotation = np.vstack([first, linalg.null_space(first[None]).T])
        reach, self._spacing = self._reach(effect, name), _SPACINGS[min(law.n_scores, 3) - 1]
        count = math.ceil(2 * reach / self._spacing)
        line = self._spacing * (np.arange(count) - count / 2)
        nodes = np.meshgrid(line, line) if law.n_scores == 2 else [line]
        self._nodes = np.column_stack([axis.ravel() for axis in nodes])
        self.size = len(self._nodes) * (2 if law.n_scores > 2 else 3 if self._is_cut else 1)

    @np.errstate(all="ignore")
    def _reach(self, effect: Effect, name: str) -> float:
        law, scores = self.law, SCORES[::8]
        sizes, payoffs = effect(law(constant(np.outer(scores, self._rotation[0]), self._dtype)))
        payoffs = np.where(np.isfinite(payoffs), np.abs(payoffs), 0)
        # A g that only the rarest marks reach says nothing of how it grows.
        effects = np.hstack([sizes, payoffs * payoffs[np.abs(scores) < _BULK].any()])
        parts = stats.norm.pdf(scores)[:, None] * effects
        # An effect that is next to nothing at one point may lie wholly in the tails there.
        totals = np.repeat([p.sum(0).max() for p in np.split(parts, 2, 1)], sizes.shape[1]) + 1e-300
        means = totals * (scores[1] - scores[0])
        rests_on_one = law.n_draws and np.any(effects.max(0) > _LARGEST_DRAW * law.n_draws * means)
        for reach in () if rests_on_one else _REACHES:
            if np.all(parts[np.abs(scores) > reach].sum(axis=0) / totals <= _LEFT_OUT):
                return reach
        raise ValueError(
            f"{name}.marks have no finite mean effect, or tails too heavy to tell: the mean size "
            "of a jump, or that of g after it, rests on the rarest marks. Cut off the law's tails."
        )

    def rule(
        self, n: Tensor, key: Key, is_out: Callable[[Tensor], Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """For n points: marks (n, size, k), and their weights (n, size).

        `is_out` tells which of the marks (n, K, k) lead beyond a wall.
        """
        law, dtype = self.law, self._dtype
        if not self.is_random:
            assert isinstance(law, Atoms)
            marks, weights = constant(law.values, dtype), constant(law.chances, dtype)
            return tf.tile(marks[None], [n, 1, 1]), tf.tile(weights[None], [n, 1])
        count, n_axes = self._nodes.shape
        shifts = key.fold(0).uniform([n, 1, n_axes], dtype) * self._spacing
        scores = constant(self._nodes, dtype) + shifts
        densities = tf.exp(-0.5 * scores**2) / math.sqrt(2 * math.pi)
        weights = tf.reduce_prod(densities * self._spacing, axis=2)
        if self._is_cut and is_out:
            scores, weights = _in_pieces(scores[..., 0], weights, self._cuts(n, is_out))
        if law.n_scores > n_axes:
            rest = key.fold(1).normal([n, count, law.n_scores - 1], dtype)
            scores = tf.concat([tf.concat([scores, side], 2) for side in (rest, -rest)], axis=1)
            weights = tf.concat([weights, weights], axis=1) / 2
        scores = tf.reshape(scores, [-1, law.n_scores])
        marks = law(scores @ constant(self._rotation, dtype) if law.n_scores > 1 else scores)
        return tf.reshape(marks, [n, self.size, law.size]), weights

    def _cuts(self, n: Tensor, is_out: Callable[[Tensor], Tensor]) -> Tensor:
        """(n, 2): the least and the largest score that stay inside. Any cuts give a right mean."""

        def is_inside(scores: Tensor) -> Tensor:
            marks = self.law(tf.reshape(scores, [-1, 1]))
            return ~is_out(tf.reshape(marks, [n, scores.shape[1], 1]))

        grid = tf.tile(constant(_CUT_SCORES[None], self._dtype), [n, 1])
        found, ways = is_inside(grid), constant(np.array([-1.0, 1.0]), self._dtype)
        reach = tf.where(found[..., None], grid[..., None] * ways, -_CUT_SCORES[-1])

        def halve(i: Tensor, cuts: Tensor) -> Tensor:
            trial = cuts + ways * np.diff(_CUT_SCORES)[0] * 0.5 ** tf.cast(i + 1, self._dtype)
            return tf.where(is_inside(tf.ensure_shape(trial, [None, 2])), trial, cuts)

        return tf.sort(loop(_HALVINGS, halve, tf.reduce_max(reach, axis=1) * ways), axis=1)

    def draw(self, n: Tensor, key: Key, far: Tensor = None, tilt: Tensor = None) -> Drawn:
        """The fraction `far` (n,) of the marks has a leading score that is uniform over the rule's
        nodes. That of the others is then shifted by the `tilt` (n,), which the ratio leaves out.
        """
        scores = key.fold(0).normal([n, self.law.n_scores], self._dtype)
        if far is None or not self.is_random:
            return Drawn(self.law(scores), tf.ones([n], self._dtype), tf.zeros([n, 2], self._dtype))
        reach = -self._nodes.min()
        lot, place = tf.unstack(key.fold(1).uniform([2, n], self._dtype))
        first = tf.where(lot < far, (2 * place - 1) * reach, scores[:, 0] + tilt)
        odds = tf.exp(first**2 / 2) * (math.sqrt(2 * math.pi) / (2 * reach))
        ratio = 1 / (1 - far + far * tf.where(tf.abs(first) < reach, odds, 0))
        scores = tf.concat([first[:, None], scores[:, 1:]], axis=1)
        tally = tf.where((lot < far)[:, None], 0 * scores[:, :1], tf.stack([first, 1 + 0 * lot], 1))
        return Drawn(self.law(scores @ constant(self._rotation, self._dtype)), ratio, tally)


def _in_pieces(scores: Tensor, weights: Tensor, cuts: Tensor) -> tuple[Tensor, Tensor]:
    """A rule (n, K) for the normal law becomes one (n, 3 K) for its pieces between the `cuts`."""

    def chance(scores: Tensor) -> Tensor:
        return tf.math.erfc(tf.cast(scores, tf.float64) * -(0.5**0.5)) / 2

    edges = tf.pad(tf.pad(chance(cuts), [[0, 0], [1, 0]]), [[0, 0], [0, 1]], constant_values=1)
    first, sizes = edges[:, :-1, None], (edges[:, 1:] - edges[:, :-1])[..., None]
    inner = tf.math.ndtri(
        tf.clip_by_value(first + sizes * chance(scores)[:, None], 1e-16, 1 - 1e-16)
    )
    parts = tf.cast(inner, scores.dtype), tf.cast(sizes, scores.dtype) * weights[:, None]
    scores, weights = (tf.reshape(part, [-1, 3 * scores.shape[1]]) for part in parts)
    return scores, weights


def _leading(inputs: Array, payoffs: Array) -> Array:
    """The unit vector of the inputs along which the payoffs grow; or else the inputs' widest."""
    inputs = inputs - inputs.mean(axis=0)
    payoffs = np.nan_to_num(payoffs, posinf=0, neginf=0)
    slopes = np.linalg.lstsq(inputs, payoffs - payoffs.mean(axis=0))[0].T
    direction = np.linalg.svd(slopes if np.ptp(payoffs, axis=0).any() else inputs, False)[2][0]
    return direction * np.sign(direction[np.argmax(np.abs(direction))])
