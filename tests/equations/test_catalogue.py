import numpy as np
import pytest
import tensorflow as tf
from helpers import simulate
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, sparse, special, stats

from sk_bsde import check_equation, equations
from sk_bsde.equations import HJB, AllenCahn, NonLipschitzTerminal, OscillatingCIR

pytestmark = pytest.mark.quick

CATALOGUE = [getattr(equations, name) for name in equations.__all__ if "quation" not in name]


def total(x):
    return tf.reduce_sum(x, axis=1)


# Each solution written again from its source, with the ranges of its constants.
CLOSED_FORMS = {
    "BlackScholesBarenblatt": (
        lambda e, t, x: tf.exp((e.r + e.volatility**2) * (e.T - t)) * total(x**2),
        {"r": (0, 0.2), "volatility": (0.1, 0.6)},
    ),
    "OscillatingSquare": (
        lambda e, t, x: tf.cos(total(x)) * tf.exp(e.a * (e.T - t)),
        {"r": (0, 3), "a": (0, 1), "mu0": (-1, 1), "sigma0": (0.5, 2)},
    ),
    "OscillatingInverse": (
        lambda e, t, x: (2 * total(x) + tf.cos(total(x))) * tf.exp(e.a * (e.T - t)),
        {"r": (0, 3), "a": (0, 1), "mu0": (-1, 1), "sigma0": (0.5, 2)},
    ),
    "OscillatingCIR": (
        lambda e, t, x: tf.cos(total(x)) * tf.exp(-e.alpha * (e.T - t)),
        {"a": (0, 1), "alpha": (0, 1), "k": (0.1, 1), "m": (0.1, 1), "volatility": (0.1, 0.5)},
    ),
    "Burgers": (lambda e, t, x: tf.sigmoid(t + total(x) / e.d), {}),
    "QuadraticGradient": (
        lambda e, t, x: tf.sin((e.T - t + total(x**2) / e.d) ** e.alpha),
        {"alpha": (0.2, 0.9)},
    ),
    "ReactionDiffusion": (
        lambda e, t, x: 1 + e.kappa + tf.sin(total(x) / e.d**0.5) * tf.exp((t - e.T) / 2),
        {"kappa": (0, 1)},
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
@pytest.mark.parametrize("dimensions", [st.just(1), st.integers(2, 6)], ids=["d=1", "d>1"])
@given(data=st.data())
def test_closed_form_solves_its_pde(name, dimensions, data):
    solution, ranges = CLOSED_FORMS[name]
    constants = {key: data.draw(st.floats(*limits)) for key, limits in ranges.items()}
    d, maturity = data.draw(dimensions), data.draw(st.floats(0.2, 2))
    e = getattr(equations, name)(d=d, T=maturity, **constants)
    rng = np.random.default_rng(d)
    t, x = tf.constant(rng.uniform(0, e.T, 9)), tf.constant(rng.uniform(0.1, 1.5, (9, d)))
    with tf.GradientTape(persistent=True) as outer:
        outer.watch(x)
        with tf.GradientTape() as inner:
            inner.watch([t, x])
            u = solution(e, t, x)
        u_t, du = inner.gradient(u, [t, x])
        columns = tf.unstack(du, axis=1)
    bends = tf.stack([outer.gradient(c, x)[:, j] for j, c in enumerate(columns)], axis=1)
    residual = u_t + total(e.mu(t, x) * du + 0.5 * e.sigma(t, x) ** 2 * bends) + e.f(t, x, u, du)

    np.testing.assert_allclose(residual, 0, atol=1e-9)
    np.testing.assert_allclose(e.reference(t, x), u, atol=1e-12)
    np.testing.assert_allclose(e.reference_gradient(t, x), du, atol=1e-12)
    np.testing.assert_allclose(e.reference(e.T, x), e.g(x), atol=1e-12)


@pytest.mark.parametrize(
    ("equation", "value", "digits"),
    [
        (HJB(), 4.5901617, 7),
        (HJB(lam=10), 4.4929295, 7),
        (HJB(lam=40), 4.013074, 6),
        (HJB(d=10), 2.1570225, 7),
        (HJB(d=1000), 6.9062552, 7),
        (NonLipschitzTerminal(), 4.6588258, 7),
        (equations.BlackScholesBarenblatt(), 77.104879, 6),
        (equations.OscillatingSquare(d=1, T=2, r=0.5, x0=1), 1.468694, 6),
    ],
    ids=repr,
)
def test_known_values(equation, value, digits):
    assert equation.reference_y0 == pytest.approx(value, abs=10.0**-digits)


@given(d=st.integers(1, 30), lam=st.floats(0.05, 20), t=st.floats(0, 0.9), size=st.floats(0.1, 2))
def test_hjb_reference_matches_the_chi_square_law(d, lam, t, size):
    variance = 2 * (1 - t)
    law = stats.ncx2(d, d * size**2 / variance)

    def integrand(log_r):
        r = np.exp(log_r)
        return r * law.pdf(r) * ((1 + variance * r) / 2) ** -lam

    grid = np.linspace(-50, 9, 6000)
    expected = -np.log(np.trapezoid(integrand(grid), grid)) / lam
    assert HJB(d=d, lam=lam).reference(t, np.full(d, size)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("equation", "exponent"),
    [
        (HJB(d=4, lam=2), -2),
        (NonLipschitzTerminal(d=3), 1),
        (NonLipschitzTerminal(d=1, alpha=0.3), 1),
    ],
    ids=repr,
)
def test_quadrature_agrees_with_monte_carlo(equation, exponent):
    t, x = 0.4, np.linspace(0.3, -0.2, equation.d)
    spread = equation.sigma(None, None) * np.sqrt(equation.T - t)
    noise = np.random.default_rng(0).standard_normal((400_000, equation.d))
    samples = np.exp(exponent * equation.g(tf.constant(x + spread * noise)).numpy())
    expected = np.exp(exponent * equation.reference(t, x))
    assert abs(samples.mean() - expected) < 4 * stats.sem(samples)
    slopes = (samples - expected)[:, None] * noise / spread
    expected_slopes = exponent * expected * equation.reference_gradient(t, x)
    assert np.all(np.abs(slopes.mean(axis=0) - expected_slopes) < 4 * stats.sem(slopes))


def test_non_lipschitz_gradient_at_the_start():
    equation = NonLipschitzTerminal()
    np.testing.assert_allclose(equation.reference_gradient(0, equation.x0), 0.3797111, atol=1e-7)


def test_allen_cahn_value_solves_the_radial_equation():
    def solve(n):
        # In s = |x|^2 the equation is v' = 4 s v_ss + 2 d v_s + f, and needs no condition at 0.
        s, h = np.linspace(0, 240, n, retstep=True)
        first = sparse.diags([-1.0, 1.0], [-1, 1], (n, n)).tolil() / (2 * h)
        first[0, :3], first[-1, -3:] = np.array([[-3, 4, -1], [1, -4, 3]]) / (2 * h)
        second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)).tolil() / h**2
        second[-1, :] = 0
        operator = (sparse.diags(4 * s) @ second + 200 * first).tolil()
        operator[-1, :] = 0
        operator = operator.tocsc()
        return integrate.solve_ivp(
            lambda _, v: operator @ v + AllenCahn().f(None, None, tf.constant(v), None).numpy(),
            (0, 0.3),
            1 / (2 + 0.4 * s),
            "BDF",
            jac=lambda _, v: operator + sparse.diags(1 - 3 * v**2),
            rtol=1e-9,
            atol=1e-12,
        ).y[0, -1]

    assert (4 * solve(2001) - solve(1001)) / 3 == pytest.approx(AllenCahn().reference_y0, rel=2e-6)


def test_different_rates_lies_between_a_policy_and_hindsight():
    """It is the price at 4 %, plus the best that paying 2 % more on the hedge's loan can add."""
    n_paths, n_steps, rng = 3000, 16, np.random.default_rng(0)
    levels = np.linspace(0, 1, 200_001)[1::2]
    best = 100 * np.exp(0.2 * 0.5**0.5 * stats.norm.ppf(levels ** (1 / 100)) + 0.01)
    linear = np.exp(-0.02) * np.mean(np.maximum(best - 120, 0) - 2 * np.maximum(best - 150, 0))
    dt, rows = 0.5 / n_steps, np.arange(n_paths)
    w, policy, taken = np.zeros((n_paths, 100)), np.zeros(n_paths), np.zeros(n_paths, int)
    hindsight = np.zeros((1, n_paths))
    for i in range(n_steps):
        w += np.sqrt(dt if i else dt / 2) * rng.normal(size=w.shape)
        # One row for each number of earlier steps at the higher rate.
        extra, spread = 0.02 * dt * (np.arange(i + 1) + 0.5), 0.2 * np.sqrt(0.5 - (i + 0.5) * dt)
        ends = np.log(100) + 0.01 + extra[:, None, None] + 0.2 * w
        low, high = (1 - special.ndtr((np.log(k) - ends) / spread).prod(2) for k in (120, 150))
        gains = 0.02 * dt * np.exp(-0.02 - extra)[:, None] * (120 * low - 300 * high)
        gain = gains[taken, rows]
        policy, taken = policy + np.maximum(gain, 0), taken + (gain > 0)
        never = np.full((1, n_paths), -np.inf)
        hindsight = np.maximum(np.r_[hindsight, never], np.r_[never, hindsight + gains])
    low, high = linear + policy.mean(), linear + hindsight.max(axis=0).mean()
    assert low == pytest.approx(equations.DifferentRates().reference_y0, abs=0.015)
    assert low <= high < low + 0.002


@pytest.mark.parametrize("kind", CATALOGUE)
def test_catalogue_passes_its_own_check(kind):
    equation = kind(d=3)
    assert check_equation(equation) is None
    assert equation.x0.shape == (3,)


@pytest.mark.parametrize(
    "kind", [AllenCahn, equations.BlackScholesDefaultRisk, equations.DifferentRates]
)
def test_a_published_value_holds_for_its_own_constants_only(kind):
    assert kind().reference_y0 > 0
    assert [kind(**change).reference_y0 for change in ({"d": 5}, {"T": 2}, {"x0": 1})] == [None] * 3


def test_cir_never_goes_negative():
    x = simulate(OscillatingCIR(d=2, volatility=3.0), 2000, 10, "float32")[0]
    assert x.min() == 0
    assert np.isfinite(x).all()
