"""The mean of (weight R)^2 at collocation points, for the residual R = L u + f of the PDE."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from .._utils import Graph, Key, Tensor, draw_rows, finite_or_zero
from ..diagnosis._study import Study
from ..problem.conditions._conditions import Places
from ..problem.reads._reads import Seen
from ..sampling._linearised import Nodes
from ..solution._form import Parameters
from ..solution._residual_network import Points, ResidualNetwork
from ..solution._trial_function import TrialFunction
from ._base import Loss

# Collocation points on each path.
_N_NODES = 32
# Under a shared network or a driver in the Hessian each step of a path is costly.
_POOL_COST, _FEWEST_PATHS = 6000, 256
# Weights fall like this power of T - t, as at a kink R grows without bound but averages out.
_TIME_WEIGHT_POWER = 0.25
# If u does not end at g by itself: the nodes that are moved to T, and the weight of the gap there.
_TERMINAL_NODES, _TERMINAL_WEIGHT = 8, 2.0
# Continuation in time starts on this fraction of the nodes, and takes this fraction of a round.
_FIRST_HORIZON, _GROWING = 0.25, 0.6
# Of a point on a path that starts late. More would cost u(0, x0) a digit. This keeps the network
# near enough for the check to correct u(t, x0).
_LATE_WEIGHT = 1.5e-4
# The test loss caps the largest one in this many squared residuals.
_TEST_OUTLIERS = 100


class Rows(NamedTuple):
    t: Tensor
    x: Tensor
    # The factor of the residual there.
    weight: Tensor
    # Only under stopping: whether u has a condition to meet there, in the place of the PDE.
    on_edge: Tensor = ()
    # On a reflecting wall, the pace at which it pushes paths; elsewhere zero.
    push: Tensor = ()
    # With no horizon: one over the length of an implicit step of it.
    pull: Tensor = ()


class ReadPoints(NamedTuple):
    """The places that are read from each point, the features there, and the rates of any jumps."""

    places: Places
    features: Tensor
    rates: Tensor = ()


class Batch(NamedTuple):
    points: Points
    weight: Tensor
    conditions: Any = ()
    # None, one, or two with independent marks. The residual takes the first.
    reads: tuple[ReadPoints, ...] = ()
    # With no horizon: the rows' `pull`, and u before the step.
    last_step: Any = ()

    @property
    def twin(self) -> "Batch":
        """With the other marks. The product of the two residuals has no bias from their noise."""
        return self._replace(reads=self.reads[::-1])


class ResidualLoss(Loss):
    network: ResidualNetwork
    n_steps = _N_NODES
    # Its check is costlier than the others', and takes a larger fraction.
    training_fraction = 0.7
    # A pool costs as much as several steps, and a step cannot fit its batch alone.
    has_test_pool = False
    # The fraction of points whose residual may be non-finite: widened paths may leave a domain.
    _most_lost = 0.05

    def __init__(self, study: Study, network: TrialFunction) -> None:
        super().__init__(study, network)
        self.points = self.collocation(network.full_field)
        # Several graphs call it, and it is traced once.
        self.evaluate = Graph(self._evaluate)

    def prepare(self, rows: Rows) -> Batch:
        """A point at which the features' operator is lost does not count."""
        points = self.network.prepare(rows.t, rows.x)
        operator = points.features.operator
        weight = tf.where(tf.reduce_all(tf.math.is_finite(operator), axis=1), rows.weight, 0)
        features = points.features._replace(operator=finite_or_zero(operator))
        reads, found = self.problem.reads, []
        for i in range(bool(reads) + reads.is_random):
            places, rates = reads.at(rows.t, rows.x, reads.key_for(rows.t).fold(i))
            found.append(ReadPoints(places, self.network.features_at(rows.t, places.points), rates))
        return Batch(points._replace(features=features), weight, reads=tuple(found))

    def _read(self, t: Tensor, read: ReadPoints, own: Parameters) -> Tensor:
        places = read.places
        return places.filled(self.network.values_with(t, places.points, read.features, own))

    def _of_pde(self, batch: Batch, own: Parameters) -> tuple[Tensor, Tensor, Tensor]:
        """u, Du and R."""
        (t, x, *_), reads = batch.points, batch.reads
        u, du, operator = self.network.at_points(batch.points, own)
        seen = Seen(self._read(t, reads[0], own), reads[0].rates) if reads else None
        return u, du, self.problem.residual(t, x, u, du, operator, seen)

    @property
    def rows_per_sample(self) -> int:
        # A step goes through each point forwards, backwards, and forwards again.
        return round(3 * self.network.residual_cost)

    @property
    def _n_paths(self) -> int:
        parts, n = self.diagnosis.parts, self.points.n_paths
        if not (parts or self.problem.hessian):
            return n
        cost = parts.cost if parts else 2 * self.network.residual_cost
        return int(np.clip(_POOL_COST / cost, _FEWEST_PATHS, n))

    def draw_pool(self, key: Key) -> Rows:
        problem, n = self.problem, self._n_paths
        paths, x = self.points.paths(key, n)
        is_fine = self.sampler.process.exact or self.sampler.process.least_steps > _N_NODES
        n_steps = tf.constant(1 if is_fine or problem.hessian else 2)
        starts = self.start_times(key.fold(6), n)
        if self.starts_late:
            x = tf.where(starts[:, None] > 0, self.start.draw(key.fold(7), n), x)
        nodes = paths(starts, x, tf.constant(_N_NODES), n_steps, key.fold(3))
        at_end = 0 if self.network.ends_at_payoff else _TERMINAL_NODES
        order = np.r_[np.arange(_N_NODES), np.full(at_end, _N_NODES)]
        nodes = Nodes(*(tf.gather(part, order) for part in nodes))
        path = nodes.x
        # A path that drifted to infinity leaves its start in its place.
        path = tf.where(tf.reduce_all(tf.math.is_finite(path), axis=2, keepdims=True), path, x)
        t, x = tf.reshape(nodes.t, [-1]), tf.reshape(path, [-1, problem.d])
        x = self.points.in_tube(t, x, key.fold(4))
        weight = self._weights_at(t, x, *(tf.reshape(v, [-1]) for v in nodes[2:4]))
        is_late = tf.tile(starts > 0, [len(order)])
        return Rows(t, x, tf.where(is_late, _LATE_WEIGHT * weight, weight))

    def _weights_at(self, t: Tensor, x: Tensor, discount: Tensor, span: Tensor) -> Tensor:
        """The weight T s^(1/4) / size of the residual at each point, for s = 1 - t / T.

        T R is about the error that R causes in u. `span` is the length of time that a point stands
        for.
        """
        problem = self.problem
        left = self.network.features.time_left(t)[:, 0]
        weight = problem.T * left**_TIME_WEIGHT_POWER
        if problem.calendar.varies_sharply:
            # Points crowd around breakpoints, where each stands for little time.
            weight *= tf.minimum(span * _N_NODES / (problem.T * tf.sqrt(left)), 1)
        if not (self.network.ends_at_payoff or problem.is_stationary):
            weight = tf.where(t < problem.T, weight, _TERMINAL_WEIGHT)
        if problem.reads.is_random:  # points after the rarest marks count for little
            weight *= tf.sqrt(tf.minimum(discount, 1))
        return finite_or_zero(weight / self.size_at(self.network.field, t, x, discount, weight))

    def narrow(self, pool: Rows, done: Tensor) -> Rows:
        """Continuation in time: under a stiff driver the horizon grows back from T.

        Else a front may settle for the solution zero, and a control for the wrong side of a hill.
        """
        if not self.diagnosis.survey.needs_continuation:
            return pool
        # The rows are in the order of their nodes.
        late = tf.minimum(_FIRST_HORIZON + (1 - _FIRST_HORIZON) * done / _GROWING, 1)
        first = tf.cast((1 - late) * tf.cast(tf.size(pool.t), late.dtype), tf.int32)
        return tf.nest.map_structure(lambda column: column[first:], pool)

    def draw(self, key: Key, pool: Rows, n: int) -> Rows:
        return draw_rows(key, pool, n)

    def residuals(self, batch: Batch, own: Parameters) -> Tensor:
        """weight R at each point; or weight (u - g) at T, if u does not end at g by itself."""
        problem, (t, x, *_) = self.problem, batch.points
        u, _, residuals = self._of_pde(batch, own)
        if not self.network.ends_at_payoff:
            residuals = tf.where(t < problem.T, residuals, u - problem.g(x))
        return self._weighted(residuals, batch.weight)

    def _weighted(self, residuals: Tensor, weight: Tensor) -> Tensor:
        finite = tf.math.is_finite(residuals)
        too_many = tf.reduce_mean(tf.cast(~finite, weight.dtype)) > self._most_lost
        return tf.where(finite | too_many, residuals, 0) * weight

    def _test_residuals(self, batch: Batch) -> Tensor:
        return self.evaluate(batch, self.weights.flatten()[None])

    def _evaluate(self, batch: Batch, flat: Tensor) -> Tensor:
        return self.residuals(batch, self.weights.unflatten(flat[0]))

    def value(self, batch: Rows, training: bool) -> Tensor:
        points = self.prepare(batch)

        def residuals(batch: Batch) -> Tensor:
            own = self.weights.variables
            return self.residuals(batch, own) if training else self._test_residuals(batch)

        first = residuals(points)
        squares = first * residuals(points.twin) if len(points.reads) > 1 else tf.square(first)
        if not training:
            # One point far in a tail must not decide which weights are kept.
            squares = tf.minimum(squares, tf.sort(squares)[-1 - tf.size(squares) // _TEST_OUTLIERS])
        mean = self.diagnosis.y_scale**2 * tf.reduce_mean(squares)
        return mean if training else tf.abs(mean)
