"""Equations that invite a wrong guess about their process, their smoothness or their dates.

Each function gives an equation with its true value, and the parameters that `solve` needs for it.
"""

import numpy as np
import truths
from scipy import integrate, interpolate, special, stats

from sk_bsde import FunctionEquation, tabulate

CASES = {}
SPOTS = np.linspace(0, 500, 10_001)
# Both signs, out to 120,000.
WEALTH = 30 * np.sinh(np.linspace(-9, 9, 16_001))
# Of the finite differences, relative.
GRID_ERROR = 2e-5


def case(make):
    return CASES.setdefault(make.__name__, make)


def known(truth, equation, slack=0.0, **params):
    equation.reference_y0, equation.reference_slack = float(truth), slack
    return equation, params


def on_a_share(g, **conditions):
    """With a rate of 5 % and a volatility of 20 %. g takes the price alone."""
    return FunctionEquation(
        x0=[100.0],
        T=1.0,
        mu=lambda t, x: 0.05 * x,
        sigma=lambda t, x: 0.2 * x,
        f=lambda t, x, u, du: -0.05 * u,
        g=lambda x: g(x[:, 0]),
        **conditions,
    )


def european(g, kinks=()):
    law = stats.lognorm(0.2, scale=100 * np.exp(0.03))
    with np.errstate(all="ignore"):
        mean = integrate.quad(lambda s: g(np.array(s)) * law.pdf(s), 20, 500, points=kinks)[0]
    return known(np.exp(-0.05) * mean, on_a_share(g))


def knocked_out(g, phases, slack=GRID_ERROR, **conditions):
    """A phase is (length, lower wall, upper wall), and may end with an obstacle."""
    rows = [
        (length, 0.05 * SPOTS, 0.2 * SPOTS, (low + 1e-9 < SPOTS) & (high - 1e-9 > SPOTS), *rest)
        for length, low, high, *rest in ((*phase, -np.inf)[:4] for phase in phases)
    ]
    truth = truths.by_differences(SPOTS, 100, rows, g(SPOTS), rate=0.05)
    return known(truth, on_a_share(g, **conditions), slack)


def call(s):
    return np.maximum(s - 100, 0)


def put(s):
    return np.maximum(100 - s, 0)


# Tables, which look smooth and have no curvature


def table(function, knots):
    return lambda s: np.interp(s, knots, function(knots))


SOFT_CALL = table(lambda s: 10 * np.logaddexp(0, s / 10 - 10), np.linspace(0, 400, 401))


@case
def table_barrier():
    return knocked_out(SOFT_CALL, [(1, 80, 999)], barrier=lambda t, x: x[:, 0] - 80)


@case
def table_plain():
    return knocked_out(SOFT_CALL, [(1, -1, 999)])


@case
def table_of_logarithms():
    g = table(lambda s: 50 * np.log(200 / s), np.geomspace(10, 500, 150))
    return knocked_out(g, [(1, -1, 135)], barrier=lambda t, x: 135 - x[:, 0])


@case
def table_beside_a_square():
    """The table has a twentieth of the curvature."""
    small = table(lambda s: (s - 100) ** 2 / 2000, np.linspace(0, 500, 2001))
    return knocked_out(
        lambda s: (s - 90) ** 2 / 100 + small(s), [(1, 70, 999)], barrier=lambda t, x: x[:, 0] - 70
    )


@case
def scipy_table():
    g = interpolate.interp1d(SPOTS[::50], SOFT_CALL(SPOTS[::50]), fill_value="extrapolate")
    return knocked_out(g, [(1, 85, 999)], barrier=lambda t, x: x[:, 0] - 85)


# Conditions that change with time


@case
def late_window():
    return knocked_out(
        call,
        [(0.99, -1, 999), (0.01, -1, 140)],
        barrier=lambda t, x: np.where(t > 0.99, 140.0, 1000.0) - x[:, 0],
    )


@case
def middle_window():
    def barrier(t, x):
        return np.where((t > 0.4) & (t < 0.45), x[:, 0] - 90, np.inf)

    return knocked_out(put, [(0.4, -1, 999), (0.05, 90, 999), (0.55, -1, 999)], barrier=barrier)


@case
def rising_floor():
    def barrier(t, x):
        return np.column_stack([x[:, 0] - 80 - 12 * (t >= 0.7), 160 - x[:, 0]])

    return knocked_out(call, [(0.7, 80, 160), (0.3, 92, 160)], barrier=barrier)


@case
def lock_out():
    return knocked_out(
        put,
        [(0.5, -1, 999), (0.5, -1, 999, put(SPOTS))],
        obstacle=lambda t, x: np.where(t < 0.5, -np.inf, put(x[:, 0])),
    )


def under_a_growing_wall(wall, level, growth):
    """A call that is knocked out at level * exp(growth t), by the method of images."""

    def unwatched(spot):
        return np.exp(-0.05) * truths.lognormal_option(spot * np.exp(0.05), 100, 0.04)

    image = (level / 100) ** ((0.05 - growth) / 0.02 - 1) * unwatched(level**2 / 100)
    return known(unwatched(100) - image, on_a_share(call, barrier=lambda t, x: x[:, 0] - wall(t)))


@case
def tabulated_wall():
    return under_a_growing_wall(tabulate(lambda t: 80 * np.exp(0.1 * t), 1.0), 80, 0.1)


@case
def spline_wall():
    t = np.linspace(0, 1, 21)
    return under_a_growing_wall(interpolate.CubicSpline(t, 92 * np.exp(-0.2 * t)), 92, -0.2)


@case
def wall_of_steps():
    wall = tabulate(lambda t: 90.0 if t < 0.3 else 80.0 if t < 0.6 else 85.0, 1.0)
    phases = [(0.3, 90, 999), (0.3, 80, 999), (0.4, 85, 999)]
    return knocked_out(call, phases, barrier=lambda t, x: x[:, 0] - wall(t))


# Prices that pass through zero


def of_wealth(g, date, T, before, after):
    """`before` and `after` the date give mu and sigma of the wealth."""

    def coefficient(i):
        return lambda t, x: np.where(t[:, None] > date, after(x)[i], before(x)[i])

    phases = [(date, *before(WEALTH), True, -np.inf), (T - date, *after(WEALTH), True, -np.inf)]
    equation = FunctionEquation([100.0], T, coefficient(0), coefficient(1), g=lambda x: g(x[:, 0]))
    return known(truths.by_differences(WEALTH, 100, phases, g(WEALTH)), equation, GRID_ERROR)


def drawing(amount, volatility):
    return lambda x: (0.03 * x - amount, volatility * x)


@case
def pension():
    return of_wealth(lambda x: np.maximum(x, 0), 5, 10.0, drawing(0, 0.15), drawing(25, 0.15))


@case
def pension_in_the_driver():
    equation = pension()[0].set_params(
        mu=lambda t, x: 0.03 * x,
        sigma=lambda t, x: 0.15 * x,
        f=lambda t, x, u, du: -25 * (t > 5) * du[:, 0],
    )
    return known(equation.reference_y0, equation, GRID_ERROR)


@case
def early_pension():
    return of_wealth(lambda x: np.maximum(x, 0), 2, 8.0, drawing(45, 0.25), drawing(0, 0.25))


@case
def late_additive_noise():
    def after(x):
        return 0.03 * x, np.sqrt(0.04 * x**2 + 2500)

    return of_wealth(lambda x: np.maximum(20 - x, 0), 4, 5.0, drawing(0, 0.2), after)


@case
def overdraft():
    flow = drawing(12, 0.25)
    return of_wealth(lambda x: np.minimum(x, 0) ** 2, 5, 10.0, flow, flow)


@case
def root_of_a_debt():
    def flow(x):
        return -20 + 0 * x, 3 * np.sqrt(np.abs(x))

    return of_wealth(lambda x: np.maximum(x + 20, 0), 3, 6.0, flow, flow)


@case
def shifted_overdraft():
    def flow(x):
        return -15 + 0 * x, 0.3 * (x - 20)

    return of_wealth(lambda x: np.maximum(-x, 0), 3, 7.0, flow, flow)


def with_a_flow(truth, mu, sigma, g):
    """The second coordinate starts at zero, and reverts to it."""
    return known(
        truth,
        FunctionEquation(
            x0=[1.0, 0.0],
            T=2.0,
            mu=lambda t, x: np.column_stack([mu(*x.T), -x[:, 1]]),
            sigma=lambda t, x: np.column_stack([sigma(*x.T), 0.8 + 0 * t]),
            g=lambda x: g(x[:, 0]),
        ),
    )


def flow_variance(t):
    return 0.32 * -np.expm1(-2 * t)


@case
def cash_flow():
    return with_a_flow(np.exp(0.06), lambda x, y: 0.03 * x + y, lambda x, y: 0.2 * x, lambda x: x)


@case
def squared_costs():
    costs = integrate.quad(lambda t: 3 * flow_variance(t) * np.exp(0.03 * (2 - t)), 0, 2)[0]
    return with_a_flow(
        np.exp(0.06) - costs, lambda x, y: 0.03 * x - 3 * y**2, lambda x, y: 0.2 * x, lambda x: x
    )


@case
def borrowed_noise():
    added = integrate.quad(lambda t: flow_variance(t) * np.exp(0.04 * (2 - t)), 0, 2)[0]
    return with_a_flow(
        np.exp(0.08) + added, lambda x, y: 0 * x, lambda x, y: 0.2 * x + y, lambda x: x**2
    )


# Priors that jump in time


def with_a_prior(factor):
    equation = FunctionEquation([0.0], 1.0, 0.0, 1.0, g=lambda x: np.cos(x[:, 0]))
    return known(np.exp(-0.5), equation, prior=lambda t, x: np.cos(x[:, 0]) * factor(t))


@case
def stepped_prior():
    return with_a_prior(lambda t: np.where(t < 0.5, 0.7, 0.9))


@case
def weekly_prior():
    return with_a_prior(lambda t: np.exp(np.floor(52 * t) / 104 - 0.5))


@case
def steep_prior():
    return with_a_prior(lambda t: 0.8 + 0.1 * np.tanh((t - 0.93) * 1e5))


# Values that large parts leave over


def carrying(truth, T, volatility, flow):
    equation = FunctionEquation(
        [80.0],
        T,
        lambda t, x: 0.01 * x,
        lambda t, x: volatility * x,
        lambda t, x, u, du: flow(x[:, 0]),
        lambda x: 0.0,
    )
    return known(truth, equation)


@case
def carry():
    return carrying(2.4 * (special.exprel(0.01) - 1), 1.0, 0.35, lambda s: 0.03 * (s - 80))


@case
def long_carry():
    return carrying(160 * (1 - special.exprel(0.02)), 2.0, 0.45, lambda s: 80 - s)


@case
def carry_of_squares():
    return carrying(special.exprel(0.11) - 1.05, 1.0, 0.3, lambda s: (s / 80) ** 2 - 1.05)


# Payoffs that are hard to mollify


@case
def integer_digital():
    return european(lambda s: np.where(s > 100, 1, 0), [100])


@case
def integer_ladder():
    return european(lambda s: 6 * np.select([s > 120, s > 95], [2, 1], 0), [95, 120])


@case
def counted_digitals():
    return european(lambda s: 5 * np.asarray(s < 90).astype(int) - (s > 110), [90, 110])


@case
def guarded_root():
    return european(lambda s: np.where(s > 60, np.sqrt(s - 60), 0.0), [60])


@case
def guarded_logarithm():
    return european(lambda s: np.where(s < 150, np.log(151 - s), 0.0), [150])


@case
def remote_guard():
    return european(lambda s: call(s) + np.where(s > 45, (s - 45) ** 0.75, 0.0), [45, 100])


@case
def far_cap():
    return european(lambda s: np.clip(s - 100, 0, 1e9), [100])


@case
def in_the_money():
    return european(lambda s: np.where(call(s) > 0, 10.0, 0.0), [100])
