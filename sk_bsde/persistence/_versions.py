"""What stored weights mean, for each version of the file format.

A fit takes the latest version, and keeps it through saving, pickling and further training. A file
stores its diagnosis, so what is measured and decided may change freely. The arithmetic from weights
to u may not: a better part goes in a new row, and the old part moves to `legacy`.
"""

import dataclasses
from collections.abc import Callable

from ..diagnosis._diagnosis import Diagnosis
from ..evaluation._checker import Checker
from ..legacy._parts import OLD_PARTS
from ..solution._features import Features
from ..solution._solution import ConstrainedSolution, Solution
from ..solution.ansatzes._choice import Choice, by_need


@dataclasses.dataclass(frozen=True)
class Conventions:
    # Whether a user's function that computes in float64 keeps it, inside a float32 fit.
    keeps_float64: bool = True
    # None if the version has no residual network.
    features: type[Features] | None = Features
    solution: type[Solution] = ConstrainedSolution
    checker: type[Checker] = Checker
    # The ansatz "guided" of the paper's methods.
    guided: Callable[[Diagnosis], Choice] = by_need
    # Whether it has a place for `StartCorrection.later`.
    corrects_later: bool = True


CONVENTIONS = {version: Conventions(**parts) for version, parts in OLD_PARTS.items()}
CONVENTIONS[3] = Conventions()


def latest_version() -> int:
    return max(CONVENTIONS)
