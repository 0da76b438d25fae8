"""Paths of the equation linearised around a fitted solution, seen at random times."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .._utils import Array, Field, Key, Tensor, finite_or_zero, loop
from ..problem._calendar import MOMENT, merged
from ._importance import ImportanceDrifts, LogLikelihood
from ._sampler import Move, Sampler
from ._transitions import CHECKED_JUMPS, EXPLORED_JUMPS, Transitions

# A leg changes a control's drift by at most this multiple of the move, over dt, as measured on so
# many paths; but between two nodes there are at most so many legs.
_MOST_STIFFNESS, _N_TRIED, _MOST_LEGS = 0.3, 64, 64


class Nodes(NamedTuple):
    """Time is the first axis, and its last node is T."""

    t: Tensor
    x: Tensor
    # With the likelihood ratio of importance sampling, and the weights of jumps and events.
    discount: Tensor
    # The length of time that a node stands for; zero at T.
    span: Tensor
    # The Brownian motion since the start.
    w: Tensor
    # How far each reflecting wall has pushed since the node before.
    local_time: Tensor


class _State(NamedTuple):
    t: Tensor
    x: Tensor
    log_discount: Tensor
    w: Tensor
    likelihood: LogLikelihood
    weight: Tensor
    local_time: Tensor


@dataclasses.dataclass
class DriftedPaths:
    """Paths moved by mu + drift_factor * df/d(Du), and discounted by df/du.

    Likewise f's slopes in the Hessian add to the diffusion, if the `field` gives its entries. Paths
    take the `Transitions`. On a date, a node has the state before the events.
    """

    sampler: Sampler
    field: Field
    importance: ImportanceDrifts
    # For training: factors of that drift and of the noise, and how far the drift may go in a step.
    drift_factor: Tensor = 1.0
    noise: Tensor = 1.0
    reach: Tensor = None
    explores: bool = False
    # A shift (n,) of each path's marks, for which it gets no weight.
    tilt: Tensor = None

    def __post_init__(self) -> None:
        least = EXPLORED_JUMPS if self.explores else CHECKED_JUMPS
        self._transitions = Transitions(self.sampler.problem, self.field, least, self.explores)

    def _leg(self, state: _State, end: Tensor, n_steps: Tensor, key: Key) -> _State:
        """In `n_steps` steps, 1 or 2, on the same Brownian path."""
        problem, dt = self.sampler.problem, tf.nn.relu(end - state.t)
        halves = self.noise * tf.sqrt(dt / 2)[:, None] * self.sampler.normal(key, 2, tf.size(dt))
        plain, fraction = tf.reduce_sum(halves, axis=0), dt / tf.cast(n_steps, dt.dtype)
        likelihood, dw = self.importance.push(state.likelihood, state.t, dt, plain)
        halves += (dw - plain) / 2

        def step(j: Tensor, now: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            t, x, log_discount, local_time = now
            _, rate, drift = problem.reads.linearise(self.field, t, x, *self.field(t, x))
            slopes = None if drift is None else drift * self.drift_factor
            drift, diffusion = problem.hessian.split(slopes)
            if drift is not None and self.reach is not None:
                drift /= tf.maximum(tf.abs(drift) * fraction[:, None] / self.reach, 1)
            log_discount += 0 if rate is None else rate * fraction
            move = Move(t, fraction, tf.where(n_steps > 1, halves[j], dw), drift, diffusion)
            x, pushes = self.sampler.reflected_step(x, move)
            return t + fraction, x, log_discount, local_time + pushes

        now, weight = (*state[:3], state.local_time), state.weight
        if problem.reads:
            # Two steps have the jumps between them, which is of second order; one has them last.
            t, x, *rest = loop(1, step, now)
            tilt = self.importance.tilt(likelihood) if self.tilt is None else self.tilt
            x, factor, tally = self._transitions.jump(state.t + dt / 2, x, dt, key.fold(-2), tilt)
            likelihood = self.importance.after_jumps(likelihood, tally)
            now = loop(n_steps - 1, lambda j, now: step(j + 1, now), (t, x, *rest))
            weight *= factor
        else:
            now = loop(n_steps, step, now)
        new = _State(tf.maximum(end, state.t), *now[1:3], state.w + dw, likelihood, weight, now[3])
        return _shaped_like(state, new)

    def _leave_date(self, state: _State, end: Tensor, key: Key) -> _State:
        leaves = self.sampler.problem.conditions.events.schedule.holds(state.t) & (end > state.t)

        def happen() -> _State:
            x, factor = self._transitions.on_date(state.t, state.x, key)
            weight = tf.where(leaves, state.weight * factor, state.weight)
            return state._replace(x=tf.where(leaves[:, None], x, state.x), weight=weight)

        return _shaped_like(state, tf.cond(tf.reduce_any(leaves), happen, lambda: state))

    def _longest_under_control(self, state: _State, end: Tensor) -> Tensor | None:
        """With no horizon, a control may act far faster than u settles. None if f adds no drift."""
        problem, t, x = self.sampler.problem, state.t[:_N_TRIED], state.x[:_N_TRIED]
        noise = problem.noise_of_each(problem.sigma(t, x), x) * problem.T**0.5
        shift = (tf.roll(x, 1, axis=0) - x) / 2 + noise / 100
        t, x = tf.tile(t, [2]), tf.concat([x, problem.into_domain(x + shift)], axis=0)
        drifts = problem.reads.linearise(self.field, t, x, *self.field(t, x)).drift
        if drifts is None:
            return None
        first, second = tf.split(drifts[:, : problem.d], 2)
        paces = tf.sort(finite_or_zero(tf.abs((second - first) / shift)), axis=0)
        pace = tf.reduce_max(paces[3 * tf.shape(paces)[0] // 4])
        return tf.maximum(_MOST_STIFFNESS / pace, tf.reduce_max(end - state.t) / _MOST_LEGS)

    def _go_to(self, state: _State, end: Tensor, n_steps: Tensor, key: Key) -> _State:
        """A leg crosses no date, and is no longer than a stiff drift allows."""
        problem, calendar = self.sampler.problem, self.sampler.problem.calendar
        if problem.conditions.events:
            state = self._leave_date(state, end, key.fold(-3))
        longest = self._longest_under_control(state, end) if problem.is_stationary else None
        if longest is None and not calendar.dates.size and self.sampler.process.least_steps == 1:
            return self._leg(state, end, n_steps, key)
        usual = problem.T / self.sampler.process.least_steps
        longest = usual if longest is None else tf.minimum(longest, usual)

        def further(i: Tensor, now: _State) -> tuple[Tensor, _State]:
            stop = tf.minimum(tf.minimum(end, now.t + longest), calendar.next_date(now.t))
            return i + 1, self._leg(now, stop, n_steps, key.fold(i))

        return tf.while_loop(
            lambda _, now: tf.reduce_any(now.t < end), further, (0, state), parallel_iterations=1
        )[1]

    def __call__(self, t: Tensor, x: Tensor, n_nodes: Tensor, n_steps: Tensor, key: Key) -> Nodes:
        """Each has one node in each of `n_nodes` strata, which crowd towards T and breakpoints,
        so that the sum of span times a function is unbiased for its integral.
        """
        problem = self.sampler.problem
        offset, count = self.sampler.uniform(key.fold(0), tf.size(t)), tf.cast(n_nodes, x.dtype)

        def place(i: Tensor) -> tuple[Tensor, Tensor]:
            root = tf.nn.relu(1 - (tf.cast(i, x.dtype) + offset) / count)
            left, pace = problem.calendar.part_way(t, tf.square(root))
            end = problem.T - tf.where(i < n_nodes, tf.maximum(left, MOMENT * problem.T), 0)
            return end, 2 * pace * root / count

        return self._through(t, x, place, n_nodes, n_steps, key)

    def in_cells(self, t: Tensor, x: Tensor, edges: Tensor, key: Key) -> Nodes:
        """In turn, a node at a random time of a cell and one at its end, which has no span.

        Cells before a row's own start have no length.
        """

        def place(i: Tensor) -> tuple[Tensor, Tensor]:
            first, last = (tf.maximum(edges[i // 2 + j], t) for j in (0, 1))
            inside = first + (last - first) * self.sampler.uniform(key.fold(0).fold(i), tf.size(t))
            # On an edge itself u may be discontinuous.
            gap = tf.minimum((last - first) / 2, MOMENT * self.sampler.problem.T)
            inside = tf.clip_by_value(inside, first + gap, last - gap)
            return tf.where(i % 2 == 0, inside, last), tf.where(i % 2 == 0, last - first, 0)

        return self._through(t, x, place, 2 * tf.size(edges) - 3, tf.constant(1), key)

    def on_grid(self, x: Tensor, nodes: Array, key: Key) -> Nodes:
        """One step from node to node. The first is the start."""
        times = self.sampler.problem.tensor(nodes)
        t = tf.zeros_like(x[:, 0])
        n_steps, one = tf.constant(len(nodes) - 1), tf.constant(1)
        return self._through(t, x, lambda i: (t + times[i], t), n_steps, one, key)

    def _through(
        self,
        t: Tensor,
        x: Tensor,
        place: Callable[[Tensor], tuple[Tensor, Tensor]],
        n_nodes: Tensor,
        n_steps: Tensor,
        key: Key,
    ) -> Nodes:
        """`place` gives the time and the span of the nodes from 0 to `n_nodes`."""
        problem, n = self.sampler.problem, tf.shape(x)[0]

        def advance(i: Tensor, state: _State, stacks: Nodes) -> tuple[Tensor, _State, Nodes]:
            end, span = place(i)
            state = self._go_to(state, end, n_steps, key.fold(i + 1))
            discount = tf.exp(state.log_discount) * self.importance.ratio(state.likelihood)
            node = Nodes(end, state.x, discount * state.weight, span, state.w, state.local_time)
            state = state._replace(local_time=tf.zeros_like(state.local_time))
            written = (stack.write(i, part) for stack, part in zip(stacks, node, strict=True))
            return i + 1, state, Nodes(*written)

        k = problem.conditions.reflection.n_walls
        shapes = Nodes([None], [None, problem.d], [None], [None], [None, problem.m], [None, k])
        empty = Nodes(*(tf.TensorArray(x.dtype, n_nodes + 1, element_shape=s) for s in shapes))
        w, likelihood = tf.zeros([n, problem.m], x.dtype), self.importance.draw(key.fold(-1), n)
        first = _State(
            t, x, tf.zeros_like(t), w, likelihood, tf.ones_like(t), tf.zeros([n, k], x.dtype)
        )
        start = tf.constant(0), first, empty
        stacks = tf.while_loop(lambda i, *_: i <= n_nodes, advance, start, parallel_iterations=1)[2]
        return Nodes(*(stack.stack() for stack in stacks))


def _shaped_like(old: _State, new: _State) -> _State:
    return tf.nest.map_structure(lambda a, b: tf.ensure_shape(a, b.shape), new, old)


def cells_before(
    interval_ends: Array, start: float, maturity: float, n_cells: int, grading: float
) -> Array:
    """Edges from `start` to T, as many in each interval, which crowd towards its end."""
    fixed = np.hstack([start, interval_ends[interval_ends > start + MOMENT * maturity], maturity])
    fractions = np.linspace(1, 0, -(-n_cells // (len(fixed) - 1)) + 1)[1:] ** grading
    return np.append(start, fixed[1:, None] - np.diff(fixed)[:, None] * fractions)


def with_early_cells(edges: Array, lifetime: float, n_cells: int) -> Array:
    """More edges where paths are alive, if they live for only this fraction of T."""
    if lifetime >= 1:
        return edges
    start, maturity = edges[0], edges[-1]
    early = start - 2 * lifetime * maturity * np.log1p(-np.arange(n_cells) / n_cells)
    return merged(edges, early[early < maturity], maturity)
