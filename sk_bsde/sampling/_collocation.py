"""Collocation points: the times and places at which the residual of the PDE is trained."""

import dataclasses

import numpy as np
import tensorflow as tf

from .._utils import Array, Field, Key, Tensor
from ..processes._coordinates import grows_in_proportion
from ._importance import ImportanceDrifts
from ._levels import Levels
from ._linearised import DriftedPaths
from ._region import Start
from ._sampler import Sampler
from ._time_grid import TimeGrid

# Paths in one pool. It has more points than a period of training draws, within about 13 MB.
_POOL_NUMBERS, _POOL_PATHS = 100_000, (256, 1024)
# Starts move up to this fraction of the way to where paths end, so that Du is known at t = 0.
_START_JITTER = 0.4
# The noise of a path is multiplied by up to 1 + this / sqrt(m), to cover the tails.
_MORE_NOISE = 0.4
# The same for jumps: the standard deviation of the tilt of their marks, in its usual size.
_MOST_TILT = 1.5
# In standard deviations of X: the tube around controlled paths, and their longest step.
_TUBE, _MOST_MOVE = 0.15, 0.5
# The widest tube, as a fraction of a coordinate that grows in proportion. Below zero lies another
# problem, often with no solution.
_RELATIVE_TUBE = 0.25


@dataclasses.dataclass
class Collocation:
    """Points on paths with the drift mu + c df/d(Du), at the current solution `field`.

    A third of the paths have c = 0, where u is asked for; a third have c = 1, where its errors
    come from; and the rest lie between.
    """

    sampler: Sampler
    field: Field
    importance: ImportanceDrifts
    start: Start
    # The grid of the plain paths towards whose ends the starts are moved; None leaves them.
    jitter_grid: TimeGrid | None
    # The standard deviations of X if a control leads away from plain paths, and else None.
    controlled_spread: Array | None
    levels: Levels | None

    def __post_init__(self) -> None:
        is_controlled = self.controlled_spread is not None
        problem = self.sampler.problem
        self._in_proportion = grows_in_proportion(problem) if is_controlled else np.zeros(0, bool)
        self._tilt_size = _MOST_TILT * problem.reads.tilt_variance() ** 0.5

    @property
    def n_paths(self) -> int:
        return int(np.clip(_POOL_NUMBERS // self.sampler.problem.d, *_POOL_PATHS))

    def paths(self, key: Key, n: int) -> tuple[DriftedPaths, Tensor]:
        """The law of n paths, and their starts."""
        sampler, spread = self.sampler, self.controlled_spread
        jitter, lot, widening = tf.unstack(sampler.uniform(key.fold(0), 3, n, 1))
        if self.jitter_grid:
            # Each towards the end of its own path: another's would empty the edges of a region.
            plain = sampler.paths(key.fold(2), n, self.jitter_grid, self.start)[0]
            x = plain[0] + _START_JITTER * jitter * self._continuous(plain[-1] - plain[0])
        else:
            x = self.start.draw(key.fold(1), n)
        if self.levels:
            x = self.levels.scatter(x, key.fold(-1))
        noise = 1 + _MORE_NOISE / sampler.problem.m**0.5 * widening
        factors = tf.clip_by_value(3 * lot - 1, 0, 1), noise
        reach = None if spread is None else sampler.problem.tensor(_MOST_MOVE * spread)
        tilt = None
        if sampler.problem.reads.is_random:
            tilt = self._tilt_size * widening[:, 0] * key.fold(-2).normal([n], x.dtype)
        return DriftedPaths(sampler, self.field, self.importance, *factors, reach, True, tilt), x

    def _continuous(self, shifts: Tensor) -> Tensor:
        """With none in the coordinates that take a few values."""
        problem = self.sampler.problem
        return shifts * (1 - problem.tensor(self.levels.mask(problem.d))) if self.levels else shifts

    def in_tube(self, t: Tensor, x: Tensor, key: Key) -> Tensor:
        """Scatter x. A control needs Du across its paths, which too little noise does not show."""
        if self.controlled_spread is None:
            return x
        problem, has_floor = self.sampler.problem, self.sampler.process.bounded_below
        own = problem.noise_of_each(problem.sigma(t, x), x) * problem.T**0.5
        width = tf.nn.relu(_TUBE * self.controlled_spread - own / 4)
        if self._in_proportion.any():
            stays_positive = tf.logical_and(self._in_proportion, tf.reduce_min(x, axis=0) > 0)
            width = tf.where(stays_positive, tf.minimum(width, _RELATIVE_TUBE * x), width)
        moved = problem.into_domain(x + self._continuous(width * key.normal(tf.shape(x), x.dtype)))
        return tf.where(has_floor, tf.maximum(moved, tf.reduce_min(x, axis=0)), moved)
