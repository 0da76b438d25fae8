"""Equations with a driver in the Hessian, reflecting walls or no horizon, and their values."""

import numpy as np
from scipy import integrate, special
from stopping import known
from truths import lognormal_option, settled_line, uncertain_mean

from sk_bsde import FunctionEquation


def diagonal(d2u):
    return np.diagonal(d2u, axis1=1, axis2=2)


def uncertain_volatility(d, T, rate, low, high, g, side=1, **more):
    """The highest price (`side` 1) or the lowest, if each volatility lies anywhere in a range."""

    def f(t, x, u, du, d2u):
        gains = np.maximum(side * x * x * diagonal(d2u), 0).sum(axis=1)
        return side * (high**2 - low**2) / 2 * gains - rate * u

    return FunctionEquation(
        [100.0] * d, T, lambda t, x: rate * x, lambda t, x: low * x, f, g, **more
    )


def spread_on_mean(d):
    def g(x):
        return np.clip(np.exp(np.log(x).mean(axis=1)) - 90, 0, 20)

    return uncertain_volatility(d, 1.0, 0.0, 0.1, 0.2, g)


def call_spread():
    """That of Guyon and Henry-Labordere. The values of all spreads are by finite differences."""
    return known(11.2046, spread_on_mean(1), 1e-5)


def call_spread_10():
    return known(9.5535, spread_on_mean(10), 1e-5)


def call_spread_50():
    truth = uncertain_mean(lambda s: np.clip(s - 90, 0, 20), 50, 0.1, 0.2, 0.3)
    return known(truth, spread_on_mean(50), 1e-6)


def butterfly():
    """The lower price of Pooley, Forsyth and Vetzal, which schemes that are not monotone miss."""
    equation = uncertain_volatility(
        1, 0.25, 0.1, 0.15, 0.25, lambda x: np.maximum(10 - np.abs(x[:, 0] - 100), 0), -1
    )
    return known(2.29768, equation, 4e-5)


def exponential_utility(x):
    return -np.exp(-x[:, 0] / 2)


def merton_portfolio():
    def f(t, x, u, du, d2u):
        return -0.18 * du[:, 0] ** 2 / d2u[:, 0, 0]

    return known(-np.exp(-0.68), FunctionEquation([1.0], 1.0, 0.0, 0.0, f, exponential_utility))


def nine_volatilities():
    """The portfolio of Pham, Warin and Germain. The value is from Riccati's equation."""
    premium = np.array([1.5, 1.1, 2, 0.8, 0.5, 1.7, 0.9, 1, 0.9])
    level = np.array([1, 0.1, 0.2, 0.3, 0.4, 0.25, 0.15, 0.18, 0.08, 0.91])
    noise = np.array([0, 0.2, 0.15, 0.25, 0.31, 0.4, 0.35, 0.22, 0.4, 0.15])
    speed = np.array([0, 1, 0.8, 1.1, 1.3, 0.95, 0.99, 1.02, 1.06, 1.6])

    def f(t, x, u, du, d2u):
        return -np.sum((premium * x[:, 1:]) ** 2, axis=1) * du[:, 0] ** 2 / (2 * d2u[:, 0, 0])

    equation = FunctionEquation(
        level, 1.0, lambda t, x: speed * (level - x), noise, f, exponential_utility
    )
    return known(-0.275099, equation, 4e-6)


def coupled(d=4):
    """The forward-backward system of Bender and Zhang, with dX = 0.4 Y dW. u is g."""

    def g(x):
        return np.sin(x).sum(axis=1)

    def f(t, x, u, du, d2u):
        return 0.08 * (u * u * np.trace(d2u, axis1=1, axis2=2) + g(x) ** 3)

    return known(d, FunctionEquation(np.full(d, np.pi / 2), 1.0, 0.0, 0.0, f, g))


def perpetual_put(rate=0.05, volatility=0.3):
    power = 2 * rate / volatility**2
    level = 100 * power / (1 + power)
    equation = FunctionEquation(
        [90.0],
        np.inf,
        mu=lambda t, x: rate * x,
        sigma=lambda t, x: volatility * x,
        f=lambda t, x, u, du: -rate * u,
        obstacle=lambda t, x: np.maximum(100 - x[:, 0], 0),
    )
    return known((100 - level) * (90 / level) ** -power, equation)


def radius(x):
    return np.linalg.norm(x, axis=1)


def committor(d=10):
    """The chance of reaching the outer of two spheres first."""
    equation = FunctionEquation(
        1.1 * np.eye(d)[0],
        np.inf,
        mu=0.0,
        sigma=1.0,
        barrier=lambda t, x: np.column_stack([radius(x) - 1, 2 - radius(x)]),
        barrier_value=lambda t, x: 1.0 * (radius(x) > 1.5),
    )
    return known((1 - 1.1 ** (2 - d)) / (1 - 2.0 ** (2 - d)), equation)


def escape_time(noise=0.5):
    """The mean time from one well to the other: about twenty times that of relaxing in a well."""

    def rarity(y):
        return np.exp((y**4 / 2 - y * y) / noise**2)

    def pace(y):
        return 2 / noise**2 * rarity(y) * integrate.quad(lambda z: 1 / rarity(z), -3, y)[0]

    equation = FunctionEquation(
        [-1.0],
        np.inf,
        mu=lambda t, x: x - x**3,
        sigma=noise,
        f=lambda t, x, u, du: 1.0,
        barrier=lambda t, x: 1 - x[:, 0],
    )
    return known(integrate.quad(pace, -1, 1)[0], equation)


def discounted_wells(d=10):
    costs = np.linspace(0.5, 1.5, d)

    def one(cost):
        def driver(y, v, slope):
            return (y - y**3) * slope - slope**2 / 2 + cost * (y - 1) ** 2 - 0.5 * v

        return settled_line(driver, np.zeros_like, -4, 4, 40.0)(-1.0)

    def f(t, x, u, du):
        return np.sum(costs * (x - 1) ** 2 - du**2 / 2, axis=1) - 0.5 * u

    equation = FunctionEquation(np.full(d, -1.0), np.inf, lambda t, x: x - x**3, 1.0, f)
    return known(sum(map(one, costs)), equation, 1e-6)


def dividend_barrier(drift=0.5, rate=0.1, level=3.0):
    """De Finetti's dividends: all above a level is paid out, until ruin."""
    roots = -drift + np.array([1, -1]) * np.sqrt(drift**2 + 2 * rate)
    equation = FunctionEquation(
        [1.0],
        np.inf,
        mu=drift,
        sigma=1.0,
        f=lambda t, x, u, du: -rate * u,
        barrier=lambda t, x: x[:, 0],
        reflecting_barrier=lambda t, x: level - x[:, 0],
        flux=1.0,
    )
    return known(np.diff(np.exp(roots))[0] / np.diff(roots * np.exp(roots * level))[0], equation)


def control_in_a_box(d=10):
    aims = np.linspace(-0.8, 0.8, d)

    def one(aim):
        def driver(y, v, slope):
            return (y - aim) ** 2 - slope**2 / 2

        return settled_line(driver, lambda y: np.cos(np.pi * y), -1, 1, 1.0)(0.6)

    equation = FunctionEquation(
        np.full(d, 0.6),
        1.0,
        mu=0.0,
        sigma=1.0,
        f=lambda t, x, u, du: np.sum((x - aims) ** 2 - du**2 / 2, axis=1),
        g=lambda x: np.cos(np.pi * x).sum(axis=1),
        reflecting_barrier=lambda t, x: np.hstack([1 - x, 1 + x]),
    )
    return known(sum(map(one, aims)), equation, 1e-5)


def insulated_ball():
    """The slowest radial mode of the heat equation in five dimensions."""
    # The square of the first zero of the Bessel function of order 5 / 2.
    eigenvalue, x0 = 5.763459196894550**2, np.full(5, 0.42)

    def mode(x):
        z = -eigenvalue / 4 * np.sum(x * x, axis=1)
        return sum(z**j / (special.factorial(j) * special.poch(2.5, j)) for j in range(16))

    equation = FunctionEquation(
        x0, 0.05, 0.0, 1.0, g=mode, reflecting_barrier=lambda t, x: 1 - np.sum(x * x, axis=1)
    )
    return known(mode(x0[None])[0] * np.exp(-eigenvalue / 40), equation)


def uncertain_correlation(low=-0.3, high=0.5):
    """The highest price of an exchange option is Margrabe's, at the lowest correlation."""
    volatilities, middle = np.array([0.2, 0.3]), (low + high) / 2
    root = volatilities[:, None] * np.array([[1, 0], [middle, np.sqrt(1 - middle**2)]])

    def f(t, x, u, du, d2u):
        return (high - low) / 2 * volatilities.prod() * np.abs(x.prod(axis=1) * d2u[:, 0, 1])

    equation = FunctionEquation(
        [105.0, 100.0],
        1.0,
        mu=0.0,
        sigma=lambda t, x: x[:, :, None] * root,
        f=f,
        g=lambda x: np.maximum(x[:, 0] - x[:, 1], 0),
    )
    variance = np.sum(volatilities**2) - 2 * low * volatilities.prod()
    return known(lognormal_option(105, 100, variance), equation)


def shaky_control(d=12, noise=0.6, shake=0.5):
    """A regulator whose effort a also changes the noise, to noise + shake a."""
    costs = np.linspace(0.5, 2, d)

    def pace(_, state):
        square, linear, _ = state.reshape(3, d)
        shifted, price = linear + 2 * noise * shake * square, 1 + 2 * shake**2 * square
        gains = np.array([4 * square**2, 4 * square * shifted, shifted**2]) / (2 * price)
        return np.ravel([costs, 0 * costs, noise**2 * square] - gains)

    def f(t, x, u, du, d2u):
        bend = diagonal(d2u)
        gains = (du + noise * shake * bend) ** 2 / (2 + 2 * shake**2 * bend)
        return np.sum(costs * x**2 - gains, axis=1)

    start = np.r_[np.ones(d), np.zeros(2 * d)]
    truth = integrate.solve_ivp(pace, (0, 1), start, rtol=1e-11, atol=1e-12).y[:, -1].sum()
    equation = FunctionEquation(np.ones(d), 1.0, 0.0, noise, f, lambda x: np.sum(x * x, axis=1))
    return known(truth, equation)


def risky_debt(rate=0.06, volatility=0.25, coupon=5.0, level=45.0):
    """Leland's perpetual bond. At default, half of the firm's value is lost."""
    equation = FunctionEquation(
        [100.0],
        np.inf,
        mu=lambda t, x: rate * x,
        sigma=lambda t, x: volatility * x,
        f=lambda t, x, u, du: coupon - rate * u,
        barrier=lambda t, x: x[:, 0] - level,
        barrier_value=level / 2,
    )
    default = (100 / level) ** (-2 * rate / volatility**2)
    return known(coupon / rate * (1 - default) + level / 2 * default, equation)


def discounted_exit(d=8, rate=6.0):
    """The Laplace transform of the time at which a Brownian motion leaves the unit ball."""

    def mode(r):
        return special.hyp0f1(d / 2, rate * r * r / 2)

    equation = FunctionEquation(
        np.full(d, 0.15),
        np.inf,
        mu=0.0,
        sigma=1.0,
        f=lambda t, x, u, du: -rate * u,
        barrier=lambda t, x: 1 - radius(x),
        barrier_value=1.0,
    )
    return known(mode(0.15 * d**0.5) / mode(1), equation)


def cooled_cube(d=5):
    """Heat in the unit cube, of which one face is held at zero and all others are insulated."""

    def u(left, x):
        modes = 1 + np.exp(-(np.pi**2) * left / 2) * np.cos(np.pi * x[:, 1:]) / 2
        return np.exp(-(np.pi**2) * left / 8) * np.sin(np.pi * x[:, 0] / 2) * modes.prod(axis=1)

    equation = FunctionEquation(
        np.linspace(0.6, 0.2, d),
        0.2,
        mu=0.0,
        sigma=1.0,
        g=lambda x: u(0.0, x),
        barrier=lambda t, x: x[:, 0],
        reflecting_barrier=lambda t, x: np.hstack([x[:, 1:], 1 - x]),
    )
    return known(u(0.2, equation.x0[None])[0], equation)


def floored_rate(speed=0.3, level=0.02, noise=0.02):
    """A bond of five years, under Vasicek's short rate with a reflecting floor at zero."""

    def driver(y, v, slope):
        return speed * (level / noise - y) * slope - noise * y * v

    equation = FunctionEquation(
        [0.01],
        5.0,
        mu=lambda t, x: speed * (level - x),
        sigma=noise,
        f=lambda t, x, u, du: -x[:, 0] * u,
        g=lambda x: 1.0,
        reflecting_barrier=lambda t, x: x,
    )
    return known(settled_line(driver, np.ones_like, 0, 10, 5.0)(0.01 / noise), equation, 1e-6)


SAMPLES = {
    make.__name__: make
    for make in (
        *(call_spread, call_spread_10, butterfly, merton_portfolio, nine_volatilities, coupled),
        *(perpetual_put, committor, escape_time, discounted_wells),
        *(dividend_barrier, control_in_a_box, insulated_ball),
    )
}
# Two of each kind, written after the defaults were settled.
VARIATIONS = {
    make.__name__: make
    for make in (
        *(uncertain_correlation, shaky_control),
        *(risky_debt, discounted_exit),
        *(cooled_cube, floored_rate),
    )
}
