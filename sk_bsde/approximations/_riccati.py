"""The linear-quadratic approximation of u: the PDE expanded to second order in x.

For u = y . P(t) y with y = (x - centre, 1), matching the PDE's value, gradient and Hessian at the
centre gives an ODE for P. For linear-quadratic control that is Riccati's equation, and exact.
"""

import numpy as np
import tensorflow as tf
from scipy import integrate

from .._utils import Array, Graph, Tensor, dot, value_and_gradient
from ..problem._problem import Problem
from ._curves import Curves
from ._quadratic import Quadratic, half_traces

# g is nearly quadratic if its third differences are below this fraction of its second.
_MOST_CUBIC = 0.05
# The expansion costs d^3, and the residual loss is not chosen beyond this either.
_MOST_DIMENSIONS = 300
# The ODE's tolerance, just above float32's noise; and its steps, beyond which P is exploding.
_TOLERANCE, _MOST_STEPS = 1e-6, 600
# Each of the solver's steps gives this many cells of the curves.
_CELLS_PER_STEP = 3
# P(t) is stored in a basis of at most this many matrices, down to this relative size.
_MOST_FORMS, _LEAST_FORM = 16, 1e-9


def is_nearly_quadratic(problem: Problem, ends: Array) -> bool:
    """Whether g is, on lines between the points `ends`: a first and cheap test."""
    if not problem.regularity("g").is_smooth or problem.d > _MOST_DIMENSIONS:
        return False
    one, other = np.split(ends[:64], 2)
    values = [problem.g(problem.tensor(x)) for x in np.linspace(one, other, 4)]
    second, third = (
        np.abs(np.diff(np.array(values, np.float64), n, axis=0)).mean() for n in (2, 3)
    )
    return bool(third <= _MOST_CUBIC * second + problem.rounding * np.abs(values).mean())


class Expansion:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._rates = problem, Graph(self._evaluate)

    def _evaluate(self, t: Tensor, x: Tensor, form: Tensor) -> tuple[Tensor, Tensor]:
        """-du/dt and its gradient, for u = y . form y about the first row."""
        problem = self._problem
        t, centre, form = problem.times(t, x), x[:1], tf.ensure_shape(form, [problem.d + 1] * 2)

        def rate(x: Tensor) -> Tensor:
            y = tf.pad(x - centre, [(0, 0), (0, 1)], constant_values=1)
            rows = y @ form
            du = 2 * rows[:, :-1]
            trace = half_traces(problem, problem.sigma(t, x), x, form[None, :-1, :-1])[:, 0]
            return problem.residual(t, x, dot(rows, y), du, dot(problem.mu(t, x), du) + trace)

        return value_and_gradient(rate, x)

    def about(self, centre: Array, reach: Array) -> Quadratic | None:
        """Second derivatives are differences over `reach`. None if the solution explodes."""
        problem, size = self._problem, self._problem.d + 1
        x = problem.tensor(centre + np.eye(size, size - 1, -1) * reach)
        centre = np.asarray(x[0], np.float64)
        reach = np.diag(np.asarray(x[1:], np.float64) - centre)
        units = np.outer(*[np.r_[reach, 1]] * 2)

        def as_form(value: Tensor, gradient: Tensor) -> Array:
            """Flat, and in units of `reach`."""
            slopes = np.asarray(gradient, np.float64) * reach
            bend, edge = slopes[1:] - slopes[0], slopes[:1] / 2
            return np.block([[(bend + bend.T) / 4, edge.T], [edge, float(value[0])]]).ravel()

        def slope(t: float, state: Array, low: float, high: float) -> Array:
            now = np.clip(t, low, max(low, problem.calendar.just_before(high)))
            form = problem.tensor(state.reshape(size, size) / units)
            return -as_form(*self._rates(problem.tensor(now), x, form))

        state = as_form(*value_and_gradient(problem.g, x))
        fixed = np.union1d(problem.calendar.dates, [0, problem.T])
        if problem.horizon:  # back in time, until P has settled
            fixed = np.array([problem.T - problem.horizon.end, problem.T])
        scale = (
            np.abs(state).max() or problem.T * np.abs(slope(problem.T, state, 0, problem.T)).max()
        )
        edges, states, slopes, n_steps = [problem.T], [state], [], 0
        for low, high in zip(fixed[-2::-1], fixed[:0:-1], strict=True):

            def inside(t: float, state: Array, low: float = low, high: float = high) -> Array:
                return slope(t, state, low, high)

            late = inside(high, states[-1])
            if not np.isfinite(late + scale).all():
                return None
            limits = {
                "rtol": _TOLERANCE,
                "atol": 1e-9 * scale + 1e-30,
                "max_step": np.ptp(fixed) / 16,
            }
            solver = integrate.RK45(inside, high, states[-1], low, **limits)
            while solver.status == "running":
                n_steps += 1
                if solver.step() or n_steps > _MOST_STEPS + 2 * len(fixed):
                    return None
                between = solver.dense_output()
                for t in np.linspace(solver.t_old, solver.t, _CELLS_PER_STEP + 1)[1:]:
                    edges.append(t)
                    states.append(between(t))
                    slopes.append((inside(t, states[-1]), late))
                    late = slopes[-1][0]
        values, (early, late) = np.array(states[::-1]), np.array(slopes[::-1]).swapaxes(0, 1)
        if not np.isfinite(early).all():
            return None
        if problem.horizon:
            one = Curves(np.array([0, problem.T]), np.eye(4, 1)[None])
            return Quadratic(centre, values[:1].reshape(1, size, size) / units, one)
        basis = _basis(values)
        curves = Curves.through(
            np.array(edges[::-1]), *(v @ basis.T for v in (values, early, late))
        )
        return Quadratic(centre, basis.reshape(-1, size, size) / units, curves)


def _basis(values: Array) -> Array:
    """Orthonormal rows that span these, each to a fraction of its own size."""
    rows = values / (np.linalg.norm(values, axis=1, keepdims=True) + 1e-300)
    _, sizes, basis = np.linalg.svd(rows[:: max(1, len(rows) // 128)], full_matrices=False)
    return basis[: np.clip(np.sum(sizes > _LEAST_FORM * sizes[0]), 1, _MOST_FORMS)]
