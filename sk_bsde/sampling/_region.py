"""Where paths start: x0, a box, or a distribution."""

import copyreg
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import stats

from .._utils import Array, Key, Tensor, as_finite_array
from ..problem._coefficients import Coefficients


def _reduce_normal(law: Any) -> tuple[Any, ...]:
    return copyreg._reconstructor, (type(law), object, None), vars(law)  # type: ignore[attr-defined]


# SciPy's Normal.__new__ turns every copy and pickle into the standard normal. scikit-learn copies
# a region where we cannot step in, so the repair has to be registered for the whole process.
if hasattr(stats, "Normal"):
    copyreg.pickle(stats.Normal, _reduce_normal)


class Point:
    """Every path starts at x0."""

    def __init__(self, x0: Tensor) -> None:
        self.x0 = x0

    def draw(self, key: Key, n: Any) -> Tensor:
        return tf.tile(self.x0[None], [n, 1])


class Box:
    """Uniform starts between two corners."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high = low, high

    def draw(self, key: Key, n: Any) -> Tensor:
        fractions = key.uniform([n, self.low.shape[0]], self.low.dtype)
        return self.low + fractions * (self.high - self.low)


class Resampled:
    """Starts resampled from a large sample, since SciPy cannot draw inside a graph."""

    def __init__(self, sample: Callable[[], Tensor]) -> None:
        self._sample = sample

    @functools.cached_property
    def points(self) -> Tensor:
        """Drawn when first needed: some laws are slow, and `predict` needs none."""
        with tf.init_scope():
            return self._sample()

    def draw(self, key: Key, n: Any) -> Tensor:
        return tf.gather(self.points, key.indices(n, self.points.shape[0]))


Start = Point | Box | Resampled


def make_start(region: Any, coefficients: Coefficients, key: Key) -> Start:
    if region is None:
        return Point(coefficients.tensor(coefficients.x0))
    if hasattr(region, "rvs") or (hasattr(region, "sample") and hasattr(region, "icdf")):
        return Resampled(functools.partial(_checked_sample, region, coefficients, key))
    low, high = _corners(region, coefficients.d)
    _check_domain(low, high, coefficients)
    return Box(coefficients.tensor(low), coefficients.tensor(high))


def _checked_sample(region: Any, coefficients: Coefficients, key: Key) -> Tensor:
    points = _sample(region, coefficients.d, key.numpy_rng())
    low, high = region.support() if hasattr(region, "support") else (points, points)
    _check_domain(low, high, coefficients)
    return coefficients.tensor(points)


def _corners(region: Any, d: int) -> tuple[Array, Array]:
    if not isinstance(region, tuple | list | np.ndarray) or len(region) != 2:
        raise ValueError(
            f"region must be None, a pair (low, high) or a SciPy distribution; got {region!r}."
        )
    low, high = (as_finite_array("region", corner) for corner in region)
    if not {low.shape, high.shape} <= {(), (d,)}:
        raise ValueError(
            f"region's low and high must be scalars or have shape ({d},); "
            f"got shapes {low.shape} and {high.shape}."
        )
    if np.any(low > high) or np.all(low == high):
        raise ValueError(f"region needs low < high; got low={low} and high={high}.")
    return np.broadcast_to(low, (d,)), np.broadcast_to(high, (d,))


def _draw(distribution: Any, n: int, d: int, rng: np.random.Generator) -> Any:
    if hasattr(distribution, "rvs"):
        univariate = hasattr(distribution, "support")
        return distribution.rvs(size=(n, d) if univariate else n, random_state=rng)
    # SciPy's newer laws add the shape of their parameters to the one that is asked for.
    one_law = np.size(distribution.support()[0]) == 1
    return distribution.sample((n, d) if one_law else (n,), rng=rng)


def _sample(distribution: Any, d: int, rng: np.random.Generator) -> Array:
    """A univariate law is drawn independently in each coordinate."""
    # About 32 MB, and never so few that their mean is off by much over 2 % of their spread.
    n = int(np.clip(4_000_000 // d, 4096, 65_536))
    try:
        points = np.asarray(_draw(distribution, n, d, rng))
    except (TypeError, ValueError) as error:
        raise ValueError(f"region cannot be sampled in dimension d = {d}: {error}") from None
    if points.size != n * d:
        raise ValueError(f"region draws points of dimension {points.size // n}; expected d = {d}.")
    return as_finite_array("region", points).reshape(n, d)


def _check_domain(low: Any, high: Any, coefficients: Coefficients) -> None:
    floor, ceiling = coefficients.equation.domain
    if np.any(low < np.asarray(floor)) or np.any(high > np.asarray(ceiling)):
        raise ValueError(
            f"region reaches from {np.min(low):g} to {np.max(high):g}, outside the equation's "
            f"domain [{floor}, {ceiling}]."
        )
