"""Like parts of the state, such as assets, sites or particles, as plain data."""

import numpy as np

from .._utils import Array, immutable

# What a part's network gets of a local form z: z itself; even powers of z, as factors of its
# outputs; sin z and cos z; a step and a bump at z = 0, which sharpen towards T; or the weight
# exp(z) / sum exp(z) in a mean over the parts.
KINDS = LINEAR, POWER, WAVE, BREAK, EXPONENT = "linear", "power", "wave", "break", "exponent"


@immutable
class Rivals:
    """Parts of which g takes the maximum or the minimum. The highest score wins."""

    # The position of that operation among the kinks of g, and a unit of score in its units.
    kink: int
    unit: float
    # (2, parts) each: the slope in the part and the shift, of its score and of that score's noise
    # over the horizon.
    scores: Array
    noises: Array
    correlations: Array


@immutable
class Parts:
    """Part i is y_i, for y = x @ forms + offsets. All parts have the same kinds of local forms."""

    forms: Array
    offsets: Array
    # (parts, slots): the numbers of the part itself and of its neighbours; -1 for a missing one.
    windows: Array
    # The local form j of part i is y[windows[i]] @ slopes[i, :, j] + shifts[i, j].
    kinds: tuple[str, ...]
    slopes: Array
    shifts: Array
    # A few numbers for each part, in which the equation treats it unlike the others.
    traits: Array
    # The positions, among the kinks of g, of those that the breaks and the rivals stand for.
    followed_kinks: tuple[int, ...]
    rivals: Rivals | None

    @property
    def span_the_state(self) -> bool:
        rows = self.forms / (np.linalg.norm(self.forms, axis=1, keepdims=True) + 1e-300)
        return bool(np.linalg.matrix_rank(rows, 1e-3) == len(rows))

    @property
    def cost(self) -> float:
        """About that of their network's residual, in evaluations of a plain network."""
        n, n_slots = self.windows.shape
        return n * (n_slots + (5 + n * len(self.forms) / 250 if self.rivals else 3)) / 20

    def columns(self, kind: str) -> slice:
        """Forms of one kind stand together."""
        first = self.kinds.index(kind)
        return slice(first, first + self.kinds.count(kind))

    def __str__(self) -> str:
        n, n_slots = self.windows.shape
        are_axes = np.all(np.count_nonzero(self.forms, axis=0) == 1)
        findings = {
            f"{n} like parts, which are {'coordinates' if are_axes else 'linear forms'}": True,
            f"with up to {n_slots - 1} neighbours each": n_slots > 1,
            "with kinks of their own": BREAK in self.kinds,
            "under a maximum or a minimum": self.rivals,
        }
        return "u needs many directions: " + ", ".join(k for k in findings if findings[k])
