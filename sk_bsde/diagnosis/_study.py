"""A problem with its sampler, its pilot paths and its diagnosis: what every fit builds on."""

import dataclasses
import functools
from typing import Any

import numpy as np

from .._utils import Array, Key, Stream, Tensor
from ..approximations._kinks import find_kinks
from ..approximations._mollified import Kink
from ..approximations._parts import Parts
from ..problem._problem import Problem
from ..sampling._levels import Levels
from ..sampling._region import Box, Point, Start, make_start
from ..tracing._program import Regularity
from ._diagnosis import Diagnosis
from ._pilot import PilotPaths, fraction_clipped, run_pilot
from ._scales import Scales, is_degenerate, jitter_around, measure_scales
from ._smoothness import classify, is_continuous_in_t, is_smooth
from ._structure import examine
from ._survey import Survey, take_survey
from .parts._search import find_parts

_N_STARTS = 16


class Study:
    """Each part is measured once, when it is first needed. A `stored` diagnosis is taken as is."""

    def __init__(
        self,
        problem: Problem,
        region: Any = None,
        seed: int = 0,
        stored: Diagnosis | None = None,
        without_guesses: bool = False,
    ) -> None:
        self.problem, self.seed, self._stored = problem, seed, stored
        self._key = Key.of(seed, Stream.PILOT)
        start = make_start(region, problem, Key.of(seed, Stream.REGION))
        if stored:
            self.structure = stored.structure
        else:
            self.structure, self._explored = examine(problem, start, without_guesses)
        self.sampler = self.structure.sampler(problem, start)

    @functools.cached_property
    def _first_pilot(self) -> PilotPaths:
        return run_pilot(self.sampler, self._key)

    @functools.cached_property
    def _levels(self) -> Levels | None:
        return Levels.find(self.problem, *self._first_pilot[:2])

    @functools.cached_property
    def _noise(self) -> tuple[bool, Array]:
        """Whether sigma is degenerate, and the box of starts that then stands in for x0."""
        if self._stored:
            return self._stored.degenerate, self._stored.jitter
        degenerate = is_degenerate(self.problem, self._first_pilot)
        if degenerate and isinstance(self.sampler.start, Point):
            x0, levels = self.problem.x0, self._levels
            corners = jitter_around(x0, self._first_pilot.x[-1])
            return True, np.where(levels.mask(len(x0)), x0, corners) if levels else corners
        return degenerate, np.zeros(0)

    @property
    def training_start(self) -> Start:
        jitter = self._noise[1]
        return Box(*map(self.problem.tensor, jitter)) if jitter.size else self.sampler.start

    @functools.cached_property
    def pilot(self) -> PilotPaths:
        """Plain paths from the `training_start`."""
        if not self._noise[1].size:
            return self._first_pilot
        return run_pilot(self.sampler, self._key.fold(1), start=self.training_start)

    @functools.cached_property
    def wider_pilot(self) -> PilotPaths:
        """With the controlled and importance-sampled paths that the survey calls for."""
        if not self._survey.leaves_plain_paths:
            return self.pilot
        return self._survey.paths(self.sampler, self._key.fold(-2), self.training_start)[0]

    def forget_paths(self) -> None:
        """They take tens of megabytes, and a finished fit needs none."""
        for name in ("_first_pilot", "pilot", "wider_pilot"):
            vars(self).pop(name, None)

    def _starts(self) -> Array:
        return self.sampler.start.draw(self._key, _N_STARTS).numpy()

    def has_same_starts(self) -> bool:
        """Whether the region draws the starts of the stored diagnosis, up to rounding."""
        return bool(
            np.all(np.abs(self._starts() - self.diagnosis.starts) <= 1e-3 * self.diagnosis.x_std)
        )

    @functools.cached_property
    def _survey(self) -> Survey:
        if self._stored:
            return self._stored.survey
        return take_survey(self.sampler, self.pilot, self._payoff_kinks, self._key.fold(-1))

    @functools.cached_property
    def _payoff_kinks(self) -> tuple[Kink, ...]:
        return () if self.structure.without_guesses else self._find_kinks("g")

    def _find_kinks(self, name: str) -> tuple[Kink, ...]:
        problem, tensor, x = self.problem, self.problem.tensor, self._explored.x
        sample, explored = [tensor(self.pilot.x[-1, :3])], [tensor(x)]
        if name != "g":  # the other functions take t too
            sample.insert(0, tensor(np.full(3, problem.T / 2)))
            explored.insert(0, tensor(problem.calendar.random_times(len(x))))
        if name in (term.name for term in problem.conditions.events.terms):  # and a level of u
            level = float(self.pilot.g[-1].mean())
            for rows in (sample, explored):
                rows[1] = tensor(np.c_[rows[1], np.full(len(rows[1]), level + 1e-3)])
        return find_kinks(name, problem.program(name), sample, explored)

    def _is_smooth(self, name: str, x: Array) -> bool:
        return is_smooth(self.problem, name, x, self.structure.without_guesses)

    def _scales(self, paths: PilotPaths, key: Key) -> Scales:
        payoff = classify(self.problem.g, self.problem, paths.late, key.numpy_rng())
        if payoff == "smooth" and not self._is_smooth("g", paths.late):
            payoff = "kinked"
        payoff = payoff if np.isfinite(paths.g).all() else "rough"
        return measure_scales(self.sampler, paths, payoff, *self._noise)

    def _wider_scales(self, plain: Scales) -> Scales:
        problem, paths = self.problem, self.wider_pilot
        wider = self._scales(paths, self._key.fold(-2))
        if quadratic := self._survey.linear_quadratic:
            # g on plain paths says nothing about the size of u.
            x = problem.tensor(paths.x[: len(paths.t) // 4, :256].reshape(-1, problem.d))
            size = float(np.mean(np.abs(quadratic(problem.times(0.0, x), x)[0])))
            return dataclasses.replace(wider, y_mean=0.0, y_scale=size or plain.y_scale)
        if self._survey.is_controlled:
            return wider
        # So that a tiny value is not the difference of two large ones.
        return dataclasses.replace(wider, y_mean=plain.y_mean, y0_guess=plain.y0_guess)

    def _is_prior_usable(self) -> bool:
        problem, late = self.problem, self.pilot.late
        if self.structure.prior_regularity.is_smooth:
            return True

        def halfway(x: Tensor) -> Tensor:
            return problem.prior(problem.times(problem.T / 2, x), x)

        if classify(halfway, problem, late, self._key.numpy_rng()) != "smooth":
            return False
        usual = self._explored.x[self._explored.is_usual]
        return is_continuous_in_t(problem, problem.prior, usual) and self._is_smooth("prior", late)

    @functools.cached_property
    def diagnosis(self) -> Diagnosis:
        if self._stored:
            return self._stored
        problem, scales = self.problem, self._scales(self.pilot, self._key)
        kinks = self._payoff_kinks
        usable = {"mu": problem.regularity("mu").is_smooth, "prior": self._is_prior_usable()}
        for name in (condition.name for condition in problem.conditions):
            kinks += (own := self._find_kinks(name))
            has_no_kinks = problem.regularity(name) > Regularity.KINKS
            usable[name] = bool(own) or has_no_kinks or self._is_smooth(name, self._explored.x)
        for term in () if self.structure.without_guesses else problem.conditions.events.terms:
            kinks += self._find_kinks(term.name) if term.dates[0] < problem.T else ()
        return Diagnosis(
            **vars(scales),
            structure=self.structure,
            survey=self._survey,
            wider=self._wider_scales(scales) if self._survey.leaves_plain_paths else None,
            kinks=kinks,
            usable_functions=tuple(name for name, is_usable in usable.items() if is_usable),
            has_region=not isinstance(self.sampler.start, Point),
            starts=self._starts(),
            clipped_fraction=fraction_clipped(self.sampler, self._first_pilot),
            objection=problem.objection(self._explored.x),
            parts=None if self.structure.without_guesses else self._find_parts(),
            levels=self._levels,
        )

    def _find_parts(self) -> Parts | None:
        return find_parts(self.problem, self.wider_pilot, self._payoff_kinks)
