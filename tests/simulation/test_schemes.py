"""The terms of each method, against closed forms."""

import math

import numpy as np
import pytest
import tensorflow as tf
from helpers import KEY, PROCESSES, heat, sampler_of, study_of, wave
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sk_bsde.simulation._branching import Branching, family_size
from sk_bsde.simulation._driver import DriverProbe
from sk_bsde.simulation._legs import Legs
from sk_bsde.simulation._lifetimes import GammaLaw
from sk_bsde.simulation._nested import Nested
from sk_bsde.simulation._picard import Picard
from sk_bsde.simulation._scheme import repeated
from sk_bsde.simulation._tally import Tally

pytestmark = pytest.mark.quick


def mean_of(scheme, level, n, with_z=False):
    """And its standard error."""
    t, x = (repeated(part, n) for part in scheme.legs.problem.origin())
    samples = scheme.term(level, t, x, with_z).numpy().astype(float)
    return samples.mean(axis=0), samples.std(axis=0) / n**0.5


def growth(rate):
    """u(0, x0) = exp(rate), and Picard's iteration adds one term of its series at a time."""
    return heat(1, f=lambda t, x, u, du: rate * u, g=lambda x: 1 + 0 * x[:, 0])


def test_each_depth_adds_the_next_term_of_the_exponential_series():
    legs = Legs(sampler_of(growth(0.8)))
    for level in (1, 2, 3):
        mean, noise = mean_of(Picard(legs, 3), level, 2000)
        assert abs(mean[0] - 0.8**level / math.factorial(level)) < 4 * noise[0] + 1e-6 < 0.01
    for level in (1, 2):
        mean, noise = mean_of(Nested(legs, GammaLaw(0.8, 1.0, 1.0)), level, 8000)
        assert abs(mean[0] - 0.8 ** (level + 1) / math.factorial(level + 1)) < 4 * noise[0] < 0.04


def test_the_bias_of_inner_noise_falls_by_the_base():
    # u stays near zero, so the whole of the mean of f = u^2 is the variance of its estimate, which
    # is 1 / 4 for one pair.
    equation = heat(
        1, x0=[0.0], f=lambda t, x, u, du: 0.01 * u**2, g=lambda x: tf.cos(40 * x[:, 0])
    )
    picard = Picard(Legs(sampler_of(equation)), 4)
    first, second, third = (mean_of(picard, level, 1000)[0][0] for level in (1, 2, 3))
    np.testing.assert_allclose(
        [first, second, third], 0.0025 * np.r_[1, -3 / 4, -3 / 16], rtol=0.06
    )


def test_euler_steps_are_of_first_order_on_common_noise():
    # dX = -X^2 dt, with hardly any noise, ends at 1 / 2.
    equation = heat(1, mu=lambda t, x: -(x**2), sigma=1e-3, g=lambda x: x[:, 0])
    sampler = sampler_of(equation, "float64")
    fine, coarse = (mean_of(Picard(Legs(sampler, 8, c), 2), 0, 64)[0][0] for c in (False, True))
    assert (coarse - 0.5) / (fine - 0.5) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("name", ["geometric full", "ornstein-uhlenbeck", "euler full"])
def test_malliavin_weights_give_z_on_any_process(name):
    known = PROCESSES[name]
    equation = heat(
        2,
        x0=known.x0,
        mu=known.mu,
        sigma=known.sigma,
        g=known.g,
        f=lambda t, x, u, du: known.f(t, x, *wave(t, x)),
    )
    picard = Picard(Legs(sampler_of(equation, "float64"), 8), 2)
    (paid, one), (earned, other) = (mean_of(picard, level, 20_000, True) for level in (0, 1))
    u, du = wave(*(origin := picard.legs.problem.origin()))
    truth = np.r_[u, picard.legs.problem.project(*origin, du)[0]]
    # Euler's steps have a bias of their own.
    allowed = 4 * np.hypot(one, other) + 0.02 * (name == "euler full")
    assert np.all(np.abs(paid + earned - truth) < allowed) and allowed.max() < 0.08


def test_branching_has_no_bias_in_u_or_z():
    # Cole and Hopf: u = log E exp(g / 2) * 2 for f = |Du|^2 / 4, and here g is linear.
    equation = heat(
        2, T=0.2, f=lambda t, x, u, du: tf.reduce_sum(du**2, 1) / 4, g=lambda x: x[:, 0] - 1
    )
    scheme = Branching(Legs(sampler_of(equation)), GammaLaw(0.5, 0.5, 0.2), 2)
    mean, noise = mean_of(scheme, 0, 200_000, with_z=True)
    assert np.all(np.abs(mean - [0.05, 1, 0]) < 4 * noise) and noise[0] < 2e-3


def test_a_chunk_bounds_the_rows_of_every_call():
    legs, rows = Legs(sampler_of(growth(0.1))), []
    legs.chunk, payoff = 16, legs.payoff
    legs.payoff = lambda t, x, with_z: rows.append(len(t)) or payoff(t, x, with_z)
    mean_of(Picard(legs, 2), 4, 2)
    mean_of(Nested(legs, GammaLaw(0.5, 1.0, 1.0)), 3, 4)
    assert max(rows) <= 16 < sum(rows) / 10


@pytest.mark.parametrize("shape", [0.5, 0.8, 1.0])
def test_lifetimes_are_weighed_by_their_law(shape):
    law, truth = GammaLaw(0.7, shape, 1.0), stats.gamma(shape, scale=1 / 0.7)
    life, weight = map(np.asarray, law.draw(tf.ones(20_000, tf.float64), KEY))
    assert stats.kstest(life, truth.cdf).pvalue > 0.01
    np.testing.assert_allclose(1 / weight, np.where(life < 1, truth.pdf(life), truth.sf(1)))


def test_a_family_with_exponential_lives_grows_as_a_yule_process():
    assert family_size(GammaLaw(0.5, 1.0, 1.0), 2) == pytest.approx(2 * math.exp(0.5) - 1)


@pytest.mark.parametrize(
    ("f", "degree"),
    [
        (lambda t, x, u, du: np.sin(x[:, 0]) + 0 * u, 0),
        (lambda t, x, u, du: u * du[:, 0] ** 2 - 1e-3 * np.cos(t) * u**4, 4),
        (lambda t, x, u, du: u - np.minimum(u, 40) ** 2, None),
        (lambda t, x, u, du: u**3 + 0.01 * np.abs(du[:, 1]), None),
        (lambda t, x, u, du: np.sin(u / 100), None),
    ],
)
def test_the_degree_of_f_is_measured(f, degree):
    study = study_of(heat(2, T=0.01, f=f))
    assert DriverProbe(study, Legs(study.sampler)).degree() == degree


@given(st.integers(0, 99), st.integers(1, 49))
def test_a_tally_does_not_depend_on_its_batches(seed, cut):
    samples, tally = np.random.default_rng(seed).normal(100, 1, (3, 50, 2)), Tally(3, 2)
    tally.add(tf.constant(samples[:, :cut]))
    tally.add(tf.constant(samples[:, cut:]))
    np.testing.assert_allclose(tally.mean, samples.mean(axis=1))
    np.testing.assert_allclose(tally.variance, samples.var(axis=1, ddof=1))


@pytest.mark.parametrize("index", [1.2, 4.0])
def test_the_tail_index_of_a_student_law_is_its_degrees_of_freedom(index):
    (tally := Tally(1, 1)).add(
        tf.constant(np.random.default_rng(0).standard_t(index, (1, 10**5, 1)))
    )
    assert tally.tail_index == pytest.approx(index, rel=0.3)
