"""The backward pass (Longstaff and Schwartz, 2001; Gobet and Turkedjiev, 2016).

Each path carries what it gets from a node on, Y_k = Y_(k+1) + f dt - z dW, or the obstacle where
that exceeds the regression of Y_k. So a regression's error enters only through f and the rule.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from .._utils import Array, Graph, Key, Tensor, dot
from ..diagnosis._study import Study
from ..sampling._sampler import Move
from ..sampling._time_grid import TimeGrid
from ._models import Learnt, Model, Polynomial
from ._surface import Surface
from ._variables import KINDS, Variables

# Paths start within the spread that this fraction of T gives them, so that Du shows at t = 0.
_LEAD = 0.1
# The points on which the variables are chosen, and the antithetic steps from each.
_TRIAL_POINTS, _TRIAL_PAIRS = 9000, 12


class BackwardPass:
    """`regressor` is None for polynomials."""

    def __init__(self, study: Study, grid: TimeGrid, regressor: Any) -> None:
        self._problem, self._grid, self._regressor = study.problem, grid, regressor
        self._sampler, self._start = study.sampler, study.training_start
        self._gain, self._f = Graph(self._noise_gain), Graph(self._problem.f)

    def _noise_gain(self, t: Tensor, x: Tensor, du: Tensor, dw: Tensor) -> Tensor:
        return dot(self._problem.project(t, x, du), dw)

    def draw(self, key: Key, n_paths: int) -> tuple[Array, Array]:
        """Their starts are moved by a step on the noise, less the same step without it."""
        sampler, c, x = self._sampler, self._problem, self._start.draw(key.fold(0), n_paths)
        t, dt = (
            c.tensor(0.0),
            c.tensor(max(_LEAD * c.T / sampler.process.least_steps, self._grid.steps[0])),
        )
        # A third stay, and pin u(0, x0): in many dimensions no whole step ends near x0.
        lengths = tf.clip_by_value(3 * sampler.uniform(key.fold(3), n_paths, 1) - 1, 0, 1)
        dw = sampler.normal(key.fold(1), n_paths) * lengths * dt**0.5
        moved, drifted = (sampler.advance(x, Move(t, dt, noise)) for noise in (dw, 0 * dw))
        starts = c.into_domain(x + moved - drifted)
        x, dw = sampler.paths(key.fold(2), n_paths, self._grid, starts)
        return x.numpy(), dw.numpy()

    def choose_variables(self, x: Array, key: Key) -> Variables:
        """Those that best predict a late mean of g, at points that they were not fitted to."""
        c, sampler = self._problem, self._sampler
        if self._regressor is not None or c.d == 1:
            return Variables(c, KINDS[0])
        node = (len(x) - 1) * 2 // 3
        here, t = c.tensor(x[node, :_TRIAL_POINTS]), c.tensor(self._grid.nodes[node])
        dt, n = (c.T - t) / sampler.process.least_steps, 2 * len(here) // 3
        dw = sampler.normal(key, _TRIAL_PAIRS, len(here)) * dt**0.5
        ends = (sampler.advance(here, Move(t, dt, noise)) for noise in (*dw, *-dw))
        means = np.nan_to_num(np.mean(list(map(c.g, ends)), axis=0, dtype=float))

        def miss(candidate: Variables) -> float:
            model = Polynomial.fit((known := np.nan_to_num(candidate(here)))[:n], means[:n])
            return float(np.abs(model.value(known[n:]) - means[n:]).mean())

        return min((Variables(c, kind) for kind in KINDS), key=miss)

    def _fit(self, variables: Array, values: Array) -> Model:
        if not (np.isfinite(values).all() and np.isfinite(variables).all()):
            raise FloatingPointError
        if self._regressor is None:
            return Polynomial.fit(variables, values)
        return Learnt.fit(variables, values, self._regressor)

    def _crossed(self, surface: Surface, x: Array, known: Array, values: Array) -> list[Array]:
        """A first u and Du, for f and for z dW. Each half of the paths gets them from the other,
        as a z that had seen its own dW would bias Y.
        """
        halves = slice(len(x) // 2), slice(len(x) // 2, None)
        models = (self._fit(known[rows], values[rows]) for rows in reversed(halves))
        found = [model.with_slopes(known[rows]) for model, rows in zip(models, halves, strict=True)]
        u, slopes = map(np.concatenate, zip(*found, strict=True))
        return [u, surface.variables.gradient(x, slopes)]

    def run(self, surface: Surface, x: Array, dw: Array) -> Iterator[int]:
        """Fill in the surface's models, from T back. It yields each node that is done."""
        c, nodes, last = self._problem, surface.nodes, len(surface.nodes) - 1
        reads_du = c.driver_reads_du
        later = surface.at_node(last, x[last], reads_du)
        paid = later[0]
        for k in reversed(range(last)):
            here, dt, known = c.tensor(x[k]), nodes[k + 1] - nodes[k], surface.variables(x[k])
            start, middle = (c.times(nodes[k] + lag, here) for lag in (0.0, dt / 2))
            f_later = self._f(middle, *map(c.tensor, (x[k + 1], *later))).numpy()
            u, du = map(c.tensor, self._crossed(surface, x[k], known, paid + dt * f_later))
            f, gain = self._f(middle, here, u, du), self._gain(start, here, du, c.tensor(dw[k]))
            values = paid + dt * (f.numpy() + f_later) / 2 - gain.numpy()
            surface.models[k] = self._fit(known, values)
            waiting = surface.at_node(k, x[k], reads_du, known)
            later = surface.exercised(np.full(len(values), nodes[k]), x[k], waiting)
            paid = np.where(later[0] > waiting[0], later[0], values)
            yield k
