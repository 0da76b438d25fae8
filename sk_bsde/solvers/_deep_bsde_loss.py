"""The Deep BSDE scheme: steer Y from Y0 to g(X_T)."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from .._random import Stream, generator
from .._tensors import dot, scan
from .._typing import Tensor
from ..equations._problem import Problem
from ..equations._profile import Profile
from ..equations._region import Point
from ..networks._stack import Architecture, Stack
from ..networks._weights import Weights
from ._ansatz import ANSATZES, Encoding, Inputs
from ._objective import Objective, flatten_paths
from ._regression import SurfaceRegression
from ._surface import Surface

_SURFACE_LAYERS = (32, 32)
_N_CONTROLS = 3
# Y0 is one weight, yet may have to travel several spreads within the first steps.
_Y0_REACH = 4.0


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
        milstein: bool,
    ) -> None:
        super().__init__(problem, profile, seed)
        self.architecture, self.n_steps, self.milstein = architecture, n_steps, milstein
        self.rows_per_sample = self.path_steps = n_steps
        self.feed_y = feed_y and architecture.takes_y
        self.recurrent = self.feed_y or architecture.n_lstm_layers > 0
        inputs = Inputs(
            time=not architecture.per_step,
            payoff=architecture.takes_g,
            time_span=max(n_steps - 1, 1) / n_steps,
            # As in the original code; at Xavier's size a quadratic driver overflows at once.
            gradient_unit=1 / problem.d,
        )
        self.ansatz = head = ANSATZES[ansatz](problem, profile, self.weights, "scheme", inputs)

        # From a single point Y0 is a number, and so is Z0 where each step has its own network.
        self.one_start = isinstance(self.start, Point)
        self.free_z0 = self.one_start and architecture.per_step
        self.y0_unit = _Y0_REACH * profile.y_scale if ansatz == "guided" else 1.0
        if self.one_start:
            self.y0_offset = self.weights.add(
                "y0", (self._initial_y0(ansatz) - profile.y_mean) / self.y0_unit
            )
        else:
            self.start_network = Surface(problem, profile, self.weights, hidden, ansatz)
        n_outputs = head.n_gradient_outputs + _N_CONTROLS * milstein
        if self.free_z0:
            self.z0 = self.weights.normal("z0", (n_outputs,), 0.1 * head.output_gain)
        sizes = [head.n_inputs + self.feed_y, *hidden, n_outputs]
        copies = n_steps - self.free_z0 if architecture.per_step else None
        self.network = Stack(
            self.weights, "z", architecture, sizes, copies, head.output_gain, head.input_spread
        )

        surface_weights = Weights(problem.dtype, generator(seed, Stream.REGRESSION))
        self.surface = Surface(problem, profile, surface_weights, _SURFACE_LAYERS)

    def _initial_y0(self, ansatz: str) -> float:
        if self.profile.trust_prior:
            return float(self.problem.prior(*self.origin())[0])
        return self.profile.y0_guess if ansatz == "guided" else self.profile.y_mean

    def _start_value(self, x: Tensor) -> Tensor:
        if self.one_start:
            return self.problem.times(self.profile.y_mean + self.y0_unit * self.y0_offset, x)
        return self.start_network.value(self.problem.times(0.0, x), x)

    def _by_step(self, rows: Tensor, n: Any) -> Tensor:
        return tf.reshape(rows, [self.n_steps, n, *rows.shape[1:]])

    def _all_outputs(self, inputs: Tensor, n: int, training: bool) -> Tensor:
        """The outputs of all steps at once, for a network that needs neither Y nor a state."""
        if not self.architecture.per_step:
            return self.network(inputs, training)
        outputs = self.network(self._by_step(inputs, n)[int(self.free_z0) :], training)
        if self.free_z0:
            outputs = tf.concat([tf.tile(self.z0[None, None], [1, n, 1]), outputs], axis=0)
        return tf.reshape(outputs, [self.n_steps * n, outputs.shape[2]])

    def _hedge(self, outputs: Tensor, rows: Encoding) -> tuple[Tensor, Tensor]:
        """Du, and the martingale part of Y's increment."""
        if not self.milstein:
            du = self.ansatz.gradient(outputs, rows)
            return du, dot(du, rows["noise"])
        outputs, factors = tf.split(outputs, [outputs.shape[1] - _N_CONTROLS, _N_CONTROLS], axis=1)
        du = self.ansatz.gradient(outputs, rows)
        gain = dot(du, rows["noise"])
        z = self.problem.project(rows["t"], rows["x"], tf.stop_gradient(du))
        return du, gain + dot(factors, self._controls(z, tf.stop_gradient(gain), rows["excess"]))

    def _controls(self, z: Tensor, gain: Tensor, excess: Tensor) -> Tensor:
        """Zero-mean terms in dW^2, for a curvature that is isotropic, like z, or along z.

        Without them this noise is the floor of the loss, and most of the noise of its gradient.
        """
        problem, scale, energy = self.problem, self.profile.y_scale, dot(z, z)
        dt = problem.T / self.n_steps
        along = tf.math.divide_no_nan(
            tf.square(gain) - dt * energy, energy + 1e-2 * scale**2 / problem.T
        )
        isotropic = tf.reduce_sum(excess, axis=1) / np.sqrt(problem.m)
        controls = [scale * isotropic, dot(z, excess) * np.sqrt(problem.T), scale * along]
        return tf.stack(controls, axis=1) * (0.5 / problem.T)

    def rollout(self, x: Tensor, dw: Tensor, training: bool = False) -> Rollout:
        problem, n, dt = self.problem, x.shape[1], self.problem.T / self.n_steps
        t, states = flatten_paths(problem.grid(self.n_steps)[:-1], x[:-1])
        dw = tf.reshape(dw, [-1, problem.m])
        rows = self.ansatz.encode(t, states) | {"t": t, "x": states}
        rows["noise"] = problem.diffuse(problem.sigma(t, states), dw)
        rows["excess"] = tf.square(dw) - dt
        if not self.recurrent:
            rows["du"], rows["gain"] = self._hedge(
                self._all_outputs(rows["inputs"], n, training), rows
            )
        # The trapezoid rule revises each step's f once the next one is known.
        rows["revision"] = dt / 2 * tf.sign(t)
        steps = {name: self._by_step(values, n) for name, values in rows.items()}

        def advance(carried: dict[str, Any], now: Encoding) -> dict[str, Any]:
            y, result = carried["next"], {}
            if self.recurrent:
                inputs = now["inputs"]
                if self.feed_y:
                    inputs = tf.concat([inputs, self.ansatz.scale_y(y)[:, None]], axis=1)
                outputs, result["state"] = self.network.step(inputs, carried["state"])
                du, gain = self._hedge(outputs, now)
                result["du"] = du
            else:
                du, gain = now["du"], now["gain"]
            f = problem.f(now["t"], now["x"], y, du)
            if self.milstein:
                y -= now["revision"] * (f - carried["f"])
            return result | {"y": y, "f": f, "next": y - dt * f + gain}

        y0 = tf.ensure_shape(self._start_value(x[0]), [n])
        first = {"y": y0, "f": tf.zeros_like(y0), "next": y0}
        if self.recurrent:
            first |= {"state": self.network.initial_state(n), "du": tf.zeros_like(x[0])}
        keep = [] if training else [name for name in ("y", "du") if name in first]
        last, kept = scan(advance, steps, first, keep)
        du, final = kept.get("du", steps.get("du")), last["next"]
        if self.milstein:
            last_du = last["du"] if self.recurrent else rows["du"][-n:]
            f = problem.f(problem.times(problem.T, x[-1]), x[-1], final, last_du)
            final -= dt / 2 * (f - last["f"])
        return Rollout(final[None] if training else tf.concat([kept["y"], final[None]], 0), du)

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
        problem, n = self.problem, max(64, 6144 // self.n_steps)
        x, dw = self.draw(key, (), n)
        y, du = self.rollout(x, dw)
        t, states = flatten_paths(problem.grid(self.n_steps), x)
        du = tf.reshape(tf.concat([du, du[-1:]], axis=0), tf.shape(states))
        table = {
            "t": t,
            "x": states,
            "u": tf.reshape(y + (problem.g(x[-1]) - y[-1]), [-1]),
            "z": problem.project(t, states, du),
            "z_known": tf.cast(tf.range(tf.size(t)) < self.n_steps * n, problem.dtype),
        }
        # The start is asked for most, and lies on the edge of the data.
        extra = self.n_steps // (5 if problem.has_region else 20)
        return {name: tf.concat([rows] + extra * [rows[:n]], 0) for name, rows in table.items()}

    @functools.cached_property
    def _regression(self) -> SurfaceRegression:
        return SurfaceRegression(self.surface, self._regression_data, self.seed)

    def finish(self, effort: float, deadline: float) -> None:
        self._regression.fit(effort, deadline)
