"""What a method gives the training loop: weights, batches and a loss."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from .._utils import Array, Field, Key, Stream, Tensor, constant, finite_or_zero, loop
from ..diagnosis._pilot import PILOT_STEPS, run_pilot
from ..diagnosis._study import Study
from ..sampling._collocation import Collocation
from ..sampling._importance import ImportanceDrifts
from ..solution._trial_function import TrialFunction

# Together these pilots see more points than a period of default training.
_RARE_FAULT_PILOTS, _RARE_FAULT_STEPS = 16, 32
# A test batch holds no gradients, so it may be larger than a small training batch.
_LEAST_TEST_BATCH = 128
# One path in this many starts late, up to this fraction of T.
_LATE_ONE_IN, _LATEST_START = 5, 0.96
# See `size_at`.
_LARGE_VALUE, _LARGE_DRIVER = 3, 10
# Under a control, errors count relative to |u(0, x0)|, down to this fraction of the spread of u.
_LEAST_SIZE = 0.03


class Loss:
    """A loss in the units of u^2, on batches that are drawn inside the graph."""

    n_steps = PILOT_STEPS
    # Fraction of max_time for training. The rest is about what a first round's check takes.
    training_fraction = 0.8
    # Whether the test loss is taken on a pool of its own.
    has_test_pool = True
    # The parts of a round, in each of which the learning rate falls.
    n_stages = 1
    # The factor on the learning rate.
    pace = 1.0

    def __init__(self, study: Study, network: TrialFunction, path_steps: int = 100) -> None:
        self.study, self.sampler, self.problem = study, study.sampler, study.problem
        self.reseed(study.seed)
        self.network, self.diagnosis, self.start = network, network.diagnosis, study.training_start
        # Those that the optimiser moves. A scheme with a network of its own replaces them.
        self.weights = network.weights
        # That of `trajectories`, and of training if the method has one. By default the paper's.
        self.grid = self.sampler.grid(path_steps)

    def reseed(self, seed: int) -> None:
        """Graphs read the keys, which are inputs. Reading the integer would tie them to it."""
        self.seed, self._keys = seed, {use: Key.of(seed, use) for use in Stream}

    def key(self, use: Stream) -> Key:
        return self._keys[use]

    def begin(self, stored: dict[str, Array] | None) -> None:
        """Before training: measure what a new fit starts from, or check what a stored one did."""
        return (
            self.network.start_from(self.study) if stored is None else self.network.restore(stored)
        )

    @property
    def starts_late(self) -> bool:
        """Whether some paths also start at later times, since no other is near x0 by then.

        A shared network knows each part near its x0 from the other parts.
        """
        is_needed = self.diagnosis.envelope.leaves_behind(self.problem.x0)
        return is_needed and not (self.diagnosis.parts or self.problem.features)

    def start_times(self, key: Key, n: int) -> Tensor:
        """For n paths: zero, but for every few if the loss `starts_late`."""
        is_late = self.problem.tensor(np.arange(n) % _LATE_ONE_IN == 1) * self.starts_late
        return is_late * self.late_times(key, n)

    def late_times(self, key: Key, n: int) -> Tensor:
        """They crowd towards the last, where u(t, x0) changes fastest."""
        return _LATEST_START * self.problem.T * (1 - self.sampler.uniform(key, n) ** 1.5)

    def collocation(self, field: Field) -> Collocation:
        """Paths that go where the diagnosis says that u(0, x0) comes from, steered by `field`."""
        sampler, diagnosis = self.sampler, self.diagnosis
        importance = ImportanceDrifts(self.problem, diagnosis.survey.drifts)
        grid = None if diagnosis.jitter.size else sampler.grid(PILOT_STEPS)
        spread = diagnosis.x_std if diagnosis.survey.is_controlled else None
        return Collocation(sampler, field, importance, self.start, grid, spread, diagnosis.levels)

    def size_at(self, field: Field, t: Tensor, x: Tensor, discount: Tensor, time: Tensor) -> Tensor:
        """The unit of an error of u at each point. It is the spread of u, but for two cases:

        - If u spans decades, it is at most |u(0, x0)| / discount, as an error is discounted too.
        - Then, under a control or with no horizon, it is at least about |u| / 3 and `time` |f| /
          10, so that a far point with a large u counts by its relative error.
        """
        problem, diagnosis, survey = self.problem, self.diagnosis, self.diagnosis.survey
        size = diagnosis.y_scale
        if not (survey.spans_decades or survey.is_controlled or problem.is_stationary):
            return size
        u, du = field(t, x)
        sizes = [u / _LARGE_VALUE, time * problem.f(t, x, u, du) / _LARGE_DRIVER]
        if survey.spans_decades:
            # An error counts in u(0, x0) times the discount and the likelihood ratio.
            size = tf.minimum(diagnosis.start_scale / discount, size)
        elif survey.is_controlled and not survey.linear_quadratic:
            # Plain paths set the scale, and the control may make u far smaller.
            size = tf.clip_by_value(tf.abs(field(*problem.origin())[0]), _LEAST_SIZE * size, size)
        return tf.norm([size + 0 * u, *sizes], axis=0)

    def weight_at(self, field: Field, t: Tensor, x: Tensor, discount: Tensor) -> Tensor:
        """The factor of an error of u at each point; one where `size_at` is the spread of u."""
        size = self.size_at(field, t, x, discount, self.problem.T - t)
        return finite_or_zero(self.diagnosis.y_scale / size + 0 * t)

    @property
    def rows_per_sample(self) -> int:
        """Network evaluations for one sample of a batch; sizes the work spent after training."""
        return 1

    @property
    def is_slow(self) -> bool:
        """Whether a free boundary, or continuation in time, calls for a longer first round."""
        return self.diagnosis.survey.needs_continuation

    def draw_pool(self, key: Key) -> Any:
        """The points from which the batches of one period of training are drawn, if any."""
        return ()

    def narrow(self, pool: Any, done: Tensor) -> Any:
        """The part of the pool to train on, when this fraction of a round is done.

        After the first round, `done` goes from 1 to 2.
        """
        return pool

    def take_step(self, step: Callable[[], Tensor], done: Tensor) -> Tensor:
        """A method may act before and after each step of the optimiser."""
        return step()

    def draw(self, key: Key, pool: Any, n: int) -> Any:
        raise NotImplementedError

    def value(self, batch: Any, training: bool) -> Tensor:
        raise NotImplementedError

    def test_value(self, pool: Any, n: int, batch_size: int) -> Tensor:
        """The loss on about n samples, the same each time."""
        key = self.key(Stream.VALIDATION)
        n_batches = math.ceil(n / max(batch_size, _LEAST_TEST_BATCH))
        size = math.ceil(n / n_batches)

        def add(i: Tensor, total: Tensor) -> Tensor:
            return total + self.value(self.draw(key.fold(i), pool, size), False)

        return loop(n_batches, add, self.problem.tensor(0.0)) / n_batches

    def value_and_gradients(self, batch: Any) -> tuple[Tensor, list[Tensor]]:
        return self.differentiate(lambda: self.value(batch, training=True))

    def differentiate(self, loss: Any) -> tuple[Tensor, list[Tensor]]:
        """Gradients are those of the loss in scaled units, whatever the size of u."""
        with tf.GradientTape() as tape:
            value = loss()
            scaled = value / self.diagnosis.y_scale**2
        return value, tape.gradient(scaled, self.weights.trainable, unconnected_gradients="zero")

    def check_coefficients(self) -> None:
        """Raise the pilot's error if a coefficient fails on paths too rare for one pilot."""
        for attempt in range(_RARE_FAULT_PILOTS):
            key = self.key(Stream.PILOT).fold(2 + attempt)
            run_pilot(self.sampler, key, min(self.n_steps, _RARE_FAULT_STEPS), self.start)

    def y0(self) -> Tensor:
        return self.network.field(*self.problem.origin())[0][0]

    def regression(self) -> "Loss | None":
        """A second loss that brings `network` up to date, if this one does not train it."""
        return None

    def own_start(self) -> tuple[Tensor, Tensor]:
        """The method's own Y0 and Z0."""
        u, du = self.network(*self.problem.origin())
        return u[0], du[0]

    def trajectories(self, key: Key, n: int) -> tuple[Tensor, Tensor, Tensor]:
        """X, Y and Du along fresh paths, with time on the first axis."""
        x = self.sampler.paths(key, n, self.grid)[0]
        u, du = self.network(*flatten_paths(self.grid.nodes, x))
        return x, tf.reshape(u, tf.shape(x)[:2]), tf.reshape(du, tf.shape(x))


def flatten_paths(nodes: Array, x: Tensor) -> tuple[Tensor, Tensor]:
    """Paths of shape (k, n, d) as k * n points (t, x)."""
    return for_each_path(nodes, x), tf.reshape(x, [-1, x.shape[2]])


def for_each_path(by_node: Array, x: Tensor) -> Tensor:
    """One value for each node, repeated to match the rows of `flatten_paths`."""
    return tf.reshape(tf.tile(constant(by_node[:, None], x.dtype), [1, x.shape[1]]), [-1])
