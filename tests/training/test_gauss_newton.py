import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import ridge_regression

from sk_bsde.training._gauss_newton import _damped_solver

pytestmark = pytest.mark.quick


@given(n=st.integers(1, 9), k=st.integers(1, 9), damping=st.floats(1e-4, 10))
def test_both_forms_of_the_step_are_a_ridge_regression(n, k, damping):
    rng = np.random.default_rng(0)
    jacobian, residuals = rng.normal(size=(n, k)), rng.normal(size=n)
    for by_rows in (True, False):
        solve = _damped_solver(tf.constant(jacobian), tf.constant(damping, tf.float64), by_rows)
        expected = -ridge_regression(jacobian, residuals, damping)
        np.testing.assert_allclose(solve(tf.constant(residuals)), expected, rtol=1e-6)
