"""Branching diffusions (Henry-Labordère, Oudjane, Tan, Touzi and Warin, 2019).

A particle that dies leaves as many children as the degree K of f. Their samples are independent, so
a product of distinct ones has the mean of a power. In the place of one monomial drawn at random,
all of f is taken, through its polar form, which needs no coefficients:

    f[v_1, ..., v_K] = sum over subsets S of (-1)^(K - |S|) |S|^K f(the mean of v over S) / K!.
"""

import itertools
import math

import numpy as np
import tensorflow as tf

from .._utils import Tensor
from ._legs import Legs
from ._lifetimes import GammaLaw, Lifetimes
from ._scheme import in_groups

# Far more than any family that can be simulated has.
_MOST_GENERATIONS = 200


def family_size(law: GammaLaw, n_children: int) -> float:
    """The mean number of particles."""
    sizes = (law.chance_of_deaths(k) * float(n_children) ** k for k in range(_MOST_GENERATIONS))
    return sum(sizes)


class Branching(Lifetimes):
    is_unbiased, has_pairs = True, False

    def __init__(self, legs: Legs, law: GammaLaw, degree: int) -> None:
        super().__init__(legs, law)
        self._n_children = n = max(degree, 1)
        subsets = np.array(list(itertools.product([0, 1], repeat=n))[1:])
        sizes = subsets.sum(axis=1)
        self._means = legs.problem.tensor(subsets / sizes[:, None])
        self._signed = legs.problem.tensor((-1.0) ** (n - sizes) * sizes**n / math.factorial(n))

    def term(self, level: int, t: Tensor, x: Tensor, with_z: bool) -> Tensor:
        return self._samples(t, x, with_z, self._polar_form)[0]

    def cost(self, level: int) -> float:
        return family_size(self.law, self._n_children)

    def _polar_form(self, t: Tensor, x: Tensor) -> Tensor:
        def children(t: Tensor, x: Tensor) -> Tensor:
            return in_groups(self.term(0, t, x, self.legs.reads_z), self._n_children)

        samples = self._fanned_out(children, t, x, self._n_children)
        f = self._driver_over(t, x, tf.einsum("sk,nkc->nsc", self._means, samples))
        return tf.reduce_sum(f * self._signed, axis=1, keepdims=True)
