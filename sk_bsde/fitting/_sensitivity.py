"""Carries a fit to equations with one parameter moved, and differentiates across them."""

import dataclasses

import numpy as np

from .._utils import Array, Key, Points, Stream, collecting
from ..diagnosis._structure import reexamine
from ..diagnosis._study import Study
from ..equations._base import Equation
from ..equations._moving import moved, real_parameter
from ..evaluation._differences import Side, central_difference, is_noisy
from ..evaluation._results import Sensitivity
from ..evaluation.bounds._monte_carlo import MonteCarlo
from ..persistence._state import FitState
from ..sampling._region import make_start
from ..training._gauss_newton import FULL_RATE
from ..training._schedules import Progress
from ..training._trainer import Trainer, TrainingState
from ._graphs import FitGraphs
from ._residual_settings import ResidualSettings
from ._settings import Settings

# A step is to change u by about this fraction of its scale. Rounding and the network's own error
# are divided by it, and the truncation error grows with its square.
_EFFECT = 0.01
# So under a wide bound it is this many times the bound, up to this fraction of the scale.
_EFFECT_PER_ERROR, _LARGEST_EFFECT = 200, 0.05
# The first step and the longest, as fractions of the parameter; or of one, if that is too small.
_FIRST_STEP, _LONGEST_STEP = 0.02, 0.1
# A step serves if its effect is within this factor of the aim.
_NEAR_ENOUGH = 2.5
_TRIAL_PATHS = 64
# The second difference over the first, at which the truncation error is about 1e-3.
_MOST_BEND = 0.04
# The multiples of the step at which the equation is taken.
_MULTIPLES = (-1, 0, 1, 2)
# If the equation refuses a step, it is cut by this factor, up to so many times.
_CUT, _MOST_CUTS = 8, 4
# The fractions of its Gauss-Newton steps by which a residual network follows the parameter; and of
# further ones if a difference is then still noisy, as where a free boundary moves.
_FIRST_STEPS, _FURTHER_STEPS = (1.0, 1.0), (1.0, 1.0, 0.6, 0.4, 0.3, 0.2)
# The state that they start from. The optimiser has floors of its own for the damping.
_UNDAMPED = {"damping": np.zeros(())}


class _Family:
    """The fitted equation with one parameter moved, each with the fitted weights."""

    def __init__(self, fitted: FitGraphs, state: FitState, name: str, at_x0: bool) -> None:
        assert state.result is not None
        self.fitted, self._state, self._name, self._at_x0 = fitted, state, name, at_x0
        # The prior stays the one that was fitted, whatever has become of its code.
        prior = fitted.problem.prior if fitted.problem.has_prior else None
        settings = dataclasses.replace(fitted.settings, prior=prior)
        self._settings = ResidualSettings.polishing(settings) if state.result.polished else settings
        self._weights, self._equation = state.result.weights, fitted.problem.frozen_equation
        self.y0_error = state.result.y0_error
        self.value = real_parameter(self._equation, name)
        _require_as_fitted(settings, moved(self._equation, name, 0.0), state)
        self._members = {0.0: fitted}

    def at(self, step: float) -> FitGraphs:
        if step not in self._members:
            with collecting():  # they would repeat the fit's
                self._members[step] = self._carried_to(moved(self._equation, self._name, step))
        return self._members[step]

    def _carried_to(self, equation: Equation) -> FitGraphs:
        settings, known, seed = self._settings, self.fitted.study.diagnosis, self._state.seed
        problem = settings.make_problem(equation, self._state.conventions.keeps_float64)
        start = make_start(None, problem, Key.of(seed, Stream.REGION))
        diagnosis = dataclasses.replace(
            known,
            structure=reexamine(problem, start, known.structure),
            survey=known.survey.stretched(problem.T / self.fitted.problem.T),
        )
        study = Study(problem, settings.region, seed, diagnosis)
        graphs = FitGraphs(settings, study, self._state.conventions)
        graphs.solution.network.borrow(self._weights)
        return graphs

    @property
    def can_follow(self) -> bool:
        return self._settings.optimizer == "gauss_newton"

    def follow(self, step: float, fractions: tuple[float, ...], first: int) -> None:
        """Let the networks at -step and step follow the parameter, and extrapolate to twice that.

        To first order the weights move by a linear least-squares problem, which is a Gauss-Newton
        step. That takes most of the noise out of a difference.
        """
        found = []
        for graphs in (self.at(-step), self.at(step)):
            weights = graphs.loss.weights.export()
            Trainer(
                graphs.loss,
                batch_size=self._settings.batch(graphs.problem, graphs.study.diagnosis),
                validation_size=None,
                learning_rate=FULL_RATE,
                optimizer=self._settings.optimizer,
                state=TrainingState(Progress(), weights, weights, _UNDAMPED),
            ).take_steps(fractions, first)
            found.append(graphs.loss.weights.export())
        below, above = found
        beyond = {name: above[name] + (above[name] - below[name]) / 2 for name in above}
        self.at(2 * step).solution.network.borrow(beyond)

    def side(self, step: float, t: float, x: Array, like: MonteCarlo | None = None) -> Side:
        graphs = self.at(step)
        estimator = graphs.checker.of_the_kind_of(like or self.fitted.checker.sharper)
        return Side(estimator, t, graphs.problem.x0 if self._at_x0 else x)

    def prescribed(self, step: float, t: float, x: Array) -> float | None:
        known = self.at(step).solution.prescribed(t, self.side(step, t, x).x)
        return None if known is None else float(known[0])


def _require_as_fitted(settings: Settings, equation: Equation, state: FitState) -> None:
    """The equation's code is run again, and must still give what was fitted."""
    with collecting():
        changed = state.fingerprint.differences(settings.reopen(equation, state).problem)
    if changed:
        raise ValueError(
            f"The equation's {', '.join(changed)} changed after the fit, perhaps through a global "
            "variable, or is not what its constructor sets. Undo the change, or fit again."
        )


def _wanted_step(family: _Family, step: float, t: float, x: Array, key: Key) -> float:
    """From the effect that a trial `step` has."""
    base, trial = (family.side(s, t, x).samples(_TRIAL_PATHS, key).values for s in (0.0, step))
    effect = float(np.nan_to_num(np.mean(np.abs(trial - base))))
    scale = family.fitted.solution.diagnosis.start_scale
    aim = min(max(_EFFECT * scale, _EFFECT_PER_ERROR * family.y0_error), _LARGEST_EFFECT * scale)
    wanted, longest = step * aim / (effect + 1e-300), _LONGEST_STEP * abs(family.value)
    # A rate near zero has no size of its own.
    is_tiny = wanted > 30 * longest
    wanted = min(wanted, max(longest, _LONGEST_STEP * is_tiny))
    return step if 1 / _NEAR_ENOUGH < wanted / step < _NEAR_ENOUGH else wanted


def _usable_step(family: _Family, step: float, multiples: tuple[int, ...], t: float) -> float:
    """This one or a shorter: a correlation ends at 1, and a wall must not pass x0."""
    for _ in range(_MOST_CUTS):
        try:
            if all(t <= family.at(k * step).problem.T for k in multiples):
                return step
            cause = "T cannot move before t"
        except ValueError as error:
            cause = str(error)
        step /= _CUT
    raise ValueError(f"The parameter cannot be moved both ways from {family.value:g}: {cause}")


def _followed_step(family: _Family, step: float, key: Key) -> float:
    """Let the networks follow; to a shorter step, if they show that u bends within this one."""
    family.follow(step, _FIRST_STEPS, 0)
    below, centre, above = (
        family.side(k * step, 0.0, family.fitted.problem.x0) for k in (-1, 0, 1)
    )
    if is_noisy(above, below, key):
        family.follow(step, _FURTHER_STEPS, len(_FIRST_STEPS))
        return step
    low, middle, high = (side.fitted for side in (below, centre, above))
    if (bend := abs(high - 2 * middle + low)) > (allowed := _MOST_BEND * abs(high - low)) > 0:
        step *= max(allowed / bend / 2, 1 / _CUT)
        family.follow(step, _FIRST_STEPS, 0)
    return step


def _at_point(family: _Family, step: float, t: float, x: Array, key: Key) -> tuple[float, float]:
    fitted, known = family.fitted, [family.prescribed(k * step, t, x) for k in _MULTIPLES]
    if None not in known:
        below, centre, above, far = np.array(known)
        third, rounding = far - 3 * (above - centre) - below, fitted.problem.rounding * abs(centre)
        return (above - below) / (2 * step), (abs(third) / 3 + rounding) / (2 * step)

    def by(estimator: MonteCarlo) -> tuple[float, float]:
        sides = {k: family.side(k * step, t, x, estimator) for k in _MULTIPLES}
        return central_difference(sides, step, key)

    value, error = by(fitted.checker.sharper)
    if fitted.checker.may_miss_kinks:
        # The parameter may bring out a kink that is hidden in the fitted equation.
        stepped, its_error = by(fitted.checker.newton)
        if abs(stepped - value) > error + its_error:
            return stepped, its_error
    return value, error


def sensitivity(
    graphs: FitGraphs, state: FitState, name: str, points: Points, at_x0: bool
) -> Sensitivity:
    family, key = _Family(graphs, state, name, at_x0), Key.of(state.seed, Stream.CHECK).fold(4)
    latest = float(points.t.max(initial=0))
    step = _usable_step(family, _FIRST_STEP * (abs(family.value) or 1), (1,), latest)
    step = _wanted_step(family, step, 0.0, graphs.problem.x0, key.fold(-1))
    step = _usable_step(family, step, _MULTIPLES, latest)
    if family.can_follow:
        step = _followed_step(family, step, key.fold(-2))
    found = [
        _at_point(family, step, float(t), x, key) for t, x in zip(points.t, points.x, strict=True)
    ]
    return Sensitivity(*(points.shaped(column) for column in np.reshape(found, (-1, 2)).T))
