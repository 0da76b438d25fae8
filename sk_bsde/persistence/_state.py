"""Everything that a fit leaves behind, as plain data."""

import dataclasses

import numpy as np

from .._typing import Array
from ..simulation._summary import Profile
from ..solution._fitted import Anchor
from ..training._trainer import TrainingState
from ._fingerprint import Fingerprint


@dataclasses.dataclass
class Outcome:
    """The solution and its check."""

    surface: dict[str, Array]
    anchor: Anchor
    y0: float
    z0: Array
    y0_error: float
    converged: bool
    n_parameters: int
    interrupted: bool


@dataclasses.dataclass
class Snapshot:
    """A checkpoint is a snapshot with no outcome yet."""

    seed: int
    fingerprint: Fingerprint
    profile: Profile
    training: TrainingState
    outcome: Outcome | None = None

    def history(self) -> dict[str, Array]:
        history = self.training.progress.history
        return {k: np.array(v, int if k == "iteration" else float) for k, v in history.items()}
