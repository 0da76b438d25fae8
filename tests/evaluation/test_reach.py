"""Points that no path reaches: x0 at later times is right, and a warning follows the error."""

import numpy as np
import pytest
import tensorflow as tf
from helpers import call

from sk_bsde import DeepBSDERegressor, DeepGalerkinSolver, FixedPointSolver, load
from sk_bsde.equations import HJB

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "tolerance"),
    [(DeepGalerkinSolver, 1e-3), (DeepBSDERegressor, 1e-2), (FixedPointSolver, 1e-2)],
)
def test_x0_at_later_times(kind, tolerance, tmp_path):
    equation, t = HJB(d=40, lam=1.5), np.linspace(0, 0.9, 7)
    solver, x = kind(random_state=0).fit(equation), np.zeros((7, 40))
    assert solver._graphs.solution.far_rows(t, x).size >= 5
    values = solver.predict(t, x)
    np.testing.assert_allclose(
        values, equation.reference(t, x), atol=tolerance * equation.reference_y0
    )
    solver.save(tmp_path / "fit.skbsde")
    np.testing.assert_array_equal(load(tmp_path / "fit.skbsde").predict(t, x), values)
    if kind is DeepGalerkinSolver:
        with pytest.warns(UserWarning, match="far from the paths"):
            solver.predict_gradient(t, x)
    if kind is DeepBSDERegressor:
        in_graph = tf.function(solver.predict)(tf.constant(t), tf.constant(x))
        np.testing.assert_allclose(in_graph, values, rtol=1e-5)


@pytest.mark.long
def test_a_far_point_warns_only_if_it_is_off():
    equation = call()
    solver = DeepGalerkinSolver(max_iter=20, random_state=0).fit(equation)
    t, x = np.zeros(1), np.array([[90.0]])
    assert solver._graphs.solution.far_rows(t, x).size
    assert solver.predict(t, x) == pytest.approx(equation.reference(t, x), abs=0.05)
    solver._graphs.solution.correction.gradient += 0.05
    with pytest.warns(UserWarning, match="far from the paths"):
        solver.predict(t, x)
