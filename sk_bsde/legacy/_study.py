"""The decisions of a fit of version 1 or 2, derived again from its equation."""

import dataclasses
from typing import Any

import numpy as np

from ..diagnosis._diagnosis import Diagnosis
from ..diagnosis._structure import Structure
from ..diagnosis._study import Study
from ..problem._problem import Problem
from ..tracing._program import Regularity
from ._calendar import scanned_calendar, uniform_calendar
from ._kinks import all_kinks
from ._operations import regularity_of
from ._process import named_process, recognised_process
from ._scan import OldScan


class OldStudy(Study):
    """`stored` has what such a file holds, the scales and the survey. The rest of it is blank."""

    def __init__(
        self, version: int, problem: Problem, region: Any, seed: int, stored: Diagnosis
    ) -> None:
        if version == 1:
            problem.calendar, process = uniform_calendar(problem.T), named_process(problem)
        else:
            scan = OldScan(problem)
            problem.calendar = scanned_calendar(problem, scan)
            process = recognised_process(problem, bool({"mu", "sigma"} & set(scan.programs)))
        regularities = {
            name: regularity_of(problem.program(name).depending_on(-1))
            for name in ("g", "prior")
            if name in problem.functions
        }
        structure = Structure(
            callbacks=(),
            calendar=problem.calendar,
            process=process,
            condition_breakpoints=np.zeros(0),
            payoff_regularity=regularities["g"],
            prior_regularity=regularities.get("prior", Regularity.SMOOTH),
            without_guesses=False,
        )
        diagnosis = dataclasses.replace(stored, structure=structure, has_region=region is not None)
        if version == 2:
            diagnosis = _with_kinks(problem, diagnosis)
        super().__init__(problem, region, seed, diagnosis)

    def has_same_starts(self) -> bool:
        """These versions stored no starts, so a pilot is held against their scales."""
        x, known = self.pilot.x, self.diagnosis
        mean = x.mean(axis=(0, 1), dtype=np.float64)
        spread = np.sqrt(np.mean([np.mean((node - mean) ** 2, axis=0) for node in x], axis=0))
        spread = np.where(spread > 1e-6 * np.abs(mean), spread, np.where(mean, np.abs(mean), 1.0))
        return bool(
            np.all(np.abs([mean - known.x_mean, spread - known.x_std]) <= 1e-3 * known.x_std)
        )


def _with_kinks(problem: Problem, diagnosis: Diagnosis) -> Diagnosis:
    envelope = diagnosis.widest.envelope
    x = problem.tensor(envelope.centre[-1] + np.outer([0, -0.3, 0.3], envelope.width[-1]))
    kinks, usable = all_kinks("g", problem.program("g"), [x]), []
    for name in (condition.name for condition in problem.conditions):
        program = problem.program(name)
        kinks += (own := all_kinks(name, program, [problem.times(problem.T / 2, x), x]))
        usable += [name] * (bool(own) or regularity_of(program) > Regularity.KINKS)
    usable += ["mu"] * regularity_of(problem.program("mu").depending_on(-1)).is_smooth
    usable += ["prior"] * (diagnosis.structure.prior_regularity > Regularity.KINKS)
    return dataclasses.replace(diagnosis, kinks=kinks, usable_functions=tuple(usable))
