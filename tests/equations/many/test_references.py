import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

from sk_bsde.equations import DoubleWells, RotorChain

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    "e",
    [DoubleWells(d=2, T=0.7, lowest=0.5, highest=3), RotorChain(d=4, T=1.5, coupling=0.7)],
    ids=repr,
)
@given(fraction=st.floats(0.02, 0.95), seed=st.integers(0, 99))
def test_the_reference_solves_its_pde(e, fraction, seed):
    t, x, h = fraction * e.T, np.random.default_rng(seed).uniform(-1.6, 1.6, e.d), 2e-3
    above, below = (e.reference(t, x + step * np.eye(e.d)) for step in (h, -h))
    u, du = e.reference(t, x), e.reference_gradient(t, x)
    np.testing.assert_allclose(du, (above - below) / (2 * h), atol=2e-4)
    in_t = (e.reference(t + h / 10, x) - e.reference(t - h / 10, x)) / (h / 5)
    drift, bend = np.sum(e.mu(t, tf.constant(x[None])) * du), np.sum(above + below - 2 * u) / h**2
    assert in_t + drift + bend / 2 - du @ du / 2 == pytest.approx(0, abs=2e-3)
    assert e.reference(e.T * (1 - 1e-9), x) == pytest.approx(float(e.g(x[None])[0]), abs=1e-5)


@pytest.mark.parametrize(
    ("equation", "value"), [(DoubleWells(), 62.5634), (RotorChain(), 14.367395)]
)
def test_the_values_are_those_of_uniform_grids(equation, value):
    """Fourth-order differences for the wells, and the trapezoid rule for the chain."""
    assert equation.reference_y0 == pytest.approx(value, rel=1e-6)


def test_a_barrier_must_be_positive():
    with pytest.raises(ValueError, match="barriers must be positive"):
        DoubleWells(lowest=0)
