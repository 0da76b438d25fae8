"""Everything that a fit leaves behind, as plain data."""

import dataclasses

import numpy as np

from .._utils import Array, Params
from ..diagnosis._diagnosis import Diagnosis
from ..evaluation.audit._audit import Audit
from ..solution._correction import StartCorrection
from ..training._trainer import TrainingState
from ._fingerprint import Fingerprint
from ._versions import CONVENTIONS, Conventions


@dataclasses.dataclass
class FitRecord:
    """What `report()` tells of a fit, beyond what can be read off its solution."""

    bound_parts: dict[str, float]
    network_y0: float
    # The method's own Y0, before any polish and before the check. NaN if it diverged.
    own_y0: float
    audit: Audit
    # Why it did not converge, or "".
    failure: str
    seconds: dict[str, float]


@dataclasses.dataclass
class FitResult:
    """The solution and its check."""

    weights: dict[str, Array]
    correction: StartCorrection
    y0: float
    z0: Array
    y0_error: float
    converged: bool
    n_parameters: int
    interrupted: bool
    # Whether the weights are those of the polish's network.
    polished: bool = False
    # Below and above, if they are not `y0_error` from y0.
    bounds: Array | None = None
    record: FitRecord | None = None

    @property
    def interval(self) -> tuple[float, float]:
        if self.bounds is not None:
            return float(self.bounds[0]), float(self.bounds[1])
        return self.y0 - self.y0_error, self.y0 + self.y0_error


@dataclasses.dataclass
class Polish:
    """The training on the residual loss that followed a method's own."""

    training: TrainingState
    # For each row of its history, the steps that the method itself had taken by then.
    follows: list[int]


@dataclasses.dataclass
class FitState:
    """That of a checkpoint has no result yet."""

    # The version of the file format, which says what the weights mean.
    version: int
    # As they were when fit ran; the solver's own may have been set since.
    params: Params
    seed: int
    fingerprint: Fingerprint
    diagnosis: Diagnosis
    training: TrainingState
    result: FitResult | None = None
    polish: Polish | None = None

    @property
    def conventions(self) -> Conventions:
        return CONVENTIONS[self.version]

    @property
    def n_steps(self) -> int:
        return self.training.progress.step + (
            self.polish.training.progress.step if self.polish else 0
        )

    def history(self) -> dict[str, Array]:
        """The rows of both stages in the order in which they were trained, counted together."""
        own = _columns(self.training, polished=False)
        if self.polish is None:
            return own
        later = _columns(self.polish.training, polished=True)
        order = np.argsort(np.r_[own["iteration"], self.polish.follows], kind="stable")

        def merged(name: str) -> Array:
            if name not in ("iteration", "time"):
                return np.r_[own[name], later[name]][order]
            return np.r_[np.diff(own[name], prepend=0), np.diff(later[name], prepend=0)][
                order
            ].cumsum()

        return {name: merged(name) for name in own}


def _columns(training: TrainingState, polished: bool) -> dict[str, Array]:
    history = training.progress.history
    columns = {k: np.array(v, int if k == "iteration" else float) for k, v in history.items()}
    return columns | {"polished": np.full(len(history["loss"]), polished)}
