import pytest
import tensorflow as tf
from helpers import call, heat

from sk_bsde import DeepBSDERegressor, DeepGalerkinSolver, FixedPointSolver, solve
from sk_bsde.solvers._base import BaseSolver


@pytest.mark.parametrize(
    ("equation", "kind"),
    [
        (heat(3), DeepGalerkinSolver),
        (call(), DeepGalerkinSolver),
        (heat(3, g=lambda x: tf.floor(x[:, 0])), FixedPointSolver),
        (heat(2, g=lambda x: tf.reduce_max(x, axis=1)), DeepGalerkinSolver),
        (heat(20, g=lambda x: tf.reduce_max(x, axis=1)), FixedPointSolver),
        (heat(500), DeepBSDERegressor),
    ],
)
def test_the_choice_follows_from_g_and_the_dimension(equation, kind, monkeypatch):
    monkeypatch.setattr(BaseSolver, "fit", lambda solver, equation: solver)
    solver = solve(equation, tol=1e-3)
    assert (type(solver), solver.tol) == (kind, 1e-3)


def test_bad_parameters_are_named():
    with pytest.raises(TypeError, match="all solvers share.*got n_inner"):
        solve(heat(), n_inner=4)
    with pytest.raises(ValueError, match="tol"):
        solve(heat(), tol=-1)
