"""Equations with jumps, dated events and regimes, with their true values."""

import numpy as np
from scipy import integrate, linalg, special, stats
from stopping import known
from truths import across_dates, call_by_transform, lognormal_option

from sk_bsde import Event, FunctionEquation, Jumps

LOG_RETURNS = np.linspace(-4, 4, 400_001)


def on_share(x0, T, rate, volatility, g, drift=None, **more):
    """The first coordinate is a share. Only jumps and events move the others."""
    first = np.eye(len(x0))[0]
    return FunctionEquation(
        x0,
        T,
        mu=lambda t, x: (rate if drift is None else drift) * first * x,
        sigma=lambda t, x: volatility * first * x,
        f=lambda t, x, u, du: -rate * u,
        g=g,
        **more,
    )


def with_last(x, value):
    return np.column_stack([x[:, :-1], value + 0 * x[:, -1]])


def by_log_return(t, x, e):
    return x * np.exp(e)


def call_at(strike):
    return lambda x: np.maximum(x[:, 0] - strike, 0)


def put_at(strike):
    return lambda x: np.maximum(strike - x[:, 0], 0)


def merton_call(rate, mean, spread, variance):
    """At the money, at 100, with no interest. `rate` and the diffusion's `variance` are over T."""
    counts, gain = np.arange(int(2 * rate) + 60), mean + spread**2 / 2
    forwards = 100 * np.exp(counts * gain - rate * np.expm1(gain))
    prices = lognormal_option(forwards, 100, variance + counts * spread**2)
    return stats.poisson.pmf(counts, rate) @ prices


def merton_put(truth=3.149026, **more):
    """The values of this and the next two are those of d'Halluin, Forsyth and Vetzal."""
    crashes = Jumps(0.1, stats.norm(-0.9, 0.45), by_log_return)
    drift = 0.05 - 0.1 * np.expm1(-0.9 + 0.45**2 / 2)
    equation = on_share([100.0], 0.25, 0.05, 0.15, put_at(100), drift, jumps=crashes, **more)
    return known(truth, equation, 2e-7)


def merton_american():
    return merton_put(3.241251, obstacle=lambda t, x: put_at(100)(x))


def kou_call():
    sides = [(0.03445, 1 / 3.0465), (0.06555, -1 / 3.0775)]
    jumps = [
        Jumps(rate, stats.expon(), lambda t, x, e, mean=mean: x * np.exp(mean * e))
        for rate, mean in sides
    ]
    drift = 0.05 - sum(rate * mean / (1 - mean) for rate, mean in sides)
    equation = on_share([100.0], 0.25, 0.05, 0.15, call_at(100), drift, jumps=jumps)
    return known(3.973479, equation, 2e-7)


def crashing_basket(d=30):
    """A call on the geometric mean of shares that all jump at once, each by its own amount."""
    covariance, drift = 0.005 * (1 + np.eye(d)), -2 * np.expm1(-0.045)
    counts = np.arange(60)
    variances = 0.04 / d + counts * covariance.mean()
    forwards = 100 * np.exp(drift - 0.02 - 0.05 * counts + variances / 2)
    equation = FunctionEquation(
        [100.0] * d,
        1.0,
        mu=lambda t, x: drift * x,
        sigma=lambda t, x: 0.2 * x,
        f=lambda t, x, u, du: 0.0,
        g=lambda x: np.maximum(np.exp(np.mean(np.log(x), axis=1)) - 100, 0),
        jumps=Jumps(2.0, stats.multivariate_normal([-0.05] * d, covariance), by_log_return),
    )
    return known(
        stats.poisson.pmf(counts, 2) @ lognormal_option(forwards, 100, variances), equation
    )


def self_exciting():
    """The integral of a Hawkes intensity's square. Its moments obey a linear system."""
    moments = [[0, 0, 0, 0], [2, -1.2, 0, 0], [0, 4.64, -2.4, 0], [0, 0, 1, 0]]
    equation = FunctionEquation(
        [3.0],
        2.0,
        mu=lambda t, x: 2 - 2 * x,
        sigma=0.0,
        f=lambda t, x, u, du: x[:, 0] ** 2,
        g=lambda x: 0.0,
        jumps=Jumps(lambda t, x: x[:, 0], marks=[0.8]),
    )
    return known(linalg.expm(2 * np.array(moments))[3] @ [1, 3, 9, 0], equation)


def on_dates(spot, T, rate, volatility, g, dates, before):
    """`g(s)` and `before(s, v)` are on a grid of prices s. The latter gets discounted values."""
    s, times = spot * np.exp(LOG_RETURNS), reversed(dates)

    def compounded(v):
        growth = np.exp(rate * (T - next(times)))
        return growth * before(s, v / growth)

    drift = rate - volatility**2 / 2
    return np.exp(-rate * T) * across_dates(
        LOG_RETURNS, g(s), dates, compounded, T, drift, volatility
    )


def cash_dividends():
    """An American call, which is worth exercising only just before a dividend."""

    def before(s, v):
        return np.maximum(np.interp(s - 4, s, v), s - 90)

    dates, payoff = [0.3, 0.8], call_at(90)
    truth = on_dates(100, 1.0, 0.05, 0.3, lambda s: payoff(s[:, None]), dates, before)
    dividends = Event(dates, lambda t, x, u: u(np.maximum(x - 4, 0)))
    more = {"events": dividends, "obstacle": lambda t, x: payoff(x)}
    return known(truth, on_share([100.0], 1.0, 0.05, 0.3, payoff, **more))


def phoenix():
    """An autocallable note."""

    def at_maturity(s):
        return np.where(s > 70, 100.0, s)

    def before(s, v):
        return np.where(s > 80, 3.0, 0.0) + np.where(s > 100, 100.0, v)

    dates = np.arange(1, 6) / 2
    observed = Event(dates, lambda t, x, u: before(x[:, 0], u(x)))
    equation = on_share([95.0], 3.0, 0.02, 0.25, lambda x: at_maturity(x[:, 0]), events=observed)
    return known(on_dates(95, 3.0, 0.02, 0.25, at_maturity, dates, before), equation, 5e-6)


def monthly_average():
    """A call on the geometric mean of twelve fixings. The state has the sum of their logarithms."""
    dates = np.arange(1, 13) / 12
    variance = 0.09 * np.minimum.outer(dates, dates).mean()
    forward = 100 * np.exp(-0.005 * dates.mean() + variance / 2)
    fixings = Event(dates, lambda t, x, u: u(with_last(x, x[:, 1] + np.log(x[:, 0]))))

    def g(x):
        return np.maximum(np.exp(x[:, 1] / 12) - 100, 0)

    equation = on_share([100.0, 0.0], 1.0, 0.04, 0.3, g, events=fixings)
    return known(np.exp(-0.04) * lognormal_option(forward, 100, variance), equation)


def swing():
    """Three rights to sell at 100, at most one on each date. The state counts those left."""

    def before(s, v):
        return np.maximum(v, np.pad(v[:, :-1] + 100 - s[:, None], [(0, 0), (1, 0)]))

    def use_one_or_wait(t, x, u):
        used = 100 - x[:, 0] + u(with_last(x, x[:, 1] - 1))
        return np.where(x[:, 1] > 0.5, np.maximum(u(x), used), u(x))

    dates = np.arange(1, 9) / 9
    truth = on_dates(100, 1.0, 0.08, 0.3, lambda s: np.outer(s, np.zeros(4)), dates, before)[3]
    choices = Event(dates, use_one_or_wait)
    return known(truth, on_share([100.0, 3.0], 1.0, 0.08, 0.3, lambda x: 0.0, events=choices))


def regime_put():
    """Khaliq and Liu's American put. Each regime has its interest, volatility and rate of exit."""

    def of_regime(x, first, second):
        return np.where(x[:, 1:] < 0.5, first, second)

    equation = FunctionEquation(
        [9.0, 0.0],
        1.0,
        mu=lambda t, x: of_regime(x, 0.1, 0.05) * x * [1, 0],
        sigma=lambda t, x: of_regime(x, 0.8, 0.3) * x * [1, 0],
        f=lambda t, x, u, du: -of_regime(x, 0.1, 0.05)[:, 0] * u,
        g=put_at(9),
        obstacle=lambda t, x: put_at(9)(x),
        jumps=Jumps(
            lambda t, x: of_regime(x, 6.0, 9.0)[:, 0],
            move=lambda t, x, e: with_last(x, 1 - x[:, 1]),
        ),
    )
    return known(1.9720, equation, 5e-5)


def two_equations():
    """The system of Becker et al. (2020) in d = 10. Its value is from radial finite differences."""

    def f(t, x, u, du, u_at):
        v = u_at(with_last(x, 1 - x[:, -1]))
        return np.where(x[:, -1] > 0.5, 2 * v / 3, v / (1 + v**2))

    def g(x):
        square = np.sum(x[:, :-1] ** 2, axis=1)
        return np.where(x[:, -1] > 0.5, np.log(0.5 + 0.5 * square), 1 / (2 + 0.4 * square))

    sigma = [2**0.5] * 10 + [0.0]
    return known(0.47620, FunctionEquation([0.0] * 11, 1.0, 0.0, sigma, f, g), 1e-4)


def market_maker():
    """Avellaneda and Stoikov's, with at most five shares long or short. exp(1.5 u) is linear."""

    def f(t, x, u, du, u_at):
        total = -0.2 * x[:, 0] ** 2
        for trade in (1, -1):
            gain = u_at(np.clip(x + trade, -5, 5)) - u
            total = total + np.where(trade * x[:, 0] < 4.5, 10 / 1.5 * np.exp(1.5 * gain - 1), 0)
        return total

    held = np.arange(-5, 6)
    trades = 10 / np.e * (np.abs(held[:, None] - held) == 1)
    values = linalg.expm(trades - np.diag(0.3 * held**2)) @ np.exp(-0.15 * held**2)
    equation = FunctionEquation([2.0], 1.0, 0.0, 0.0, f, lambda x: -0.1 * x[:, 0] ** 2)
    return known(np.log(values[held == 2][0]) / 1.5, equation)


def jumping_rate():
    """A five-year bond, when Vasicek's rate also jumps up by exponential amounts."""

    def duration(left):
        return -np.expm1(-0.6 * left) / 0.6

    def pace(left):
        b = duration(left)
        return -0.6 * 0.02 * b + (0.015 * b) ** 2 / 2 + 1.5 * (1 / (1 + 0.02 * b) - 1)

    equation = FunctionEquation(
        [0.03],
        5.0,
        mu=lambda t, x: 0.6 * (0.02 - x),
        sigma=0.015,
        f=lambda t, x, u, du: -x[:, 0] * u,
        g=lambda x: 1.0,
        jumps=Jumps(1.5, stats.expon(scale=0.02)),
    )
    return known(np.exp(integrate.quad(pace, 0, 5)[0] - 0.03 * duration(5)), equation)


def write_downs():
    """A straddle on a share that keeps a beta-distributed fraction of its value at each jump."""
    drift = 0.8 * 0.2

    def log_transform(z):
        kept = np.exp(special.loggamma(8 + z) - special.loggamma(10 + z)) * 72
        return 1.5 * (drift * z + 0.02 * z * (z - 1) + 0.8 * (kept - 1))

    losses = Jumps(0.8, stats.beta(8, 2), lambda t, x, e: x * e)
    equation = on_share([50.0], 1.5, 0.0, 0.2, lambda x: np.abs(x[:, 0] - 55), drift, jumps=losses)
    return known(2 * call_by_transform(50, 55, log_transform) + 5, equation)


def chooser():
    """After five months the holder sets the second coordinate: 1 for a call, or -1 for a put."""
    choice = Event([5 / 12], lambda t, x, u: np.maximum(u(with_last(x, 1)), u(with_last(x, -1))))

    def g(x):
        return np.maximum(x[:, 1] * (x[:, 0] - 62), 0)

    forward = 60 * np.exp(0.03)
    truth = lognormal_option(forward, 62, 0.35**2) + lognormal_option(
        forward, 62, 0.35**2 * 5 / 12, put=True
    )
    return known(np.exp(-0.03) * truth, on_share([60.0, 1.0], 1.0, 0.03, 0.35, g, events=choice))


def restocking():
    """A stock runs down. On five dates its square is paid, and it may be refilled to 1 for 0.7."""
    y, dates = 1 + np.linspace(-12, 12, 240_001), np.arange(1, 6) / 2

    def review(t, x, u):
        return x[:, 0] ** 2 + np.minimum(u(x), 0.7 + u(1 + 0 * x))

    def before(v):
        return y**2 + np.minimum(v, 0.7 + v[len(y) // 2])

    equation = FunctionEquation(
        [1.0],
        3.0,
        -1.2,
        0.6,
        lambda t, x, u, du: 0.0,
        lambda x: x[:, 0] ** 2,
        events=Event(dates, review),
    )
    return known(across_dates(y, y**2, dates, before, 3.0, -1.2, 0.6), equation)


def rated_bond():
    """A bond whose issuer moves among four ratings, each with its spread over Vasicek's rate."""
    ratings, spreads = np.arange(4.0), np.array([0.002, 0.01, 0.04, 0.12])
    down, up = np.array([0.15, 0.2, 0.25, 0]), np.array([0, 0.1, 0.15, 0.3])
    moves = np.diag(down[:-1], 1) + np.diag(up[1:], -1) - np.diag(down + up + spreads)
    b = -np.expm1(-0.4 * 7) / 0.4
    riskless = np.exp((0.04 - 0.02**2 / 0.32) * (b - 7) - (0.02 * b) ** 2 / 1.6 - 0.03 * b)
    equation = FunctionEquation(
        [0.03, 1.0],
        7.0,
        mu=lambda t, x: [0.4, 0] * (0.04 - x),
        sigma=[0.02, 0.0],
        f=lambda t, x, u, du: -(x[:, 0] + np.interp(x[:, 1], ratings, spreads)) * u,
        g=lambda x: 100.0,
        jumps=[
            Jumps(lambda t, x: np.interp(x[:, 1], ratings, down), [[0, 1]]),
            Jumps(lambda t, x: np.interp(x[:, 1], ratings, up), [[0, -1]]),
        ],
    )
    return known(100 * riskless * linalg.expm(7 * moves)[1].sum(), equation)


def failing_actuator(d=6):
    """A regulator that loses most of its gain at the rate 1, and is repaired at the rate 2."""
    costs, gains = np.linspace(0.5, 2, d), np.array([1.0, 0.1])
    switches = np.array([[-1.0, 1], [2, -2]])

    def pace(_, state):
        forms, levels = state[:-2].reshape(2, d), state[-2:]
        change = 0.6 * forms + costs - 4 * gains[:, None] * forms**2 + switches @ forms
        return np.r_[change.ravel(), 0.25 * forms.sum(axis=1) + switches @ levels]

    def f(t, x, u, du):
        gain = np.where(x[:, -1] < 0.5, *gains)
        return x[:, :-1] ** 2 @ costs - gain * np.sum(du[:, :-1] ** 2, axis=1)

    end = integrate.solve_ivp(pace, (0, 1), np.r_[np.ones(2 * d), 0, 0], rtol=1e-11, atol=1e-12)
    moving = np.r_[np.ones(d), 0]
    equation = FunctionEquation(
        0.8 * moving,
        1.0,
        mu=lambda t, x: 0.3 * moving * x,
        sigma=0.5 * moving,
        f=f,
        g=lambda x: np.sum(x[:, :-1] ** 2, axis=1),
        jumps=Jumps(lambda t, x: 1 + x[:, -1], move=lambda t, x, e: with_last(x, 1 - x[:, -1])),
    )
    return known(0.64 * end.y[:d, -1].sum() + end.y[-2, -1], equation)


def fixed_yield(n_dates):
    """A call on a share that pays out 3 % of itself, in equal parts on the dates."""
    kept = np.exp(-0.03 / n_dates)
    dividends = Event((np.arange(n_dates) + 0.5) / n_dates, lambda t, x, u: u(kept * x))
    equation = on_share([100.0], 1.0, 0.0, 0.2, call_at(100), events=dividends)
    return known(lognormal_option(100 * np.exp(-0.03), 100, 0.04), equation)


def small_jumps(rate):
    """Merton's call, with jumps that carry as much variance as the diffusion at any rate."""
    spread = 0.2 / rate**0.5
    jumps = Jumps(rate, stats.norm(-(spread**2) / 2, spread), by_log_return)
    equation = on_share([100.0], 1.0, 0.0, 0.2, call_at(100), jumps=jumps)
    return known(merton_call(rate, -(spread**2) / 2, spread, 0.04), equation)


SAMPLES = {
    make.__name__: make
    for make in (
        *(merton_put, merton_american, kou_call, crashing_basket, self_exciting),
        *(cash_dividends, phoenix, monthly_average, swing),
        *(regime_put, two_equations, market_maker),
    )
}
# Two of each kind, written after the defaults were settled.
VARIATIONS = {
    make.__name__: make
    for make in (jumping_rate, write_downs, chooser, restocking, rated_bond, failing_actuator)
}
