"""What the catalogue's equations have in common."""

from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils import gen_batches

from .._utils._typing import Array, Tensor
from .._utils._validation import check_real
from ._base import Equation, on_points
from ._parameters import named

# Coordinates per call of a reference; bounds the memory of the quadratures.
_REFERENCE_CHUNK = 20_000


class CatalogueEquation(Equation):
    """Stores and checks the named constants."""

    def __init__(self, d: int, T: float, x0: Any, **constants: float) -> None:
        for name, value in constants.items():
            check_real(name, value)
            setattr(self, name, float(value))
        super().__init__(d, T, x0)

    if TYPE_CHECKING:
        # The constants that __init__ sets by name.
        def __getattr__(self, name: str) -> Any: ...


class Driftless(CatalogueEquation):
    """An equation on a multiple of the standard Brownian motion."""

    process = "brownian"
    _noise = 1.0

    def mu(self, t: Tensor, x: Tensor) -> Tensor:
        return 0.0

    def sigma(self, t: Tensor, x: Tensor) -> Tensor:
        return self._noise


class TabulatedEquation(CatalogueEquation):
    """An equation whose u(0, x0) is published for the default constants only."""

    _published_y0: float

    @property  # type: ignore[misc]
    def reference_y0(self) -> float | None:
        """The published u(0, x0) at the default parameters, else None."""
        defaults = {name: p.default for name, p in named(type(self)).items()}
        same = all(getattr(self, name) == defaults[name] for name in defaults if name != "x0")
        return self._published_y0 if same and np.all(self.x0 == self._default_x0()) else None


class SolvedEquation(CatalogueEquation):
    """An equation whose solution is known everywhere."""

    def _u(self, t: Array, x: Array) -> Array:
        raise NotImplementedError

    def _du(self, t: Array, x: Array) -> Array:
        raise NotImplementedError

    def reference(self, t: Any, x: Any) -> Any:
        """The true u, with the shapes of `predict`."""
        return on_points(self, self._in_chunks(self._u), t, x)

    def reference_gradient(self, t: Any, x: Any) -> Any:
        """The true Du, with the shapes of `predict_gradient`."""
        return on_points(self, self._in_chunks(self._du), t, x, self.d)

    def _in_chunks(self, function: Any) -> Any:
        def chunked(t: Array, x: Array) -> Array:
            batches = gen_batches(max(len(t), 1), max(1, _REFERENCE_CHUNK // self.d))
            return np.concatenate([function(t[rows], x[rows]) for rows in batches])

        return chunked


def alternating_start(d: int) -> Array:
    """The paper's (1, 0.5, 1, 0.5, ...)."""
    return np.resize([1.0, 0.5], d)


def in_every_coordinate(slope: Array, d: int) -> Array:
    """The gradient of a function of sum(x)."""
    return np.repeat(slope[:, None], d, axis=1)
