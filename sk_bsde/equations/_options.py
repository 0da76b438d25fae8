"""Options that may be exercised early."""

from typing import Any

import numpy as np
import tensorflow as tf

from .._utils._typing import Array, Tensor
from .._utils._validation import check_integer
from ._catalogue import TabulatedEquation


class _EarlyExercise(TabulatedEquation):
    """On independent assets. The obstacle is the payoff."""

    process = "geometric"
    domain = (0.0, np.inf)
    features: tuple[str, ...] = ("obstacle",)

    def sigma(self, t: Tensor, x: Tensor) -> Tensor:
        return self.volatility * x

    def f(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
        return -self.r * u

    def obstacle(self, t: Tensor, x: Tensor) -> Tensor:
        return self.g(x)


class AmericanPut(_EarlyExercise):
    r"""A put on the product of d assets, which may be exercised at any time.

    .. math::
        \mu = r x, \quad \sigma = \text{volatility}\, \mathrm{diag}(x), \quad f = -r u, \quad
        g = \text{obstacle} = (K - \textstyle\prod_i x_i)^+.

    The product starts at 36. At the defaults u(0, x0) = 4.486674 (QuantLib's fixed-point engine).
    """

    _published_y0 = 4.486674

    def __init__(
        self,
        d: int = 1,
        T: float = 1.0,
        x0: Any = None,
        strike: float = 40.0,
        r: float = 0.06,
        volatility: float = 0.2,
    ) -> None:
        super().__init__(d, T, x0, strike=strike, r=r, volatility=volatility)

    def _default_x0(self) -> Any:
        return 36.0 ** (1 / self.d)

    def mu(self, t: Tensor, x: Tensor) -> Tensor:
        return self.r * x

    def g(self, x: Tensor) -> Tensor:
        return tf.nn.relu(self.strike - tf.exp(tf.reduce_sum(tf.math.log(x), axis=1)))


class BermudanMaxCall(_EarlyExercise):
    r"""A call on the best of d assets, which may be exercised at `n_dates` equal steps up to T.

    .. math::
        \mu = (r - \text{dividend})\, x, \quad \sigma = \text{volatility}\, \mathrm{diag}(x),
        \quad f = -r u, \quad g = \text{obstacle} = (\max_i x_i - K)^+.

    The assets start at 100. At the defaults u(0, x0) = 13.902, by a lattice (as quoted by Becker,
    Cheridito and Jentzen, 2019).
    """

    _published_y0 = 13.902
    features = ("obstacle", "exercise_times")

    def __init__(
        self,
        d: int = 2,
        T: float = 3.0,
        x0: Any = None,
        strike: float = 100.0,
        r: float = 0.05,
        dividend: float = 0.1,
        volatility: float = 0.2,
        n_dates: int = 9,
    ) -> None:
        check_integer("n_dates", n_dates)
        self.n_dates = n_dates
        super().__init__(d, T, x0, strike=strike, r=r, dividend=dividend, volatility=volatility)

    def _default_x0(self) -> Any:
        return 100.0

    @property
    def exercise_times(self) -> Array:
        return np.linspace(0, self.T, self.n_dates + 1)

    def mu(self, t: Tensor, x: Tensor) -> Tensor:
        return (self.r - self.dividend) * x

    def g(self, x: Tensor) -> Tensor:
        return tf.nn.relu(tf.reduce_max(x, axis=1) - self.strike)
