import numpy as np
import pytest
import tensorflow as tf
from helpers import KEY, black_scholes, call, heat, sampler_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from sk_bsde.evaluation.bounds._linear_check import LinearCheck
from sk_bsde.evaluation.bounds._monte_carlo import PointEstimate
from sk_bsde.problem._problem import Problem
from sk_bsde.sampling._sobol import bridge

pytestmark = pytest.mark.quick

PRICE = black_scholes(0, 100.0, 100.0, 0.05, 0.2)[0]
CASES = {
    "call": (call(), PRICE),
    "digital": (
        call(g=lambda x: tf.cast(x[:, 0] > 100, x.dtype)),
        np.exp(-0.05) * special.ndtr(0.15),
    ),
    "drift in f": (
        call(mu=lambda t, x: 0.2 * x, f=lambda t, x, u, du: -0.05 * u - 0.15 * x[:, 0] * du[:, 0]),
        PRICE,
    ),
    # Cameron and Martin's formula.
    "rate in x": (
        heat(1, x0=[0.0], f=lambda t, x, u, du: -0.5 * x[:, 0] ** 2 * u, g=lambda x: 1.0),
        np.cosh(1) ** -0.5,
    ),
    "short payment": (
        heat(2, f=lambda t, x, u, du: tf.where((t > 0.3) & (t < 0.31), 100 * x[:, 0] ** 2, 0)),
        4 + 1.305,
    ),
}


def sharpened(equation, value, error, key=KEY, effort=1e5):
    check = PointEstimate(
        value,
        None,
        error / 2.001,
        error,
        None,
        step_error=0,
        network_error=0,
        spread=1,
        source=None,
    )
    return LinearCheck(sampler_of(equation)).sharpen(check, key, effort, np.inf)


@given(st.lists(st.floats(1e-3, 1), min_size=1, max_size=20))
def test_a_bridge_gives_independent_increments_and_the_end_first(steps):
    matrix = bridge(np.cumsum([0.5, *steps]))
    np.testing.assert_allclose(matrix @ matrix.T, np.diag(steps), atol=1e-12)
    np.testing.assert_allclose(matrix.sum(axis=0)[1:], 0, atol=1e-12)


@pytest.mark.parametrize("name", CASES)
def test_the_value_is_sharp_and_within_its_bound(name):
    equation, truth = CASES[name]
    found = sharpened(equation, 1.002 * truth, 0.004 * truth)
    assert abs(found.value - truth) < found.error < 1e-3 * truth


def test_a_check_that_is_sharper_or_disagrees_stands():
    assert sharpened(call(), PRICE + 1e-7, 1e-6).value == PRICE + 1e-7
    assert sharpened(call(), PRICE + 1, 0.1).value == PRICE + 1


@pytest.mark.parametrize(
    "f, applies",
    [
        (lambda t, x, u, du: np.sin(t) * np.maximum(x[:, 0], 1) * u + np.sum(x * du, axis=1), True),
        (lambda t, x, u, du: 0.0, True),
        (lambda t, x, u, du: u * du[:, 0], False),
        (lambda t, x, u, du: np.where(u < 1e6, u, 0), False),
        (lambda t, x, u, du: np.minimum(du[:, 0], 1e6), False),
    ],
)
def test_it_applies_to_affine_drivers_alone(f, applies):
    assert Problem(heat(f=f)).is_linear == applies
