"""All that is measured of an equation, and decided for it, before training."""

import dataclasses
import functools
import math

from .._utils import Array, immutable
from ..approximations._mollified import Kink
from ..approximations._parts import Parts
from ..sampling._levels import Levels
from ._scales import Scales
from ._structure import Structure
from ._survey import Survey

_MOST_DATES_SHOWN = 4
_PAYOFFS = {
    "smooth": "g is smooth where paths go",
    "kinked": "g has kinks, or curvature that its derivatives do not show",
    "rough": "g is discontinuous or flat, or has an unbounded slope",
}


@immutable
class Diagnosis(Scales):
    """A file stores it whole, so a stored fit does not depend on how it was arrived at."""

    structure: Structure
    survey: Survey
    # The scales on the paths that the survey adds, for a loss that trains along those.
    wider: Scales | None
    # The mollified operations of g and of the conditions.
    kinks: tuple[Kink, ...]
    # Those of mu, the prior and the conditions that u can be built on, as they are or mollified.
    usable_functions: tuple[str, ...]
    has_region: bool
    # A few draws from the region, by which it is recognised.
    starts: Array
    # The fraction of paths whose noise the equation's domain cuts off.
    clipped_fraction: float
    # Why no fit can be trusted, or "".
    objection: str
    # The like parts of the state, if u needs many directions and such parts are found.
    parts: Parts | None
    # The coordinates that take a few values, if there are any.
    levels: Levels | None

    @functools.cached_property
    def widest(self) -> "Diagnosis":
        """With the `wider` scales, if there are any."""
        if self.wider is None:
            return self
        names = (field.name for field in dataclasses.fields(Scales))
        return dataclasses.replace(self, **{name: getattr(self.wider, name) for name in names})

    @property
    def start_scale(self) -> float:
        """The size of u near (0, x0), which rare or discounted payments leave below `y_scale`."""
        return min(self.y_scale, self.survey.absolute_payoff or math.inf)

    def size_of(self, value: float) -> float:
        """What an error of u(0, x0) is relative to: the value, or the parts that cancel in it."""
        return max(abs(value), min(self.survey.cancelled, self.y_scale)) or self.y_scale

    def kinks_of(self, function: str) -> list[Kink]:
        return [kink for kink in self.kinks if kink.function == function]

    def __str__(self) -> str:
        """One line for each finding."""
        calendar, process = self.structure.calendar, self.structure.process
        dates, fixed = self.structure.condition_breakpoints, self.widest.fixed_coordinates.tolist()
        steps, clipped, survey = calendar.least_steps, self.clipped_fraction, self.survey
        findings = {
            f"X: {process}": True,
            f"paths need {process.least_steps} steps or more": process.least_steps > 1,
            f"the coefficients are discontinuous at {_listed(calendar.dates)}": len(calendar.dates),
            f"the coefficients oscillate in time, and {steps} steps follow them": steps > 1,
            "the coefficients change slowly with time, or not at all": not calendar.varies_sharply,
            f"the barrier or the obstacle is discontinuous at {_listed(dates)}": len(dates),
            "f adds to the diffusion, so X has a reference noise in the place of sigma": (
                self.structure.reference_noise.size
            ),
            str(self.structure.horizon): self.structure.horizon,
            _PAYOFFS[self.payoff]: True,
            str(self.parts): self.parts,
            str(self.levels): self.levels,
            f"u is never {'negative' if self.sign > 0 else 'positive'}": self.sign,
            "the noise does not reach every direction": self.degenerate,
            f"the coordinates {fixed} never move, so Du is unknown along them": fixed,
            "paths explode where nothing is paid, so mu and f fade there": self.structure.box.size,
            f"the drift forgets x within {survey.terminal_layer:.2g} of T": survey.reverts_fast,
            f"walls stop paths after {survey.lifetime:.2g} of T on average": survey.lifetime < 1,
            f"the domain clips the noise of {clipped:.1%} of the paths": clipped,
        }
        return "\n".join(text for text, holds in findings.items() if holds)


def _listed(dates: Array) -> str:
    shown = ", ".join(f"{date:.4g}" for date in dates[:_MOST_DATES_SHOWN])
    return f"t = {shown}" + (f", ... ({len(dates)} dates)" * (len(dates) > _MOST_DATES_SHOWN))
