"""One step of X: Euler's, and the exact ones of processes with constant parameters."""

from typing import Any

import numpy as np
import tensorflow as tf

from ..problem._calendar import Calendar
from ..problem._coefficients import Coefficients
from ..utils._typing import Tensor
from ..utils._validation import check_choice

# Times the check's tolerance this is a millionth, a few times float32's rounding.
_FRACTION_OF_TERMS = 0.01


def mean_growth(exponent: Tensor) -> Tensor:
    """The average of exp(exponent * s) over 0 < s < 1."""
    return tf.where(
        tf.equal(exponent, 0), tf.ones_like(exponent), tf.math.expm1(exponent) / exponent
    )


def crossing_growth(exponent: Tensor) -> Tensor:
    """exp(exponent), continued by its tangents beyond -1 and 1.

    The factor by which an added drift moves a price. One that does not vanish with the price, such
    as a withdrawal written in f, can then take it through zero.
    """
    near = tf.clip_by_value(exponent, -1, 1)
    return tf.exp(near) * (1 + exponent - near)


class Euler:
    """The Euler step, clipped to the equation's domain.

    In every process `dt` is a scalar or a column (n, 1), `dw` is an increment of variance `dt`,
    and `drift` is an optional (n, d) drift added to mu for the length of the step.
    """

    exact = False
    form = "any mu and sigma"
    description = "Euler steps"
    # Over the whole horizon, for the steps to be stable and to follow the drift.
    least_steps = 1
    # For each coordinate, or for all: whether it keeps above a floor of its own.
    bounded_below: Any = False

    def __init__(self, coefficients: Coefficients) -> None:
        self.coefficients = coefficients

    def step(self, t: Tensor, x: Tensor, dt: Tensor, dw: Tensor, drift: Tensor = None) -> Tensor:
        c = self.coefficients
        mu = c.mu(t, x) if drift is None else c.mu(t, x) + drift
        moved = tf.ensure_shape(x + mu * dt + c.diffuse(c.sigma(t, x), dw), x.shape)
        return moved if self.exact else c.into_domain(moved)

    def carry(self, drift: Tensor, x: Tensor, x_next: Tensor) -> Tensor:
        """What the added drift has become at the end of the step."""
        return drift

    def malliavin_weight(self, t: Tensor, dt: Tensor) -> Tensor:
        """k such that sigma^T D E[phi(X)] = k E[phi(X) xi], for one step on the normal xi."""
        return tf.math.rsqrt(dt)

    def assumed(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mu and sigma that the step stands for."""
        return self.coefficients.mu(t, x), self.coefficients.sigma(t, x)

    def _coefficients_at(self, level: float) -> tuple[Tensor, Tensor]:
        """mu as (d,), and sigma as (d,) or (d, m), where all coordinates equal `level`."""
        c = self.coefficients
        t, x = c.tensor([0.0]), c.tensor(np.full((1, c.d), level))
        shape = (1, c.d, c.m) if c.full else (1, c.d)
        return tf.broadcast_to(c.mu(t, x), (1, c.d))[0], tf.broadcast_to(c.sigma(t, x), shape)[0]


class Brownian(Euler):
    """Constant mu and sigma, for which the Euler step is exact."""

    exact = True
    form = "constant mu and sigma"
    description = "Brownian motion with a constant drift, stepped exactly"

    def assumed(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._coefficients_at(1.0)


class Geometric(Euler):
    """Geometric Brownian motions, correlated or not."""

    exact = True
    bounded_below = True
    description = "geometric Brownian motion, stepped exactly"
    form = "mu = rate * x and sigma = diag(x) @ volatility, with constant rate and volatility"

    def __init__(self, coefficients: Coefficients) -> None:
        super().__init__(coefficients)
        self.rate, self.volatility = self._coefficients_at(1.0)
        variance = tf.reduce_sum(tf.reshape(self.volatility, [coefficients.d, -1]) ** 2, axis=1)
        self.log_drift = self.rate - variance / 2

    def step(self, t: Tensor, x: Tensor, dt: Tensor, dw: Tensor, drift: Tensor = None) -> Tensor:
        if drift is not None and self.coefficients.vets:
            return self.step(t, x, dt, dw) * crossing_growth(tf.math.divide_no_nan(drift * dt, x))
        rate = self.log_drift if drift is None else self.log_drift + tf.math.divide_no_nan(drift, x)
        return x * tf.exp(rate * dt + self.coefficients.diffuse(self.volatility, dw))

    def carry(self, drift: Tensor, x: Tensor, x_next: Tensor) -> Tensor:
        return drift * tf.math.divide_no_nan(x_next, x)

    def assumed(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.rate * x, self.volatility * (x[:, :, None] if self.coefficients.full else x)


class OrnsteinUhlenbeck(Euler):
    """Linear mean reversion under constant noise."""

    exact = True
    description = "an Ornstein-Uhlenbeck process, stepped exactly"
    form = (
        "mu = rate * (mean - x) and a constant sigma, with a rate that is the same in "
        "all coordinates unless sigma is diagonal"
    )

    def __init__(self, coefficients: Coefficients) -> None:
        super().__init__(coefficients)
        self.pull, self.noise = self._coefficients_at(0.0)
        # A long baseline keeps the difference accurate when the mean is large.
        level = max(1.0, float(np.abs(coefficients.x0).max()))
        rate = (self.pull - self._coefficients_at(level)[0]) / level
        self.rate = rate[:1] if coefficients.full else rate

    def _mean_decay(self, dt: Tensor) -> Tensor:
        """The average of exp(-rate s) over 0 < s < dt."""
        return mean_growth(-(self.rate * dt))

    def step(self, t: Tensor, x: Tensor, dt: Tensor, dw: Tensor, drift: Tensor = None) -> Tensor:
        mu = self.pull - self.rate * x if drift is None else self.pull - self.rate * x + drift
        noise = self.coefficients.diffuse(self.noise, dw)
        return x + mu * dt * self._mean_decay(dt) + noise * tf.sqrt(self._mean_decay(2 * dt))

    def malliavin_weight(self, t: Tensor, dt: Tensor) -> Tensor:
        return tf.exp(-self.rate * dt) * tf.math.rsqrt(dt * self._mean_decay(2 * dt))

    def assumed(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.pull - self.rate * x, self.noise


_PROCESSES: dict[str | None, type[Euler]] = {
    None: Euler,
    "brownian": Brownian,
    "geometric": Geometric,
    "ornstein_uhlenbeck": OrnsteinUhlenbeck,
}


def named_process(coefficients: Coefficients, calendar: Calendar) -> Euler:
    check_choice("process", coefficients.equation.process, _PROCESSES)
    return _PROCESSES[coefficients.equation.process](coefficients)


def misfit(process: Euler, t: Tensor, x: Tensor) -> str | None:
    """The name of a coefficient that, at these points, is not what the process stands for."""
    c = process.coefficients
    actual = c.mu(t, x), c.sigma(t, x)
    # Each coordinate has its own unit. A drift may cancel, so its terms count too.
    terms = np.abs(process.assumed(t[:1], 0 * x[:1])[0]) + np.abs(x) / c.T
    noise = c.noise_sizes(actual[1])
    sizes = {
        "mu": np.max(np.abs(actual[0]) + _FRACTION_OF_TERMS * terms, axis=0),
        "sigma": noise[:, None] if c.full else noise,
    }
    for name, found, assumed in zip(("mu", "sigma"), actual, process.assumed(t, x), strict=True):
        # Well above float32's rounding, which the reading of the constants magnifies.
        if not np.allclose(found, assumed, rtol=1e-4, atol=1e-4 * sizes[name]):
            return name
    return None


def check_process(process: Euler, t: Tensor, x: Tensor) -> None:
    """Refuse a named process that is not the one mu and sigma describe at these points."""
    named = process.coefficients.equation.process
    if named and (name := misfit(process, t, x)):
        raise ValueError(
            f"process={named!r} needs {process.form}, but {name} has another form. Leave "
            "process=None, and a step that suits them is chosen."
        )
