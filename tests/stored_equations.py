"""The user's side of the sample files and pickles, which name this module and its members.

Add to it, but change nothing that is here.
"""

import numpy as np
import tensorflow as tf
from scipy import stats

from sk_bsde import Equation, Event, FunctionEquation, Jumps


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


def on_a_share(g, volatility=0.2, **others):
    return FunctionEquation([100.0], 1.0, drift, lambda t, x: volatility * x, discount, g, **others)


def far_strike():
    """Tilts, and the gate."""
    return on_a_share(lambda x: np.maximum(x[:, 0] - 200, 0))


def long_tail():
    return on_a_share(lambda x: np.log1p(x[:, 0] / 100), volatility=0.9)


def fisher_wave():
    """A terminal layer."""
    return FunctionEquation(
        x0=[0.5],
        T=3.0,
        mu=0.0,
        sigma=2**0.5,
        f=lambda t, x, u, du: 6 * u * (1 - u),
        g=lambda x: tf.sigmoid(-x[:, 0]) ** 2,
    )


def regulator():
    """A guide."""
    return FunctionEquation(
        x0=[1.0],
        T=1.0,
        mu=lambda t, x: x,
        sigma=0.1,
        f=lambda t, x, u, du: x[:, 0] ** 2 - du[:, 0] ** 2 / 4,
        g=lambda x: x[:, 0] ** 2,
    )


def news_day():
    """Dates that the scan finds, and a process that is read from a table."""

    def sigma(t, x):
        return x * np.where((t >= 0.4) & (t < 0.41), 1.5, 0.2)[:, None]

    return FunctionEquation([100.0], 1.0, drift, sigma, discount, payoff)


def pension():
    """Version 2 steps it in its logarithm."""
    return FunctionEquation(
        [100.0], 2.0, lambda t, x: 0.03 * x - 25.0 * (t[:, None] > 1), volatility, g=payoff
    )


def integer_digital():
    """Version 2 does not round it."""
    return on_a_share(lambda x: np.where(x[:, 0] > 100, 1, 0))


def late_window():
    """Version 2 rounds this wall in time, and the cap in x."""
    return on_a_share(
        lambda x: np.clip(x[:, 0] - 100, 0, 1e6),
        barrier=lambda t, x: np.where(t > 0.8, 140.0, 1000.0) - x[:, 0],
    )


def called_back():
    return on_a_share(lambda x: np.sqrt(np.asarray(x)[:, 0]))


def rotors():
    """Parts with neighbours, angles and powers."""

    def g(x):
        return np.sum(1 - np.cos(x[:, 1:] - x[:, :-1]), axis=1) + 0.1 * np.sum(x**4, axis=1)

    return FunctionEquation(np.linspace(0, 1, 6), 0.5, 0.0, 1.0, g=g)


def best_of_capped():
    """Parts with breaks and rivals."""

    def g(x):
        return np.max(x, axis=1) + np.sum(np.maximum(x - 110, 0), axis=1)

    return FunctionEquation(np.linspace(90, 110, 7), 1.0, drift, volatility, discount, g)


def crashing_note():
    """Jumps, a flag that an event sets, and an event with a step."""

    def observe(t, x, u):
        return np.where(x[:, 0] < 85, u(x * [1, 0] + [0, 1]), 2 + u(x))

    return FunctionEquation(
        [100.0, 0.0],
        1.0,
        lambda t, x: drift(t, x) * [1, 0],
        lambda t, x: volatility(t, x) * [1, 0],
        discount,
        lambda x: 100 - x[:, 1] * np.maximum(100 - x[:, 0], 0),
        jumps=Jumps(0.5, stats.norm(-0.1, 0.1), lambda t, x, e: x * np.exp(e * [1, 0])),
        events=Event([0.5], observe),
    )


def uncertain_between_walls():
    """A reference noise, and the layers at reflecting walls."""
    return FunctionEquation(
        [1.0],
        1.0,
        0.0,
        0.3,
        lambda t, x, u, du, d2u: 0.1 * np.maximum(d2u[:, 0, 0], 0),
        lambda x: np.cos(2 * x[:, 0]),
        reflecting_barrier=lambda t, x: np.hstack([x, 2 - x]),
        flux=0.5,
    )


def perpetuity():
    """No horizon, with a long tail and the gate."""

    def f(t, x, u, du):
        return np.sqrt(x[:, 0]) - u / 5

    return FunctionEquation([100.0], np.inf, drift, volatility, f)
