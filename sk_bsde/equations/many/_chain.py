"""A chain with nearest neighbours."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import special

from ..._utils._tensors import dot
from ..._utils._typing import Array, Tensor
from .._catalogue import Driftless, SolvedEquation

# Gauss-Hermite nodes for each site of a chain, up to a horizon of one.
_CHAIN_NODES = 48


class RotorChain(Driftless, SolvedEquation):
    r"""Control of a chain of rotors, each of which is to end in line with its neighbours.

    .. math::
        \mu = 0, \quad \sigma = 1, \quad f = -\tfrac12 |Du|^2, \quad
        g = \text{coupling} \sum_i \big(1 - \cos(x_{i+1} - x_i)\big)
        + \text{pinning} \sum_i (1 - \cos 2 x_i).

    x0 is (cos 0, cos 1, cos 2, ...). The reference is Cole and Hopf's formula, as a product of
    transfer matrices.
    """

    def __init__(
        self,
        d: int = 20,
        T: float = 1.0,
        x0: Any = None,
        coupling: float = 1.0,
        pinning: float = 0.3,
    ) -> None:
        super().__init__(d, T, x0, coupling=coupling, pinning=pinning)

    def _default_x0(self) -> Any:
        return np.cos(np.arange(self.d))

    def f(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
        return -dot(du, du) / 2

    def g(self, x: Tensor) -> Tensor:
        links, sites = 1 - tf.cos(x[:, 1:] - x[:, :-1]), 1 - tf.cos(2 * x)
        return self.coupling * tf.reduce_sum(links, 1) + self.pinning * tf.reduce_sum(sites, 1)

    def _solution(self, t: Array, x: Array) -> tuple[Array, Array]:
        return solve_chain(
            lambda gap: self.coupling * (1 - np.cos(gap)),
            lambda y: self.pinning * (1 - np.cos(2 * y)),
            self.T - t,
            x,
            round(_CHAIN_NODES * max(self.T, 1)),
        )

    def _u(self, t: Array, x: Array) -> Array:
        return self._solution(t, x)[0]

    def _du(self, t: Array, x: Array) -> Array:
        return self._solution(t, x)[1]


def solve_chain(
    link: Callable[[Array], Array], site: Callable[[Array], Array], left: Array, x: Array, n: int
) -> tuple[Array, Array]:
    """u = -log E exp(-g(x + W)) and Du, for a g of links and sites, on n nodes for each site."""
    nodes, weights = special.roots_hermitenorm(n)
    spread = np.sqrt(np.maximum(left, 1e-14))[:, None]
    y = x.T[:, :, None] + spread * nodes
    own = np.exp(-site(y)) * weights / weights.sum()

    def sweep(order: range, sign: int) -> tuple[Array, Array]:
        """For each site, the weights that the earlier ones give its nodes; and u."""
        passed, u = np.ones_like(y), np.zeros(len(x))
        for i in order:
            message = passed[i] * own[i]
            u -= np.log(size := message.sum(axis=1))
            if i != order[-1]:
                transfer = np.exp(-link(sign * (y[i + sign][:, None] - y[i][:, :, None])))
                passed[i + sign] = np.einsum("na,nab->nb", message / size[:, None], transfer)
        return passed, u

    (from_left, u), (from_right, _) = sweep(range(len(y)), 1), sweep(range(len(y))[::-1], -1)
    law = from_left * own * from_right
    return u, -(law @ nodes / law.sum(axis=2)).T / spread
