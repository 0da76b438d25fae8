"""Type aliases shared by the package."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray
# TensorFlow ships no type information.
Tensor: TypeAlias = Any
# An estimator's parameters by name, to store or compare. Code that reads one takes `Settings`.
Params: TypeAlias = dict[str, object]
# (t, x) -> (u, Du) on tensors.
Field: TypeAlias = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
Mask: TypeAlias = np.ndarray[Any, np.dtype[np.bool_]]
