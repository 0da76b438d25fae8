"""Which of the two estimators to believe about a fitted solution."""

import functools
import math
from typing import Any

from .._utils import Array, Key, Stream
from ..sampling._sampler import Sampler
from ..solution._residual_network import ResidualNetwork
from ..solution._trial_function import TrialFunction
from ..tracing._program import Regularity
from .bounds._linear_check import LinearCheck
from .bounds._monte_carlo import FEWEST_PATHS, Budget, MonteCarlo, PointEstimate
from .bounds._newton import NewtonEstimator
from .bounds._residual_check import ResidualEstimator
from .bounds._stopping_check import StoppingEstimator

# Up to this cost of a residual, in evaluations of u and Du, its smaller variance pays for it.
# The second is for a network that was trained on its residual, whose variance is smaller still.
_CHEAP_RESIDUAL, _CHEAP_TRAINED_RESIDUAL = 7, 100
# A costlier one is tried if the time step causes more than this fraction of the other's bound.
_STEP_FRACTION = 0.25
# Where both run, each first gets this fraction of the work, and the sharper one then all of it.
_TRIAL_FRACTION = 0.15
# Estimates that are this many times their bounds apart cannot both be right.
_FOOLED = 2
# Evaluations of the network that tell which estimator is the sharper.
_CHOOSING_EFFORT = 100_000
# A fit in many directions takes longer and leaves a wider bound, so it gets more Sobol points.
_SOBOL_FOR_PARTS = 4
# A bound below this fraction of the value needs no second estimator.
_SHARP = 5e-5


class Checker:
    """The residual where the fitted u allows it; stepping Y elsewhere, and as a second opinion."""

    def __init__(self, sampler: Sampler, network: TrialFunction) -> None:
        self.sampler, self.problem = sampler, sampler.problem
        self.diagnosis, self._network = network.diagnosis, network
        self.newton = NewtonEstimator(sampler, self.diagnosis, network.field)
        size = _SOBOL_FOR_PARTS if self.diagnosis.parts else 1
        self._linear: LinearCheck | None = LinearCheck(sampler, size)
        # The only one that is right, where there is one.
        self._only = self._for_stopping(sampler, network)
        if self.problem.hessian and not self._only:
            self._only = ResidualEstimator(sampler, network)

    @staticmethod
    def _for_stopping(sampler: Sampler, network: Any) -> MonteCarlo | None:
        return StoppingEstimator.if_needed(sampler, network)

    @functools.cached_property
    def residual(self) -> ResidualEstimator | None:
        if self._network.regularity is Regularity.KINKS or not self._network.has_own_gradient:
            return None
        residual = ResidualEstimator(self.sampler, self._network)
        return residual if residual.can_differentiate() else None

    @property
    def _residual_leads(self) -> bool:
        is_trained = isinstance(self._network, ResidualNetwork)
        limit = _CHEAP_TRAINED_RESIDUAL if is_trained else _CHEAP_RESIDUAL
        return self._network.residual_cost <= limit * (1 + self.problem.reads.cost)

    @property
    def is_linear(self) -> bool:
        return self._linear is not None and self.problem.is_linear

    def follows_calendar(self, check: PointEstimate) -> bool:
        """The residual is taken at random times, and so follows any; stepping has a grid."""
        return self.problem.calendar.suits_grids or check.source is not self.newton

    def prepare(self) -> None:
        """The estimators that a check is sure to use."""
        if self._only:
            return self._only.prepare()
        residual = self.residual if self._residual_leads else None
        if residual is None or not self._network.regularity.is_smooth:
            self.newton.prepare()
        if residual:
            residual.prepare()

    @functools.cached_property
    def sharper(self) -> MonteCarlo:
        """The one to take for many points at once."""
        if self._only:
            return self._only
        key = Key.of(0, Stream.SCORE).fold(3)
        return self.estimate(0.0, self.problem.x0, key, Budget(effort=_CHOOSING_EFFORT)).source

    @property
    def may_miss_kinks(self) -> bool:
        """Whether `sharper` takes the residual of a u whose kinks are not all mollified."""
        structure = self.diagnosis.structure
        is_known = structure.payoff_regularity.is_smooth or bool(self.diagnosis.kinks_of("g"))
        is_known &= structure.prior_regularity.is_smooth
        return not (is_known or self._only) and isinstance(self.sharper, ResidualEstimator)

    def of_the_kind_of(self, other: MonteCarlo) -> MonteCarlo:
        """Its own estimator that works as another checker's does."""
        own = self.newton if isinstance(other, NewtonEstimator) else self._only or self.residual
        assert own is not None
        return own

    def sharpen(
        self, check: PointEstimate, key: Key, effort: float, deadline: float
    ) -> PointEstimate:
        """An estimate at (0, x0), by Sobol paths if they serve."""
        is_plain = not (self._only or len(self.diagnosis.survey.drifts))
        is_plain &= self.problem.calendar.suits_grids
        is_wide = _SHARP * self.diagnosis.size_of(check.value) < check.error
        if is_plain and is_wide and self._linear and self.is_linear:
            return self._linear.sharpen(check, key.fold(-3), effort, deadline)
        return check

    def estimate(self, t: float, x: Array, key: Key, budget: Budget) -> PointEstimate:
        """With both `n_paths` and `effort`, the residual takes the fewer paths of the two."""

        def run(estimator: MonteCarlo, fraction: float = 1.0) -> PointEstimate:
            n, effort = budget.n_paths, budget.effort
            if estimator is self.newton:
                effort /= 1 + self.problem.reads.cost
            if n and effort and estimator is not self.newton:
                n = min(n, max(FEWEST_PATHS, int(effort / estimator.rough_path_cost)))
            n = n and max(min(n, FEWEST_PATHS), int(fraction * n))
            part = budget._replace(n_paths=n, effort=fraction * effort)
            return estimator.estimate(t, x, key if fraction == 1 else key.fold(-1), part)

        if self._only:
            return run(self._only)
        if not self.problem.calendar.suits_grids and self.residual:
            return run(self.residual)
        if not self._residual_leads:
            stepped = run(self.newton)
            level = max(stepped.error, _SHARP * self.diagnosis.size_of(stepped.value))
            allowed = max(_STEP_FRACTION * level, budget.aim)
            if stepped.step_error <= allowed or self.residual is None:
                return stepped
            return _better(stepped, run(self.residual))
        if self.residual is None:
            return run(self.newton)
        if self._network.regularity.is_smooth:
            result = run(self.residual)
            return result if math.isfinite(result.error) else run(self.newton)
        stepped, trial = run(self.newton, _TRIAL_FRACTION), run(self.residual, _TRIAL_FRACTION)
        if _better(stepped, trial) is stepped:
            return _better(run(self.newton), trial)
        return _better(stepped, run(self.residual))


def _better(stepped: PointEstimate, residual: PointEstimate) -> PointEstimate:
    """A kink that autodiff does not see misleads the residual alone."""
    fooled = abs(stepped.value - residual.value) > _FOOLED * (stepped.error + residual.error)
    return stepped if fooled or stepped.error <= residual.error else residual
