"""Equations whose solution is not a function of t and g(x), as most of the catalogue's are."""

import functools

import numpy as np
import tensorflow as tf
from scipy import interpolate, linalg, special

from sk_bsde import FunctionEquation


def black_scholes(spot, left, strike, rate, volatility, dividend=0.0):
    """Price and delta of a call."""
    spread = volatility * np.sqrt(np.maximum(left, 1e-14))
    d1 = (np.log(spot / strike) + (rate - dividend) * left) / spread + spread / 2
    delta = np.exp(-dividend * left) * special.ndtr(d1)
    return spot * delta - strike * np.exp(-rate * left) * special.ndtr(d1 - spread), delta


def by_differences(reference, steps):
    """The gradient of a reference, with one step for each coordinate."""

    def gradient(t, x):
        gaps = [reference(t, x + step) - reference(t, x - step) for step in np.diag(steps)]
        return np.column_stack(gaps) / (2 * np.array(steps))

    return gradient


def anisotropic_control(d=20):
    """A linear-quadratic problem whose weights span a factor of twenty."""
    weights = np.geomspace(0.1, 2.0, d)

    def curvature(t):
        return weights / (1 + 4 * weights * (1 - t[:, None]))

    def reference(t, x):
        return np.sum(curvature(t) * x**2 + np.log(weights / curvature(t)) / 4, axis=1)

    return FunctionEquation(
        x0=np.full(d, 0.5),
        T=1.0,
        mu=0.0,
        sigma=1.0,
        f=lambda t, x, u, du: -tf.reduce_sum(du**2, axis=1),
        g=lambda x: tf.reduce_sum(weights * x**2, axis=1),
        reference=reference,
        reference_gradient=lambda t, x: 2 * curvature(t) * x,
    )


def geometric_basket(d=10, correlation=0.3, rate=0.05, strike=100.0):
    """A call on the geometric mean of correlated assets: a kink, and a full sigma."""
    volatilities = np.linspace(0.15, 0.35, d)
    root = volatilities[:, None] * np.linalg.cholesky(correlation + (1 - correlation) * np.eye(d))
    volatility = np.linalg.norm(root.mean(axis=0))
    dividend = (np.mean(volatilities**2) - volatility**2) / 2

    def price_and_gradient(t, x):
        mean = np.exp(np.log(x).mean(axis=1))
        price, delta = black_scholes(mean, 1 - t, strike, rate, volatility, dividend)
        return price, (delta * mean)[:, None] / (d * x)

    return FunctionEquation(
        x0=np.full(d, 100.0),
        T=1.0,
        mu=lambda t, x: rate * x,
        sigma=lambda t, x: x[:, :, None] * root,
        f=lambda t, x, u, du: -rate * u,
        g=lambda x: tf.nn.relu(tf.exp(tf.reduce_mean(tf.math.log(x), axis=1)) - strike),
        reference=lambda t, x: price_and_gradient(t, x)[0],
        reference_gradient=lambda t, x: price_and_gradient(t, x)[1],
        process="geometric",
    )


def heston_call(kappa=2.0, theta=0.04, eta=0.3, rho=-0.7, rate=0.03, strike=100.0):
    """A call under Heston's stochastic volatility; the state is (spot, variance)."""
    nodes, weights = special.roots_sh_legendre(400)
    frequency, weights = 400 * nodes**2, 800 * nodes * weights

    def reference(t, x):
        """Lewis's formula, as a correction to Black-Scholes so that it converges near T."""
        left, spot, variance = 1 - t[:, None], x[:, :1], x[:, 1:]
        size, pull = frequency**2 + 0.25, kappa - rho * eta * (1j * frequency + 0.5)
        root = np.sqrt(pull**2 + eta**2 * size)
        ratio, decay = (pull - root) / (pull + root), np.exp(-root * left)
        level = (pull - root) * left - 2 * np.log((1 - ratio * decay) / (1 - ratio))
        slope = (pull - root) * (1 - decay) / (1 - ratio * decay)
        heston = np.exp((kappa * theta * level + variance * slope) / eta**2)
        gap = heston - np.exp(-0.5 * theta * left * size)
        phase = np.exp(1j * frequency * (np.log(spot / strike) + rate * left))
        integral = np.real(phase * gap / size) @ weights
        spot, left = spot[:, 0], left[:, 0]
        price = black_scholes(spot, left, strike, rate, np.sqrt(theta))[0]
        return price - np.sqrt(spot * strike * np.exp(-rate * left)) * integral / np.pi

    mixing = np.array([[1.0, 0.0], [eta * rho, eta * np.sqrt(1 - rho**2)]])

    def sigma(t, x):
        sizes = tf.stack([x[:, 0], tf.ones_like(t)], axis=1) * tf.sqrt(tf.nn.relu(x[:, 1:]))
        return sizes[:, :, None] * mixing

    return FunctionEquation(
        x0=[100.0, theta],
        T=1.0,
        mu=lambda t, x: tf.stack([rate * x[:, 0], kappa * (theta - x[:, 1])], axis=1),
        sigma=sigma,
        f=lambda t, x, u, du: -rate * u,
        g=lambda x: tf.nn.relu(x[:, 0] - strike),
        reference=reference,
        reference_gradient=by_differences(reference, [1e-3, 1e-6]),
    )


def call(spot=30.0, strike=30.0, rate=0.04, volatility=0.05, put=False):
    """A plain call or put, written as a user would: with no process named."""

    def price_and_delta(t, x):
        price, delta = black_scholes(x[:, 0], 1 - t, strike, rate, volatility)
        return price - put * (x[:, 0] - strike * np.exp(-rate * (1 - t))), delta - put

    return FunctionEquation(
        x0=[spot],
        T=1.0,
        mu=lambda t, x: rate * x,
        sigma=lambda t, x: volatility * x,
        f=lambda t, x, u, du: -rate * u,
        g=lambda x: tf.nn.relu(strike - x[:, 0] if put else x[:, 0] - strike),
        reference=lambda t, x: price_and_delta(t, x)[0],
        reference_gradient=lambda t, x: price_and_delta(t, x)[1],
    )


def digital(spot=100.0, strike=100.0, rate=0.05, volatility=0.2):
    """It pays one if the asset ends above the strike."""

    def reference(t, x):
        spread = volatility * np.sqrt(np.maximum(1 - t, 1e-14))
        d2 = (np.log(x[:, 0] / strike) + rate * (1 - t)) / spread - spread / 2
        return np.exp(-rate * (1 - t)) * special.ndtr(d2)

    return FunctionEquation(
        x0=[spot],
        T=1.0,
        mu=lambda t, x: rate * x,
        sigma=lambda t, x: volatility * x,
        f=lambda t, x, u, du: -rate * u,
        g=lambda x: tf.cast(x[:, 0] > strike, x.dtype),
        reference=reference,
        reference_gradient=by_differences(reference, [1e-5 * strike]),
    )


def digital_on_an_integral(level=0.2):
    """The discontinuity of g lies in a coordinate that has no noise: the integral of the other."""

    def reference(t, x):
        left = np.maximum(1 - t, 1e-9)
        return special.ndtr((x[:, 1] + left * x[:, 0] - level) / np.sqrt(left**3 / 3))

    return FunctionEquation(
        x0=[0.1, 0.0],
        T=1.0,
        mu=lambda t, x: x[:, :1] * [0.0, 1.0],
        sigma=[1.0, 0.0],
        g=lambda x: np.where(x[:, 1] > level, 1.0, 0.0),
        reference=reference,
        reference_gradient=by_differences(reference, [1e-5, 1e-5]),
    )


@functools.cache
def _asian_in_shares(rate, volatility):
    """Vecer's equation v_t + volatility^2 (q - z)^2 v_zz / 2 = 0, by Crank and Nicolson."""
    left, z = np.linspace(0, 1, 1001) ** 2, np.linspace(-2, 1, 30_001)
    values, kept = np.maximum(z, 0), []
    kept.append(values)
    for before, after in zip(left, left[1:], strict=False):
        shares = -np.expm1(-rate * (before + after) / 2) / rate
        pull = (after - before) * (volatility * (shares - z) / (2 * (z[1] - z[0]))) ** 2
        pull[[0, -1]] = 0
        bands = np.array([-np.roll(pull, 1), 1 + 2 * pull, -np.roll(pull, -1)])
        values = 2 * linalg.solve_banded((1, 1), bands, values) - values
        kept.append(values)
    return interpolate.RectBivariateSpline(left[::4], z[::2], np.array(kept[::4])[:, ::2])


def asian_call(spot=100.0, strike=100.0, rate=0.05, volatility=0.2):
    """The state is (spot, the part of the average so far); the second has no noise."""

    def reference(t, x):
        discount = np.exp(-rate * (1 - t))
        z = (1 - discount) / rate + discount * (x[:, 1] - strike) / x[:, 0]
        return x[:, 0] * (_asian_in_shares(rate, volatility).ev(1 - t, z) + np.maximum(z - 1, 0))

    return FunctionEquation(
        x0=[spot, 0.0],
        T=1.0,
        mu=lambda t, x: x[:, :1] * [rate, 1.0],
        sigma=lambda t, x: x[:, :1] * [volatility, 0.0],
        f=lambda t, x, u, du: -rate * u,
        g=lambda x: tf.nn.relu(x[:, 1] - strike),
        reference=reference,
        reference_gradient=by_differences(reference, [1e-5 * strike] * 2),
    )


def call_with_dear_borrowing(lending=0.04, borrowing=0.06, volatility=0.2, strike=100.0):
    """The equation, and a Black-Scholes prior at the lending rate.

    A call's hedge always borrows, so its true price is Black-Scholes at the borrowing rate.
    """

    def driver(t, x, u, du):
        return -lending * u + (borrowing - lending) * tf.nn.relu(x[:, 0] * du[:, 0] - u)

    def prior(t, x):
        spread = volatility * tf.sqrt(1 - t)
        discounted = strike * tf.exp(-lending * (1 - t))
        d1 = tf.math.log(x[:, 0] / discounted) / spread + spread / 2
        in_money = [0.5 * tf.math.erfc(-d / 2**0.5) for d in (d1, d1 - spread)]
        return x[:, 0] * in_money[0] - discounted * in_money[1]

    terms = strike, borrowing, volatility
    equation = FunctionEquation(
        x0=[100.0],
        T=1.0,
        mu=lambda t, x: lending * x,
        sigma=lambda t, x: volatility * x,
        f=driver,
        g=lambda x: tf.nn.relu(x[:, 0] - strike),
        reference=lambda t, x: black_scholes(x[:, 0], 1 - t, *terms)[0],
        reference_gradient=lambda t, x: black_scholes(x[:, 0], 1 - t, *terms)[1],
        process="geometric",
    )
    return equation, prior


def basket_call():
    """The README's. `sobol_peer.py` gives its value."""
    equation = FunctionEquation(
        x0=[100.0] * 5,
        T=1.0,
        mu=lambda t, x: 0.05 * x,
        sigma=lambda t, x: 0.2 * x,
        f=lambda t, x, u, du: -0.05 * u,
        g=lambda x: np.maximum(np.mean(x, axis=1) - 100, 0),
    )
    equation.reference_y0, equation.reference_slack = 6.471028, 1.2e-6
    return equation
