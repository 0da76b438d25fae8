import numpy as np
import pytest
from helpers import study_of

from sk_bsde import FunctionEquation, equations
from sk_bsde.diagnosis._study import Study
from sk_bsde.problem._problem import Problem

pytestmark = pytest.mark.quick

D = 9
AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(D, D)))[0]
WIDE = np.random.default_rng(1).normal(size=(D, 2 * D)) / 3


def total(a):
    return np.sum(a, axis=1)


def parts_of(g, mu=0.0, sigma=1.0, f=None, x0=0.3):
    return study_of(FunctionEquation(np.full(D, x0), 1.0, mu, sigma, f, g))._find_parts()


@pytest.mark.parametrize(
    ("g", "directions"),
    [
        (lambda x: total(np.tanh(np.arange(1, D + 1) / 4 * (x @ AXES))), AXES),
        (lambda x: np.log(total(np.exp(x @ WIDE))), WIDE),
        (lambda x: total(np.tanh(x @ WIDE[:, :5])), WIDE[:, :5]),
        (lambda x: total(np.tanh(x - x.mean(axis=1, keepdims=True))), np.eye(D)),
        (lambda x: total(np.tanh(x @ AXES)) + total(np.tanh(np.diff(x @ AXES, axis=1))), AXES),
        (lambda x: total(np.abs(np.diff(x, axis=1))), np.diff(np.eye(D))),
    ],
    ids=["rotated", "more than d", "fewer than d", "mean field", "rotated chain", "spreads"],
)
def test_the_parts_lie_along_the_directions_that_g_reads(g, directions):
    forms = parts_of(g).forms
    cosines = np.sum(forms * directions, axis=0) / np.linalg.norm([forms, directions], axis=1).prod(
        0
    )
    np.testing.assert_allclose(np.abs(cosines), 1, atol=1e-4)


def test_a_drift_gives_parts_and_their_neighbours():
    def lorenz(t, x):
        return (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x

    windows = parts_of(lambda x: total(np.arange(D) * x**2), lorenz).windows
    np.testing.assert_array_equal(windows, (np.arange(D)[:, None] + [0, 1, 2, -2, -1]) % D)


def test_a_chain_is_found_in_any_order_and_reaches_two_sites_each_way():
    order = np.random.default_rng(0).permutation(D)
    links = np.diff(np.eye(D)[:, order])
    windows = parts_of(lambda x: total(np.tanh(x @ links))).windows
    for place, site in enumerate(order):
        assert set(windows[site]) - {-1} == set(order[max(place - 2, 0) : place + 3])


def test_a_function_of_a_weighted_sum_makes_no_neighbours():
    weights = np.geomspace(0.05, 1, D)
    assert parts_of(lambda x: np.cos(total(weights * np.tanh(x)))).windows.shape == (D, 1)


def test_a_break_lies_at_its_strike_and_is_as_wide_as_the_noise_there():
    strikes, volatilities = np.linspace(0.8, 1.2, D), np.linspace(0.2, 0.4, D)
    parts = parts_of(
        lambda x: total(np.maximum(np.log(x / strikes), 0)),
        sigma=lambda t, x: volatilities * x,
        x0=1,
    )
    (slopes,), (shifts,) = parts.slopes[:, 0, parts.columns("break")].T, parts.shifts[:, -1:].T
    units = np.diag(parts.forms)
    np.testing.assert_allclose((-shifts / slopes - parts.offsets) / units, strikes, rtol=1e-4)
    np.testing.assert_allclose(1 / np.abs(slopes * units), volatilities * strikes, rtol=1e-2)


def test_rivals_have_the_order_and_the_correlations_of_the_minimum():
    covariance = 0.5 ** np.abs(np.arange(D)[:, None] - np.arange(D))
    parts = parts_of(
        lambda x: np.min(x - np.arange(D) / 9, 1), sigma=np.linalg.cholesky(covariance)
    )
    x, rivals = np.random.default_rng(0).normal(size=D), parts.rivals
    scores = (x @ parts.forms + parts.offsets) * rivals.scores[0] + rivals.scores[1]
    np.testing.assert_allclose(-rivals.unit * scores, x - np.arange(D) / 9, atol=1e-4)
    np.testing.assert_allclose(rivals.correlations, covariance, atol=1e-5)


def test_traits_tell_unlike_parts_apart_and_no_others():
    traits = parts_of(lambda x: total(np.r_[2, 2, np.ones(D - 2)] * np.tanh(x))).traits
    assert np.ptp(traits[:2], axis=0).max() + np.ptp(traits[2:], axis=0).max() < 1e-3
    assert np.linalg.norm(traits[0] - traits[2]) > 1


@pytest.mark.parametrize(
    "equation",
    [
        equations.HJB(d=D),
        equations.BlackScholesBarenblatt(d=D),
        equations.OscillatingCIR(d=D),
        FunctionEquation(np.ones(D), 1.0, 0.0, 1.0, g=lambda x: total(np.sin(x))),
        FunctionEquation(
            np.ones(D), 1.0, 0.0, lambda t, x: x / 4, g=lambda x: np.exp(np.log(x).mean(axis=1))
        ),
        FunctionEquation(np.ones(5), 1.0, 0.0, 1.0, g=lambda x: np.max(x, axis=1)),
    ],
    ids=["radial", "quadratic", "one form", "a multiple of g", "a product of prices", "few rivals"],
)
def test_there_are_none_where_the_plain_network_holds_u(equation):
    assert study_of(equation)._find_parts() is None


def test_a_fit_without_guesses_has_none():
    problem = Problem(equations.RotorChain(d=5))
    assert "5 like parts" in str(Study(problem).diagnosis)
    assert Study(problem, without_guesses=True).diagnosis.parts is None
