"""What is known without training holds for a network that has hardly been trained."""

import numpy as np
import pytest
from helpers import call, heat, quiet_fit, study_of

from sk_bsde import FixedPointSolver
from sk_bsde.equations import NonLipschitzTerminal

pytestmark = pytest.mark.filterwarnings("ignore:.*far from the paths")
SPOTS = np.linspace(50, 150, 101)


@pytest.fixture(scope="module")
def solver():
    return quiet_fit(FixedPointSolver(ansatz="plain", max_iter=30, random_state=0), call())


@pytest.mark.quick
def test_u_arrives_at_g_without_a_jump(solver):
    payoff = np.maximum(SPOTS - 100, 0)
    assert (
        np.abs(solver._live().solution._of_network(0 * SPOTS + 1, SPOTS[:, None], 0) - payoff).max()
        > 0.1
    )
    np.testing.assert_array_equal(solver.predict(1, SPOTS), payoff)
    np.testing.assert_allclose(solver.predict(1 - 1e-7, SPOTS), payoff, atol=0.02)
    assert np.abs(np.diff(solver.predict(np.linspace(0.9, 1, 2001), [100.0]))).max() < 0.1


@pytest.mark.long
def test_the_kinks_of_g_do_not_spoil_du_before_the_end():
    equation = NonLipschitzTerminal(d=2)
    solver = quiet_fit(FixedPointSolver(max_iter=300, random_state=0), equation)
    x = np.column_stack([np.geomspace(1e-4, 1e-2, 9), np.full(9, 0.5)])
    truth = equation.reference_gradient(0.99, x)
    np.testing.assert_allclose(solver.predict_gradient(0.99, x), truth, atol=0.5)


def test_a_price_is_never_negative(solver):
    prices = solver.predict(0.9, SPOTS)
    assert prices.min() == 0
    assert not solver.predict_gradient(0.9, SPOTS[prices == 0]).any()


@pytest.mark.long
def test_a_hessian_that_lacks_a_kink_says_so():
    solver = quiet_fit(FixedPointSolver(activation="relu", max_iter=1), heat(1))
    with pytest.warns(UserWarning, match="keeps the kinks.*polish=True"):
        solver.predict_hessian(0.5, 1)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("changes", "sign"),
    [
        ({}, 1),
        ({"g": lambda x: -(x[:, 0] ** 2)}, -1),
        ({"g": lambda x: x[:, 0]}, 0),
        ({"f": lambda t, x, u, du: -1.0}, 0),
    ],
)
def test_the_sign_follows_from_g_and_the_source(changes, sign):
    assert study_of(heat(1, **changes)).diagnosis.sign == sign
