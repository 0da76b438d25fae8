"""Problems as users write them: no process is named, and nothing is tuned.

`SAMPLES` has the sixteen that the defaults are held to, and `VARIATIONS` others of the same kinds.
"""

import numpy as np
import tensorflow as tf
import truths
from scipy import integrate, special

from sk_bsde import FunctionEquation

SAMPLES, VARIATIONS = {}, {}


def sample(make):
    return SAMPLES.setdefault(make.__name__, make)


def variation(make):
    return VARIATIONS.setdefault(make.__name__, make)


def problem(truth, x0, T, mu, sigma, f, g):
    equation = FunctionEquation(x0, T, mu, sigma, f, g)
    equation.reference_y0 = float(truth)
    return equation


def total(x):
    return tf.reduce_sum(x, axis=1)


def root(x):
    return tf.sqrt(tf.maximum(x, 1e-12))


def during(t, start, length):
    return tf.cast((t >= start) & (t < start + length), t.dtype)


def discounted(rate):
    return lambda t, x, u, du: -rate * u


def bond(truth, x0, T, mu, sigma):
    """The short rate is the sum of the coordinates."""
    return problem(truth, x0, T, mu, sigma, lambda t, x, u, du: -total(x) * u, lambda x: 1.0)


def on_a_share(truth, spot, T, rate, volatility, payoff):
    def sigma(t, x):
        return x * (volatility(t)[:, None] if callable(volatility) else volatility)

    return problem(
        truth, [spot], T, lambda t, x: rate * x, sigma, discounted(rate), lambda x: payoff(x[:, 0])
    )


# Events in time


@sample
def news_day():
    """One trading day of high volatility."""

    def volatility(t):
        return 0.25 + 1.75 * during(t, 0.19, 1 / 252)

    return on_a_share(8.62051352, 100.0, 0.5, 0.0, volatility, lambda s: tf.nn.relu(s - 100))


@sample
def payment_window():
    """A flow of 0.2 x, paid over one day."""

    def f(t, x, u, du):
        return -0.03 * u + 73 * x[:, 0] * during(t, 0.43, 1 / 365)

    return problem(1.16787399, [1.0], 1.0, 0.0, lambda t, x: 0.2 * x, f, lambda x: x[:, 0])


@variation
def late_earnings():
    """A put, and two hours of news shortly before it ends."""

    def volatility(t):
        return tf.where(tf.abs(t - 0.97) < 1e-4, 10.0, 0.2 + 0 * t)

    price = truths.lognormal_option(50 * np.exp(0.02), 48, 0.04 + 99.96 * 2e-4, put=True)
    return on_a_share(
        price / np.exp(0.02), 50.0, 1.0, 0.02, volatility, lambda s: tf.nn.relu(48 - s)
    )


@variation
def coupon_bond():
    """Ten yearly coupons of 5 %, each paid over a day, under a Vasicek rate."""

    def zero_coupon(t):
        duration = -np.expm1(-0.3 * t) / 0.3
        convexity = 0.01**2 / 0.18 * (t - duration - 0.15 * duration**2)
        return np.exp(-0.04 * (t - duration) - 0.03 * duration + convexity)

    def f(t, x, u, du):
        return -x[:, 0] * u + 0.05 * 365 * during(t % 1, 0.5, 1 / 365)

    truth = zero_coupon(10) + 0.05 * zero_coupon(np.arange(10) + 0.5 + 0.5 / 365).sum()
    return problem(truth, [0.03], 10.0, lambda t, x: 0.3 * (0.04 - x), 0.01, f, lambda x: 1.0)


@variation
def seasons():
    """A log spot whose level and noise follow the seasons for three years."""
    pull = integrate.quad(lambda t: 2 * np.sin(2 * np.pi * t) * np.exp(2 * t - 6), 0, 3)[0]
    variance = integrate.quad(
        lambda t: (0.5 + 0.3 * np.cos(2 * np.pi * t)) ** 2 * np.exp(4 * t - 12), 0, 3
    )[0]
    return problem(
        np.exp(pull + variance / 2),
        [0.0],
        3.0,
        lambda t, x: 2 * (tf.sin(2 * np.pi * t)[:, None] - x),
        lambda t, x: 0.5 + 0.3 * tf.cos(2 * np.pi * t)[:, None],
        discounted(0.0),
        lambda x: tf.exp(x[:, 0]),
    )


# Stiff or long forward dynamics


@sample
def fast_reversion():
    """A log spot that reverts within a week."""
    return problem(
        np.exp(1.02),
        [1.5],
        2.0,
        lambda t, x: 50 * (1 - x),
        2.0,
        discounted(0.0),
        lambda x: tf.exp(x[:, 0]),
    )


@sample
def long_bond():
    """Vasicek over forty years."""
    return bond(0.208124659, [0.01], 40.0, lambda t, x: 1.2 * (0.04 - x), 0.02)


@sample
def century():
    """A discounted reward over a long horizon."""

    def reward(x):
        return tf.exp(-2.5 * x[:, 0] ** 2)

    return problem(
        5.441822654,
        [1.0],
        100.0,
        lambda t, x: -0.1 * x,
        0.03,
        lambda t, x, u, du: reward(x) - 0.1 * u,
        reward,
    )


@variation
def two_factors():
    """A thirty-year bond under two correlated factors, one fast and one slow."""
    speeds, noise = np.array([8.0, 0.1]), np.array([[0.05, 0.0], [-0.004, 0.008]])

    def durations(t):
        return -np.expm1(-speeds * t) / speeds

    variance = integrate.quad(lambda t: np.sum((durations(t) @ noise) ** 2), 0, 30, limit=200)[0]
    truth = np.exp(-0.9 - durations(30) @ [0.02, -0.01] + variance / 2)
    return bond(truth, [0.02, 0.02], 30.0, lambda t, x: speeds * (np.array([0, 0.03]) - x), noise)


@variation
def cubic_reversion():
    """A stiff drift that is not linear."""

    def mu(x):
        return -20 * x - 30 * x**3

    truth = truths.on_a_line(0.8, 3.0, 3.0, mu, 1.5, lambda x, u: x**2 - 0.2 * u, np.cos)
    return problem(
        truth,
        [0.8],
        3.0,
        lambda t, x: mu(x),
        1.5,
        lambda t, x, u, du: x[:, 0] ** 2 - 0.2 * u,
        lambda x: tf.cos(x[:, 0]),
    )


# States that touch zero


@sample
def rate_at_zero():
    """A bond under a square-root rate that often touches zero."""
    return problem(
        0.7236876253,
        [0.05],
        10.0,
        lambda t, x: 0.1 * (0.1 - tf.nn.relu(x)),
        lambda t, x: 0.5 * root(x),
        lambda t, x, u, du: -tf.nn.relu(x[:, 0]) * u,
        lambda x: 1.0,
    )


def heston(strike, variance, speed, volatility, correlation, T):
    mixing = np.array([[1, 0], [correlation, (1 - correlation**2) ** 0.5]]) * [[1], [volatility]]

    def mu(t, x):
        return tf.stack([0 * t, speed * (variance - tf.nn.relu(x[:, 1]))], 1)

    def sigma(t, x):
        return tf.stack([x[:, 0] * root(x[:, 1]), root(x[:, 1])], 1)[:, :, None] * mixing

    truth = truths.heston_call(100, strike, variance, speed, variance, volatility, correlation, T)
    return problem(
        truth,
        [100.0, variance],
        T,
        mu,
        sigma,
        discounted(0.0),
        lambda x: tf.nn.relu(x[:, 0] - strike),
    )


@sample
def heston_ten_years():
    """Case I of Andersen (2008)."""
    return heston(100.0, 0.04, 0.5, 1.0, -0.9, 10.0)


@variation
def heston_five_years():
    """His case III."""
    return heston(100.0, 0.09, 1.0, 1.0, -0.3, 5.0)


@variation
def shifted_rate():
    """A square-root rate whose floor is -2 %."""
    truth = np.exp(0.02 * 8) * truths.square_root_bond(0.02, 0.2, 0.05, 0.3, 8.0)
    return bond(truth, [0.0], 8.0, lambda t, x: 0.2 * (0.03 - x), lambda t, x: 0.3 * root(x + 0.02))


# Heavy tails, and u over several decades


@sample
def hull_white():
    """The model must give back its flat curve."""

    def mu(t, x):
        return (0.055 - 0.05 * tf.exp(-0.2 * t))[:, None] - 0.1 * x

    return bond(np.exp(-0.75), [0.05], 15.0, mu, 0.1)


def liquidating(truth, price, shares, noise, impact):
    """The state is (price, inventory), and only the control moves the inventory."""
    return problem(
        truth,
        [price, shares],
        0.25,
        0.0,
        lambda t, x: tf.stack([0.5 + 0 * t, noise * x[:, 1]], 1),
        lambda t, x, u, du: (x[:, 0] - du[:, 1]) ** 2 / (4 * impact),
        lambda x: x[:, 1] * (x[:, 0] - x[:, 1]),
    )


@sample
def large_liquidation():
    """g(x0) is a thousand times the answer."""
    return liquidating(-98406.4245, 30.0, 1e4, 1e-3, 1e-3)


@variation
def ho_lee():
    """A rate with no reversion, over thirty years."""
    return bond(np.exp(-0.9 + 0.03**2 * 30**3 / 6), [0.03], 30.0, 0.0, 0.03)


@variation
def fourth_moment():
    """Of a share with a volatility of 60 %."""
    return on_a_share(np.exp(6 * 0.36), 1.0, 1.0, 0.0, 0.6, lambda s: s**4)


@variation
def inverse_cube():
    """The paths that matter go down, and the long tail goes up."""
    return on_a_share(np.exp(3) / 8, 2.0, 2.0, 0.0, 0.5, lambda s: s**-3)


# Rare events


@sample
def far_strike():
    """One path in 34,000 pays."""
    return on_a_share(8.521864e-5, 50.0, 0.5, 0.06, 0.2, lambda s: tf.nn.relu(s - 90))


@variation
def far_put():
    price = truths.lognormal_option(100 * np.exp(0.03), 40, 0.0625, put=True) / np.exp(0.03)
    return on_a_share(price, 100.0, 1.0, 0.03, 0.25, lambda s: tf.nn.relu(40 - s))


@variation
def far_digital():
    truth = special.ndtr(-np.log(2.5) / 0.2 - 0.1)
    return on_a_share(truth, 1.0, 1.0, 0.0, 0.2, lambda s: tf.cast(s > 2.5, s.dtype))


@variation
def far_digital_put():
    truth = special.ndtr(np.log(0.3) / 0.3 + 0.15)
    return on_a_share(truth, 10.0, 1.0, 0.0, 0.3, lambda s: tf.cast(s < 3, s.dtype))


@variation
def far_strangle():
    """It pays on both sides."""
    truth = truths.lognormal_option(100, 200, 0.04) + truths.lognormal_option(100, 50, 0.04, True)
    return on_a_share(
        truth, 100.0, 1.0, 0.0, 0.2, lambda s: tf.nn.relu(s - 200) + tf.nn.relu(50 - s)
    )


# Control


@sample
def quiet_regulator():
    """Plain paths rise, optimal ones fall, and little noise joins them."""

    def f(t, x, u, du):
        return total(x * x) - total(du * du) / 4

    return problem(2.274151823, [1.0], 1.0, lambda t, x: x, 0.1, f, lambda x: total(x * x))


@sample
def liquidation():
    return liquidating(346.1538462, 35.0, 10.0, 3e-5, 0.01)


@sample
def over_the_barrier():
    """Steering from one well to the other."""
    return problem(
        3 * 5.48444,
        np.full(3, -1.0),
        1.0,
        lambda t, x: -12 * x * (x * x - 1),
        1.0,
        lambda t, x, u, du: -total(du * du) / 2,
        lambda x: 3 * total((x - 1) ** 2),
    )


@sample
def ring(d=20):
    """Linear-quadratic control of coupled coordinates, for d = 20 or 100."""
    coupling = 0.6 * (np.roll(np.eye(d), 1, axis=0) - np.eye(d))
    cost, terminal = np.geomspace(0.1, 1.5, d), np.linspace(1.0, 0.2, d)
    return problem(
        {20: 7.26972393, 100: 32.8099153}[d],
        np.cos(np.arange(d)),
        1.0,
        lambda t, x: x @ coupling,
        0.4,
        lambda t, x, u, du: total(cost * x * x) - total(du * du) / 4,
        lambda x: total(terminal * x * x),
    )


@variation
def parking():
    """Noise and control act on the speed, and the position has neither."""
    drift, noise, x0 = np.array([[0, 1.0], [0, 0]]), np.array([[0], [0.1]]), np.array([5.0, 0.0])
    truth = truths.regulator(x0, 2.0, drift, noise, np.diag([0, 1.0]), 0 * drift, 20 * np.eye(2))
    return problem(
        truth,
        x0,
        2.0,
        lambda t, x: x @ drift.T,
        noise[:, 0],
        lambda t, x, u, du: -(du[:, 1] ** 2),
        lambda x: 20 * total(x * x),
    )


@variation
def steep_impact():
    """Selling at the rate v costs v^1.5, so the problem is not linear-quadratic.

    A constant rate is best: 27 (q - v)^2 / 2 + v^1.5 is least at v = 4.
    """
    shares = 4 + 1 / 9

    def f(t, x, u, du):
        return -4 / 27 * tf.abs(du[:, 1]) ** 3

    return problem(
        8 + 1 / 6 + 1.09,
        [1.0, shares],
        1.0,
        0.0,
        [0.3, 0.0],
        f,
        lambda x: 13.5 * x[:, 1] ** 2 + x[:, 0] ** 2,
    )


@variation
def far_target():
    """The cost is not quadratic, and its target is eight times as far as the noise goes."""

    def g(x):
        return 4 * (1 + (x - 4) ** 2) ** 0.5

    def weight(z):
        return np.exp(-(z**2) / 2 - 4 * g(0.5 * z)) / np.sqrt(2 * np.pi)

    truth = -np.log(integrate.quad(weight, -5, 15, epsabs=0)[0]) / 4
    return problem(
        truth, [0.0], 1.0, 0.0, 0.5, lambda t, x, u, du: -total(du * du) / 2, lambda x: g(x[:, 0])
    )


# Fronts and stiff drivers


@sample
def fisher_wave():
    """u = sigmoid(5 (1 - t) - x)^2."""
    return problem(
        0.9781468276,
        [0.5],
        1.0,
        0.0,
        2**0.5,
        lambda t, x, u, du: 6 * u * (1 - u),
        lambda x: tf.sigmoid(-x[:, 0]) ** 2,
    )


@sample
def distant_front():
    """The front arrives from where plain paths rarely go."""
    return problem(
        0.438636,
        [-6.0],
        4.0,
        0.0,
        1.0,
        lambda t, x, u, du: 2 * u * (1 - u),
        lambda x: tf.sigmoid(4 * x[:, 0]),
    )


@variation
def oblique_front():
    """A faster front, along the diagonal of three coordinates."""

    def reaction(x, u):
        return 5 * u * (1 - u)

    truth = truths.on_a_line(
        -4.5, 2.0, 16.0, np.zeros_like, 1.0, reaction, lambda x: special.expit(5 * x)
    )
    return problem(
        truth,
        np.full(3, -4.5 / 3**0.5),
        2.0,
        0.0,
        1.0,
        lambda t, x, u, du: reaction(x, u),
        lambda x: tf.sigmoid(5 * total(x) / 3**0.5),
    )


@variation
def nerve_pulse():
    """Nagumo's equation, whose front is sigmoid(3 x + 4.5 (T - t) / 2)."""
    return problem(
        special.expit(-9 + 2.25 * 4),
        [-3.0],
        4.0,
        0.0,
        1.0,
        lambda t, x, u, du: 9 * u * (1 - u) * (u - 0.25),
        lambda x: tf.sigmoid(3 * x[:, 0]),
    )
