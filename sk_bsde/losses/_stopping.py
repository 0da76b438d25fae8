"""The residual loss with obstacles, walls, and dates on which u is discontinuous."""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .._utils import Array, Graph, Key, Tensor, dot
from ..problem._calendar import MOMENT, just_after, merged
from ..problem.conditions._obstacle import BARRED
from ..sampling._linearised import Nodes, cells_before, with_early_cells
from ..solution._form import Parameters
from ._residual import Batch, ReadPoints, ResidualLoss, Rows

# Cells of time, divided evenly among the intervals; and the power by which they crowd to a date.
_N_CELLS, _GRADING = 32, 2.0
# The least weight of a point on a date or a wall. It grows with the dates, whose errors add up.
_EDGE_WEIGHT = 2.0
# The weight of times that walls let few paths reach.
_LATE_WEIGHT = 0.1
_MOST_POOL_ROWS = 65_536
# The largest fraction of the points that are moved onto reflecting walls.
_MOST_ON_WALLS = 0.25


class _Conditions(NamedTuple):
    """Flags are 0 or 1."""

    on_edge: Tensor
    # The obstacle where it holds, and else minus infinity.
    exercise_value: Tensor
    # What u is to be if it is not stopped, where no weight of this step changes that.
    is_known: Tensor
    known: Tensor
    # Where u is read just after the point.
    later: ReadPoints | tuple[()]
    push: Tensor = ()


def _rows(by_node: Tensor, order: Array) -> Tensor:
    return tf.reshape(tf.gather(by_node, order), [-1, *by_node.shape[2:]])


class StoppingLoss(ResidualLoss):
    """Adds u(t) = max(obstacle, events of u(t+)) on a date, and u = the rebate on a wall.

    On a reflecting wall the gap in the flux, times the pace of its local time, stands for R.
    """

    # Whether the weights that are trained also give u just after a date.
    _spans_dates = True

    @property
    def is_slow(self) -> bool:
        return self.problem.conditions.bend_u or super().is_slow

    @functools.cached_property
    def _dates(self) -> Array:
        return np.union1d(self.network.interval_ends, self.problem.conditions.dates)

    @functools.cached_property
    def _conditions(self) -> Graph[_Conditions]:
        return Graph(self._read_conditions)

    def _edges(self) -> tuple[Array, bool]:
        """Those of the cells of time; and whether u must be trained to equal g on the last."""
        problem = self.problem
        edges = cells_before(
            self._dates, 0.0, problem.T, max(_N_CELLS, self.n_stages * 4), _GRADING
        )
        if problem.calendar.varies_sharply:
            edges = merged(edges, problem.calendar.nodes(_N_CELLS), problem.T)
        is_watched = bool(problem.conditions.barrier.schedule.dates.size)
        edges = with_early_cells(edges, self.diagnosis.survey.lifetime, 2 * _N_CELLS)
        return edges, is_watched or not self.network.ends_at_payoff

    def draw_pool(self, key: Key) -> Rows:
        """In the order of time."""
        problem, conditions, interval_ends = self.problem, self.problem.conditions, self._dates
        edges, is_last = self._edges()
        n = int(np.clip(_MOST_POOL_ROWS // len(edges), 32, self._n_paths))
        paths, start = self.points.paths(key, n)
        nodes = paths.in_cells(problem.times(0.0, start), start, problem.tensor(edges), key.fold(3))
        is_date = np.append(np.isin(edges[1:-1], interval_ends), is_last)
        # The few dates of an interval get a fraction of its rows that does not depend on its cells.
        copies = max(1, round((len(edges) - 1) / (len(interval_ends) + 1) / 4))
        counts = np.column_stack([np.ones(len(is_date), int), copies * is_date]).ravel()
        order = np.repeat(np.arange(len(counts)), counts)
        t, x, discount, span = (_rows(part, order) for part in nodes[:4])
        on_edge = tf.repeat(order % 2 == 1, n)
        x = tf.where(tf.reduce_all(tf.math.is_finite(x), axis=1, keepdims=True), x, problem.x0)
        x = self.points.in_tube(t, x, key.fold(4))
        weight = self._weights_at(t, x, discount, tf.where(~on_edge, span, problem.T))
        for condition in conditions:
            if placed := condition.place(t, x, on_edge, key.fold(5), self.diagnosis.x_std):
                is_finite = tf.math.is_finite(dot(self.network.features(t, placed.x), 1.0))
                is_usable = placed.is_usable & is_finite
                x = tf.where(is_usable[:, None], placed.x, problem.x0)
                on_edge, weight = on_edge | placed.on_boundary, tf.where(is_usable, weight, 0)
        size = tf.minimum(self.diagnosis.start_scale / discount, self.diagnosis.y_scale)
        edge_weight = max(_EDGE_WEIGHT, len(interval_ends) / 2) / size
        weight = tf.where(on_edge & (weight > 0), edge_weight, weight)
        weight *= self._importance(t, discount, on_edge)
        rows = Rows(t, x, weight, tf.cast(on_edge, x.dtype))
        if not conditions.reflection:
            return rows
        return self._at_reflecting_walls(rows, nodes, order, key.fold(6))

    def _importance(self, t: Tensor, discount: Tensor, on_edge: Tensor) -> Tensor:
        """A residual adds up only while a path lives, and every path meets the gap on a wall."""
        if (lifetime := self.diagnosis.survey.lifetime) >= 1:
            return 1.0
        late = _LATE_WEIGHT + (1 - _LATE_WEIGHT) * tf.exp(-t / (4 * lifetime * self.problem.T))
        return tf.where(on_edge, late, late * lifetime / 2)

    def _at_reflecting_walls(self, rows: Rows, nodes: Nodes, order: Array, key: Key) -> Rows:
        """Keep the rows inside, and move some onto a wall that has just pushed their path."""
        problem, walls, t = self.problem, self.problem.conditions.reflection, rows.t
        x, strayed = walls.mirror(t, rows.x)
        pushes = _rows(nodes.local_time, order)
        is_pushed = (tf.reduce_sum(pushes, axis=1) > 0) & (rows.on_edge == 0)
        lots = key.uniform([tf.size(t), 1 + walls.n_walls], x.dtype)
        is_pushed &= lots[:, 0] * tf.reduce_mean(tf.cast(is_pushed, x.dtype)) < _MOST_ON_WALLS
        hit = walls.onto_wall(t, x, tf.argmax(pushes / -tf.math.log(lots[:, 1:] + 1e-30), axis=1))
        x = tf.where(is_pushed[:, None], hit, x)
        has_left_edge = (rows.on_edge > 0) & tf.reduce_any(strayed > 0, axis=1)
        is_lost = has_left_edge | (is_pushed & problem.conditions.is_always_out(t, x))
        # The errors on different walls add up as independent ones do.
        totals = tf.norm(tf.reduce_sum(nodes.discount[..., None] * nodes.local_time, 0), axis=1)
        length = tf.math.divide_no_nan(dot(totals, totals), tf.reduce_sum(totals))
        push = tf.where(is_pushed, length / problem.T, 0)
        return rows._replace(x=x, weight=tf.where(~is_lost, rows.weight, 0), push=push)

    def _read_conditions(self, t: Tensor, x: Tensor, on_edge: Tensor) -> _Conditions:
        problem, conditions, network = self.problem, self.problem.conditions, self.network
        later, is_last = just_after(t, problem.T), t > problem.T * (1 - MOMENT / 2)
        on_date = is_last | tf.reduce_any(tf.equal(t[:, None], problem.tensor(self._dates)), axis=1)
        is_out = (on_edge > 0) & (conditions.is_out(t, x) | ~on_date)
        read: ReadPoints | tuple[()] = ()
        known = problem.g(x)
        if self._dates.size and self._spans_dates:
            places = conditions.places_after(t, x)
            read = ReadPoints(places, network.features_at(later, places.points))
        elif self._dates.size:
            places = conditions.places_after(t, x)
            values = places.filled(network.values_at(later, places.points))
            known = tf.where(is_last, known, conditions.events.value(t, x, values))
        exercise_value = tf.where(
            is_out, problem.tensor(-np.inf), conditions.obstacle.exercise_value(t, x)
        )
        is_known = tf.cast(is_out | is_last, x.dtype)
        known = tf.where(is_out, conditions.barrier.payment(t, x), known)
        return _Conditions(on_edge, exercise_value, is_known, known, read)

    def prepare(self, rows: Rows) -> Batch:
        batch = super().prepare(rows)
        conditions = self._conditions(rows.t, rows.x, rows.on_edge)
        return batch._replace(conditions=conditions._replace(push=rows.push))

    def residuals(self, batch: Batch, own: Parameters) -> Tensor:
        problem, (t, x, *_), given = self.problem, batch.points, batch.conditions
        u, du, inner = self._of_pde(batch, own)
        if walls := problem.conditions.reflection:
            gap = walls.gap(t, x, du, walls.nearest(t, x))
            inner = tf.where(given.push > 0, given.push * gap, inner)
        gap = tf.where(given.on_edge > 0, u, given.exercise_value) - u
        is_open = given.exercise_value > self.diagnosis.y_mean - BARRED * self.diagnosis.y_scale
        inner = problem.conditions.obstacle.complementarity(
            inner, gap, is_open, self.diagnosis.y_scale
        )
        follows = given.known
        if given.later:
            values = self._read(just_after(t, problem.T), given.later, own)
            later = problem.conditions.events.value(t, x, values)
            follows = tf.where(given.is_known > 0, follows, later)
        if not self.network.waits_on_dates:
            follows = tf.maximum(follows, given.exercise_value)
        return self._weighted(tf.where(given.on_edge > 0, u - follows, inner), batch.weight)
