"""The fitted solution of an equation with an obstacle or a barrier, and its rule for stopping."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._utils import Array, Graph, Tensor, finite_or_zero, value_and_gradient
from ..problem._calendar import MOMENT, just_after
from ..problem.conditions._obstacle import GAP_RATE
from ._solution import ConstrainedSolution, as_float64, on_rows, symmetric_jacobian
from ._trial_function import TrialFunction


def is_best_to_stop(
    network: TrialFunction, exercise_value: Array, waiting: Array, residual: Array | float
) -> Array:
    """On a date, `waiting` is u just after it and `residual` is zero.

    Under an obstacle that always holds, u and the obstacle agree up to the network's error where
    stopping is best. The residual, which is negative only there, then tells the two sides apart.
    """
    is_better = GAP_RATE * (exercise_value - waiting) / network.problem.T >= np.minimum(residual, 0)
    return is_better & (exercise_value > 0) if network.diagnosis.sign > 0 else is_better


def _orders(function: Callable[[Tensor, Tensor], Tensor]) -> list[Graph[Tensor]]:
    def slope(t: Tensor, x: Tensor) -> Tensor:
        return finite_or_zero(value_and_gradient(functools.partial(function, t), x)[1])

    def bend(t: Tensor, x: Tensor) -> Tensor:
        return finite_or_zero(symmetric_jacobian(functools.partial(slope, t), x))

    return [Graph(function), Graph(slope), Graph(bend)]


class StoppedSolution(ConstrainedSolution):
    """It is at least the obstacle, and beyond a wall it is the barrier's value.

    Beyond a reflecting wall it goes on from the nearest point inside, with the flux as its slope.
    """

    def __init__(self, network: TrialFunction) -> None:
        super().__init__(network)
        conditions = self.problem.conditions
        self._obstacle = _orders(conditions.obstacle.payment)
        self._rebate = _orders(conditions.barrier.payment)
        self._state = Graph(
            lambda t, x: (conditions.obstacle.exercise_value(t, x), conditions.is_out(t, x))
        )
        self._residual, self._waiting = Graph(network.residual), Graph(network.waiting)
        self._inside = Graph(conditions.brought_inside)

    def at_points(self, t: Tensor, x: Tensor, order: int) -> Tensor:
        if not self.problem.conditions.reflection:
            return self._stopped(t, x, order)
        given = self.problem.tensor(x)
        inside, paid = self._inside(self.problem.tensor(t), given)
        result = self._stopped(t, x + as_float64(inside - given), order)
        return result if order else result + as_float64(paid)

    def _stopped(self, t: Tensor, x: Tensor, order: int) -> Tensor:
        result = super().at_points(t, x, order)
        exercise_value, is_out = self._state(*map(self.problem.tensor, (t, x)))
        waiting = super().at_points(t, x, 0) if order else result
        is_below = as_float64(exercise_value) > waiting
        for rows, paid, is_stated in (
            (is_below, self._obstacle, self.problem.conditions.obstacle),
            (is_out, self._rebate, self.problem.conditions.barrier),
        ):
            if is_stated:
                result = on_rows(
                    rows, functools.partial(self._in_float64, paid[order], t, x), result
                )
        return result

    def is_out(self, t: Array, x: Array) -> Array:
        return self._state(*map(self.problem.tensor, (t, x)))[1].numpy()

    def prescribed(self, t: float, x: Array) -> tuple[float, Array] | None:
        point = np.array([t]), x[None]
        if not (self._is_at_maturity(t) or self.is_out(*point)[0]):
            return None
        return self.evaluate(*point, 0)[0], self.evaluate(*point, 1)[0]

    def first_stop(self, t: Array, x: Array) -> Array:
        points = np.tile(t, len(x)), x.reshape(-1, self.problem.d)
        stops = self.is_out(*points)
        if self.problem.conditions.obstacle:
            stops |= self.exercises(*points)
        stops = stops.reshape(x.shape[:2])
        return np.where(stops.any(axis=1), stops.argmax(axis=1), len(t))

    def stop(self, t: Array, x: Array, y: Array, z: Array) -> tuple[Array, Array, Array, Array]:
        points, nodes = (np.tile(t, len(x)), x.reshape(-1, self.problem.d)), np.arange(len(t))
        first = self.first_stop(t, x)
        held = np.arange(len(x))[:, None], np.minimum(nodes, first[:, None])
        y, z = self.value(*points).reshape(y.shape), self.evaluate(*points, 1).reshape(z.shape)
        z[nodes >= first[:, None]] = 0
        return x[held], y[held], z, np.r_[t, np.inf][first]

    def exercises(self, t: Array, x: Array) -> Array:
        problem, result = self.problem, np.zeros(len(t), bool)
        if not problem.conditions.obstacle:
            return super().exercises(t, x)
        for rows, times, points in self.chunks(t, x, 2):
            arguments = problem.tensor(times), problem.tensor(points)
            exercise_value, is_out = map(np.array, self._state(*arguments))
            is_last, residual = times >= problem.T * (1 - MOMENT), np.zeros(len(times))
            is_date = problem.conditions.events.schedule.holds(arguments[0]).numpy()
            if problem.conditions.obstacle.schedule.always:
                residual = np.where(is_last | is_date, 0, self._residual(*arguments))
            else:
                times = np.minimum(just_after(times, problem.T), problem.T)
            waiting: Any = np.where(
                is_last, self._of_payoff(points, 0), self._of_network(times, points, 0)
            )
            waiting = on_rows(is_date, functools.partial(self._waiting, *arguments), waiting)
            result[rows] = (
                is_best_to_stop(self.network, exercise_value, waiting, residual) & ~is_out
            )
        return result
