"""What the shared network is fed for each part. It is measured, not trained.

All that a part sees is a function of a few *slots*: itself, its neighbours, and its place among its
rivals. So a jet of the parts has the value (n, 1, parts, width), and a slope (n, slots, parts,
width) along the independent unit noises that drive those slots. A point then costs parts x slots
numbers for each unit of the network, and not parts x d.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..._utils import Array, Tensor, constant
from ...approximations._parts import BREAK, EXPONENT, LINEAR, POWER, WAVE, Parts
from ...networks._jets import Jet, Noise, concat
from ...problem._problem import Problem
from ._rivals import contest

# The bump under which a break is corrected is this many times as wide as the break.
_ENVELOPE = 1.4
# Powers of a part are one at the root of the inverse of this.
_POWER_UNIT = 0.2

# A jet's value, operator and slope.
Packed = tuple[Tensor, Tensor, Tensor]


class Shapes(NamedTuple):
    inputs: Jet
    # Factors of outputs, in order and each if there is any: powers; bumps, at the part's breaks and
    # where it is tied with a rival; and its weight in a maximum, up to a common factor.
    envelopes: Jet
    # If there are rivals, and else with no column.
    temperature: Jet


class PartPoints(NamedTuple):
    """The `Shapes` as tensors."""

    shapes: tuple[Packed, ...]
    # (d, slots x parts), or one for each point: turns slopes along the noises into a gradient in x.
    to_gradient: Tensor

    def unpack(self, noise: Noise) -> Shapes:
        inputs, envelopes, temperature = self.shapes
        return Shapes(_along_noises(*inputs), _along_noises(*envelopes), Jet(*temperature, noise))


def _along_noises(value: Tensor, operator: Tensor, slope: Tensor) -> Jet:
    return Jet(value, operator, slope, lambda slope: slope)


class PartInputs:
    def __init__(self, problem: Problem, parts: Parts) -> None:
        self._problem, self._parts, kinds = problem, parts, parts.kinds
        self.n_breaks, has_rivals = kinds.count(BREAK), parts.rivals is not None
        # Under a quadratic Hamiltonian, u leaves a quartic g at the pace of a sixth power.
        self.n_powers = 3 * (POWER in kinds)
        self.has_weights = has_rivals or EXPONENT in kinds
        self.size = 1 + kinds.count(LINEAR) + 2 * kinds.count(WAVE) + 2 * self.n_breaks
        self.size += 3 * has_rivals

    def _constant(self, values: Array) -> Tensor:
        return constant(values, self._problem.dtype)

    def _y(self, x: Tensor) -> Tensor:
        """(n, K, parts), for points (n, K, d), or (n, d) with K = 1."""
        y = x @ self._constant(self._parts.forms) + self._parts.offsets
        return y if x.shape.rank == 3 else y[:, None]

    def _in_windows(self, y: Tensor) -> Tensor:
        """Adds an axis of slots. A missing neighbour is a constant."""
        windows = self._parts.windows.astype(int)
        return tf.gather(y, windows.clip(0), axis=-1) * self._constant(windows >= 0)

    def _slots(self, y: Jet, left: Jet) -> tuple[Jet, Jet]:
        """As jets in x; and the temperature."""
        slots = y.linear(self._in_windows)
        if not self._parts.rivals:
            return slots, y[:0]
        temperature, *places = contest(self._parts.rivals, y, left)
        if y.slope is not None:  # a copy for each point, as the places have
            slots.slope += 0 * y.value[:, :, :1, None]
        places = [place.linear(lambda part: part[..., None]) for place in places]
        return concat([slots, *places]), temperature

    def _shapes(self, slots: Jet, temperature: Jet, left: Jet) -> Shapes:
        parts, n_own = self._parts, self._parts.windows.shape[1]
        mixing = self._constant(parts.slopes)
        z = slots[:n_own].linear(lambda v: tf.einsum("nspk,pkj->nspj", v, mixing)) + parts.shifts
        # With the logarithm, a few units hold a u that grows like a power.
        inputs, envelopes = [z[parts.columns(LINEAR)], (z[:1].square() + 1.0).log()], [z[:0]]
        if self.n_powers:
            square = z[parts.columns(POWER)].square() * _POWER_UNIT
            envelopes += [square, fourth := square.square(), fourth * square]
        if WAVE in parts.kinds:
            inputs += z[parts.columns(WAVE)].waves()
        if self.n_breaks:
            sharpness = left.linear(lambda part: part[..., None]).power(-0.5) * (1 / _ENVELOPE)
            bump, step, _ = (z[parts.columns(BREAK)] * sharpness).normal_shapes()
            inputs += [step * 4.0 - 2.0, bump * 5.0]
            envelopes.append(bump)
        if parts.rivals:
            standing, heat = slots[-2:-1], slots[-1:]
            weight = (root := standing.square()).square()
            inputs += [standing * 4.0 - 2.0, weight * 3.0 - 1.0, heat * 3.0]
            # Three bumps, with tails of three lengths.
            envelopes += [root - weight, (standing - weight) * 0.3, weight - weight.square()]
            envelopes.append(weight)
        elif self.has_weights:
            scores = z[parts.columns(EXPONENT)]
            highest = tf.stop_gradient(tf.reduce_max(scores.value, axis=2, keepdims=True))
            envelopes.append((scores + -highest).exp())
        return Shapes(concat(inputs), concat(envelopes), temperature)

    def __call__(self, left: Jet, x: Tensor) -> Shapes:
        """As values alone."""
        return self._shapes(*self._slots(Jet(self._y(x)), left), left)

    def temperature(self, left: Tensor, x: Tensor) -> Tensor:
        """At which to mollify the rivals' maximum, in its own units. `left` is a column."""
        rivals = self._parts.rivals
        assert rivals is not None
        found = contest(rivals, Jet(self._y(x)), Jet(left[:, None])).temperature
        return rivals.unit * tf.sqrt(left) * found.value[:, 0]

    def prepare(self, left: Jet, t: Tensor, x: Tensor) -> PartPoints:
        problem, forms = self._problem, self._constant(self._parts.forms)
        sigma = problem.sigma(t, x)
        if not problem.full:
            sigma += tf.zeros([1, problem.d], x.dtype)
        elif sigma.shape.rank == 2:
            sigma = sigma[None]
        # Then all that follows is done once, and not for each point.
        is_uniform = problem.program("sigma").is_constant and not self._parts.rivals
        noise = problem.noise_of_slopes(sigma[:1] if is_uniform else sigma)
        speeds = ((0 * x + problem.mu(t, x)) @ forms)[:, None]
        slots, temperature = self._slots(Jet(self._y(x), speeds, forms[None], noise), left)
        n_parts, n_slots = slots.value.shape[2:]
        noises = noise(tf.reshape(slots.slope, [-1, problem.d, n_parts * n_slots]))
        roots, inverses = self._roots(tf.reshape(noises, [-1, problem.m, n_parts, n_slots]))
        slopes = tf.transpose(roots, [0, 3, 1, 2]) + 0 * slots.value
        shapes = self._shapes(_along_noises(slots.value, slots.operator, slopes), temperature, left)
        gradients = tf.transpose(slots.slope, [0, 2, 3, 1])
        to_gradient = tf.transpose(inverses @ gradients, [0, 3, 2, 1])
        to_gradient = tf.reshape(to_gradient, [-1, problem.d, n_slots * n_parts])
        packed = tuple((jet.value, jet.operator, jet.slope) for jet in shapes)
        return PartPoints(packed, to_gradient[0] if is_uniform else to_gradient)

    def _roots(self, noises: Tensor) -> tuple[Tensor, Tensor]:
        """Roots (n, parts, slots, slots) of the slots' covariances, and their inverses."""
        problem, noises = self._problem, tf.cast(tf.transpose(noises, [0, 2, 3, 1]), tf.float64)
        covariances = tf.matmul(noises, noises, transpose_b=True)
        # A noise at the level of rounding keeps the roots invertible, where sigma is not.
        diagonal = tf.linalg.diag_part(covariances)
        diagonal += problem.rounding / 8 * (diagonal + 1 / problem.T)
        if noises.shape[2] == 1:
            roots = tf.cast(tf.sqrt(diagonal)[..., None], problem.dtype)
            return roots, 1 / roots
        roots = tf.linalg.cholesky(tf.linalg.set_diag(covariances, diagonal))
        inverses = tf.linalg.triangular_solve(roots, 0 * roots + np.eye(noises.shape[2]))
        return tf.cast(roots, problem.dtype), tf.cast(inverses, problem.dtype)
