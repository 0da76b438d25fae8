"""The Deep BSDE scheme: steer Y from Y0 to g(X_T)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from .._random import Stream, generator
from .._tensors import dot
from .._typing import Tensor
from ..equations._problem import Problem
from ..equations._profile import Profile
from ..equations._region import Point
from ..networks._stack import Architecture, Stack
from ..networks._weights import Weights
from ._ansatz import ANSATZES, Encoding, Inputs
from ._objective import Objective, flatten_paths
from ._regression import fit_surface
from ._surface import Surface

_SURFACE_LAYERS = (48, 48)


class Rollout(NamedTuple):
    """Y at the N + 1 nodes, and Du at the first N."""

    y: Tensor
    du: Tensor


class DeepBSDELoss(Objective):
    training_share = 0.6

    def __init__(
        self,
        problem: Problem,
        profile: Profile,
        seed: int,
        *,
        architecture: Architecture,
        hidden: Sequence[int],
        n_steps: int,
        ansatz: str,
        feed_y: bool,
        trapezoid: bool,
    ) -> None:
        super().__init__(problem, profile, seed)
        self.architecture, self.n_steps, self.trapezoid = architecture, n_steps, trapezoid
        self.rows_per_sample = self.path_steps = n_steps
        self.feed_y = feed_y and architecture.takes_y
        self.recurrent = self.feed_y or architecture.n_lstm_layers > 0
        inputs = Inputs(
            time=not architecture.per_step,
            payoff=architecture.takes_g,
            gradient_head=True,
            time_span=max(n_steps - 1, 1) / n_steps,
        )
        self.ansatz = head = ANSATZES[ansatz](problem, profile, self.weights, "scheme", inputs)

        # From a single point Y0 is a number, and so is Z0 where each step has its own network.
        self.one_start = isinstance(self.start, Point)
        self.free_z0 = self.one_start and architecture.per_step
        self.y0_unit = profile.y_scale if ansatz == "guided" else 1.0
        if self.one_start:
            self.y0_offset = self.weights.add("y0", self._initial_y0_offset())
        else:
            self.start_network = Surface(problem, profile, self.weights, hidden, ansatz)
        if self.free_z0:
            self.z0 = self.weights.normal("z0", (head.n_gradient_outputs,), 0.1 * head.output_gain)
        sizes = [head.n_inputs + self.feed_y, *hidden, head.n_gradient_outputs]
        copies = n_steps - self.free_z0 if architecture.per_step else None
        self.network = Stack(self.weights, "z", architecture, sizes, copies, head.output_gain)

        surface_weights = Weights(problem.dtype, generator(seed, Stream.REGRESSION))
        self.surface = Surface(problem, profile, surface_weights, _SURFACE_LAYERS)
        self._blank_surface = surface_weights.export()

    def _initial_y0_offset(self) -> float:
        if not self.profile.trust_prior:
            return 0.0
        return (float(self.problem.prior(*self.origin())[0]) - self.profile.y_mean) / self.y0_unit

    def _start_value(self, x: Tensor) -> Tensor:
        if self.one_start:
            return self.problem.times(self.profile.y_mean + self.y0_unit * self.y0_offset, x)
        return self.start_network.value(self.problem.times(0.0, x), x)

    def _by_step(self, rows: Tensor, n: Any) -> Tensor:
        return tf.reshape(rows, [self.n_steps, n, *rows.shape[1:]])

    def _all_gradients(self, encoding: Encoding, n: Any, training: bool) -> Tensor:
        """Du at all steps at once, for a network that needs neither Y nor a state."""
        if not self.architecture.per_step:
            return self.ansatz.gradient(self.network(encoding["inputs"], training), encoding)
        inputs = self._by_step(encoding["inputs"], n)
        outputs = self.network(inputs[int(self.free_z0) :], training)
        if self.free_z0:
            outputs = tf.concat([tf.tile(self.z0[None, None], [1, n, 1]), outputs], axis=0)
        return self.ansatz.gradient(tf.reshape(outputs, [-1, outputs.shape[2]]), encoding)

    def rollout(self, x: Tensor, dw: Tensor, training: bool = False) -> Rollout:
        problem, n, dt = self.problem, x.shape[1], self.problem.T / self.n_steps
        t, states = flatten_paths(problem.grid(self.n_steps)[:-1], x[:-1])
        t, encoding = tf.ensure_shape(t, states.shape[:1]), self.ansatz.encode(t, states)
        noise = problem.diffuse(problem.sigma(t, states), tf.reshape(dw, [-1, problem.m]))
        rows = {"t": t, "x": states}
        if self.recurrent:
            rows |= encoding | {"noise": noise}
            rows.pop("terms", None)
        else:
            du = self._all_gradients(encoding, n, training)
            rows |= {"du": du, "gain": dot(du, noise)}
        steps = {name: self._by_step(values, n) for name, values in rows.items()}
        # The trapezoid rule revises each step's f once the next one is known.
        steps["revision"] = problem.tensor(self.trapezoid * dt / 2 * (np.arange(self.n_steps) > 0))

        def advance(carried: dict[str, Any], now: dict[str, Tensor]) -> dict[str, Any]:
            y, result = carried["next"], {}
            if self.recurrent:
                inputs = now["inputs"]
                if self.feed_y:
                    inputs = tf.concat([inputs, self.ansatz.scale_y(y)[:, None]], axis=1)
                outputs, result["state"] = self.network.step(inputs, carried["state"])
                du = result["du"] = self.ansatz.gradient(outputs, now)
                gain = dot(du, now["noise"])
            else:
                du, gain = now["du"], now["gain"]
            f = problem.f(now["t"], now["x"], y, du)
            y -= now["revision"] * (f - carried["f"])
            return result | {"y": y, "f": f, "next": y - dt * f + gain}

        y0 = tf.ensure_shape(self._start_value(x[0]), [n])
        first = {"y": y0, "f": tf.zeros_like(y0), "next": y0}
        if self.recurrent:
            first |= {"state": self.network.initial_state(n), "du": tf.zeros_like(x[0])}
        last, kept = scan(advance, steps, first, ["y", "du"] if self.recurrent else ["y"], training)
        du = kept.get("du", steps.get("du"))
        final = last["next"]
        if self.trapezoid:
            last_du = last["du"] if self.recurrent else du[-1]
            f = problem.f(problem.times(problem.T, x[-1]), x[-1], final, last_du)
            final -= dt / 2 * (f - last["f"])
        y = final[None] if training else tf.concat([kept["y"], final[None]], axis=0)
        return Rollout(y, du)

    def draw(self, key: Tensor, survey: Any, n: int) -> tuple[Tensor, Tensor]:
        return self.problem.paths(key, n, self.n_steps, self.start)

    def loss(self, batch: tuple[Tensor, Tensor], training: bool) -> Tensor:
        final = self.rollout(*batch, training).y[-1]
        return tf.reduce_mean(tf.square(final - self.problem.g(batch[0][-1])))

    def y0(self) -> Tensor:
        return self._start_value(self.origin()[1])[0]

    def own_start(self) -> tuple[Tensor, Tensor]:
        start = Point(self.problem.tensor(self.problem.x0))
        rollout = self.rollout(*self.problem.paths(tf.zeros(2, tf.int64), 1, self.n_steps, start))
        return rollout.y[0, 0], rollout.du[0, 0]

    def trajectories(self, key: Tensor, n: int) -> tuple[Tensor, Tensor, Tensor]:
        x, dw = self.problem.paths(key, n, self.n_steps)
        y, du = self.rollout(x, dw)
        # The scheme has no Z at T; the fitted surface supplies it.
        last = self.surface(self.problem.times(self.problem.T, x[-1]), x[-1])[1]
        return x, y, tf.concat([du, last[None]], axis=0)

    def _regression_data(self, key: Tensor) -> dict[str, Tensor]:
        """Points of fresh paths, with targets for u and z.

        Y plus what its path finally misses g by has the right conditional mean even where Y
        itself has drifted. Nothing is known of z at T.
        """
        problem, n = self.problem, max(64, 8192 // self.n_steps)
        x, dw = self.draw(key, (), n)
        y, du = self.rollout(x, dw)
        t, states = flatten_paths(problem.grid(self.n_steps), x)
        du = tf.reshape(tf.concat([du, du[-1:]], axis=0), tf.shape(states))
        return {
            "t": t,
            "x": states,
            "u": tf.reshape(y + (problem.g(x[-1]) - y[-1]), [-1]),
            "z": problem.project(t, states, du),
            "z_known": tf.cast(tf.range(tf.size(t)) < self.n_steps * n, problem.dtype),
        }

    def finish(self, effort: float, deadline: float) -> None:
        # From scratch each time, so that the result depends on the scheme's weights alone.
        self.surface.weights.restore(self._blank_surface)
        fit_surface(self.surface, self._regression_data, self.seed, effort, deadline)


def scan(body, steps, first, keep, training):
    """Run `body` over the first axis of `steps`; also stack the results named in `keep`."""
    count = next(iter(steps.values())).shape[0]
    keep = [] if training else keep
    lists = {k: tf.TensorArray(v.dtype, count, element_shape=v.shape[1:]).unstack(v) for k, v in steps.items()}
    outputs = {k: tf.TensorArray(first[k].dtype, count, element_shape=first[k].shape) for k in keep}

    def step(i, carried, outputs):
        result = body(carried, {k: v.read(i) for k, v in lists.items()})
        result = tf.nest.map_structure(lambda new, old: tf.ensure_shape(new, old.shape), result, carried)
        return i + 1, result, {k: v.write(i, result[k]) for k, v in outputs.items()}

    _, last, outputs = tf.while_loop(lambda i, *_: i < count, step, (0, first, outputs), maximum_iterations=count)
    return last, {k: v.stack() for k, v in outputs.items()}
