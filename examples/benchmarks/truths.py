"""True values for the problems, by methods that share nothing with the solvers."""

import numpy as np
from scipy import integrate, interpolate, linalg, signal, sparse, special, stats
from scipy.sparse.linalg import splu


def lognormal_option(forward, strike, variance, put=False):
    """Undiscounted."""
    sign, spread = -1 if put else 1, np.sqrt(variance)
    d1 = np.log(forward / strike) / spread + spread / 2
    return sign * (forward * special.ndtr(sign * d1) - strike * special.ndtr(sign * (d1 - spread)))


def square_root_bond(rate, speed, level, volatility, maturity):
    """Cox, Ingersoll and Ross's formula."""
    root = np.sqrt(speed**2 + 2 * volatility**2)
    growth = np.expm1(root * maturity)
    below = (root + speed) * growth + 2 * root
    factor = 2 * root * np.exp((root + speed) * maturity / 2) / below
    return factor ** (2 * speed * level / volatility**2) * np.exp(-2 * growth / below * rate)


def heston_call(spot, strike, variance, speed, level, volatility, correlation, maturity):
    """At a rate of zero."""

    def log_transform(z):
        pull = speed - correlation * volatility * z
        root = np.sqrt(pull**2 + volatility**2 * z * (1 - z))
        ratio, decay = (pull - root) / (pull + root), np.exp(-root * maturity)
        constant = (pull - root) * maturity - 2 * np.log((1 - ratio * decay) / (1 - ratio))
        slope = (pull - root) * (1 - decay) / (1 - ratio * decay)
        return (speed * level * constant + variance * slope) / volatility**2

    return call_by_transform(spot, strike, log_transform)


def regulator(x0, maturity, drift, noise, gain, cost, terminal):
    """By Riccati, for mu = drift x, f = x . cost x - Du . gain Du and g = x . terminal x."""
    d = len(x0)

    def rates(left, state):
        form = state[1:].reshape(d, d)
        change = drift.T @ form + form @ drift + cost - 4 * form @ gain @ form
        return np.r_[np.trace(noise @ noise.T @ form), change.ravel()]

    start = np.r_[0, np.ravel(terminal)]
    end = integrate.solve_ivp(rates, (0, maturity), start, rtol=1e-10, atol=1e-12).y[:, -1]
    return end[0] + x0 @ end[1:].reshape(d, d) @ x0


def on_a_line(x0, maturity, reach, mu, sigma, reaction, g):
    """Finite differences for d = 1 and f = reaction(x, u), extrapolated from two grids."""

    def solve(n):
        x, h, dt = x0 + np.linspace(-reach, reach, 2 * n + 1), reach / n, maturity / n
        lower, upper = (sigma**2 / (2 * h**2) + sign * mu(x) / (2 * h) for sign in (-1, 1))
        lower[[0, -1]] = upper[[0, -1]] = 0
        bands = -dt / 2 * np.array([np.roll(upper, 1), -lower - upper - 2 / dt, np.roll(lower, -1)])

        def react(u):
            return u + dt / 2 * reaction(x, u + dt / 4 * reaction(x, u))

        u = g(x)
        for _ in range(n):
            u = react(u)
            u = react(2 * linalg.solve_banded((1, 1), bands, u) - u)
        return u[n]

    return (4 * solve(2000) - solve(1000)) / 3


def by_differences(x, x0, phases, g, rate=0.0, n_steps=1000):
    """u(0, x0) on the nodes x, by implicit steps that are extrapolated to second order.

    A phase is (length, mu, sigma, alive, obstacle), each of the last four constant in time and
    given on the nodes. u is zero where it is not alive, and linear at the two ends.
    """
    left, right = np.diff(x)[:-1], np.diff(x)[1:]

    def solved(n):
        u = g
        for length, mu, sigma, alive, obstacle in reversed(phases):
            mu, variance, alive = (np.broadcast_to(v, x.shape) for v in (mu, sigma**2, alive))
            below = np.r_[(variance[1:-1] - mu[1:-1] * right) / (left * (left + right)), 0]
            above = np.r_[0, (variance[1:-1] + mu[1:-1] * left) / (right * (left + right))]
            above[0], below[-1] = mu[0] / left[0], -mu[-1] / right[-1]
            centre = -np.r_[0, below] - np.r_[above, 0] - rate
            operator = sparse.diags(alive * 1.0) @ sparse.diags([below, centre, above], [-1, 0, 1])
            step = splu(sparse.csc_matrix(sparse.eye(len(x)) - length / n * operator))
            for _ in range(n):
                # Tails that decay to subnormal numbers would slow each solve several times.
                u = np.maximum(step.solve(u * alive + 1e-200), obstacle)
        return np.interp(x0, x, u)

    return 2 * solved(2 * n_steps) - solved(n_steps)


def controlled_line(driver, g, reach=8.0, n=1201):
    """A spline in (1 - t, y) for v_t + v_yy / 2 + driver(y, v_y) = 0, to fourth order in y."""
    y, h = np.linspace(-reach, reach, n, retstep=True)

    def pace(_, v):
        beyond = np.pad(v, 2, "reflect", reflect_type="odd")
        slope = np.correlate(beyond, [1, -8, 0, 8, -1]) / (12 * h)
        return np.correlate(beyond, [-1, 16, -30, 16, -1]) / (24 * h**2) + driver(y, slope)

    left, band = np.linspace(0, 1, 51), sum(sparse.eye(n, k=k) for k in range(-2, 3))
    options = {"t_eval": left, "jac_sparsity": band, "rtol": 1e-9, "atol": 1e-11}
    values = integrate.solve_ivp(pace, (0, 1), g(y), "BDF", **options).y
    return interpolate.RectBivariateSpline(left, y, values.T)


def across_dates(y, g, dates, before, maturity, drift, noise):
    """E[g] at the middle of the even nodes y, for a Brownian motion with drift.

    On each date, `before(v)` gives the values just before it from those just after, in columns.
    """
    v, h = g, y[1] - y[0]
    for i, span in enumerate(np.diff([0, *dates, maturity])[::-1]):
        v = before(v) if i else v
        n = int((8 * noise * span**0.5 + abs(drift) * span) / h)
        density = stats.norm.pdf(h * np.arange(n, -n - 1, -1), drift * span, noise * span**0.5)
        beyond = np.pad(v.reshape(len(y), -1), [(n, n), (0, 0)], "edge")
        v = signal.fftconvolve(beyond, h * density[:, None], "valid", axes=0).reshape(v.shape)
    return v[len(y) // 2]


def call_by_transform(spot, strike, log_transform):
    """Lewis's integral, at a rate of zero, for log_transform(z) = log E[(S_T / spot)^z]."""

    def integrand(frequency):
        exponent = 1j * frequency * np.log(spot / strike) + log_transform(0.5 + 1j * frequency)
        return np.real(np.exp(exponent)) / (frequency**2 + 0.25)

    integral = integrate.quad(integrand, 0, 2000, limit=2000)[0]
    return spot - np.sqrt(spot * strike) * integral / np.pi


def settled_line(driver, g, low, high, maturity, n=801):
    """y -> v(0, y) for v_t + v_yy / 2 + driver(y, v, v_y) = 0, between walls that reflect."""
    y, h = np.linspace(low, high, n, retstep=True)

    def pace(_, v):
        beyond = np.pad(v, 2, "reflect")
        slope = np.correlate(beyond, [1, -8, 0, 8, -1]) / (12 * h)
        return np.correlate(beyond, [-1, 16, -30, 16, -1]) / (24 * h**2) + driver(y, v, slope)

    band = sum(sparse.eye(n, k=k) for k in range(-2, 3))
    found = integrate.solve_ivp(pace, (0, maturity), g(y), "BDF", jac_sparsity=band, rtol=1e-8)
    return interpolate.CubicSpline(y, found.y[:, -1])


def uncertain_mean(g, d, low, high, reach, n=2000):
    """The highest price over a year of g(geometric mean of d shares at 100), by monotone steps."""
    y, h = np.linspace(-reach, reach, 2 * n + 1, retstep=True)
    u, n_steps = g(100 * np.exp(y)), int(1.1 * high**2 / (d * h**2)) + 1
    for _ in range(n_steps):
        gamma = np.correlate(u, np.array([1, -2, 1]) / (d * h**2) + np.array([1, 0, -1]) / (2 * h))
        u[1:-1] += np.where(gamma > 0, high**2, low**2) * gamma / (2 * n_steps)
    return u[n]
