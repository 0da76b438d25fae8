"""A fit inside other graphs and other equations, and as a SavedModel."""

import subprocess
import sys

import numpy as np
import pytest
import tensorflow as tf
from helpers import SAVED_FILES, call_price, fitted_call, heat, priced, quiet_fit, saved
from scipy import interpolate
from stored_equations import american_knock_out

import sk_bsde
from sk_bsde import (
    DeepBackwardSolver,
    DeepBSDERegressor,
    DeepGalerkinSolver,
    FixedPointSolver,
    solve,
)
from sk_bsde.equations import HJB
from sk_bsde.problem._problem import Problem

T, X = np.array([0.0, 0.4, 0.999, 1.0]), np.array([[0, 0, 0], [1, 0, -1], [1, 2, 0], [0, 1, 1.0]])


@pytest.mark.parametrize("solver_class", [DeepBSDERegressor, DeepBackwardSolver])
def test_in_a_tf_function_it_gives_what_it_gives_on_arrays(solver_class):
    solver = saved(solver_class)
    both = tf.function(lambda t, x: (solver.predict(t, x), solver.predict_gradient(t, x)))
    u, du = both(tf.constant(T), tf.constant(X))
    np.testing.assert_allclose(u, solver.predict(T, X), 1e-6)
    np.testing.assert_allclose(du, solver.predict_gradient(T, X), 1e-5, 1e-6)


@pytest.mark.quick
def test_shapes_dtypes_and_gradients_in_a_tf_function():
    solver, x = saved(DeepGalerkinSolver), tf.constant(X[1], tf.float32)

    @tf.function
    def run(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            u = solver.predict(0.4, x)
        return u, tape.gradient(u, x), solver.predict([0.4, 1.5], x), solver.predict(0.4, X[1])

    u, du, two, constant = run(x)
    assert (u.shape, u.dtype, two.shape) == ((), tf.float32, (2,))
    assert np.array([u, two[0], constant]) == pytest.approx(
        3 * [solver.predict(0.4, X[1])], rel=1e-6
    )
    assert np.isnan(two[1])
    np.testing.assert_allclose(du, solver.predict_gradient(0.4, X[1]), 1e-4, 1e-6)
    with pytest.raises(ValueError, match="d = 3"):
        tf.function(solver.predict)(0.4, tf.ones([5, 2]))


@pytest.mark.long
def test_an_export_runs_on_tensorflow_alone(tmp_path):
    solver = sk_bsde.load(SAVED_FILES / "knock-out-v2.skbsde", american_knock_out())
    solver.export(tmp_path / "model")
    t, x = [0.0, 0.5, 0.5, 0.5, 1.0], [[100.0], [40.0], [115.0], [155.0], [95.0]]
    script = f"""
import sys
sys.modules["sk_bsde"] = None
import numpy as np, tensorflow as tf
model, t, x = tf.saved_model.load("model"), np.array({t}), np.array({x})
np.savez("found", u=model.value(t, x), du=model.gradient(t, x))
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    found = np.load(tmp_path / "found.npz")
    np.testing.assert_allclose(found["u"], solver.predict(t, x), 1e-5)
    np.testing.assert_allclose(found["du"], solver.predict_gradient(t, x), 1e-4, 1e-6)
    assert (found["u"].dtype, found["u"][3], found["u"][4]) == (np.float64, 1, 5)


@pytest.mark.long
def test_a_function_that_is_not_traced_cannot_be_exported(tmp_path):
    spline = interpolate.CubicSpline([-9, 0, 9], [81, 0, 81])
    solver = quiet_fit(FixedPointSolver(max_iter=1), heat(1, g=lambda x: spline(x[:, 0])))
    with pytest.raises(ValueError, match="cannot hold Python"):
        solver.export(tmp_path / "model")
    assert not (tmp_path / "model").exists()


@pytest.mark.long
@pytest.mark.filterwarnings("error")
def test_a_valuation_adjustment_reads_the_first_fit():
    """A loss at the rate 0.02 of the call's value, and 0.01 of its hedge, which is a martingale."""
    price = fitted_call()

    def f(t, x, u, du):
        hedge = x[:, 0] * price.predict_gradient(t, x)[:, 0]
        return 0.02 * np.maximum(price.predict(t, x), 0) + 0.01 * hedge - 0.05 * u

    adjustment = solve(
        priced(g=lambda x: 0.0).set_params(f=f), max_iter=10, batch_size=500, random_state=0
    )
    truth = 0.02 * call_price() + 0.01 * 100 * (call_price(100.01) - call_price(99.99)) / 0.02
    assert abs(adjustment.y0_ - truth) < adjustment.y0_error_ + 1e-4 * truth < 1e-2 * truth
    quiet_fit(price.set_params(max_iter=1), priced(more={"vol": 0.22}))
    assert adjustment.estimate(0, 100.0, n_eval=500).value == pytest.approx(truth, rel=1e-2)


@pytest.mark.long
def test_a_fit_serves_as_a_prior():
    first, moved = saved(DeepGalerkinSolver), HJB(d=3, lam=1.1)
    solver = DeepGalerkinSolver(prior=first.predict, max_iter=5, random_state=0).fit(moved)
    assert "the prior is used" in solver.report()
    assert abs(solver.y0_ - moved.reference_y0) < solver.y0_error_


@pytest.mark.long
def test_reading_a_fit_where_it_is_not_known():
    first, solver = saved(FixedPointSolver), FixedPointSolver(max_iter=1, tol=1e9)
    reading = heat(f=lambda t, x, u, du: first.predict(t, x))
    with pytest.warns(UserWarning, match="f reads another fit.*far from the paths"):
        solver.fit(reading.set_params(x0=[9.0] * 3))
    with pytest.raises(ValueError, match=r"f fails at.*t must lie in \[0, T\]"):
        solver.fit(reading.set_params(T=2.0))


def test_a_function_that_is_not_traced_may_read_a_fit_too():
    first = saved(FixedPointSolver)
    problem = Problem(heat(f=lambda t, x, u, du: first.predict(np.asarray(t), np.asarray(x))))
    assert problem.functions["f"].why_called_back
    t, x = problem.tensor(T), problem.tensor(X)
    np.testing.assert_allclose(problem.f(t, x, t, x), first.predict(T, X), 1e-5)
