"""Where g breaks along each part, and how it ranks the parts under a maximum or a minimum."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from ..._utils import Array, Tensor
from ...approximations._mollified import FEW_RIVALS, MOST_FRONTS, Kink, Mollified
from ...approximations._parts import Rivals
from ...problem._problem import Problem
from ._profiles import Profiles

# For each part, and for each inner quantity.
_MOST_BREAKS, _MOST_CROSSINGS = 4, 2
# The least width of a break, in spreads of its part; and a distance at which one has no effect.
_LEAST_WIDTH, _FAR = 0.05, 1e3
_NOISE_POINTS = 128


class KinkedParts:
    """Each of a kink's inner quantities belongs to the part that it follows most closely."""

    def __init__(
        self, problem: Problem, kinks: Sequence[Kink], profiles: Profiles, x: Tensor
    ) -> None:
        """x holds the ends of the pilot's paths."""
        payoff, self._profiles, self._x = Mollified(problem.program("g"), kinks), profiles, x
        self._y = profiles.parts_at(x)
        self._spreads = self._y.std(axis=0) + 1e-30
        self.has_extreme = any(kink.is_extreme for kink in kinks)
        # Those of the first maximum or minimum that has many.
        self.rivals: Rivals | None = None
        # The positions of the kinks that the parts follow.
        self.followed: tuple[int, ...] = ()
        found: list[list[tuple[float, float]]] = [[] for _ in self._spreads]
        # A few are left to the residual network, which makes fronts of them.
        are_many = sum(kink.size for kink in kinks if not kink.is_extreme) > MOST_FRONTS
        # Else the residual is so singular at T that its check would miss a part of the error.
        usable = zip(kinks, payoff.inner(x), strict=True) if payoff.has_bounded_slope else ()
        for k, (kink, inner) in enumerate(usable):
            inner = np.nan_to_num(np.asarray(inner, np.float64), posinf=0, neginf=0)
            owners, slopes = self._owners(inner)
            if not kink.is_extreme and are_many:
                breaks = [self._breaks(h, part) for h, part in zip(inner.T, owners, strict=True)]
                for part, own in zip(owners, breaks, strict=True):
                    found[part] += own or []
                self.followed += (k,) * (None not in breaks)
            elif kink.is_extreme and len(set(owners)) == kink.size > FEW_RIVALS and not self.rivals:
                shifts = inner.mean(axis=0) - slopes * self._y.mean(axis=0)[owners]
                self.rivals = self._ranked(
                    k, owners, payoff.sign(kink) * np.array([slopes, shifts])
                )
                self.followed += (k,) * bool(self.rivals)
        # The slopes and shifts of each part's distance from a break, in units of its noise there.
        self.breaks = [
            np.transpose([own[k] if k < len(own) else (0, -_FAR) for own in found])
            for k in range(min(max(map(len, found)), _MOST_BREAKS))
        ]

    def _owners(self, inner: Array) -> tuple[Array, Array]:
        """And the slopes of the inner quantities in them."""
        covariances = ((self._y - self._y.mean(axis=0)) / self._spreads).T @ inner / len(inner)
        owners = np.abs(covariances).argmax(axis=0)
        return owners, covariances[owners, np.arange(len(owners))] / self._spreads[owners]

    def _breaks(self, h: Array, part: int) -> list[tuple[float, float]] | None:
        """None if other parts move h as well: it then changes its sign often along this one."""
        y, found = self._y[:, part], []
        order = np.argsort(y)
        if len(crossings := np.flatnonzero(np.diff(h[order] > 0))) > _MOST_CROSSINGS:
            return None
        for rows in (order[i : i + 2] for i in crossings):
            place = y[rows] @ np.abs(h[rows[::-1]]) / np.abs(h[rows]).sum()
            noise = self._profiles.noise(tf.gather(self._x, rows))[:, part].mean()
            width = max(noise, _LEAST_WIDTH * self._spreads[part])
            found.append((1 / width, -place / width))
        return found

    def _ranked(self, kink: int, owners: Array, own_scores: Array) -> Rivals | None:
        x, y = self._x[:_NOISE_POINTS], self._y[:_NOISE_POINTS]
        scores = np.zeros((2, y.shape[1]))
        scores[:, owners] = own_scores
        noises = np.abs(scores[0]) * self._profiles.noise(x)
        if not (unit := float(noises[:, owners].mean())) > 0:
            return None
        centred = y - y.mean(axis=0)
        growth = np.mean(centred * noises, axis=0) / (np.mean(centred**2, axis=0) + 1e-30)
        noises = np.array([growth, noises.mean(axis=0) - growth * y.mean(axis=0)]) / unit
        scores /= unit
        scores[1, scores[0] == 0] = own_scores[1].min() / unit - _FAR
        signs = np.sign(scores[0])
        correlations = self._profiles.correlations(x[:1]) * np.outer(signs, signs)
        return Rivals(kink, unit, scores, noises, correlations)
