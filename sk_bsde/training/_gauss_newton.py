"""Levenberg and Marquardt's method on a fresh batch at each step, for a sum of squares."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from .._utils import Tensor, finite_or_zero
from ..losses._base import Loss
from ..losses._residual import Batch, ResidualLoss
from ..networks._weights import Weights

# Steps are whole at this learning rate and above, and shrink with it below: that averages batches.
FULL_RATE = 1e-3
# Fractions of the step that are tried in turn; and the damping's factor after each, or after none.
_TRIALS, _DAMPING_FACTORS = (1.0, 0.5, 0.2), (1 / 3, 2.0, 4.0, 10.0)
_FIRST_DAMPING, _MOST_DAMPING = 1e-2, 1e6
# Floors: of the loss, so that a step does not fit its batch alone; of the trace, for rounding.
_DAMPING_PER_LOSS, _DAMPING_PER_TRACE = 0.3, 1e-8
# A point whose squared gradient is this many times the median counts half. A few points in the
# tails, or just before T, would else decide the step.
_OUTLIER = 3.0


class GaussNewton:
    # Steps between two test losses. Each costs as much as dozens of Adam's.
    period = 10

    def __init__(self, weights: Weights) -> None:
        self.weights, self.state = weights, Weights(weights.dtype)
        self.damping = self.state.add("damping", _FIRST_DAMPING, trainable=False)

    def refresh(self) -> None:
        """There is no upkeep."""

    def _linearise(self, loss: ResidualLoss, points: Batch, flat: Tensor) -> tuple[Tensor, Tensor]:
        """Each point has its own copy of the weights, so one backward pass gives the Jacobian."""
        n = tf.size(points.weight)
        own = {k: tf.tile(w[None], [n, 1, 1]) for k, w in self.weights.unflatten(flat).items()}
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(own)
            residuals = loss.residuals(points, own)
        slopes = tape.gradient(residuals, list(own.values()), unconnected_gradients="zero")
        jacobian = tf.concat([tf.reshape(slope, [n, -1]) for slope in slopes], axis=1)
        return residuals, finite_or_zero(jacobian)

    def step(self, loss: Loss, batch: Any, rate: Tensor) -> Tensor:
        assert isinstance(loss, ResidualLoss)
        n, flat, points = batch.t.shape[0], self.weights.flatten(), loss.prepare(batch)
        plain, jacobian = self._linearise(loss, points.twin, flat)
        if len(points.reads) > 1:
            # Noise that the residuals shared with their slopes would bias the step.
            plain = loss.evaluate(points, flat[None])
        sizes = tf.reduce_sum(tf.square(jacobian), axis=1)
        scale = tf.math.rsqrt(
            n * (1 + tf.math.divide_no_nan(sizes, _OUTLIER * tf.sort(sizes)[n // 2]))
        )
        residuals, jacobian = finite_or_zero(scale * plain), scale[:, None] * jacobian
        before = tf.reduce_sum(tf.square(residuals))
        trace = tf.reduce_sum(tf.square(jacobian))
        damping = tf.reduce_max(
            [self.damping, _DAMPING_PER_LOSS * before, _DAMPING_PER_TRACE * trace]
        )
        solve = _damped_solver(jacobian, damping, by_rows=n < self.weights.n_parameters)

        def at(step: Tensor) -> Tensor:
            return scale * loss.evaluate(points, (flat + step)[None])

        # What the straight step misses gives the bend of its path (Transtrum and Sethna, 2012).
        straight = solve(residuals)
        bend = finite_or_zero(
            solve(at(straight) - residuals - tf.linalg.matvec(jacobian, straight))
        )
        fractions = tf.minimum(rate / FULL_RATE, 1) * tf.constant([*_TRIALS, 0], flat.dtype)

        def move(trial: Tensor) -> Tensor:
            return finite_or_zero(fractions[trial] * (straight + fractions[trial] * bend))

        def fails(trial: Tensor) -> Tensor:
            def is_worse() -> Tensor:
                return ~(tf.reduce_sum(tf.square(at(move(trial)))) < before)

            return tf.cond(trial < len(_TRIALS), is_worse, lambda: tf.constant(False))

        (trial,) = tf.while_loop(fails, lambda trial: [trial + 1], [tf.constant(0)])
        for name, value in self.weights.unflatten(flat + move(trial)).items():
            self.weights.variables[name].assign(value, read_value=False)
        factor = tf.constant(_DAMPING_FACTORS, flat.dtype)[trial]
        self.damping.assign(tf.minimum(damping * factor, _MOST_DAMPING), read_value=False)
        return tf.reduce_mean(tf.square(plain))


def _damped_solver(jacobian: Tensor, damping: Tensor, by_rows: bool) -> Callable[[Tensor], Tensor]:
    """r -> -(J^T J + damping)^-1 J^T r, through the smaller of J^T J and J J^T."""
    gram = tf.matmul(jacobian, jacobian, transpose_a=not by_rows, transpose_b=by_rows)
    gram = tf.cast(gram, tf.float64)
    diagonal = tf.linalg.diag_part(gram) + tf.cast(damping, tf.float64)
    root = tf.linalg.cholesky(tf.linalg.set_diag(gram, diagonal))

    def inverse(vector: Tensor) -> Tensor:
        solution = tf.linalg.cholesky_solve(root, tf.cast(vector, tf.float64)[:, None])
        return tf.cast(solution[:, 0], vector.dtype)

    def back(vector: Tensor) -> Tensor:
        return tf.linalg.matvec(jacobian, vector, transpose_a=True)

    return lambda residuals: -(back(inverse(residuals)) if by_rows else inverse(back(residuals)))
