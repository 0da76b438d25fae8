import numpy as np
import pytest
import tensorflow as tf
from helpers import KEY, heat, study_of
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression

from sk_bsde.problem._problem import Problem
from sk_bsde.regression._backward import BackwardPass
from sk_bsde.regression._models import Learnt, Polynomial
from sk_bsde.regression._surface import Surface
from sk_bsde.regression._variables import KINDS, Variables

pytestmark = pytest.mark.quick


@given(st.integers(0, 99), st.integers(2, 5))
def test_a_cubic_and_its_slopes_are_recovered(seed, n):
    v = np.random.default_rng(seed).uniform(1, 3, (5000, n))
    values, slopes = Polynomial.fit(v, v[:, 0] * v[:, 1] ** 2).with_slopes(v)
    assert np.std(values - v[:, 0] * v[:, 1] ** 2) < 0.005
    assert np.std(slopes[:, 1] - 2 * v[:, 0] * v[:, 1]) < 0.05


def test_noise_is_not_fitted_and_a_constant_variable_is_ignored():
    rng = np.random.default_rng(0)
    v = np.c_[rng.standard_normal((3000, 2)), np.full(3000, 7.0)]
    values = Polynomial.fit(v, v[:, 0] + rng.standard_normal(3000)).value(v)
    assert np.abs(values - v[:, 0]).max() < 0.2


def test_a_regressor_has_slopes_by_differences():
    v = np.random.default_rng(0).normal(5, 2, (100, 2))
    slopes = Learnt.fit(v, v @ [2, -3], LinearRegression()).with_slopes(v)[1]
    np.testing.assert_allclose(slopes, np.tile([2, -3], (100, 1)))


@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_through_the_variables_is_their_difference(kind):
    variables, rng = Variables(Problem(heat(6), "float64"), kind), np.random.default_rng(0)
    x, step = rng.standard_normal((5, 6)), 1e-6 * rng.standard_normal((5, 6))
    slopes = rng.standard_normal(variables(x).shape)
    change = np.sum(slopes * (variables(x + step) - variables(x - step)), axis=1) / 2
    np.testing.assert_allclose(np.sum(variables.gradient(x, slopes) * step, 1), change, rtol=1e-6)


def test_the_backward_pass_is_of_second_order():
    # u' = u^2 from u(1) = 1 gives u(0) = 1 / 2.
    study = study_of(
        heat(1, f=lambda t, x, u, du: -(u**2), g=lambda x: tf.ones_like(x[:, 0])), "float64"
    )

    def error(n_steps):
        backward = BackwardPass(study, grid := study.sampler.grid(n_steps), None)
        surface = Surface(Variables(study.problem, KINDS[0]), grid.nodes, {})
        list(backward.run(surface, *backward.draw(KEY, 64)))
        return surface(np.zeros(1), np.ones((1, 1)))[0][0] - 0.5

    assert error(8) / error(16) == pytest.approx(4, abs=0.5)
