"""The jumps' term and `u_at`, against expectations that are known."""

import numpy as np
import pytest
import tensorflow as tf
from helpers import KEY, heat, study_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sk_bsde import Jumps
from sk_bsde.problem._problem import Problem

pytestmark = pytest.mark.quick


def terms(equation, u, n=64):
    """n samples of f and the jumps' terms at (0, x0), for the solution `u` of NumPy's x."""
    problem = Problem(equation, "float64")
    t, x = problem.tensor(np.zeros(n)), problem.tensor(np.tile(equation.x0, (n, 1)))
    seen = problem.reads.seen(lambda t, points: tf.constant(u(points.numpy())), t, x, KEY)
    return problem.residual(t, x, tf.constant(u(x.numpy())), 0 * x, 0 * t, seen).numpy()


def wave(x):
    return np.cos(x.sum(axis=-1))


@given(mean=st.floats(-1, 1), spread=st.floats(0.05, 1.5))
def test_a_smooth_mean_is_right_in_every_sample(mean, spread):
    found = terms(heat(1, jumps=Jumps(2.0, stats.norm(mean, spread))), wave)
    truth = 2 * (np.cos(1 + mean) * np.exp(-(spread**2) / 2) - np.cos(1))
    np.testing.assert_allclose(found, truth, atol=3e-6)


COVARIANCE = 0.02 * (1 + np.eye(6))
# Each with d, and the mean of exp(i * the sum of a jump's entries).
LAWS = {
    "none but a move": (1, Jumps(1.0, move=lambda t, x, e: x + e + 2), np.exp(2j)),
    "values": (1, Jumps(1.0, [0.5, -1.0, 0.5]), (2 * np.exp(0.5j) + np.exp(-1j)) / 3),
    "exponential": (1, Jumps(1.0, stats.expon(scale=0.3)), 1 / (1 - 0.3j)),
    "uniform": (1, Jumps(1.0, stats.uniform(-1, 2)), np.sin(1)),
    "few of Poisson's": (1, Jumps(1.0, stats.poisson(0.5)), np.exp(0.5 * np.expm1(1j))),
    "many of Poisson's": (1, Jumps(1.0, stats.poisson(30)), np.exp(30 * np.expm1(1j))),
    "one for all": (3, Jumps(1.0, stats.norm(0, 0.2)), np.exp(-0.18)),
    "independent": (2, Jumps(1.0, stats.norm([0.1, 0.2], [0.3, 0.4])), np.exp(0.3j - 0.125)),
    "correlated": (
        6,
        Jumps(1.0, stats.multivariate_normal([0.1] * 6, COVARIANCE)),
        np.exp(0.6j - COVARIANCE.sum() / 2),
    ),
    "only drawn": (3, Jumps(1.0, stats.dirichlet([1, 2, 3])), np.exp(1j)),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_mean_over_each_kind_of_law(name):
    d, jumps, transform = LAWS[name]
    found = terms(heat(d, jumps=jumps), wave, 4096)
    truth = np.real(np.exp(1j * d) * (transform - 1))
    assert abs(found.mean() - truth) < 4 * found.std() / 64 + 3e-6


def test_the_noise_at_a_kink_has_no_bias():
    found = terms(heat(1, jumps=Jumps(1.0, stats.norm())), lambda x: np.abs(x[..., 0] - 1), 4096)
    assert found.std() > 1e-3
    assert abs(found.mean() - np.sqrt(2 / np.pi)) < 4 * found.std() / 64


def test_a_jump_across_a_wall_is_paid_the_rebate_with_little_noise():
    """A rule that is not cut at the wall scatters by 0.6 here."""
    wall = {"barrier": lambda t, x: x[:, 0] - 0.3, "barrier_value": 5.0}
    found = terms(heat(1, jumps=Jumps(2.0, stats.norm()), **wall), lambda x: 0 * x[..., 0])
    assert abs(found.mean() - 10 * stats.norm.cdf(-0.7)) < 4 * found.std() / 8 < 1e-4


def test_the_driver_gets_each_of_its_reads_beside_the_jumps():
    def f(t, x, u, du, u_at):
        return u_at(3 * x) / u_at(x + 1) - u

    equation = heat(1, f=f, jumps=Jumps(lambda t, x: 4 * x[:, 0], [-3.0]))
    np.testing.assert_allclose(terms(equation, lambda x: x[..., 0] ** 2), 9 / 4 - 1 + 4 * (4 - 1))


def test_a_move_need_not_make_sense_where_its_rate_is_zero():
    jumps = Jumps(lambda t, x: 1.0 * (x[:, 0] > 1.5), move=lambda t, x, e: np.abs(x) / (x - 1))
    assert not terms(heat(1, jumps=jumps), wave).any()


def test_a_window_in_a_rate_is_found():
    jumps = Jumps(lambda t, x: np.where((t > 0.4) & (t < 0.42), 50.0, 0.0), stats.norm())
    dates = study_of(heat(1, jumps=jumps)).problem.calendar.dates
    np.testing.assert_allclose(dates, [0.4, 0.42], atol=1e-4)
