"""Problems whose solutions need many directions, each with u and Du at any point.

`SAMPLES` has the nine that the defaults are held to. `VARIATIONS` were written afterwards, and
nothing was tuned on them.
"""

import functools

import numpy as np
import truths
from scipy import special
from scipy.stats import qmc

from sk_bsde import FunctionEquation
from sk_bsde.equations import BlackScholesDefaultRisk, DoubleWells, RotorChain
from sk_bsde.equations.many._chain import solve_chain

RATE = 0.02


def total(a):
    return np.sum(a, axis=1)


def steering(t, x, u, du):
    return -total(du**2) / 2


def solved(solution, x0, g, mu=0.0, sigma=1.0, f=steering):
    """`solution` gives u and Du from the time left and x. The horizon is one."""

    def part(k):
        return lambda t, x: solution(1 - t, x)[k]

    return FunctionEquation(x0, 1.0, mu, sigma, f, g, reference=part(0), reference_gradient=part(1))


def separable(drivers, payoffs, axes):
    """A sum of solutions in one dimension, along the columns of `axes`."""
    lines = []

    def solution(left, x):
        lines[:] = lines or map(truths.controlled_line, drivers, payoffs)
        pairs = list(zip(lines, (x @ axes).T, strict=True))
        u, du = (np.transpose([v.ev(left, y, dy=k) for v, y in pairs]) for k in (0, 1))
        return total(u), du @ axes.T

    return solution


def ridges(d=30):
    """Factors that lie along no axis, each with a cost of its own."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(d, d)))[0]
    slopes, shifts = np.linspace(0.8, 1.8, d), np.linspace(-0.7, 1.2, d)
    payoffs = [lambda y, i=i: 1 + np.tanh(slopes[i] * y - shifts[i]) for i in range(d)]
    return solved(
        separable(d * [lambda y, p: 0.2 * np.sin(y) - p**2 / 2], payoffs, axes),
        np.zeros(d),
        lambda x: total(1 + np.tanh(slopes * (x @ axes) - shifts)),
        f=lambda t, x, u, du: total(0.2 * np.sin(x @ axes) - du**2 / 2),
    )


def bounded_controls(d=12):
    """Each control lies in [-1, 1]."""
    aims = np.linspace(-1, 2, d)

    def hamiltonian(p):
        control = np.clip(-2 * p, -1, 1)
        return control * p + control**2 / 4

    payoffs = [lambda y, aim=aim: np.log(np.cosh(2 * (y - aim))) for aim in aims]
    return solved(
        separable(d * [lambda y, p: hamiltonian(p)], payoffs, np.eye(d)),
        np.zeros(d),
        lambda x: total(np.log(np.cosh(2 * (x - aims)))),
        f=lambda t, x, u, du: total(hamiltonian(du)),
    )


def soft_maximum(d=100):
    """Of 2 d linear forms."""
    forms = np.random.default_rng(1).normal(size=(d, 2 * d)) * np.linspace(0.8, 2, 2 * d) / d**0.5

    def solution(left, x):
        scores = x @ forms + np.outer(left, total(forms.T**2)) / 2
        u = np.log(2 * d) - special.logsumexp(scores, axis=1)
        return u, -special.softmax(scores, axis=1) @ forms.T

    return solved(solution, np.zeros(d), lambda x: -np.log(np.exp(x @ forms).mean(axis=1)))


def quartic_chain(d=40):
    def link(gap):
        return 0.3 * gap**2

    def site(y):
        return 0.2 * (y**2 - 1.5) ** 2

    return solved(
        lambda left, x: solve_chain(link, site, left, x, 120),
        np.cos(np.arange(d)),
        lambda x: total(link(x[:, 1:] - x[:, :-1])) + total(site(x)),
    )


def option(spots, payoff, slope, y0, volatilities=(0.15, 0.45), correlation=(0.25, 0.6)):
    """On assets whose correlations are a + (1 - a) b^|i - j|, for (a, b) = `correlation`.

    u and Du come from 2^15 Sobol points. `y0` is u(0, x0) with its relative standard error: from
    a formula, or from 8 to 32 scramblings of 2^20 points.
    """
    place, volatility = np.arange(len(spots)), np.linspace(*volatilities, len(spots))
    common, decay = correlation
    covariance = common + (1 - common) * decay ** np.abs(place[:, None] - place)
    covariance *= np.outer(volatility, volatility)
    (sizes, axes), root = np.linalg.eigh(covariance), np.linalg.cholesky(covariance)

    def solution(left, x):
        even = qmc.Sobol(len(spots), seed=0).random_base2(15) + 0.5**31
        noise = special.ndtri(even) @ (axes * sizes**0.5)[:, ::-1].T
        u, du = np.empty(len(x)), np.empty(x.shape)
        for i, (span, row) in enumerate(zip(left, x, strict=True)):
            ends = row * np.exp((RATE - volatility**2 / 2) * span + span**0.5 * noise)
            u[i], du[i] = payoff(ends).mean(), np.mean(slope(ends) * ends, axis=0) / row
        return u * np.exp(-RATE * left), du * np.exp(-RATE * left)[:, None]

    equation = solved(
        solution,
        spots,
        payoff,
        lambda t, x: RATE * x,
        lambda t, x: x[:, :, None] * root,
        lambda t, x, u, du: -RATE * u,
    )
    equation.reference_y0, equation.reference_slack = y0[0], 2 * y0[1]
    return equation


def book_of_puts():
    strikes, lots = np.linspace(80, 120, 20), np.tile([2.0, -1.0], 10)
    variances = np.linspace(0.15, 0.45, 20) ** 2
    puts = truths.lognormal_option(100 * np.exp(RATE), strikes, variances, put=True)
    return option(
        np.full(20, 100.0),
        lambda x: total(lots * np.maximum(strikes - x, 0)),
        lambda x: -lots * (x < strikes),
        (np.exp(-RATE) * lots @ puts, 0.0),
    )


def floored_basket():
    def payoff(x):
        return np.maximum(np.clip(x, 85, 130).mean(axis=1) - 100, 0)

    def slope(x):
        return (payoff(x)[:, None] > 0) * (x > 85) * (x < 130) / 8

    return option(np.full(8, 100.0), payoff, slope, (6.07402, 8e-6))


def best_of():
    def slope(x):
        return (x == x.max(axis=1, keepdims=True)) * (x > 130)

    return option(
        np.full(15, 100.0), lambda x: np.maximum(x.max(axis=1) - 130, 0), slope, (27.7689, 2e-5)
    )


def interacting_particles(d=24, attraction=0.8):
    """Particles in a periodic potential, which are to end near their mean."""

    def site(y):
        return 0.6 * (1 + np.sin(1.5 * y))

    def solution(left, x):
        # exp(c^2 / 2) = E exp(c N(0, 1)) uncouples the particles, given that one normal.
        nodes, weights = special.roots_hermitenorm(48)
        fields = np.linspace(-2.5, 2.5, 101)
        y = x[:, :, None] + np.sqrt(left)[:, None, None] * nodes
        own = weights / weights.sum() * np.exp(-site(y) - attraction * y**2 / 2)
        tilted = own[..., None] * np.exp(attraction * y[..., None] * fields)
        sums = tilted.sum(axis=2)
        logs = np.log(sums).sum(axis=1) - attraction * d * fields**2 / 2
        unit = (fields[1] - fields[0]) * np.sqrt(attraction * d / (2 * np.pi))
        noises = np.einsum("ndqf,q->ndf", tilted, nodes) / sums
        du = np.einsum("ndf,nf->nd", noises, special.softmax(logs, axis=1))
        return -special.logsumexp(logs, axis=1) - np.log(unit), -du / np.sqrt(left)[:, None]

    def g(x):
        return total(site(x) + attraction / 2 * (x - x.mean(axis=1, keepdims=True)) ** 2)

    return solved(solution, np.linspace(-1, 1, d), g)


def soft_springs(d=16):
    """Neighbours pull each other, by a force that saturates.

    The running cost is such that u plus the springs' energy is the value of a chain with no drift.
    """

    def link(gap):
        return 0.7 * np.log(np.cosh(gap))

    def site(y):
        return 1 / (1 + y**2)

    differences = np.diff(np.eye(d))

    def mu(t, x):
        return -0.7 * np.tanh(x @ differences) @ differences.T

    def f(t, x, u, du):
        return total(0.7 / np.cosh(x @ differences) ** 2) - total(du**2 + mu(t, x) ** 2) / 2

    def solution(left, x):
        u, du = solve_chain(link, site, left, x, 120)
        return u - total(link(x @ differences)), du + mu(0, x)

    return solved(solution, np.sin(np.arange(d)), lambda x: total(site(x)), mu, f=f)


def capped_returns():
    """A put on the mean of twelve returns, each of which counts up to 15 %."""
    spots = np.geomspace(20, 600, 12)

    def payoff(x):
        return 100 * np.maximum(1 - np.minimum(x / spots, 1.15).mean(axis=1), 0)

    def slope(x):
        return -100 / 12 / spots * (payoff(x)[:, None] > 0) * (x < 1.15 * spots)

    return option(spots, payoff, slope, (7.58562, 5e-6), (0.35, 0.2), (0.1, 0.8))


def worst_of():
    """A put on the worst of ten returns."""
    spots = np.linspace(40, 220, 10)

    def payoff(x):
        return 100 * np.maximum(0.9 - np.min(x / spots, axis=1), 0)

    def slope(x):
        is_worst = x / spots == np.min(x / spots, axis=1, keepdims=True)
        return -100 / spots * is_worst * (payoff(x)[:, None] > 0)

    return option(spots, payoff, slope, (21.0643, 1e-5), (0.2, 0.4), (0.4, 0.3))


@functools.cache
def default_risk_points(n_paths=6):
    """Points (t, x) on plain paths up to 0.9 T, with Du there."""
    e, times = BlackScholesDefaultRisk(), np.linspace(0, 0.9, 4)
    steps = np.random.default_rng(1).normal(size=(3, n_paths, e.d)) * 0.3**0.5
    w = np.cumsum(np.concatenate([0 * steps[:1], steps]), axis=0).reshape(-1, e.d)
    t = np.repeat(times, n_paths)
    x = e.x0 * np.exp((e.drift - e.volatility**2 / 2) * t[:, None] + e.volatility * w)
    return t, x, np.array([default_risk_gradient(e, *point) for point in zip(t, x, strict=True)])


def default_risk_gradient(equation, t, x, n_paths=2000, n_steps=4):
    """Du at one point, with no network: E[D Dg(X_T) X_T / x], for the discount D by df/du.

    With D = 1 that is a quadrature, as the assets are independent; paths give what D changes. D
    needs u only roughly, and takes the expected minimum carried back by u' = -f(u).
    """
    e, rng = equation, np.random.default_rng(0)

    def expected_minimum(left, x, n_levels):
        centres, spread = (
            np.log(x) + (e.drift - e.volatility**2 / 2) * left,
            e.volatility * left**0.5,
        )
        steps, h = np.linspace(-6 * spread, 5 * spread, n_levels, retstep=True)
        levels = centres.min(axis=1)[:, None] + steps
        distances = (centres[:, None] - levels[:, :, None]) / spread
        above = special.ndtr(distances)
        hazards = np.exp(-(distances**2) / 2) / (above * spread * np.sqrt(2 * np.pi))
        return np.einsum("nl,nld->nd", h * np.exp(levels) * above.prod(axis=2), hazards)

    def f(u):
        return np.asarray(e.f(None, None, u, None))

    left, ends, logs = e.T - t, np.tile(x, (n_paths, 1)), 0.0
    nodes = left * (np.arange(n_steps) + 0.5) / n_steps
    for now, span in zip([*nodes, left], np.diff([0, *nodes, left]), strict=True):
        noise = e.volatility * span**0.5 * rng.standard_normal(ends.shape)
        ends = ends * np.exp((e.drift - e.volatility**2 / 2) * span + noise)
        if now < left:
            u = total(expected_minimum(left - now, ends, 28))
            u += (left - now) * f(u + (left - now) * f(u) / 2)
            logs += left / n_steps * (f(u + 0.01) - f(u - 0.01)) / 0.02
    discounts, paid = np.exp(logs), ends * (ends == ends.min(axis=1, keepdims=True))
    mean = np.average(discounts, weights=total(paid))
    return (
        mean * expected_minimum(left, x[None], 200)[0] + (discounts - mean) @ paid / n_paths
    ) / x


SAMPLES = {
    "ridges": ridges,
    "bounded_controls": bounded_controls,
    "soft_maximum": soft_maximum,
    "wells": DoubleWells,
    "rotors": RotorChain,
    "quartic_chain": quartic_chain,
    "book_of_puts": book_of_puts,
    "floored_basket": floored_basket,
    "best_of": best_of,
}
VARIATIONS = {
    make.__name__: make for make in (interacting_particles, soft_springs, capped_returns, worst_of)
}
