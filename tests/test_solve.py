import collections

import pytest
import tensorflow as tf
from helpers import call, heat

from sk_bsde import DeepBSDERegressor, DeepGalerkinSolver, FixedPointSolver, solve
from sk_bsde.diagnosis import _study
from sk_bsde.solvers._base import BaseSolver

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("equation", "kind"),
    [
        (heat(3), DeepGalerkinSolver),
        (call(), DeepGalerkinSolver),
        (heat(3, g=lambda x: tf.floor(x[:, 0])), FixedPointSolver),
        (heat(2, g=lambda x: tf.reduce_max(x, axis=1)), DeepGalerkinSolver),
        (heat(20, g=lambda x: tf.reduce_max(x, axis=1)), DeepGalerkinSolver),
        (heat(8, g=lambda x: tf.reduce_max(tf.abs(x[:, 1:] * x[:, :1]), axis=1)), FixedPointSolver),
        (heat(9, g=lambda x: tf.reduce_sum(tf.nn.relu(x - 1), axis=1)), DeepGalerkinSolver),
        (heat(9, g=lambda x: tf.reduce_sum(tf.nn.relu(x - 1) ** 0.5, axis=1)), FixedPointSolver),
        (heat(9, g=lambda x: tf.reduce_sum(tf.sign(x - 1), axis=1)), FixedPointSolver),
        (heat(500), DeepBSDERegressor),
    ],
)
def test_the_choice_follows_from_g_and_the_dimension(equation, kind, monkeypatch):
    monkeypatch.setattr(BaseSolver, "_fit_studied", lambda solver, *_: solver)
    solver = solve(equation, tol=1e-3)
    assert (type(solver), solver.tol) == (kind, 1e-3)


def test_bad_parameters_are_named():
    with pytest.raises(TypeError, match="all solvers share.*got n_inner"):
        solve(heat(), n_inner=4)
    with pytest.raises(ValueError, match="tol"):
        solve(heat(), tol=-1)


def test_the_equation_is_measured_once_and_the_report_prints_that(monkeypatch, tmp_path):
    calls = collections.Counter()

    def counted(name, function):
        return lambda *arguments, **keywords: (
            calls.update([name]) or function(*arguments, **keywords)
        )

    for name in ("examine", "run_pilot", "take_survey"):
        monkeypatch.setattr(_study, name, counted(name, getattr(_study, name)))
    options = {"max_iter": 2, "tol": 9, "random_state": 0, "checkpoint": tmp_path / "file"}
    solver = solve(call(), **options)
    assert solve(call(), **options).y0_ == solver.y0_
    assert calls == {"examine": 1, "run_pilot": 1, "take_survey": 1}
    assert all(line in solver.report() for line in str(solver._fit_state.diagnosis).splitlines())
