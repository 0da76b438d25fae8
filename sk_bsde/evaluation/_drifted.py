"""Paths of the equation linearised around a fitted solution, seen at random times."""

from typing import NamedTuple

import tensorflow as tf

from .._random import Key
from .._tensors import loop
from .._typing import Field, Tensor
from ..simulation._simulator import Simulator

# Of T. Any nearer to it, float32 no longer tells how much is left.
_CLOSEST = 1e-6
# t, x and the logarithm of the discount.
_State = tuple[Tensor, Tensor, Tensor]


class Nodes(NamedTuple):
    """Time is the first axis, and its last node is T."""

    t: Tensor
    x: Tensor
    discount: Tensor
    # The length of time that a node stands for; zero at T.
    span: Tensor
    # The Brownian increment that led to the node.
    dw: Tensor


def drifted_paths(
    simulator: Simulator,
    field: Field,
    t: Tensor,
    x: Tensor,
    n_nodes: Tensor,
    n_steps: Tensor,
    key: Key,
    steering: Tensor = 1.0,
    noise: Tensor = 1.0,
) -> Nodes:
    """Paths moved by mu + steering * df/d(Du), and discounted by df/du.

    Each has one node in each of `n_nodes` strata, which crowd towards T, so that the sum of span
    times a function is unbiased for its integral. Between nodes it takes `n_steps` steps, 1 or 2,
    on the same Brownian path.
    """
    n, horizon = tf.shape(x)[0], simulator.T - t
    offset, count = simulator.uniform(key.fold(0), n), tf.cast(n_nodes, x.dtype)

    def step(state: _State, dt: Tensor, dw: Tensor) -> _State:
        t, x, log_discount = state
        _, rate, drift = simulator.linearise(t, x, *field(t, x))
        drift = None if drift is None else steering * drift
        moved = simulator.process.step(t, x, dt[:, None], noise * dw, drift)
        return t + dt, moved, log_discount if rate is None else log_discount + rate * dt

    def advance(i: Tensor, state: _State, stacks: Nodes) -> tuple[Tensor, _State, Nodes]:
        root = tf.nn.relu(1 - (tf.cast(i, x.dtype) + offset) / count)
        left = tf.maximum(horizon * tf.square(root), _CLOSEST * simulator.T)
        end = simulator.T - tf.where(i < n_nodes, left, 0)
        dt = tf.nn.relu(end - state[0])
        halves = tf.sqrt(dt / 2)[:, None] * simulator.normal(key.fold(i + 1), 2, n)
        dw, share = tf.reduce_sum(halves, axis=0), dt / tf.cast(n_steps, x.dtype)
        _, moved, log_discount = loop(
            n_steps, lambda j, now: step(now, share, tf.where(n_steps > 1, halves[j], dw)), state
        )
        node = Nodes(end, moved, tf.exp(log_discount), 2 * horizon * root / count, dw)
        stacks = Nodes(*(stack.write(i, part) for stack, part in zip(stacks, node, strict=True)))
        state = tf.nest.map_structure(
            lambda new, old: tf.ensure_shape(new, old.shape), (end, moved, log_discount), state
        )
        return i + 1, state, stacks

    shapes = Nodes([None], [None, simulator.d], [None], [None], [None, simulator.m])
    empty = Nodes(*(tf.TensorArray(x.dtype, n_nodes + 1, element_shape=shape) for shape in shapes))
    start = tf.constant(0), (t, x, tf.zeros_like(t)), empty
    stacks = tf.while_loop(lambda i, *_: i <= n_nodes, advance, start, parallel_iterations=1)[2]
    return Nodes(*(stack.stack() for stack in stacks))
