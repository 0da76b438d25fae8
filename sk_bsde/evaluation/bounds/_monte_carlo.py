"""The base of the Monte Carlo estimators of the error of a fitted solution."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import gen_batches

from ..._utils import Array, Field, Graph, Key
from ...diagnosis._diagnosis import Diagnosis
from ...sampling._importance import ImportanceDrifts, TailWidening
from ...sampling._sampler import Sampler
from ...solution._trial_function import TrialFunction
from .._results import Estimate
from ._hessian_remainder import HessianRemainder
from ._linearised import LinearisedPaths, Visit
from ._read_remainder import ReadRemainder

# With this many paths, a standard error is known to about 4 %.
FEWEST_PATHS = 256
# The second-order remainder is multiplied by up to 1 + this, far from the solution.
_MOST_INFLATION = 6
# Off the noise, the error of u may change by this multiple of itself over a standard deviation.
_STEEPNESS = 3
# The fraction of the correction of Du that may be wrong, as the first step has a finite length.
GRADIENT_SLACK = 0.5
# A path is remote if it weighs this fraction of the median: five standard deviations out.
_REMOTE = 1e-3


class Budget(NamedTuple):
    """`n_paths` paths; or else as many as `effort` evaluations of the network pay for."""

    n_paths: int | None = None
    effort: float = 0.0
    # A reading of `time.perf_counter`.
    deadline: float = math.inf
    # Fewer paths serve, if they bring the bound down to about this.
    aim: float = 0.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class PointEstimate(Estimate):
    """`error` is two standard errors, the three errors here, and rounding."""

    step_error: float
    network_error: float
    # The standard deviation of one sample, which measures the error of Du along paths.
    spread: float
    source: "MonteCarlo"
    # Below and above, if they are not the same distance from the value.
    bounds: tuple[float, float] | None = None
    # Why no bound holds, if the paths show that.
    objection: str = ""
    # What cutting off the paths of a problem with no horizon leaves out.
    horizon_error: float = 0.0

    @property
    def rounding(self) -> float:
        parts = 2 * self.std_error + self.step_error + self.network_error + self.horizon_error
        return self.error - parts


class CommonSamples(NamedTuple):
    """Samples (n,) of u at one point, which move smoothly with the equation's constants."""

    fitted: float
    errors: Array
    # (k, n). The sum of the rows' absolute means bounds the bias. Where they are costly, they
    # are (k, 0) unless asked for.
    biases: Array
    visit: Visit

    @property
    def values(self) -> Array:
        return self.fitted + self.errors


class MonteCarlo:
    """One Newton step from the fitted solution `field`."""

    # Paths in one call of a graph; and the evaluations of `field` that a rough path costs.
    chunk: int
    rough_path_cost: float
    # An estimate's `step_error` is about this many times the bias that it is likely to have.
    step_margin = 1.0

    def __init__(self, sampler: Sampler, diagnosis: Diagnosis, field: Field) -> None:
        self.sampler, self.problem = sampler, sampler.problem
        self.diagnosis, self.field = diagnosis, field
        self._paths = LinearisedPaths(sampler, diagnosis, field)
        self._curvature = Graph(self._paths.curvature)
        self._other_remainders: list[Callable[[Visit, float, float], float]] = [
            ReadRemainder(self.problem, diagnosis, field)
        ]

    def _importance_for_tails(self) -> ImportanceDrifts:
        """Training sees little of the tails, so a few far paths may carry the whole residual.

        Under a stiff driver the linearisation fails out there.
        """
        survey, importance = self.diagnosis.survey, self._paths.importance
        if importance or survey.is_controlled or survey.spans_decades or self.problem.is_stationary:
            return importance
        return TailWidening(self.problem)

    def prepare(self) -> None:
        """See `Graph.prepare`."""
        (t, x), size = self.problem.origin(), self.problem.tensor(0.0)
        self._curvature.prepare(Visit(t, x, t), (t, x), (size, size, size))

    def estimate(self, t: float, x: Array, key: Key, budget: Budget) -> PointEstimate:
        raise NotImplementedError

    def _rough_chunk(self, t: Array, x: Array, key: Key) -> tuple[Array, Array]:
        raise NotImplementedError

    def common_samples(self, t: Array, x: Array, key: Key, with_biases: bool) -> CommonSamples:
        """One chunk, on a grid and with random numbers that do not depend on what is seen."""
        raise NotImplementedError

    def remainder_of(self, errors: Array, visit: Visit, t: float) -> float:
        """What is of second order in an error of u that has these samples."""
        return self._remainder(visit, errors.mean(), errors.var(), t)

    def rounding_at(self, t: float, x: Array) -> float:
        u, du = self.at_point(t, x)
        sizes = abs(u), abs(self.diagnosis.y_mean), self.diagnosis.start_scale
        return self._rounding(max(sizes), t, x, du)

    def rough_samples(self, t: Array, x: Array, n_paths: int, key: Key) -> tuple[Array, Array]:
        """The fitted u at many points, and samples (points, n_paths) of its error, on one grid."""
        owners = np.repeat(np.arange(len(t)), n_paths)
        chunks = ((owners[rows], rows.start) for rows in gen_batches(len(owners), self.chunk))
        runs = [np.column_stack(self._rough_chunk(t[i], x[i], key.fold(n))) for i, n in chunks]
        table = np.concatenate(runs, dtype=np.float64).reshape(len(t), n_paths, 2)
        return table[:, 0, 0], table[..., 1]

    def estimate_roughly(
        self, t: Array, x: Array, n_paths: int, key: Key
    ) -> tuple[Array, Array, Array]:
        """Rough estimates at many points at once: values, the fitted u, and standard errors."""
        fitted, samples = self.rough_samples(t, x, n_paths, key)
        return fitted + samples.mean(axis=1), fitted, samples.std(axis=1, ddof=1) / n_paths**0.5

    def _failed(self, u: float, du: Array) -> PointEstimate:
        unknown: Any = dict.fromkeys(
            ["std_error", "error", "step_error", "network_error", "spread"], math.inf
        )
        unknown |= dict.fromkeys(["gradient_std_error", "gradient_error"], du + math.inf)
        return PointEstimate(u, du, source=self, **unknown)

    def at_point(self, t: float, x: Array) -> tuple[float, Array]:
        u, du = self.field(self.problem.tensor([t]), self.problem.tensor(x[None]))
        return float(u[0]), np.asarray(du[0], np.float64)

    def _rounding(self, size: float, t: float, x: Array, du: Array) -> float:
        """The rounding error of a result of this size, and that of half an eps in each x_i."""
        own = size + float(np.abs(x * du).sum()) / 16
        expected = self.problem.rounding * (own + self._sensitivity_to_dates() / 8)
        return max(expected, self._scatter(t, x))

    def _scatter(self, t: float, x: Array) -> float:
        """The range of u about a line, over neighbouring floats. A g in u may lose digits."""
        problem = self.problem
        sigma = problem.sigma(problem.tensor([t]), problem.tensor(x[None]))
        # A coordinate with no noise may be a flag, which must keep its value.
        steps = np.arange(-8, 9) * problem.rounding / 3
        near = x * (1 + steps[:, None] * (problem.noise_sizes(sigma) > 0))
        u = np.asarray(self.field(problem.tensor(np.full(len(near), t)), problem.tensor(near))[0])
        if not np.isfinite(u).all():
            return 0.0
        u = u.astype(np.float64) - u[0]
        return float(np.ptp(u - steps * (steps @ u) / (steps @ steps)))

    def _sensitivity_to_dates(self) -> float:
        """Dates are rounded too, and that changes the length of a short window."""
        problem, dates = self.problem, self.problem.calendar.dates
        if len(dates) < 2:
            return 0.0
        centres = self.diagnosis.envelope.centre
        x = problem.tensor(
            centres[np.round(dates[1:] / problem.T * (len(centres) - 1)).astype(int)]
        )
        before, after = (self.field(problem.tensor(t), x)[0] for t in (dates[:-1], dates[1:]))
        return float(np.linalg.norm(np.nan_to_num(after - before) / np.diff(dates) * dates[1:]))

    def _remainder(
        self, visit: Visit, mean: float, variance: float, t: float, absolute: float = 0.0
    ) -> float:
        """What the Newton step misses: E int D |(f(+e) + f(-e)) / 2 - f| dt.

        e is the error of (u, Du) that would cause the samples' `mean` and `variance`. `absolute` is
        their mean if nothing cancelled along a path.
        """
        left = self.problem.T - t
        visit = visit._replace(discount=abs(visit.discount))
        # The samples carry the errors times the discount.
        variance /= float(np.mean(np.square(visit.discount, dtype=np.float64))) or 1.0
        u_error = math.sqrt(mean**2 / 2 + variance / 2)
        # A control carries paths across x with little noise, and so with little variance.
        noiseless_error = (
            self.diagnosis.survey.is_controlled * _STEEPNESS * max(absolute, abs(mean))
        )
        errors = map(self.problem.tensor, (u_error, math.sqrt(variance / left), noiseless_error))
        remainder = left * float(
            self._curvature(visit, self.field(visit.t, visit.x), tuple(errors))
        )
        remainder += sum(part(visit, u_error, t) for part in self._other_remainders)
        # The variance shows the distance to the Newton step, not to the solution. The two part
        # ways once the remainder is no longer small beside the errors that cause it.
        fraction = min(remainder / (max(u_error, math.sqrt(variance)) + 1e-300), 1)
        return remainder * (1 + _MOST_INFLATION * fraction)

    def _gradient(
        self, t: float, x: Array, du: Array, z: Array, std_error: Array | float, bias: Array
    ) -> dict[str, Any]:
        """An estimate's three entries for Du, from a correction `z` and its two errors."""
        correction, noise = from_z(self.sampler, t, x, z, std_error)
        slack = from_z(self.sampler, t, x, z, bias)[1] + GRADIENT_SLACK * np.abs(correction)
        rounding = self.problem.rounding * (
            np.abs(du) + self.diagnosis.start_scale / self.diagnosis.x_std
        )
        return {
            "gradient": du + correction,
            "gradient_std_error": noise,
            "gradient_error": 2 * noise + slack + rounding,
        }


class ResidualMonteCarlo(MonteCarlo):
    """One that takes the network's residual, and so can follow a driver in the Hessian."""

    def __init__(self, sampler: Sampler, network: TrialFunction) -> None:
        super().__init__(sampler, network.diagnosis, network.field)
        self._network, self._residual = network, Graph(network.residual)
        self._hessian = HessianRemainder(network)
        self._other_remainders.append(self._hessian)
        # That of a node. Under a driver in the Hessian, each step to it costs a residual too.
        self._node_cost = network.residual_cost * (2 if self.problem.hessian else 1)


def is_remote(weights: Array) -> Array:
    """For paths that count for so little that they may leave the functions' range."""
    return np.abs(weights) <= _REMOTE * np.median(np.abs(weights))


def paths_to_reach(aim: float, variance: float, fewest: int = FEWEST_PATHS) -> float:
    """The number of paths that brings two standard errors down to `aim`."""
    return max(fewest, 4 * variance / aim**2) if aim else math.inf


def from_z(
    sampler: Sampler, t: float, x: Array, z: Array, std_error: Array | float
) -> tuple[Array, Array]:
    """Convert z at one point, and the standard errors of its entries, to the shortest Du."""
    problem = sampler.problem
    point = problem.tensor([t]), problem.tensor(x[None])
    inverse = np.asarray(problem.unproject(*point, problem.tensor(np.eye(problem.m))), np.float64)
    return z @ inverse, np.sqrt(np.broadcast_to(std_error, z.shape) ** 2 @ inverse**2)
