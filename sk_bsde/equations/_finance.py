"""Pricing equations on geometric Brownian motions."""

from typing import Any

import numpy as np
import tensorflow as tf

from .._utils._tensors import dot
from .._utils._typing import Array, Tensor
from ._catalogue import CatalogueEquation, SolvedEquation, TabulatedEquation, alternating_start


class _Assets(CatalogueEquation):
    """Independent assets with a common drift and volatility."""

    process = "geometric"
    domain = (0.0, np.inf)

    def _default_x0(self) -> Any:
        return 100.0

    def mu(self, t: Tensor, x: Tensor) -> Tensor:
        return self.drift * x

    def sigma(self, t: Tensor, x: Tensor) -> Tensor:
        return self.volatility * x


class BlackScholesDefaultRisk(_Assets, TabulatedEquation):
    r"""A claim on the worst of d assets, whose issuer may default (paper, A.1.1).

    .. math::
        \mu = \text{drift}\, x, \quad \sigma = \text{volatility}\, \mathrm{diag}(x), \quad
        f = -(1 - \delta) Q(u) u - r u, \quad g = \min_i x_i.

    The intensity Q is `gamma_h` below `v_h`, `gamma_l` above `v_l`, and linear in between.
    x0 is 100 in every coordinate. At the defaults u(0, x0) = 57.30, good to about 5e-4
    relative (Han, Jentzen and E, 2018).
    """

    _published_y0 = 57.3

    def __init__(
        self,
        d: int = 100,
        T: float = 1.0,
        x0: Any = None,
        drift: float = 0.02,
        volatility: float = 0.2,
        delta: float = 2 / 3,
        r: float = 0.02,
        gamma_h: float = 0.2,
        gamma_l: float = 0.02,
        v_h: float = 50.0,
        v_l: float = 70.0,
    ) -> None:
        intensity = {"gamma_h": gamma_h, "gamma_l": gamma_l, "v_h": v_h, "v_l": v_l}
        super().__init__(
            d, T, x0, drift=drift, volatility=volatility, delta=delta, r=r, **intensity
        )
        if v_h >= v_l:
            raise ValueError(f"v_h must be below v_l; got v_h={v_h} and v_l={v_l}.")

    def f(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
        safety = tf.clip_by_value((u - self.v_h) / (self.v_l - self.v_h), 0.0, 1.0)
        intensity = self.gamma_h + (self.gamma_l - self.gamma_h) * safety
        return -((1 - self.delta) * intensity + self.r) * u

    def g(self, x: Tensor) -> Tensor:
        return tf.reduce_min(x, axis=1)


class BlackScholesBarenblatt(_Assets, SolvedEquation):
    r"""The Black-Scholes-Barenblatt equation (paper, A.1.2).

    .. math::
        \mu = 0, \quad \sigma = \text{volatility}\, \mathrm{diag}(x), \quad
        f = -r (u - x \cdot Du), \quad g = |x|^2, \quad
        u = e^{(r + \text{volatility}^2)(T - t)} |x|^2.

    x0 is (1, 0.5, 1, ...).
    """

    def __init__(
        self, d: int = 100, T: float = 1.0, x0: Any = None, volatility: float = 0.4, r: float = 0.05
    ) -> None:
        super().__init__(d, T, x0, volatility=volatility, r=r)

    def _default_x0(self) -> Any:
        return alternating_start(self.d)

    def mu(self, t: Tensor, x: Tensor) -> Tensor:
        return 0.0

    def f(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
        return -self.r * (u - dot(x, du))

    def g(self, x: Tensor) -> Tensor:
        return dot(x, x)

    def _growth(self, t: Array) -> Array:
        return np.exp((self.r + self.volatility**2) * (self.T - t))

    def _u(self, t: Array, x: Array) -> Array:
        return self._growth(t) * np.sum(x**2, axis=1)

    def _du(self, t: Array, x: Array) -> Array:
        return 2 * self._growth(t)[:, None] * x


class DifferentRates(_Assets, TabulatedEquation):
    r"""A call spread on the best of d assets, with borrowing costlier than lending.

    With :math:`S = x \cdot Du`, lending rate :math:`r_l` and borrowing rate :math:`r_b`,

    .. math::
        f = -r_l u - (\text{drift} - r_l) S + (r_b - r_l)(S - u)^+, \quad
        g = (\max_i x_i - K_1)^+ - 2 (\max_i x_i - K_2)^+.

    The assets are geometric, and start at 100. At the defaults u(0, x0) = 21.171, good to about
    2e-4 relative. It is the best price over all rates between the two, and simulated lower and
    upper bounds on that agree to 1e-5. The 21.299 of E, Han and Jentzen (2017) lies above both.
    """

    _published_y0 = 21.171

    def __init__(
        self,
        d: int = 100,
        T: float = 0.5,
        x0: Any = None,
        drift: float = 0.06,
        volatility: float = 0.2,
        lending_rate: float = 0.04,
        borrowing_rate: float = 0.06,
        low_strike: float = 120.0,
        high_strike: float = 150.0,
    ) -> None:
        rates = {"lending_rate": lending_rate, "borrowing_rate": borrowing_rate}
        strikes = {"low_strike": low_strike, "high_strike": high_strike}
        super().__init__(d, T, x0, drift=drift, volatility=volatility, **rates, **strikes)

    def f(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
        invested = dot(x, du)
        return (
            -self.lending_rate * u
            - (self.drift - self.lending_rate) * invested
            + (self.borrowing_rate - self.lending_rate) * tf.nn.relu(invested - u)
        )

    def g(self, x: Tensor) -> Tensor:
        best = tf.reduce_max(x, axis=1)
        return tf.nn.relu(best - self.low_strike) - 2 * tf.nn.relu(best - self.high_strike)
