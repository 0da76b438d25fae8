"""Made-up conventions that differ from the released ones in every part."""

import dataclasses

import numpy as np

from sk_bsde.problem._calendar import Calendar
from sk_bsde.processes._base import Euler
from sk_bsde.sampling._time_grid import TimeGrid
from sk_bsde.solution._ansatz import GuidedAnsatz, PlainAnsatz
from sk_bsde.solution._conventions import CONVENTIONS, latest_conventions, latest_version
from sk_bsde.solution._fitted import FittedSolution
from sk_bsde.solution._residual_network import ResidualNetwork


def with_a_date(coefficients):
    knots = coefficients.T * np.array([0, 0.01, 1])
    return Calendar(knots[1:2], knots, np.array([0, 0.5, 1]))


class MirroredStep(Euler):
    def __init__(self, coefficients, calendar):
        super().__init__(coefficients)

    def step(self, t, x, dt, dw, drift=None):
        return super().step(t, x, dt, -dw, drift)


def uneven_grid(coefficients, calendar, n_steps):
    """Every other step is three times as long."""
    steps = np.resize([1.0, 3.0], n_steps)
    steps *= coefficients.T / steps.sum()
    times = np.append(0, np.cumsum(steps)).clip(0, coefficients.T)
    return TimeGrid(times, times.astype(coefficients.dtype.name), steps)


def with_other_scaling(ansatz):
    class Rescaled(ansatz):
        def __init__(self, problem, summary, *others):
            super().__init__(
                problem, dataclasses.replace(summary, x_std=2 * summary.x_std), *others
            )

    return Rescaled


class FasterFade(FittedSolution):
    def _correction(self, t, x, order):
        return super()._correction(np.sqrt(t * self.problem.T), x, order)


class DoubledInputs(ResidualNetwork):
    def _inputs(self, t, x):
        return super()._inputs(t, 2 * x)


PARTS = {
    "make_calendar": with_a_date,
    "make_process": MirroredStep,
    "make_grid": uneven_grid,
    "ansatzes": {
        "guided": with_other_scaling(GuidedAnsatz),
        "plain": with_other_scaling(PlainAnsatz),
    },
    "make_solution": FasterFade,
    "residual_network": DoubledInputs,
}


def release(monkeypatch, *parts):
    """Add a version, for one test, that changes the named parts or else all; return its number."""
    changes = {part: PARTS[part] for part in parts or PARTS}
    version = latest_version() + 1
    monkeypatch.setitem(CONVENTIONS, version, dataclasses.replace(latest_conventions(), **changes))
    return version
