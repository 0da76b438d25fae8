"""Values that carry their gradient and a second-order operator through a computation.

For a noise sigma and any first-order part, L(a b) = a Lb + b La + (sigma^T Da) . (sigma^T Db) and
L phi(a) = phi' La + phi'' |sigma^T Da|^2 / 2. So L of a network costs about d + 2 evaluations, and
no Hessian is formed. An entry (i, j) of the Hessian obeys the same rules, with a_i b_j + a_j b_i
for the product of gradients. So those that a driver reads are further rows of the operator.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from .._utils import Tensor

# Turns gradients (n, d, width) into sigma^T times them.
Noise = Callable[[Tensor], Tensor]


@dataclasses.dataclass(eq=False)
class NoiseWithEntries:
    """The noise of jets whose operator is (n, 1 + K, width), with K `entries` after L."""

    noise: Noise
    entries: tuple[tuple[int, int], ...]
    d: int

    def __call__(self, slope: Tensor) -> Tensor:
        return self.noise(slope)

    def at(self, slope: Tensor, side: int) -> Tensor:
        """The rows of a gradient for the first or the second index of each entry."""
        indices = [pair[side] for pair in self.entries]
        return slope if indices == list(range(self.d)) else tf.gather(slope, indices, axis=1)

    def products(self, a: Tensor, b: Tensor) -> Tensor:
        if all(i == j for i, j in self.entries):
            return self.at(a, 0) * (2 * self.at(b, 0))
        return self.at(a, 0) * self.at(b, 1) + self.at(a, 1) * self.at(b, 0)


@dataclasses.dataclass(eq=False)
class Jet:
    """`value` and `operator` are (n, 1, width), and `slope` is (n, d, width).

    With no `slope` the value does not depend on x; with no `operator` only values are computed.
    Constants have shape (1, width), or (n, 1, width) if each row has its own.
    """

    value: Tensor
    operator: Tensor = None
    slope: Tensor = None
    noise: Noise | None = None

    @functools.cached_property
    def z(self) -> Tensor:
        assert self.noise is not None
        return self.noise(self.slope)

    def _with_entries(self, product: Tensor, other: "Jet") -> Tensor:
        """The product of the two gradients in L, and then in each entry."""
        if not isinstance(self.noise, NoiseWithEntries):
            return product
        return tf.concat([product, self.noise.products(self.slope, other.slope)], axis=1)

    def linear(self, function: Callable[[Tensor], Tensor]) -> "Jet":
        """A linear map of the last axis."""
        operator, slope = (p if p is None else function(p) for p in (self.operator, self.slope))
        return Jet(function(self.value), operator, slope, self.noise)

    def __matmul__(self, kernel: Tensor) -> "Jet":
        return self.linear(lambda part: tf.matmul(part, kernel))

    def __getitem__(self, columns: slice) -> "Jet":
        return self.linear(lambda part: part[..., columns])

    def total(self) -> "Jet":
        return self.linear(lambda part: tf.reduce_sum(part, axis=-1, keepdims=True))

    def __add__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.operator, self.slope, self.noise)
        operator, slope = _sum(self.operator, other.operator), _sum(self.slope, other.slope)
        return Jet(self.value + other.value, operator, slope, self.noise or other.noise)

    def __sub__(self, other: Any) -> "Jet":
        return self + other * -1.0

    def __mul__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return self.linear(lambda part: part * other)
        value = self.value * other.value
        if self.operator is None:
            return Jet(value)
        operator = self.value * other.operator + other.value * self.operator
        if self.slope is not None and other.slope is not None:
            operator += self._with_entries(tf.reduce_sum(self.z * other.z, 1, True), other)
        pairs = (self, other), (other, self)
        slopes = (None if a.slope is None else a.slope * b.value for a, b in pairs)
        return Jet(value, operator, _sum(*slopes), self.noise or other.noise)

    def apply(self, value: Tensor, first: Tensor, second: Tensor) -> "Jet":
        """An elementwise function, given by its value and two derivatives at `self.value`."""
        if self.operator is None:
            return Jet(value)
        if self.slope is None:
            return Jet(value, first * self.operator)
        bend = 0.5 * second * self._with_entries(tf.reduce_sum(tf.square(self.z), 1, True), self)
        return Jet(value, first * self.operator + bend, first * self.slope, self.noise)

    def square(self) -> "Jet":
        return self.apply(tf.square(self.value), 2 * self.value, 2.0)

    def power(self, exponent: Any) -> "Jet":
        value = self.value**exponent
        first = exponent * value / self.value
        return self.apply(value, first, (exponent - 1) * first / self.value)

    def log(self) -> "Jet":
        return self.apply(tf.math.log(self.value), 1 / self.value, -(self.value**-2))

    def exp(self) -> "Jet":
        value = tf.exp(self.value)
        return self.apply(value, value, value)

    def waves(self) -> tuple["Jet", "Jet"]:
        sine, cosine = tf.sin(self.value), tf.cos(self.value)
        return self.apply(sine, cosine, -sine), self.apply(cosine, -sine, -cosine)

    def silu(self) -> "Jet":
        gate = tf.sigmoid(self.value)
        value, rest = self.value * gate, 1 - gate
        return self.apply(value, gate + value * rest, rest * (2 * gate + value * (rest - gate)))

    def normal_shapes(self) -> tuple["Jet", "Jet", "Jet"]:
        """The normal density, its integral (a step) and that one's integral (a ramp)."""
        a = self.value
        bump = tf.exp(-0.5 * tf.square(a)) / math.sqrt(2 * math.pi)
        step, fall = 0.5 * tf.math.erfc(-a / math.sqrt(2)), -a * bump
        ramp = self.apply(a * step + bump, step, bump)
        return self.apply(bump, fall, -a * fall - bump), self.apply(step, bump, fall), ramp


@dataclasses.dataclass(eq=False)
class Coordinates:
    """A function of each coordinate alone. Its gradient is diagonal, and is held as (n, d, 1)."""

    value: Tensor
    operator: Tensor = None
    slope: Tensor = None
    noise: Noise | None = None
    # The second derivatives, as (n, d, 1).
    bend: Tensor = None

    def __matmul__(self, kernel: Tensor) -> Jet:
        value = tf.matmul(self.value, kernel)
        if self.operator is None:
            return Jet(value)
        operator, noise = tf.matmul(self.operator, kernel), self.noise
        if isinstance(noise, NoiseWithEntries):
            on_diagonal = tf.constant([[i == j] for i, j in noise.entries])
            entries = tf.where(on_diagonal, noise.at(self.bend * kernel, 0), 0)
            operator = tf.concat([operator, entries], axis=1)
        return Jet(value, operator, self.slope * kernel, noise)


def _sum(a: Tensor, b: Tensor) -> Tensor:
    return b if a is None else a if b is None else a + b


def concat(jets: Sequence[Jet]) -> Jet:
    """Of jets that all depend on x, or none of which does."""

    def join(name: str) -> Tensor:
        parts = [getattr(jet, name) for jet in jets]
        return None if parts[0] is None else tf.concat(parts, axis=-1)

    return Jet(join("value"), join("operator"), join("slope"), jets[0].noise)
