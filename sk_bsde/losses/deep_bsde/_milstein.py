"""Learnt terms that remove the first-order noise and bias of Deep BSDE's time step."""

import numpy as np
import tensorflow as tf

from ..._utils import Tensor, dot
from ...diagnosis._diagnosis import Diagnosis
from ...networks._weights import Weights
from ...problem._problem import Problem
from ...sampling._time_grid import TimeGrid
from .._base import flatten_paths, for_each_path
from ._step import Hedge, Step

# As for the ansatz's squares: the plain diagonal, and two for coordinates that bend differently.
_N_SHAPES = 3
_N_CONTROLS, _N_BIAS_TERMS = _N_SHAPES + 2, 2
# The shapes are stored in this unit, so that they move quickly.
_SHAPE_UNIT = 3.0


class MilsteinTerms:
    """What a network's last `n_outputs` outputs stand for.

    The controls are zero-mean terms in dW^2. Without them this noise is the floor of the loss,
    and most of the noise of its gradient.

    The bias is that of f. The z that hedges a step best is that of the step's middle, so f, fed
    with it, runs half a step ahead: by df/dz . E[next z - z] / 2. The network learns that mean by a
    regression of its own, since the noisy difference itself would be hedged, and shift z again.
    """

    n_outputs = _N_CONTROLS + _N_BIAS_TERMS

    def __init__(
        self, problem: Problem, diagnosis: Diagnosis, weights: Weights, grid: TimeGrid
    ) -> None:
        self.problem, self.scale, self.grid = problem, diagnosis.y_scale, grid
        # 2 dt / T, in an order that rounds to exactly 2 / n_steps on a uniform grid.
        self.bias_units = 2 / grid.n_steps * (grid.steps / (problem.T / grid.n_steps))
        # The learnt shapes start small and unlike each other.
        shapes = 0.3 * weights.rng.standard_normal((problem.m, _N_SHAPES))
        shapes[:, 0] = 1
        # Flat, so that the optimiser does not take it for a layer.
        self._shapes = weights.add("curvature_shapes", shapes.ravel() / _SHAPE_UNIT)
        zero, x0 = problem.tensor([0.0]), problem.tensor(problem.x0[None])
        self.corrects_bias = (
            grid.n_steps > 1 and problem.linearise(zero, x0, zero, x0)[2] is not None
        )

    def __call__(self, outputs: Tensor, du: Tensor, gain: Tensor, rows: Step) -> Hedge:
        """Adds the controls to the gain, and the bias of f if f uses Du."""
        factors, biases = tf.split(outputs, [_N_CONTROLS, _N_BIAS_TERMS], axis=1)
        z = self.problem.project(rows["t"], rows["x"], tf.stop_gradient(du))
        controls = self._controls(z, tf.stop_gradient(gain), rows["excess"], rows["dt"])
        hedge = Hedge(du=du, gain=gain + dot(factors, controls))
        if self.corrects_bias:
            bias = (
                biases[:, 0] * self.scale / self.problem.T + biases[:, 1] * dot(z, z) / self.scale
            )
            hedge["bias"] = rows["bias_unit"] * bias
        return hedge

    def _controls(self, z: Tensor, gain: Tensor, excess: Tensor, dt: Tensor) -> Tensor:
        """For a curvature that is one of a few learnt diagonals, like z, or along z."""
        problem, scale, energy = self.problem, self.scale, dot(z, z)
        shapes = tf.reshape(self._shapes, [-1, _N_SHAPES]) * (_SHAPE_UNIT / np.sqrt(problem.m))
        like = dot(z, excess) * np.sqrt(problem.T)
        # z has no direction once it is below a tenth of its usual size.
        along = tf.math.divide_no_nan(
            tf.square(gain) - dt * energy, energy + 1e-2 * scale**2 / problem.T
        )
        controls = [excess @ (scale * shapes), like[:, None], scale * along[:, None]]
        return tf.concat(controls, axis=1) * (0.5 / problem.T)

    def bias_loss(self, paths: Tensor, y: Tensor, du: Tensor, bias: Tensor) -> Tensor:
        """The regression's squared error, from a rollout along `paths`."""
        problem, n = self.problem, paths.shape[1]
        t, x = flatten_paths(self.grid.nodes[:-1], paths[:-1])
        du = tf.reshape(du, x.shape)
        drift = problem.linearise(t[:-n], x[:-n], tf.reshape(y[:-2], [-1]), du[:-n])[2]
        change = self._sigma_growth(t, x, n) * du[n:] - du[:-n]
        # z changes from the middle of one step to that of the next; f is half the first ahead.
        steps = self.grid.steps
        fraction = for_each_path(steps[:-1] / (steps[:-1] + steps[1:]), paths)
        dt = for_each_path(steps[:-1], paths)
        gap = dt * (tf.reshape(bias[:-1], [-1]) - tf.stop_gradient(fraction * dot(drift, change)))
        return dot(gap, gap) / n

    def _sigma_growth(self, t: Tensor, x: Tensor, n: int) -> Tensor:
        """The factor by which each row of sigma grows in a step; it turns a change of z into Du's.

        This spares a pseudo-inverse for each point, and is exact while correlations are constant.
        """
        sigma = self.problem.sigma(t, x)
        if sigma.shape.rank < 2 + self.problem.full:
            return 1.0
        if not self.problem.full:
            sigma = tf.broadcast_to(sigma, x.shape)[..., None]
        now, later = sigma[:-n], sigma[n:]
        growth = tf.math.divide_no_nan(
            tf.reduce_sum((later - now) * now, axis=2), tf.reduce_sum(now * now, axis=2)
        )
        # Near a zero of sigma the ratio is wild.
        return 1 + tf.clip_by_value(growth, -1, 1)
