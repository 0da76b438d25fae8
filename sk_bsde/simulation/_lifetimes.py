"""The representation with a Gamma time, on which nesting and branching both rest.

A particle lives for a time tau of density rho. A sample of u(t, x) is g(X_T) / P(tau > T - t) if
it outlives T, and else f(t + tau, X) / rho(tau), for which u is simulated again.
"""

import math

import numpy as np
import tensorflow as tf
from scipy import special

from .._utils import Graph, Key, Tensor
from ..problem._calendar import MOMENT
from ._legs import Driver, Legs
from ._scheme import Scheme


class GammaLaw:
    def __init__(self, rate: float, shape: float, maturity: float) -> None:
        self.rate, self.shape, self._maturity = rate, shape, maturity
        self._scale = float(np.exp(math.lgamma(shape) - shape * np.log(rate)))

    def chance_of_deaths(self, n: int) -> float:
        """That n lives in a row end before T."""
        return float(special.gammainc(n * self.shape, self.rate * self._maturity)) if n else 1.0

    def draw(self, left: Tensor, key: Key) -> tuple[Tensor, Tensor]:
        """Lifetimes, and the weights of their samples."""
        n, reach = tf.shape(left)[0], self.rate * left
        # These two are ten times as fast as the general law.
        if self.shape == 1:
            units, survival = -tf.math.log1p(-key.uniform([n], left.dtype)), tf.exp(-reach)
        elif self.shape == 0.5:
            units, survival = key.normal([n], left.dtype) ** 2 / 2, tf.math.erfc(tf.sqrt(reach))
        else:
            units = key.gamma(n, self.shape, left.dtype)
            survival = tf.math.igammac(tf.zeros_like(left) + self.shape, reach)
        life = tf.maximum(units / self.rate, MOMENT * left)
        sparsity = self._scale * life ** (1 - self.shape) * tf.exp(self.rate * life)
        return life, tf.where(life < left, sparsity, 1 / survival)


class Lifetimes(Scheme):
    # Whether a particle that dies is an antithetic pair, as one that outlives T always is.
    has_pairs: bool

    def __init__(self, legs: Legs, law: GammaLaw) -> None:
        super().__init__(legs)
        self.law, self._draw = law, Graph(law.draw)

    def _samples(
        self,
        t: Tensor,
        x: Tensor,
        with_z: bool,
        driver: Driver,
        n_drivers: int = 1,
        pays: bool = True,
    ) -> list[Tensor]:
        """Samples on the same lives for each column of `driver`. With g, if it `pays`."""
        legs, left = self.legs, self.legs.time_left(t)
        life, weight = self._draw(left, legs.key())
        dies = (life < left).numpy()
        early, late = (tf.constant(np.flatnonzero(rows), tf.int32) for rows in (dies, ~dies))
        width = 1 + with_z * legs.problem.m
        paid, driven = tf.zeros([len(late), width], x.dtype), [tf.zeros([0, width], x.dtype)]
        if pays and len(late):
            paid = legs.payoff(tf.gather(t, late), tf.gather(x, late), with_z)
        if len(early):
            start, place, span = (tf.gather(part, early) for part in (t, x, life))
            driven = legs.later(driver, start, place, span, with_z, self.has_pairs)
        merged = (tf.dynamic_stitch([early, late], [one, paid]) for one in driven)
        return [weight[:, None] * one for one in merged] * (n_drivers // len(driven))
