"""The parameters of the methods without networks, and what follows from them."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from ..._utils import Params, check_integer, check_real
from ...simulation._allocation import MOST_DEPTH
from ...simulation._branching import Branching, family_size
from ...simulation._driver import MOST_DEGREE, DriverProbe, DriverSizes
from ...simulation._legs import Legs
from ...simulation._lifetimes import GammaLaw
from ...simulation._nested import Nested
from ...simulation._picard import Picard
from ...simulation._scheme import Scheme
from .._settings import StudySettings

# By default this many particles die before T, at least and at most.
_FEWEST_DEATHS, _MOST_DEATHS = 0.1, 0.6
# The mean size of a family, beyond which a default rate is lowered.
_LARGEST_FAMILY = 20


@dataclasses.dataclass(frozen=True)
class UntrainedSettings(StudySettings):
    # The parameters of the methods that lack them.
    _absent: ClassVar[Params] = dict.fromkeys(["region", "prior", "depth"])

    @classmethod
    def read(cls, params: Params) -> Self:
        return super().read(cls._absent | params)


@dataclasses.dataclass(frozen=True)
class SimulationSettings(UntrainedSettings):
    depth: int | None
    n_samples: int | None

    def check(self) -> None:
        super().check()
        check_integer("depth", self.depth, optional=True)
        check_integer("n_samples", self.n_samples, 2, optional=True)
        if (self.depth or 0) > MOST_DEPTH:
            raise ValueError(f"depth={self.depth} would take over a million years. Lower it.")

    def measure(self, probe: DriverProbe, sizes: DriverSizes, legs: Legs) -> dict[str, float]:
        """The method's own choices for this equation, which a file stores."""
        return {}

    def make_scheme(self, legs: Legs, choices: dict[str, float]) -> Scheme:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class PicardSettings(SimulationSettings):
    base: int

    def check(self) -> None:
        super().check()
        check_integer("base", self.base, 2)

    def make_scheme(self, legs: Legs, choices: dict[str, float]) -> Scheme:
        return Picard(legs, int(self.base))


@dataclasses.dataclass(frozen=True)
class NestedSettings(SimulationSettings):
    rate: float | None
    shape: float | None

    def check(self) -> None:
        super().check()
        check_real("rate", self.rate, positive=True, optional=True)
        check_real("shape", self.shape, positive=True, optional=True)

    def measure(self, probe: DriverProbe, sizes: DriverSizes, legs: Legs) -> dict[str, float]:
        """Particles die about as often as f matters. Short lives tame the Malliavin weights."""
        shape = self.shape or (0.5 if legs.reads_z else 1.0)
        deaths = np.clip(
            max(sizes.share, sizes.shift / (1 + sizes.shift)), _FEWEST_DEATHS, _MOST_DEATHS
        )
        rate = self.rate or special.gammaincinv(shape, deaths) / legs.problem.T
        return {"rate": float(rate), "shape": float(shape)}

    def make_scheme(self, legs: Legs, choices: dict[str, float]) -> Scheme:
        return Nested(legs, _law(legs, choices))


@dataclasses.dataclass(frozen=True)
class BranchingSettings(NestedSettings):
    def measure(self, probe: DriverProbe, sizes: DriverSizes, legs: Legs) -> dict[str, float]:
        if (degree := probe.degree()) is None:
            raise ValueError(
                f"BranchingSolver needs an f that is a polynomial in u and Du, of degree "
                f"{MOST_DEGREE} at most, and this f is none. Use MultilevelPicardSolver or solve()."
            )
        choices = super().measure(probe, sizes, legs) | {"degree": degree}
        while not self.rate and family_size(_law(legs, choices), degree) > _LARGEST_FAMILY:
            choices["rate"] *= 0.8
        return choices

    def make_scheme(self, legs: Legs, choices: dict[str, float]) -> Scheme:
        if not 0 <= choices["degree"] <= MOST_DEGREE:
            raise ValueError("the degree of f is out of range")
        return Branching(legs, _law(legs, choices), int(choices["degree"]))


def _law(legs: Legs, choices: dict[str, float]) -> GammaLaw:
    return GammaLaw(choices["rate"], choices["shape"], legs.problem.T)


@dataclasses.dataclass(frozen=True)
class RegressionSettings(UntrainedSettings):
    regressor: Any
    n_paths: int | None
    n_steps: int | None

    def check(self) -> None:
        super().check()
        check_integer("n_paths", self.n_paths, 16, optional=True)
        check_integer("n_steps", self.n_steps, optional=True)
        methods: list[Callable[..., Any] | None] = [
            getattr(self.regressor, name, None) for name in ("fit", "predict", "get_params")
        ]
        if self.regressor is not None and (isinstance(self.regressor, type) or not all(methods)):
            raise TypeError(
                "regressor must be a scikit-learn regressor, such as Ridge(), or None; got "
                f"{self.regressor!r}."
            )
