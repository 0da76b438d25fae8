"""Running moments of the samples of `LinearisedPaths`, on both grids, with their controls."""

import math

import numpy as np

from ..._utils import Array
from ._controls import N_CONTROLS, N_SECANT_CONTROLS, N_SHAPES
from ._linearised import Samples

# With under about twenty paths for each control, fitting their multiples would add noise.
_FEWEST_PATHS_FOR_CONTROLS = 64
_WIDTH = 1 + N_SECANT_CONTROLS
_FOLDS = 8
# In one dimension some controls coincide, up to float32's rounding.
_RCOND = 1e-6


class _CrossFitted:
    """Each fold of the samples takes its multiples of the controls from the other folds.

    So the mean has no bias and the variance is not flattered, however many controls there are.
    """

    def __init__(self) -> None:
        # By level: the sample, then its controls. The last column is 1.
        self._grams = np.zeros((_FOLDS, *[2 * (1 + N_CONTROLS) + 1] * 2))
        self._weights: Array | None = None

    def add(self, rows: Array) -> None:
        for fold, gram in enumerate(self._grams):
            gram += np.einsum("ni,nj->ij", rows[fold::_FOLDS], rows[fold::_FOLDS])
        self._weights = None

    def _fitted(self, level: int, count: int) -> Array:
        """For each fold, the weights of the columns: the sample less its first controls."""
        first = level * (1 + N_CONTROLS)
        others = self._grams.sum(axis=0) - self._grams
        sums = others[:, -1, first : first + 1 + count]
        block = others[:, first : first + 1 + count, first : first + 1 + count]
        block = block - sums[:, :, None] * sums[:, None] / others[:, -1:, -1:]
        unit = np.sqrt(np.einsum("fii->fi", block)[:, 1:, None].clip(1e-200))
        correlation = block[:, 1:, 1:] / unit / unit.swapaxes(1, 2) + _RCOND * np.eye(count)
        try:
            multiples = np.linalg.solve(correlation, block[:, 1:, :1] / unit) / unit
        except np.linalg.LinAlgError:  # one wild path swamps all others
            multiples = np.zeros_like(unit)
        weights = np.zeros(self._grams.shape[:2])
        weights[:, first], weights[:, first + 1 : first + 1 + count] = 1, -multiples[..., 0]
        return weights

    def _moments(self, weights: Array) -> tuple[float, float]:
        n = self._grams[:, -1, -1].sum()
        mean = np.sum(weights * self._grams[:, -1]) / n
        squares = np.einsum("fi,fij,fj->", weights, self._grams, weights)
        return float(mean), max(float(squares - n * mean**2) / (n - 1), 0)

    def combine(self, fine: float, coarse: float) -> tuple[float, float]:
        if self._weights is None:
            counts = N_SECANT_CONTROLS, N_SHAPES, N_CONTROLS
            choices = ([self._fitted(level, count) for count in counts] for level in (0, 1))
            self._weights = np.array([min(c, key=lambda w: self._moments(w)[1]) for c in choices])
        return self._moments(fine * self._weights[0] + coarse * self._weights[1])


class Moments:
    """If `paired`, the second half of each run mirrors the first, and all controls serve u."""

    def __init__(self, m: int, n_steps: int, is_weighted: bool, paired: bool) -> None:
        # Only on plain paths do the first-step weights have mean zero.
        self.n, self.n_steps, self._centring, self.paired = 0, n_steps, not is_weighted, paired
        # Gram matrices of the samples and the secants' controls; and of half their gaps in a pair.
        self._gram, self._odd_gram = np.zeros((2, *[2 * _WIDTH + 1] * 2))
        self._pairs = _CrossFitted()
        # With the extrapolated first-step weights: products, sums, and a sum of squares.
        self._slopes = np.zeros((2, m, 2 * _WIDTH + 1))
        self._slope_gram = np.zeros((2, 2))

    def add(self, run: Samples) -> None:
        fine, coarse, ones = np.asarray(run.fine), np.asarray(run.coarse), np.ones((len(run.u), 1))
        columns = np.hstack([fine[:, :_WIDTH], coarse[:, :_WIDTH], ones])
        slopes = np.array([run.fine_slope, run.coarse_slope], np.float64)
        self.n += len(columns)
        self._gram += np.einsum("ni,nj->ij", columns, columns)
        self._slopes += np.einsum("knm,ni->kmi", slopes, columns)
        self._slope_gram += np.einsum("knm,lnm->kl", slopes, slopes) / slopes.shape[2]
        self.visit = run.visit
        if self.paired and self.finite:
            everything = np.nan_to_num(np.hstack([fine, coarse, ones]), posinf=0, neginf=0)
            self._pairs.add(np.mean(np.split(everything, 2), axis=0))
            odd = np.subtract(*np.split(columns, 2)) / 2
            self._odd_gram += np.einsum("ni,nj->ij", odd, odd)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self._gram).all())

    def _means(self) -> Array:
        return self._gram[-1, :-1] / self.n

    def _covariance(self) -> Array:
        centred = self._gram[:-1, :-1] - self.n * np.outer(self._means(), self._means())
        return centred / max(self.n - 1, 1)

    def _controlled(self) -> Array:
        """The two samples less their best multiples of the controls, as rows of weights."""
        covariance, rows = self._covariance(), np.zeros((2, 2 * _WIDTH))
        for level, first in enumerate((0, _WIDTH)):
            controls = slice(first + 1, first + _WIDTH)
            rows[level, first] = 1
            if self.n >= _FEWEST_PATHS_FOR_CONTROLS:
                block, target = covariance[controls, controls], covariance[controls, first]
                rows[level, controls] = -np.linalg.lstsq(block, target, rcond=_RCOND)[0]
        return rows

    def variance(self, fine: float, coarse: float) -> float:
        """That of one path's combination of the levels, with all that the error of Du adds."""
        weights = np.array([fine, coarse]) @ self._controlled()
        return max(float(weights @ self._covariance() @ weights), 0)

    def combine(self, fine: float, coarse: float) -> tuple[float, float]:
        """The mean of a combination of the two levels, and n times the variance of that mean."""
        if self.paired:
            mean, variance = self._pairs.combine(fine, coarse)
            return mean, 2 * variance
        weights = np.array([fine, coarse]) @ self._controlled()
        return float(weights @ self._means()), self.variance(fine, coarse)

    def z_correction(self) -> tuple[Array, float, Array]:
        """The error of the fitted z, extrapolated to a zero first step; its standard error; and
        the gap between the two grids."""
        rows, levels = self._controlled(), np.array([2.0, -1.0])
        centred = self._slopes[..., :-1] - self._centring * self._slopes[..., -1:] * self._means()
        each = np.einsum("kmi,ki->km", centred, rows) / self.n
        # A weight changes sign within a pair, so only what differs there counts.
        covariance = 4 * self._odd_gram[:-1, :-1] / self.n if self.paired else self._covariance()
        products = (rows @ covariance @ rows.T) * self._slope_gram / self.n
        std_error = math.sqrt(max(levels @ products @ levels, 0) / self.n)
        return levels @ each, std_error, each[0] - each[1]
