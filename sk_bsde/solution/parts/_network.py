"""Sums over the parts of one small network, for the residual network to build on."""

from collections.abc import Callable, Mapping

import numpy as np
import tensorflow as tf

from ..._utils import Tensor
from ...approximations._parts import Parts
from ...networks._jets import Jet, Noise, concat
from ...networks._weights import Weights
from ...problem._problem import Problem
from ._inputs import PartInputs, PartPoints, Shapes

# A stored fit has these sizes, so a change belongs in a new version's conventions.
_WIDTH, _DEPTH = 16, 2
_N_SUMS, _N_MEANS, _N_TIES = 4, 3, 3

# From a jet of the parts to that of their sum, in x.
Pool = Callable[[Jet], Jet]


class SharedNetwork:
    """Its terms are, in order and each if there is any:

    - plain sums;
    - means under the weights of a maximum, and its temperature;
    - `n_sharp` sums that are zero but near the parts' own breaks, or where rivals are tied.
    """

    def __init__(self, problem: Problem, parts: Parts, weights: Weights, n_times: int) -> None:
        self.inputs = inputs = PartInputs(problem, parts)
        self._unit, self._has_rivals = len(parts.offsets) ** -0.5, parts.rivals is not None
        self.layer_size = len(parts.offsets) * _WIDTH
        n_means = _N_MEANS * inputs.has_weights
        self.n_sharp = inputs.n_breaks + _N_TIES * self._has_rivals
        # What the residual network starts to multiply the terms by. At zero, none would learn.
        groups = _N_SUMS, n_means + self._has_rivals
        self.first_factors = np.hstack([*(np.eye(1, k)[0] for k in groups), np.ones(self.n_sharp)])
        self.size = len(self.first_factors)

        n_traits, n_outputs = parts.traits.shape[1], inputs.n_powers + self.size - self._has_rivals
        weights.add("parts.traits", parts.traits)
        weights.normal("parts.0.kernel", (inputs.size, _WIDTH), inputs.size**-0.5)
        weights.normal("parts.0.time", (n_times, _WIDTH), 0.5)
        weights.normal("parts.0.traits", (n_traits, _WIDTH), 0.2)
        for i in range(1, _DEPTH):
            weights.normal(f"parts.{i}.kernel", (_WIDTH, _WIDTH), _WIDTH**-0.5)
            weights.normal(f"parts.{i}.time", (n_times, _WIDTH), 0.2)
        factors = np.delete(self.first_factors, [_N_SUMS + n_means] * self._has_rivals)
        sizes = np.where(np.r_[np.ones(inputs.n_powers), factors], 1e-3, 0.1)
        weights.add("parts.output.kernel", sizes * weights.rng.standard_normal((_WIDTH, n_outputs)))
        weights.add("parts.output.time", np.zeros((n_times, n_outputs)))
        weights.add("parts.output.traits", np.zeros((n_traits, n_outputs)))

    def value(self, own: Mapping[str, Tensor], left: Jet, x: Tensor, times: Jet) -> Jet:
        def pool(jet: Jet) -> Jet:
            return Jet(tf.reduce_sum(jet.value, axis=2))

        return self._terms(own, times, self.inputs(left, x), pool)

    def at_points(
        self, own: Mapping[str, Tensor], points: PartPoints, noise: Noise, times: Jet
    ) -> Jet:
        def pool(jet: Jet) -> Jet:
            value, operator = (tf.reduce_sum(part, axis=2) for part in (jet.value, jet.operator))
            slopes = tf.reshape(jet.slope, [-1, points.to_gradient.shape[-1], jet.slope.shape[3]])
            if points.to_gradient.shape.rank == 3:
                return Jet(value, operator, points.to_gradient @ slopes, noise)
            # One large product is several times faster than one for each point.
            return Jet(value, operator, tf.einsum("ds,nsw->ndw", points.to_gradient, slopes), noise)

        return self._terms(own, times, points.unpack(noise), pool)

    def _outputs(self, own: Mapping[str, Tensor], times: Jet, inputs: Jet) -> Jet:
        def layer(signal: Jet, name: str | int) -> Jet:
            in_time = (times @ own[f"parts.{name}.time"]).linear(lambda part: part[:, None])
            return signal.linear(lambda part: _product(part, own[f"parts.{name}.kernel"])) + in_time

        def of_traits(name: str | int) -> Tensor:
            return tf.expand_dims(own["parts.traits"] @ own[f"parts.{name}.traits"], -3)

        signal = (layer(inputs, 0) + of_traits(0)).silu()
        for i in range(1, _DEPTH):
            signal += layer(signal, i).silu()
        return layer(signal, "output") * (1 + of_traits("output"))

    def _terms(self, own: Mapping[str, Tensor], times: Jet, shapes: Shapes, pool: Pool) -> Jet:
        outputs, envelopes = self._outputs(own, times, shapes.inputs), shapes.envelopes
        k = self.inputs.n_powers
        sums = outputs[k : k + _N_SUMS]
        if k:
            sums += (outputs[:k] * envelopes[:k]).total() * np.eye(_N_SUMS)[0]
        terms, outputs, envelopes = [pool(sums) * self._unit], outputs[k + _N_SUMS :], envelopes[k:]
        if self.inputs.has_weights:
            weights = envelopes[-1:]
            terms.append(pool(outputs[:_N_MEANS] * weights) * pool(weights).power(-1.0))
            outputs = outputs[_N_MEANS:]
        if self._has_rivals:
            terms.append(shapes.temperature.log() * 3.0)
        if k := self.inputs.n_breaks:
            terms.append(pool(outputs[:k] * envelopes[:k]) * self._unit)
        if self._has_rivals:
            terms.append(pool(outputs[k:] * envelopes[k:-1]) * shapes.temperature)
        return concat(terms)


def _product(part: Tensor, kernel: Tensor) -> Tensor:
    """On the last axis of (n, k, parts, width), by a kernel of which each row may have a copy."""
    _, k, n_parts, width = part.shape
    rows = [-1, k * n_parts, width] if kernel.shape.rank == 3 else [-1, width]
    return tf.reshape(tf.reshape(part, rows) @ kernel, [-1, k, n_parts, kernel.shape[-1]])
