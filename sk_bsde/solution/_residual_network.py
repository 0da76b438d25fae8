"""A network for u that carries the parabolic operator through its layers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .._utils import Graph, Tensor, is_taped
from ..diagnosis._diagnosis import Diagnosis
from ..networks._jets import Coordinates, Jet, NoiseWithEntries
from ..networks._weights import Weights
from ..problem._problem import Problem
from ._features import Columns, Features
from ._form import Fed, Form, Parameters
from .parts._inputs import PartPoints


class Points(NamedTuple):
    """Points, with what the parabolic operator needs there and no weight changes."""

    t: Tensor
    x: Tensor
    features: Columns
    parts: PartPoints | tuple[()]


class ResidualNetwork(Form):
    def __init__(
        self,
        problem: Problem,
        diagnosis: Diagnosis,
        weights: Weights,
        hidden: Sequence[int],
        guided: bool,
        features_type: type[Features] = Features,
    ) -> None:
        self._hidden, parts = hidden, diagnosis.parts if guided else None
        # Beside the parts, x would only let a step fit the chance features of its batch.
        self._reads_x = not (parts and parts.span_the_state)
        super().__init__(problem, diagnosis, weights, guided, features_type)
        features, d = self.features, problem.d
        # Several graphs call these, which are traced once: for each rank that weights may have.
        self.prepare = Graph(self._prepare)
        self._untaped = {rank: Graph(self._at_points) for rank in (2, 3)}
        # In evaluations of u and Du on a path. Each feature costs a pass for each noise.
        passes = features.size * problem.m
        passes_in_one = 4 if features.n_widths else 8 if features.kinks else 30
        self.residual_cost = (
            3 + (d + problem.hessian.size) / 20 + passes / passes_in_one + problem.reads.cost
        )
        if parts and parts.rivals:  # each rival then has a gradient in all of x
            self.residual_cost += len(parts.offsets) * d / 120

    def _add_hidden_layers(self) -> None:
        weights, hidden, d = self.weights, self._hidden, self.problem.d
        if self._reads_x:
            weights.normal("0.x", (d, hidden[0]), 0.7 * self._shrink / d**0.5)
        weights.normal("0.time", (self.n_times, hidden[0]), 0.5)
        weights.normal("0.terms", (self.n_terms, hidden[0]), 0.3)
        for i in range(1, len(hidden)):
            weights.normal(f"{i}.kernel", (hidden[i - 1], hidden[i]), hidden[i - 1] ** -0.5)
            weights.normal(f"{i}.bias", (1, hidden[i]), 0.3)

    def _add_outputs(self, name: str, size: int, first_size: float) -> None:
        self.weights.normal(f"{name}.kernel", (self._hidden[-1], size), first_size)
        super()._add_outputs(name, size, first_size)

    def _outputs(self, own: Parameters, fed: Fed) -> dict[str, Jet]:
        in_x = fed.x @ own["0.x"] if self._reads_x else 0.0
        signal = (fed.times @ own["0.time"] + in_x + self.sized_terms(fed) @ own["0.terms"]).silu()
        for i in range(1, len(self._hidden)):
            layer = (signal @ own[f"{i}.kernel"] + own[f"{i}.bias"]).silu()
            signal = signal + layer if layer.value.shape[2] == signal.value.shape[2] else layer
        return {name: signal @ own[f"{name}.kernel"] for name in self.output_sizes}

    def _prepare(self, t: Tensor, x: Tensor) -> Points:
        parts = self.shared.inputs.prepare(self._left(t), t, x) if self.shared else ()
        return Points(t, x, self.features.with_parabolic_operator(t, x), parts)

    def _left(self, t: Tensor) -> Jet:
        left = self.features.time_left(t)[:, None]
        pace = np.eye(1 + self.problem.hessian.size, 1) * (-1 / self.problem.T)
        return Jet(left, tf.ones_like(left) * (0 * pace if self.problem.is_stationary else pace))

    def with_parabolic_operator(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.at_points(self.prepare(t, x), self.weights_at(t))

    def at_points(self, points: Points, own: Parameters) -> tuple[Tensor, Tensor, Tensor]:
        """The same for the weights `own`, which may hold a copy for each row."""
        if is_taped():
            return self._at_points(points, own)
        learnt = {
            k: tf.convert_to_tensor(own[k])
            for k, v in self.weights.variables.items()
            if v.trainable
        }
        return self._untaped[learnt["0.time"].shape.rank](points, learnt)

    def _at_points(self, points: Points, own: Parameters) -> tuple[Tensor, Tensor, Tensor]:
        problem, diagnosis, (t, x, columns, parts) = self.problem, self.diagnosis, points
        sigma = problem.sigma(t, x)
        if not problem.full:
            sigma = tf.broadcast_to(sigma, tf.shape(x))
        noise, hessian = problem.noise_of_slopes(sigma), problem.hessian
        _, scaled, squares = self._inputs(t, x)
        _, unit, bend = self._scaled(x)
        variance = tf.reduce_sum(tf.square(sigma), -1) if problem.full else tf.square(sigma)
        speed = (problem.mu(t, x) * unit + variance * bend / 2)[:, None]
        spread = (variance * unit**2)[:, None]
        slope, size, shrink = unit[:, :, None], (2 * problem.d) ** -0.5, self._shrink
        square_slope = 2 * size * slope * tf.transpose(scaled, [0, 2, 1])
        linear = Coordinates(scaled * shrink, speed * shrink, slope * shrink, noise)
        square = Coordinates(squares, size * (2 * scaled * speed + spread), square_slope, noise)
        given = Jet(columns.value[:, None], columns.operator[:, None], columns.slope, noise)
        if hessian:
            noise = linear.noise = square.noise = NoiseWithEntries(
                noise, hessian.entries, problem.d
            )
            linear.bend = shrink * (bend + 0 * x)[:, :, None]
            square.bend = 2 * size * (unit**2 + scaled[:, 0] * bend)[:, :, None]
            slopes, entries = hessian.split(columns.slope)
            given = Jet(given.value, tf.concat([given.operator, entries], axis=1), slopes, noise)

        def sums(times: Jet) -> Jet:
            if self.shared and parts:
                return self.shared.at_points(own, parts, noise, times)
            return square @ own["squares"]

        fed = self._fed(t, self._left(t), linear, given, sums)
        u = self._scaled_u(own, fed, self._outputs(own, fed)) * diagnosis.y_scale + diagnosis.y_mean
        du = tf.concat([u.slope, u.operator[:, 1:]], axis=1) if hessian else u.slope
        return u.value[:, 0, 0], du[:, :, 0], u.operator[:, 0, 0]
