"""Problems that people have posted about other solvers, and two more as ordinary, in plain NumPy.

`SAMPLES` has the six that the defaults are held to, and `VARIATIONS` others of the same kinds.
The errors that are stated for true values are absolute.
"""

import numpy as np
import truths
from scipy import integrate, linalg, optimize, special

from sk_bsde import FunctionEquation

SAMPLES, VARIATIONS = {}, {}


def sample(make):
    return SAMPLES.setdefault(make.__name__, make)


def variation(make):
    return VARIATIONS.setdefault(make.__name__, make)


def problem(truth, **members):
    equation = FunctionEquation(**members)
    equation.reference_y0 = float(truth)
    return equation


# A long horizon in many dimensions


@sample
def kuramoto():
    """The order parameter of 30 noisy oscillators, averaged over 2 < t < 100.

    The value is by Heun's scheme on 46,500 antithetic pairs, extrapolated from the steps 0.2 and
    0.1, to 2e-5.
    """
    d, random = 30, np.random.RandomState(2)
    frequencies, phases = random.normal(0, 0.1, d), random.uniform(-np.pi, np.pi, d)

    def mu(t, x):
        return frequencies + 0.5 / (d - 1) * np.sin(x[:, None, :] - x[:, :, None]).sum(axis=2)

    def order(t, x, u, du):
        return np.hypot(np.cos(x).mean(axis=1), np.sin(x).mean(axis=1)) * (t > 2) / 98

    return problem(0.94884, x0=phases, T=100.0, mu=mu, sigma=0.05, f=order, g=lambda x: 0.0)


# Densities. u(t) is the density at T - t, so mu = -drift and f = -div(drift) u, and paths explode


def density_on_a_line(x0, T, mu, sigma, first_density, reach=4.5):
    """Central differences in x, exact in time, extrapolated from two grids."""

    def solve(n):
        x, h = x0 + np.linspace(-reach, reach, 2 * n + 1), reach / n
        up, down = np.eye(len(x), k=1), np.eye(len(x), k=-1)
        rates = (up - down) * mu(x) / (2 * h) + (up + down - 2 * np.eye(len(x))) * sigma**2 / (
            2 * h**2
        )
        return linalg.expm(T * rates)[n] @ first_density(x)

    return (4 * solve(200) - solve(100)) / 3


@sample
def ring_density():
    """Fokker and Planck's equation in five ring potentials.

    It is a product over the pairs. One pair's value is by fourth-order differences, extrapolated
    from the spacings 0.1, 0.05 and 0.025.
    """

    def squared_radii(x):
        return x[:, 0::2] ** 2 + x[:, 1::2] ** 2

    def first_density(x):
        bumps = np.exp(-2 * squared_radii(x - 0.5)) + np.exp(-2 * squared_radii(x + 0.5))
        return np.prod(bumps / np.pi, axis=1)

    return problem(
        0.2226895**5,
        x0=[0.5] * 10,
        T=0.1,
        mu=lambda t, x: 4 * x * np.repeat(squared_radii(x) - 1, 2, axis=1),
        sigma=2**0.5,
        f=lambda t, x, u, du: np.sum(16 * squared_radii(x) - 8, axis=1) * u,
        g=first_density,
    )


@variation
def double_well_density():
    def mu(x):
        return x**3 - x

    def first_density(x):
        return np.exp(-2 * (x - 0.3) ** 2) * (2 / np.pi) ** 0.5

    return problem(
        density_on_a_line(0.8, 1.0, mu, 1.0, first_density),
        x0=[0.8],
        T=1.0,
        mu=lambda t, x: mu(x),
        sigma=1.0,
        f=lambda t, x, u, du: (3 * x[:, 0] ** 2 - 1) * u,
        g=lambda x: first_density(x[:, 0]),
    )


# Committors: the chance of reaching one wall before another


@sample
def maier_stein_committor():
    """Two discs, with little noise.

    The value is by Shortley and Weller's differences for the elliptic problem, extrapolated from
    the spacings 0.02, 0.01 and 0.005.
    """

    def mu(t, x):
        a, b = x[:, 0], x[:, 1]
        return np.column_stack([a - a**3 - 10 * a * b**2, -(1 + a**2) * b])

    def discs(t, x):
        return np.column_stack([np.hypot(x[:, 0] - centre, x[:, 1]) - 0.3 for centre in (-1, 1)])

    return problem(
        0.255622,
        x0=[-0.2, 0.1],
        T=30.0,
        mu=mu,
        sigma=0.1**0.5,
        g=lambda x: 0.5,
        barrier=discs,
        barrier_value=lambda t, x: x[:, 0] > 0,
    )


@variation
def annulus_committor():
    """A ridge at the radius 1 parts two circles. The value is a ratio of scale functions."""

    def radius(x):
        return np.hypot(x[:, 0], x[:, 1])

    def scale(r):
        return integrate.quad(lambda r: np.exp(np.cos(2 * np.pi * r) * 25 / 16) / r, 0.6, r)[0]

    def mu(t, x):
        swirl = np.column_stack([-x[:, 1], x[:, 0]])
        return x * (np.pi / 4 * np.sin(2 * np.pi * radius(x)) / radius(x))[:, None] + swirl / 2

    return problem(
        scale(0.9) / scale(1.4),
        x0=[0.9, 0.0],
        T=20.0,
        mu=mu,
        sigma=0.4,
        g=lambda x: 0.5,
        barrier=lambda t, x: np.column_stack([radius(x) - 0.6, 1.4 - radius(x)]),
        barrier_value=lambda t, x: radius(x) > 1,
    )


# Controls with no noise where they act


@sample
def sir_lockdown():
    """Contacts are cut for 100 days, so that most are never infected.

    The value is by direct optimisation with exact adjoints, extrapolated from 200 and 800 pieces,
    to 1e-7. With no control it is -0.058797.
    """
    contact, recovery, cost = 0.3, 0.1, 0.01
    r0 = contact / recovery

    def mu(t, x):
        infections = contact * x[:, 0] * x[:, 1]
        return np.column_stack([-infections, infections - recovery * x[:, 1]])

    def hamiltonian(t, x, u, du):
        gain = contact * x[:, 0] * x[:, 1] * (du[:, 1] - du[:, 0])
        cut = np.clip(gain / (2 * cost), 0, 1)
        return cost * cut**2 - cut * gain

    def spared(x):
        """Newton's steps for the fraction that the epidemic never reaches."""
        level, z = x[:, 0] * np.exp(-r0 * (x[:, 0] + np.maximum(x[:, 1], 0))), 0.0
        for _ in range(10):
            image = level * np.exp(r0 * z)
            z = z + (image - z) / (1 - r0 * image)
        return z

    return problem(
        -0.1097691,
        x0=[0.99, 0.01],
        T=100.0,
        mu=mu,
        sigma=0.0,
        f=hamiltonian,
        g=lambda x: -spared(x),
    )


@variation
def bounded_harvest():
    """A logistic stock is fished at a bounded rate, and what is left is worth its root.

    The value is by direct optimisation over 50 and 100 rates, extrapolated.
    """

    def loss(rates):
        stock, gain, dt = 0.05, 0.0, 10 / len(rates)
        for rate in rates:
            growth = np.exp((1 - rate) * dt)
            crowding = 1 + stock * (growth - 1) / (1 - rate)
            gain += rate * np.log(crowding) - 0.1 * rate**2 * dt
            stock *= growth / crowding
        return -gain - stock**0.5

    def best(n):
        options = {"ftol": 1e-14, "gtol": 1e-9}
        return optimize.minimize(loss, [0.3] * n, bounds=[(0, 0.45)] * n, options=options).fun

    def hamiltonian(t, x, u, du):
        gain = x[:, 0] * (1 + du[:, 0])
        rate = np.clip(gain / 0.2, 0, 0.45)
        return 0.1 * rate**2 - rate * gain

    return problem(
        (4 * best(100) - best(50)) / 3,
        x0=[0.05],
        T=10.0,
        mu=lambda t, x: x * (1 - x),
        sigma=0.0,
        f=hamiltonian,
        g=lambda x: -np.sqrt(np.maximum(x[:, 0], 0)),
    )


def liquidation_cost(risk, impact, penalty, T):
    """For one share, from Riccati's equation."""
    rest, approach = np.sqrt(risk * impact), np.tanh(T * np.sqrt(risk / impact))
    return rest * (penalty + rest * approach) / (rest + penalty * approach)


@sample
def idle_price():
    """A liquidation that carries the price as a coordinate, although the cost ignores it."""
    return problem(
        4 * liquidation_cost(1.0, 0.8, 4.0, 1.0),
        x0=[2.0, 0.0],
        T=1.0,
        mu=0.0,
        sigma=np.array([0.0, 0.4]),
        f=lambda t, x, u, du: x[:, 0] ** 2 - du[:, 0] ** 2 / (4 * 0.8),
        g=lambda x: 4 * x[:, 0] ** 2,
    )


@variation
def idle_price_and_rate():
    """Two idle coordinates, of other sizes."""
    return problem(
        liquidation_cost(2.0, 0.5, 3.0, 2.0),
        x0=[100.0, 1.0, 0.04],
        T=2.0,
        mu=lambda t, x: x * np.array([0.02, 0, 0]),
        sigma=lambda t, x: x * np.array([0.3, 0, 0.5]),
        f=lambda t, x, u, du: 2 * x[:, 1] ** 2 - du[:, 1] ** 2 / (4 * 0.5),
        g=lambda x: 3 * x[:, 1] ** 2,
    )


# A thin layer before T. X_T is normal, which gives the values


@sample
def gas_call():
    """An option on a price that reverts within days."""
    variance = 3.5**2 / 240
    return problem(
        truths.lognormal_option(np.exp(1.1 + variance / 2), 3.2, variance),
        x0=[1.4],
        T=1.0,
        mu=lambda t, x: 120 * (1.1 - x),
        sigma=3.5,
        g=lambda x: np.maximum(np.exp(x[:, 0]) - 3.2, 0),
    )


@variation
def two_factor_put():
    """One factor of the price reverts fast, and the other not at all."""
    variance = 2.0**2 / 120 + 2 * 0.25**2
    return problem(
        np.exp(-0.1) * truths.lognormal_option(np.exp(3 + variance / 2), 21, variance, put=True),
        x0=[0.5, 3.0],
        T=2.0,
        mu=lambda t, x: x * np.array([-60, 0]),
        sigma=np.array([2.0, 0.25]),
        f=lambda t, x, u, du: -0.05 * u,
        g=lambda x: np.maximum(21 - np.exp(x.sum(axis=1)), 0),
    )


@variation
def fast_digital():
    return problem(
        special.ndtr(-0.1 * 1000**0.5 / 4),
        x0=[1.0],
        T=1.0,
        mu=lambda t, x: -500 * x,
        sigma=4.0,
        g=lambda x: 1.0 * (x[:, 0] > 0.1),
    )
