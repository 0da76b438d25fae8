"""The fitted solution (t, x) -> u and its derivatives, which every solver ends in."""

from collections.abc import Callable, Iterator

import numpy as np
import tensorflow as tf
from sklearn.utils import gen_batches

from .._utils import (
    Array,
    Graph,
    Tensor,
    finite_or_zero,
    jacobian,
    value_and_gradient,
    warn,
)
from ._correction import StartCorrection, array_library
from ._trial_function import TrialFunction

# 4 MB for each layer in float32: enough to hide the cost of a call.
_CHUNK_NUMBERS = 1_000_000
# What a network misses of g is added back over this last fraction of T. It lies at g's kinks, which
# would spoil Du at earlier times.
_CLOSING_TIME = 0.002
# A coordinate that never moves is where it was trained if within this fraction of its size.
_UNMOVED = 1e-5
# Closer to T than this fraction of it, float32 cannot hold a time grid, and u is g.
_AT_MATURITY = 1e-6


class Solution:
    """u and its derivatives at any points: a network plus the check's correction, in float64.

    An `order` is 0 for u, 1 for Du and 2 for the Hessian. Memory stays bounded.
    """

    def __init__(self, network: TrialFunction) -> None:
        self.network, self.problem, self.diagnosis = network, network.problem, network.diagnosis
        self.correction = StartCorrection(0.0, np.zeros(self.problem.d))
        self.field, self._value = network.field, network.value_alone
        self._curvature = Graph(network.curvature)
        self._orders: list[Callable[[Tensor, Tensor], Tensor]] = [
            self._value,
            lambda t, x: self.field(t, x)[1],
            Graph(lambda t, x: symmetric_jacobian(lambda x: network(t, x)[1], x)),
        ]

    def prepare(self) -> None:
        for graph in (self.field, self._value):
            graph.prepare(*self.problem.origin())

    def chunks(self, t: Array, x: Array, order: int = 1) -> Iterator[tuple[slice, Array, Array]]:
        size = max(
            1, _CHUNK_NUMBERS // max(self.problem.d ** max(order, 1), self.network.layer_size)
        )
        for rows in gen_batches(len(t), size) if len(t) else ():
            yield rows, t[rows], x[rows]

    def _correction(self, t: Tensor, x: Tensor, order: int) -> Tensor:
        return self.correction.at(self.problem, self.diagnosis, t, x, order)

    def _in_float64(self, graph: Callable[..., Tensor], *arguments: Array | Tensor) -> Tensor:
        return as_float64(graph(*map(self.problem.tensor, arguments)))

    def _of_network(self, t: Array | Tensor, x: Array | Tensor, order: int) -> Tensor:
        return self._in_float64(self._orders[order], t, x)

    def at_points(self, t: Tensor, x: Tensor, order: int) -> Tensor:
        """For float64 of shapes (n,) and (n, d): arrays, or in a graph tensors."""
        result = self._of_network(t, x, order) + self._correction(t, x, order)
        if not (order and self.diagnosis.levels):
            return result
        has_slope = 1.0 - self.diagnosis.levels.mask(self.problem.d)
        # Adding zero turns -0.0 into 0.0.
        return result * (has_slope if order == 1 else np.outer(has_slope, has_slope)) + 0.0

    def evaluate(self, t: Array, x: Array, order: int) -> Array:
        result = np.empty((len(t), *[self.problem.d] * order))
        for rows, times, points in self.chunks(t, x, order):
            result[rows] = self.at_points(times, points, order)
        return result

    def value(self, t: Array, x: Array) -> Array:
        return self.evaluate(t, x, 0)

    def network_values(self, t: Array, x: Array) -> tuple[Array, Array]:
        """u and Du of the network alone."""
        u, du = np.empty(len(t)), np.empty(x.shape)
        for rows, *points in self.chunks(t, x):
            u[rows], du[rows] = self.field(*map(self.problem.tensor, points))
        return u, du

    def curvature(self, t: Array, x: Array) -> tuple[Array, Array]:
        """See `TrialFunction.curvature`."""
        chunks = (map(self.problem.tensor, points) for _, *points in self.chunks(t, x))
        values, slopes = np.concatenate([self._curvature(*one) for one in chunks], 1, dtype=float)
        return values, slopes

    def at_start(self) -> tuple[float, Array]:
        start = np.zeros(1), self.problem.x0[None]
        return float(self.value(*start)[0]), self.evaluate(*start, 1)[0]

    def network_at_start(self) -> tuple[float, Array]:
        start = np.zeros(1), self.problem.x0[None]
        return float(self._of_network(*start, 0)[0]), self._of_network(*start, 1)[0]

    def _is_at_maturity(self, t: float) -> bool:
        return t >= self.problem.T * (1 - _AT_MATURITY)

    def prescribed(self, t: float, x: Array) -> tuple[float, Array] | None:
        """u and Du at one point, if the equation itself gives them there."""
        if not self._is_at_maturity(t):
            return None
        u, du = value_and_gradient(self.problem.g, self.problem.tensor(x[None]))
        return float(u[0]), finite_or_zero(du[0]).numpy()

    def exercises(self, t: Array, x: Array) -> Array:
        raise ValueError("The fitted equation has no obstacle, so there is nothing to exercise.")

    def first_stop(self, t: Array, x: Array) -> Array:
        """For paths (n, k, d) at the times t: the node at which each stops, or else k."""
        return np.full(len(x), len(t))

    def stop(
        self, t: Array, x: Array, y: Array, z: Array
    ) -> tuple[Array, Array, Array, Array | None]:
        """Hold each path (n, k, ...) from the node at which it stops, and add that node's time."""
        return x, y, z, None

    def far_rows(self, t: Array, x: Array) -> Array:
        """Those of the points that lie far from the paths from the start."""
        diagnosis, fixed = self.diagnosis, self.diagnosis.fixed_coordinates
        is_far = np.zeros(len(t), bool)
        for rows, times, points in self.chunks(t, x):
            offsets = np.abs(points[:, fixed] - diagnosis.x_mean[fixed])
            is_moved = np.any(offsets > _UNMOVED * diagnosis.x_std[fixed], axis=1)
            is_far[rows] = diagnosis.envelope.is_far(times / self.problem.T, points) | is_moved
        return np.flatnonzero(is_far)

    def warn_between_levels(self, x: Array) -> None:
        for i, values in self.diagnosis.levels.between(x).items() if self.diagnosis.levels else ():
            listed = np.array2string(values, precision=4, threshold=9)
            warn(
                f"Coordinate {i} takes only the values {listed}, and a point lies between them, "
                "where u was not trained and means nothing."
            )

    def warn_of_fixed_coordinates(self) -> None:
        if len(fixed := self.diagnosis.fixed_coordinates):
            warn(
                f"The coordinates {fixed.tolist()} never move, so u is learnt for one value of "
                "them, and its derivatives in them (in z0_ too) mean nothing. Fit with a region= "
                "that varies them, or use estimate()."
            )


class ConstrainedSolution(Solution):
    """Also keeps to what is known without training: u is g at T, and may have a known sign."""

    def __init__(self, network: TrialFunction) -> None:
        super().__init__(network)
        g = self.problem.g

        def slope(x: Tensor) -> Tensor:
            return value_and_gradient(g, x)[1]

        self._payoff_orders = [
            Graph(g),
            Graph(lambda x: finite_or_zero(slope(x))),
            Graph(lambda x: finite_or_zero(symmetric_jacobian(slope, x))),
        ]

    def _of_payoff(self, x: Array | Tensor, order: int) -> Tensor:
        try:
            return self._in_float64(self._payoff_orders[order], x)
        except LookupError:  # g uses an operation that has no gradient
            return as_float64(tf.zeros([tf.shape(x)[0], *[self.problem.d] * order]))

    def _closed(self, t: Tensor, x: Tensor, order: int) -> Tensor:
        result, maturity = super().at_points(t, x, order), self.problem.T
        fraction = array_library().maximum(1 - (1 - t / maturity) / _CLOSING_TIME, 0) ** 2

        def closed() -> Tensor:
            gap = self._of_payoff(x, order) - self._of_network(0 * t + maturity, x, order)
            return result + _by_row(fraction, gap) * gap

        if not self.network.ends_at_payoff:
            result = on_rows(fraction > 0, closed, result)
        return on_rows(t >= maturity, lambda: self._of_payoff(x, order), result)

    def at_points(self, t: Tensor, x: Tensor, order: int) -> Tensor:
        result, sign = self._closed(t, x, order), self.diagnosis.sign
        if not sign:
            return result

        def held_at_zero() -> Tensor:
            # The sign was seen on the pilot's paths, and g may have the other one beyond them.
            return on_rows(sign * self._of_payoff(x, 0) >= 0, lambda: 0.0, result)

        return on_rows(
            sign * (self._closed(t, x, 0) if order else result) < 0, held_at_zero, result
        )


def as_float64(values: Tensor) -> Array | Tensor:
    """An array, or in a graph a tensor."""
    return np.asarray(values, np.float64) if tf.executing_eagerly() else tf.cast(values, tf.float64)


def _by_row(values: Tensor, like: Tensor) -> Tensor:
    return values[(slice(None), *[None] * (len(like.shape) - 1))]


def on_rows(chosen: Tensor, compute: Callable[[], Tensor], otherwise: Tensor) -> Tensor:
    """`compute()` on the chosen rows. Outside a graph it is not called if there are none."""
    if not tf.executing_eagerly():
        return tf.where(_by_row(chosen, otherwise), tf.cast(compute(), tf.float64), otherwise)
    chosen = np.asarray(chosen)
    return np.where(_by_row(chosen, otherwise), compute(), otherwise) if chosen.any() else otherwise


def symmetric_jacobian(gradient: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Made symmetric, since some networks learn Du apart from u."""
    rows = jacobian(gradient, x)
    return (rows + tf.transpose(rows, [0, 2, 1])) / 2
