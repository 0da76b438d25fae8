import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

from sk_bsde.tracing._forms import read_forms
from sk_bsde.tracing._program import Program

pytestmark = pytest.mark.quick


def forms_of(function, d, degree=2):
    program = Program(function, tf.TensorSpec([None, d], tf.float64))
    return read_forms(program, lambda z: [tf.constant(z)], d, degree)


@given(d=st.integers(2, 6), k=st.integers(1, 9))
def test_the_forms_are_those_that_were_written(d, k):
    rng = np.random.default_rng(d * k)
    slopes, offsets = rng.normal(size=(d, k)), rng.normal(size=k)
    found = forms_of(lambda x: tf.exp(tf.reduce_sum(tf.tanh(x @ slopes + offsets), 1)), d)[0]
    assert found.operation == "Tanh"
    np.testing.assert_allclose(found.slopes, slopes, atol=1e-12)
    np.testing.assert_allclose(found.offsets, offsets, atol=1e-12)


@pytest.mark.parametrize(
    ("function", "degree", "n_forms"),
    [
        (lambda x: tf.math.log(1 + tf.reduce_sum(x**2, 1)), 2, 0),
        (lambda x: tf.reduce_sum(x[:, 1:] * x[:, :-1], 1), 2, 0),
        (lambda x: tf.reduce_sum(x[:, 1:] * x[:, :-1], 1), 1, 8),
        (lambda x: tf.reduce_sum((x**2 - 1) ** 2, 1), 2, 5),
        (lambda x: tf.reduce_sum((x + 3) ** -2, 1), 2, 5),
        (lambda x: tf.reduce_max(x, 1), 2, 5),
        (lambda x: sum(tf.sin(x[:, i]) for i in range(5)), 2, 5),
    ],
)
def test_a_form_counts_if_it_enters_more_than_a_polynomial_of_the_degree(function, degree, n_forms):
    assert sum(len(forms.offsets) for forms in forms_of(function, 5, degree)) == n_forms
