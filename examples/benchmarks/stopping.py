"""Equations with early exercise and barriers, with their true values."""

import numpy as np
import tensorflow as tf
from scipy import integrate, signal, special, stats

from sk_bsde import FunctionEquation
from sk_bsde.equations import AmericanPut, BermudanMaxCall

# QuantLib's fixed-point engine, on the equation reduced to d = 1.
PRODUCT_PUTS = {1: 0.0609037, 5: 0.107377, 10: 0.129970, 20: 0.151084, 40: 0.168031}
# The 95 % intervals of Becker, Cheridito and Jentzen (2019), from third-party quotations.
MAX_CALLS = {5: (26.138, 26.174), 10: (38.3, 38.367), 20: (51.549, 51.803), 50: (69.56, 69.945)}


def known(truth, equation, slack=0.0):
    """`slack` is the relative error of the truth itself."""
    equation.reference_y0, equation.reference_slack = float(truth), slack
    return equation


class _Put(AmericanPut):
    reference_y0 = None


class _MaxCall(BermudanMaxCall):
    reference_y0 = None


def product_put(d):
    return known(PRODUCT_PUTS[d], _Put(d, x0=1.0, strike=1.0, r=0.05))


def max_call(d):
    if d == 2:
        return known(13.902, _MaxCall(d), 4e-5)
    low, high = MAX_CALLS[d]
    return known((low + high) / 2, _MaxCall(d), (high - low) / (high + low))


def heston_put():
    """Ikonen and Toivanen's, as quoted in QuantLib's tests."""
    mixing = np.array([[1.0, 0.0], [0.09, 0.9 * 0.99**0.5]])

    def sigma(t, x):
        sizes = tf.stack([x[:, 0], tf.ones_like(t)], axis=1) * tf.sqrt(tf.nn.relu(x[:, 1:]))
        return sizes[:, :, None] * mixing

    def g(x):
        return tf.nn.relu(10 - x[:, 0])

    def mu(t, x):
        return tf.stack([0.1 * x[:, 0], 5 * (0.16 - x[:, 1])], axis=1)

    equation = FunctionEquation(
        [10.0, 0.0625], 0.25, mu, sigma, lambda t, x, u, du: -0.1 * u, g, obstacle=lambda t, x: g(x)
    )
    return known(0.52004, equation, 4e-5)


def on_shares(x0, T, rate, dividend, volatility, g, **stopping):
    def mu(t, x):
        return (rate - dividend) * x

    return FunctionEquation(
        x0, T, mu, lambda t, x: volatility * x, lambda t, x, u, du: -rate * u, g, **stopping
    )


def call_payoff(x):
    return tf.nn.relu(x[:, 0] - 100)


def call_with_rebate(wall):
    """Out at 95 or at 105, with 3 paid at the hit. Closed form."""
    side, truth = {95: (1, 6.792437), 105: (-1, 2.358020)}[wall]
    stopping = {"barrier": lambda t, x: side * (x[:, 0] - wall), "barrier_value": 3.0}
    return known(truth, on_shares([100.0], 0.5, 0.08, 0.04, 0.25, call_payoff, **stopping), 3e-7)


def double_knock_out():
    """Closed form."""

    def barrier(t, x):
        return tf.stack([x[:, 0] - 80, 120 - x[:, 0]], axis=1)

    return known(
        2.638713, on_shares([100.0], 0.25, 0.1, 0, 0.25, call_payoff, barrier=barrier), 3e-7
    )


def down_and_out_call(spot, strike, wall, rate, dividend, volatility, maturity):
    """By reflection, for a wall below the strike."""

    def call(spot):
        spread = volatility * np.sqrt(maturity)
        d1 = (np.log(spot / strike) + (rate - dividend) * maturity) / spread + spread / 2
        bought = spot * np.exp(-dividend * maturity) * special.ndtr(d1)
        return bought - strike * np.exp(-rate * maturity) * special.ndtr(d1 - spread)

    power = 2 * (rate - dividend) / volatility**2 - 1
    return call(spot) - (wall / spot) ** power * call(wall**2 / spot)


def basket_knock_out(d=10):
    """A call on the geometric mean, which is out if that falls to 95."""

    def mean(x):
        return tf.exp(tf.reduce_mean(tf.math.log(x), axis=1))

    truth = down_and_out_call(100, 100, 95, 0.05, 0.08 * (1 - 1 / d), 0.4 / d**0.5, 1.0)
    equation = on_shares(
        [100.0] * d,
        1.0,
        0.05,
        0,
        0.4,
        lambda x: tf.nn.relu(mean(x) - 100),
        barrier=lambda t, x: mean(x) - 95,
    )
    return known(truth, equation)


def unit_ball(d=20):
    """u = exp(t - 1) (1 + cos(3 |x|^2)) + the mean of x, and a third of the paths leave.

    Beyond the ball, g and the barrier's value part from that formula, so the wall matters.
    """
    variance = 0.9 / d

    def squared(x):
        return tf.reduce_sum(x * x, axis=1)

    def solution(t, x):
        return tf.exp(t - 1) * (1 + tf.cos(3 * squared(x))) + tf.reduce_mean(x, axis=1)

    def f(t, x, u, du):
        s = squared(x)
        bend = -3 * d * tf.sin(3 * s) - 18 * s * tf.cos(3 * s)
        return tf.sin(u - solution(t, x)) - tf.exp(t - 1) * (1 + tf.cos(3 * s) + variance * bend)

    equation = FunctionEquation(
        np.zeros(d),
        1.0,
        0.0,
        variance**0.5,
        f,
        lambda x: solution(1.0, x) + 5 * tf.nn.relu(squared(x) - 1),
        barrier=lambda t, x: 1 - squared(x),
        barrier_value=lambda t, x: tf.exp(t - 1) * (1 + np.cos(3)) + tf.reduce_mean(x, axis=1),
    )
    return known(2 / np.e, equation)


def on_a_lattice(spot, rate, volatility, maturity, n_dates, on_date):
    """u(0, spot) by convolution from date to date; `on_date(x, u)` gives u just before one."""
    dt, logs = maturity / n_dates, np.linspace(-2, 2, 16_001)
    offsets = (np.arange(16_001) - 8000) * (logs[1] - logs[0])
    kernel = np.exp(-((offsets + (rate - volatility**2 / 2) * dt) ** 2) / (2 * volatility**2 * dt))
    u = None
    for _ in range(n_dates):
        padded = np.pad(on_date(spot * np.exp(logs), u), 8000, "edge")
        u = signal.fftconvolve(padded, kernel, "valid")
        u *= np.exp(-rate * dt) / kernel.sum()
    return u[8000]


def watched_on_dates(n_dates=12, bermudan=False):
    """A put that is out above 112 on the dates, with 1 paid. It may be Bermudan as well."""
    # Halfway between two of the lattice's points.
    wall, dates = 100 * np.exp(0.113375), np.linspace(0, 1, n_dates + 1)[1:]

    def on_date(x, u):
        payoff = np.maximum(100 - x, 0)
        return np.where(x >= wall, 1.0, payoff if u is None else np.maximum(u, bermudan * payoff))

    def g(x):
        return tf.nn.relu(100 - x[:, 0])

    stopping = {
        "barrier": lambda t, x: wall - x[:, 0],
        "barrier_value": 1.0,
        "barrier_times": dates,
    }
    if bermudan:
        stopping |= {"obstacle": lambda t, x: g(x), "exercise_times": dates}
    truth = on_a_lattice(100, 0.06, 0.2, 1.0, n_dates, on_date)
    return known(truth, on_shares([100.0], 1.0, 0.06, 0, 0.2, g, **stopping), 1e-6)


def capped_call():
    """With no dividend it is exercised at the cap, or at T. So it is a call with a rebate."""

    def g(x):
        return tf.minimum(call_payoff(x), 20)

    drift, wall = 0.05 / 0.25 - 0.25 / 2, np.log(1.2) / 0.25

    def at_the_cap(t):
        return 20 * np.exp(-0.05 * t) * wall / t * stats.norm.pdf(wall, drift * t, t**0.5)

    def at_the_end(w):
        survival = -np.expm1(-2 * wall * (wall - w))
        return np.exp(-0.05) * 100 * np.expm1(0.25 * w) * stats.norm.pdf(w, drift) * survival

    truth = integrate.quad(at_the_cap, 0, 1)[0] + integrate.quad(at_the_end, 0, wall)[0]
    return known(truth, on_shares([100.0], 1.0, 0.05, 0, 0.25, g, obstacle=lambda t, x: g(x)))
