"""Everything that a fit leaves behind, as plain data."""

import dataclasses

import numpy as np

from .._typing import Array, Params
from ..simulation._summary import PilotSummary
from ..solution._conventions import CONVENTIONS, Conventions
from ..solution._fitted import StartCorrection
from ..training._trainer import TrainingState
from ._fingerprint import Fingerprint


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


@dataclasses.dataclass
class FitState:
    """That of a checkpoint has no result yet."""

    # Of the file format, and so of what the weights mean.
    version: int
    # As they were when fit ran; the solver's own may have been set since.
    params: Params
    seed: int
    fingerprint: Fingerprint
    summary: PilotSummary
    training: TrainingState
    result: FitResult | None = None

    @property
    def conventions(self) -> Conventions:
        return CONVENTIONS[self.version]

    def history(self) -> dict[str, Array]:
        history = self.training.progress.history
        return {k: np.array(v, int if k == "iteration" else float) for k, v in history.items()}
