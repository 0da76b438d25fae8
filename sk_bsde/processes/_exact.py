"""The exact steps of Brownian, geometric and Ornstein-Uhlenbeck processes."""

import numpy as np
import tensorflow as tf

from .._utils import Tensor
from ..problem._problem import Problem
from ._base import Process, crossing_growth, mean_growth


class ExactProcess(Process):
    exact = True
    # What it needs of mu and sigma, as an error message puts it.
    form: str

    def _coefficients_at(self, level: float) -> tuple[Tensor, Tensor]:
        """mu as (d,), and sigma as (d,) or (d, m), where all coordinates equal `level`."""
        c = self.problem
        t, x = c.tensor([0.0]), c.tensor(np.full((1, c.d), level))
        shape = (1, c.d, c.m) if c.full else (1, c.d)
        return tf.broadcast_to(c.mu(t, x), (1, c.d))[0], tf.broadcast_to(c.sigma(t, x), shape)[0]

    def misfit(self, t: Tensor, x: Tensor) -> str | None:
        """The name of a coefficient that, at these points, is not what the process stands for."""
        c = self.problem
        actual = c.mu(t, x), c.sigma(t, x)
        # Each coordinate has its own unit. A drift may cancel to zero, so it is also allowed a
        # millionth of its terms: a few times their rounding in float32.
        terms = np.abs(self.assumed(t[:1], 0 * x[:1])[0]) + np.abs(x) / c.T
        noise = c.noise_sizes(actual[1])
        drift = np.max(np.abs(actual[0]) + 0.01 * terms, axis=0)
        sizes = {"mu": drift, "sigma": noise[:, None] if c.full else noise}
        for name, found, assumed in zip(("mu", "sigma"), actual, self.assumed(t, x), strict=True):
            # Well above float32's rounding, which the reading of the constants magnifies.
            if not np.allclose(found, assumed, rtol=1e-4, atol=1e-4 * sizes[name]):
                return name
        return None


class Brownian(ExactProcess):
    """Constant mu and sigma, for which the Euler step is exact."""

    form = "constant mu and sigma"
    description = "Brownian motion with a constant drift, stepped exactly"

    def assumed(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._coefficients_at(1.0)


class Geometric(ExactProcess):
    """Geometric Brownian motions, correlated or not."""

    in_logs = bounded_below = True
    description = "geometric Brownian motion, stepped exactly"
    form = "mu = rate * x and sigma = diag(x) @ volatility, with constant rate and volatility"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.rate, self.volatility = self._coefficients_at(1.0)
        variance = tf.reduce_sum(tf.reshape(self.volatility, [problem.d, -1]) ** 2, axis=1)
        self.log_drift = self.rate - variance / 2

    def step(self, t: Tensor, x: Tensor, dt: Tensor, dw: Tensor, drift: Tensor = None) -> Tensor:
        moved = x * tf.exp(self.log_drift * dt + self.problem.diffuse(self.volatility, dw))
        if drift is None:
            return moved
        return moved * crossing_growth(tf.math.divide_no_nan(drift * dt, x))

    def assumed(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.rate * x, self.volatility * (x[:, :, None] if self.problem.full else x)


class OrnsteinUhlenbeck(ExactProcess):
    """Linear mean reversion under constant noise."""

    description = "an Ornstein-Uhlenbeck process, stepped exactly"
    form = (
        "mu = rate * (mean - x) and a constant sigma, with a rate that is the same in "
        "all coordinates unless sigma is diagonal"
    )

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.pull, self.noise = self._coefficients_at(0.0)
        # A long baseline keeps the difference accurate when the mean is large.
        level = max(1.0, float(np.abs(problem.x0).max()))
        rate = (self.pull - self._coefficients_at(level)[0]) / level
        self.rate = rate[:1] if problem.full else rate

    def _mean_decay(self, dt: Tensor) -> Tensor:
        """The average of exp(-rate s) over 0 < s < dt."""
        return mean_growth(-(self.rate * dt))

    def step(self, t: Tensor, x: Tensor, dt: Tensor, dw: Tensor, drift: Tensor = None) -> Tensor:
        mu = self.pull - self.rate * x if drift is None else self.pull - self.rate * x + drift
        noise = self.problem.diffuse(self.noise, dw)
        return x + mu * dt * self._mean_decay(dt) + noise * tf.sqrt(self._mean_decay(2 * dt))

    def malliavin_weight(self, t: Tensor, dt: Tensor) -> Tensor:
        return tf.exp(-self.rate * dt) * tf.math.rsqrt(dt * self._mean_decay(2 * dt))

    def assumed(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.pull - self.rate * x, self.noise
