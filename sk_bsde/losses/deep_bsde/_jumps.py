"""What Y gains by jumps in a step of the scheme."""

import tensorflow as tf

from ..._utils import Tensor
from ...problem._reader import evaluate
from ...sampling._sampler import Move, Sampler
from ...sampling._time_grid import TimeGrid
from ...solution._trial_function import TrialFunction
from .._base import flatten_paths, for_each_path


def gains_by_jumps(
    sampler: Sampler, v: TrialFunction, grid: TimeGrid, x: Tensor, dw: Tensor
) -> Tensor:
    """v after a step's jumps, less v before them, less the mean of that. One row for each step.

    v is a network for u that hedges the jumps, as Z hedges the noise. The mean is that of the
    trapezoid rule between the two states, on one mark for each.
    """
    problem, reads = sampler.problem, sampler.problem.reads
    t, starts = flatten_paths(grid.nodes[:-1], x[:-1])
    end, after = flatten_paths(grid.nodes[1:], x[1:])
    dt, dw = for_each_path(grid.steps, x), tf.reshape(dw, [-1, problem.m])
    states = tf.concat([sampler.advance(starts, Move(t, dt, dw)), after], axis=0)
    end, middle = (tf.concat([times, times], axis=0) for times in (end, t + dt / 2))
    landed, rates, *_ = reads.moves(None, middle, states, reads.key_for(dw[:, 0]))
    points = tf.concat([states[:, None], landed], axis=1)
    values = evaluate(lambda t, x: (v.value(t, x), None))(end, points)
    paces = tf.reduce_sum(rates * (values[:, 1:] - values[:, :1]), axis=1)
    (first, last), (early, late) = tf.split(values[:, 0], 2), tf.split(paces, 2)
    return last - first - dt * (early + late) / 2
