"""Kinks are read from a function's operations, and mollified as normal noise would smooth them."""

import numpy as np
import pytest
import tensorflow as tf
from helpers import heat
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sk_bsde.approximations._kinks import find_kinks
from sk_bsde.approximations._mollified import Mollified
from sk_bsde.problem._operator import with_parabolic_operator
from sk_bsde.problem._problem import Problem
from sk_bsde.tracing._program import Regularity

pytestmark = pytest.mark.quick

X = tf.constant([[0.3, 1.0], [1.1, -0.4], [-0.7, 0.2]], tf.float64)


def mollified(g):
    program = Problem(heat(2, g=g), "float64").program("g")
    return Mollified(program, find_kinks("g", program, [X], [X]))


@pytest.mark.parametrize(
    ("g", "regularity"),
    [
        (lambda x: tf.reduce_sum(tf.nn.softplus(x) ** 2, axis=1), Regularity.SMOOTH),
        (lambda x: x[:, 0] * tf.abs(-2.0), Regularity.SMOOTH),
        (lambda x: tf.sqrt(tf.reduce_sum(x * x, axis=1)), Regularity.ROOTS),
        (lambda x: tf.nn.relu(x[:, 0] - 1e6), Regularity.KINKS),
        (tf.function(lambda x: tf.floor(x[:, 0])), Regularity.KINKS),
    ],
)
def test_a_kink_is_seen_wherever_it_lies(g, regularity):
    assert Problem(heat(2, g=g)).regularity("g") is regularity


PAYOFFS = {
    "relu": lambda x: tf.nn.relu(x[:, 0] - 0.5),
    "maximum": lambda x: tf.maximum(np.float64(0.2), 0.5 - x[:, 0]),
    "where": lambda x: tf.where(x[:, 0] < 0.5, x[:, 1], 2.0),
    "abs": lambda x: x[:, 1] * tf.abs(x[:, 0]),
    "sign": lambda x: tf.sign(x[:, :1] - 1),
    "butterfly": lambda x: tf.nn.relu(x[:, :1] - [0.0, 0.5, 1.0]) @ np.array([[1.0], [-2], [1]]),
    "digital in a tf.function": tf.function(lambda x: tf.cast(x[:, 0] >= 0.5, x.dtype)),
}


@pytest.mark.parametrize("name", PAYOFFS)
@given(width=st.floats(0.01, 2))
def test_mollification_is_the_mean_under_normal_noise(name, width):
    g = PAYOFFS[name]
    payoff = mollified(g)
    ones = [tf.ones([3, kink.size], tf.float64) for kink in payoff.kinks]
    found = payoff([X], [0 * one for one in ones], [width * one for one in ones])[0]
    noise = np.outer(width * stats.norm.ppf(np.linspace(0, 1, 40_001)[1::2]), [1, 0])
    np.testing.assert_allclose(found, [np.mean(g(x + noise)) for x in X], atol=3e-4)


@pytest.mark.parametrize(
    "g",
    [
        lambda x: tf.floor(x[:, 0]) + tf.nn.relu(x[:, 1]),
        lambda x: tf.where(x[:, 0] > 0, tf.math.log(x[:, 0]), 0),
    ],
)
def test_what_cannot_be_mollified_is_left_alone(g):
    assert mollified(g).kinks == ()


@pytest.mark.parametrize("root", [tf.sqrt, lambda h: h**0.3])
def test_a_root_of_a_ramp_has_derivatives_far_in_its_tail(root):
    """There the ramp is zero, and one NaN would cost the operator of all coordinates."""
    problem = Problem(heat(2, g=lambda x: tf.reduce_sum(root(tf.nn.relu(x)), axis=1)))
    program, x = problem.program("g"), problem.tensor([[-k / 100, 1.0] for k in range(8, 30)])
    payoff, rows = Mollified(program, find_kinks("g", program, [x], [x])), tf.ones([22, 2])

    def function(t, x):
        return payoff([x], [0 * rows], [0.01 * rows])[0]

    _, slope, operator = tf.function(with_parabolic_operator)(problem, function, x[:, 1], x)
    power = np.log2(root(2.0))
    np.testing.assert_allclose(slope[:, 1], power, rtol=1e-4)
    np.testing.assert_allclose(operator[6:], power * (power - 1) / 2, rtol=1e-3)
    assert np.isfinite(operator).all()
