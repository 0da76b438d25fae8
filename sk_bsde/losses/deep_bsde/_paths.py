"""The scheme's grid and paths. Y's equation holds path by path, so any law of them serves."""

import dataclasses
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..._utils import Field, Key, Tensor
from ...sampling._collocation import Collocation
from ...sampling._importance import NO_DRIFTS, ImportanceDrifts
from ...sampling._sampler import Move, Sampler
from ...sampling._time_grid import TimeGrid
from ...solution.ansatzes._choice import STIFF_STEPS, has_fast_dynamics
from ...solution.ansatzes._network import SolutionNetwork
from .._base import Loss, flatten_paths, for_each_path

# Under fast dynamics: the most steps, and the most numbers on a path.
_FINE_STEPS, _PATH_NUMBERS = 80, 800
# For each jump that a path may expect; and the most that jumps ask for.
_STEPS_PER_JUMP, _MOST_STEPS = 4, 200
# The power by which steps crowd towards T, where u leaves g quickly.
_GRADING = 2.0


def scheme_grid(sampler: Sampler, network: SolutionNetwork, n_steps: int | None) -> TimeGrid:
    problem, survey = sampler.problem, network.diagnosis.survey
    if not n_steps and problem.reads:
        n_steps = int(
            np.clip(_STEPS_PER_JUMP * problem.reads.usual_count(), STIFF_STEPS, _MOST_STEPS)
        )
    if not (network.form and has_fast_dynamics(network.diagnosis)):
        return sampler.grid(n_steps or STIFF_STEPS)
    n_steps = n_steps or int(np.clip(_PATH_NUMBERS // problem.d, STIFF_STEPS, _FINE_STEPS))
    grading = _GRADING if survey.is_controlled or survey.reverts_fast else 1.0
    return TimeGrid.through(problem, problem.calendar.nodes(n_steps, grading=grading))


class Steering(NamedTuple):
    """At each node of a path that a guess of u steers. Time is the first axis."""

    # The velocity that a control adds in the step that begins there.
    pull: Tensor
    # `Loss.weight_at`; and the discount and likelihood ratio from T back to the node.
    weight: Tensor
    discount: Tensor
    # See `around_guess`.
    u: Tensor = ()
    rate: Tensor = ()


class Batch(NamedTuple):
    x: Tensor
    dw: Tensor
    steering: Steering | tuple[()] = ()


def steered_paths(loss: Loss, points: Collocation, key: Key, n: int) -> Batch:
    """Under the control and the importance drifts of `points`, on the loss's grid."""
    problem, grid, field = loss.problem, loss.grid, points.field
    # More noise would bias Y, which is stepped with no term for the curvature.
    paths = dataclasses.replace(points.paths(key, n)[0], noise=1.0)
    if has_stiff_reaction(loss):
        paths.importance = ImportanceDrifts(problem, NO_DRIFTS)
    nodes = paths.on_grid(loss.start.draw(key.fold(1), n), grid.nodes, key.fold(3))
    x = tf.ensure_shape(nodes.x, [grid.n_steps + 1, n, problem.d])
    dw = tf.ensure_shape(nodes.w[1:] - nodes.w[:-1], [grid.n_steps, n, problem.m])
    (t, states), dt = flatten_paths(grid.nodes, x), for_each_path(grid.steps, x)
    pull = tf.zeros_like(states[:-n])
    if problem.linearise(t, states, t, states).drift is not None:
        move = Move(t[:-n], dt, tf.reshape(dw, [-1, problem.m]))
        plain = loss.sampler.advance(states[:-n], move)
        pull = (states[n:] - plain) / dt[:, None]
        # A step of X carries a velocity along with its drift, which this undoes to second order.
        pulled = loss.sampler.advance(states[:-n], move._replace(drift=pull))
        pull += (states[n:] - pulled) / dt[:, None]
    weight = loss.weight_at(field, t, states, tf.reshape(nodes.discount, [-1]))
    discount = tf.math.divide_no_nan(nodes.discount[-1], nodes.discount)
    pull = tf.reshape(pull, [-1, n, problem.d])
    return Batch(x, dw, Steering(pull, tf.reshape(weight, [-1, n]), discount))


def has_stiff_reaction(loss: Loss) -> bool:
    """Whether f makes u span decades and is far from linear, so that Y may blow up."""
    survey = loss.diagnosis.survey
    return survey.needs_continuation and survey.spans_decades


def around_guess(loss: Loss, field: Field, batch: Batch) -> Batch:
    """Gives a guess v and a rate r, for the driver f(v) + r (Y - v), which is f where v is right.

    r is df/du where that damps. Newton's step would overshoot where it does not.
    """
    assert batch.steering
    t, x = flatten_paths(loss.grid.nodes, batch.x)
    u, du = field(t, x)
    rate = loss.problem.linearise(t, x, u, du).rate
    u, rate = (tf.reshape(v, batch.x.shape[:2]) for v in (u, 0 * u if rate is None else rate))
    rate = tf.minimum(rate, 0)
    decay = tf.pad(rate[:-1] * loss.problem.tensor(loss.grid.steps[:, None]), [(0, 1), (0, 0)])
    discount = tf.exp(tf.cumsum(decay, reverse=True))
    return batch._replace(steering=Steering(batch.steering.pull, 1 + 0 * u, discount, u, rate))
