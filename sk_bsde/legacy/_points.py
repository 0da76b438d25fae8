"""The points at which version 2 tried an equation."""

import numpy as np
import tensorflow as tf

from .._utils import Array
from ..equations._base import Equation


def probe_points(equation: Equation, dtype: tf.DType) -> tuple[Array, Array]:
    """A few distinct points near x0."""
    n = 7 if equation.d != 7 else 6
    rng, x0 = np.random.default_rng(0), np.asarray(equation.x0, np.float64)
    # Each coordinate keeps its sign, and the points are not symmetric about x0.
    x = x0 + np.where(x0 == 0, 1.0, x0) * rng.uniform(-0.4, 0.6, (n, equation.d))
    t = rng.uniform(0, equation.T, n)
    return t.astype(dtype.as_numpy_dtype), np.clip(x, *equation.domain).astype(dtype.as_numpy_dtype)
