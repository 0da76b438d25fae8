"""What a method gives the training loop: weights, batches and a loss."""

import math
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from .._utils import Array, Key, Stream, Tensor, constant, loop
from ..diagnosis._pilot import PILOT_STEPS, run_pilot
from ..diagnosis._study import Study
from ..solution._trial_function import TrialFunction

# Together these pilots see more points than a period of default training.
_RARE_FAULT_PILOTS, _RARE_FAULT_STEPS = 16, 32
# A test batch holds no gradients, so it may be larger than a small training batch.
_LEAST_TEST_BATCH = 128


class Loss:
    """A loss in the units of u^2, on batches that are drawn inside the graph."""

    n_steps = PILOT_STEPS
    # Fraction of max_time for training. The rest is about what a first round's check takes.
    training_fraction = 0.8
    # Whether the test loss is taken on a pool of its own.
    has_test_pool = True
    # The parts of a round, in each of which the learning rate falls.
    n_stages = 1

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
