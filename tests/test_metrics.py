import numpy as np
import pytest
from helpers import call

from sk_bsde import metrics
from sk_bsde.equations import HJB, AllenCahn, BlackScholesBarenblatt

pytestmark = pytest.mark.quick


class Offset:
    """The true solution, with u off by 0.5 + t and each entry of Du by 0.1."""

    def __init__(self, equation):
        self.equation = equation

    def predict(self, t, x):
        return self.equation.reference(t, x) + 0.5 + t

    def predict_gradient(self, t, x):
        return self.equation.reference_gradient(t, x) + 0.1


def test_the_four_measures_have_the_papers_definitions():
    equation = BlackScholesBarenblatt(d=4, T=2.0)
    solver, z0 = Offset(equation), equation.reference_gradient(0, equation.x0)
    assert metrics.y0_error(solver, equation) == pytest.approx(0.5 / equation.reference_y0)
    assert metrics.z0_error(solver, equation) == pytest.approx(0.04 / (z0 @ z0))
    assert metrics.z0_error(solver, equation, relative=False) == pytest.approx(0.2)
    assert metrics.integral_y_error(solver, equation) == pytest.approx(3.0)
    assert metrics.integral_z_error(solver, equation) == pytest.approx(0.08)
    errors = metrics.errors_over_time(solver, equation, n_paths=3, n_steps=4)
    np.testing.assert_allclose(errors.y, np.tile(0.5 + errors.t, (3, 1)))
    assert metrics.get_scorer("integral_y_error")(solver, [equation]) == pytest.approx(-3.0)


def test_a_zero_gradient_gets_an_absolute_error():
    assert metrics.z0_error(Offset(HJB(d=4)), HJB(d=4)) == pytest.approx(0.2)


def test_a_missing_reference_gradient_is_taken_by_differences():
    solver = Offset(call(reference_gradient=lambda t, x: np.zeros_like(x)))
    assert metrics.z0_error(solver, call(), relative=False) == pytest.approx(0.53683, abs=1e-5)


def test_no_reference_is_an_error():
    with pytest.raises(ValueError, match="no reference"):
        metrics.integral_y_error(Offset(HJB(d=2)), AllenCahn(d=2))
