"""The user's side of the sample files and pickles, which name this module and its members.

Add to it, but change nothing that is here.
"""

import numpy as np
import tensorflow as tf

from sk_bsde import Equation, FunctionEquation


def drift(t, x):
    return 0.05 * x


def volatility(t, x):
    return 0.2 * x


def discount(t, x, u, du):
    return -0.05 * u


def payoff(x):
    return tf.nn.relu(x[:, 0] - 100)


def prior(t, x):
    return tf.exp(0.2 * (t - 1)) * tf.cos(tf.reduce_sum(x, axis=1))


def euler_call():
    """It names no process, so version 1 takes Euler steps."""
    return FunctionEquation([100.0], 1.0, drift, volatility, discount, payoff)


class Digital(Equation):
    """A g that jumps, a driver in Du, and a singular matrix sigma."""

    process = "ornstein_uhlenbeck"

    def __init__(self, d=2, T=0.5, x0=0.1, reversion=0.5):
        self.reversion = reversion
        super().__init__(d, T, x0)

    def mu(self, t, x):
        return -self.reversion * x

    def sigma(self, t, x):
        return np.array([[0.6], [0.3]])

    def f(self, t, x, u, du):
        return -0.1 * du[:, 0] ** 2

    def g(self, x):
        return tf.cast(x[:, 0] > 0, x.dtype)


def asian_call():
    """A kink in a coordinate that has no noise."""
    return FunctionEquation(
        x0=[100.0, 0.0],
        T=1.0,
        mu=lambda t, x: x[:, :1] * [0.05, 1.0],
        sigma=lambda t, x: x[:, :1] * [0.2, 0.0],
        f=discount,
        g=lambda x: tf.nn.relu(x[:, 1] - 100),
    )


def american_knock_out():
    """A put with a long tail."""
    return FunctionEquation(
        x0=[100.0],
        T=1.0,
        mu=drift,
        sigma=lambda t, x: 0.5 * x,
        f=discount,
        g=lambda x: payoff(200 - x),
        obstacle=lambda t, x: payoff(200 - x),
        barrier=lambda t, x: 150 - x[:, 0],
        barrier_value=1.0,
    )
