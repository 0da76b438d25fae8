"""The estimators without networks, as a user meets them."""

import functools
import pickle

import numpy as np
import pytest
import tensorflow as tf
from helpers import assert_right, black_scholes, call, heat, quiet_fit
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.tree import ExtraTreeRegressor

import sk_bsde
from sk_bsde import (
    BranchingSolver,
    GridSearch,
    IndependentRuns,
    MultilevelPicardSolver,
    NestedMonteCarloSolver,
    RegressionSolver,
)
from sk_bsde.equations import AmericanPut, BermudanMaxCall, Burgers, OscillatingCIR
from sk_bsde.simulation._tally import Tally

KINDS = [MultilevelPicardSolver, NestedMonteCarloSolver, BranchingSolver, RegressionSolver]
# Its driver multiplies u by Du, and it has a closed form.
EQUATION = Burgers(d=2, T=0.1, x0=[0.5, 1.0])
T, X = np.array([0.03, 0.08, 0.1]), np.array([[0.4, 1.2], [1.0, 0.5], [0.0, 2.0]])


def small(kind, **params):
    own = {"n_paths": 6000, "n_steps": 8} if kind is RegressionSolver else {}
    return kind(**{"tol": 0.05, "random_state": 0} | own | params)


@functools.cache
def fitted(kind):
    return small(kind).fit(EQUATION)


@pytest.mark.parametrize("kind", KINDS)
def test_u_and_its_gradient_are_right(kind):
    solver = fitted(kind)
    assert_right(solver, EQUATION.reference_y0, 0.01)
    assert solver.converged_ and solver.y0_ == pytest.approx(solver.predict(0, EQUATION.x0))
    np.testing.assert_allclose(solver.z0_, solver.predict_gradient(0, EQUATION.x0))
    np.testing.assert_allclose(solver.predict(T, X), EQUATION.reference(T, X), rtol=0.02)
    truth = EQUATION.reference_gradient(T, X)
    np.testing.assert_allclose(solver.predict_gradient(T, X), truth, atol=0.015)
    assert solver.predict(T[:0], X[:0]).shape == (0,)
    assert f"{solver.y0_:.8g}" in solver.report() and "samples" in solver.report().replace(
        "paths of", "samples"
    )


@pytest.mark.quick
@pytest.mark.parametrize("kind", KINDS)
def test_files_and_pickles_give_the_same_answers(kind, tmp_path):
    (solver := fitted(kind)).save(tmp_path / "file")
    for copy in (sk_bsde.load(tmp_path / "file"), pickle.loads(pickle.dumps(solver))):
        assert copy.get_params() == solver.get_params() and copy.report() == solver.report()
        assert copy.predict(T[1], X[1]) == solver.predict(T[1], X[1])
    with pytest.raises(ValueError, match="T differs|differs"):
        sk_bsde.load(tmp_path / "file", Burgers(d=2, T=0.2, x0=[0.5, 1.0]))
    with pytest.raises(NotFittedError):
        clone(solver).predict(T, X)


def test_estimates_hold_their_bounds_and_a_wide_one_warns():
    found = fitted(MultilevelPicardSolver).estimate(T, X)
    assert np.all(np.abs(found.value - EQUATION.reference(T, X)) < 1.5 * found.error + 1e-6)
    gap = np.abs(found.gradient - EQUATION.reference_gradient(T, X))
    assert np.all(gap < 1.5 * found.gradient_error + 1e-6) and found.gradient_error.max() < 0.1
    starved = quiet_fit(small(BranchingSolver, n_samples=20, tol=1e-3), EQUATION)
    with pytest.warns(UserWarning, match="at these points only to"):
        starved.predict(T, X)


def test_an_inexact_process_is_extrapolated_and_its_step_bounded():
    equation = OscillatingCIR(d=2, T=0.5, k=1.0)
    solver = small(MultilevelPicardSolver, tol=0.1).fit(equation)
    assert_right(solver, equation.reference_y0, 0.02)
    assert "time step" in solver.report()


def test_they_work_in_sweeps_and_runs(tmp_path):
    search = GridSearch(small(BranchingSolver), {"n_samples": [8, 200]}, memory=tmp_path)
    quiet_fit(search, EQUATION)
    assert search.best_params_ == {"n_samples": 200} and -0.05 < search.best_score_ < 0
    # With no reference, the score is against a second simulation.
    runs = IndependentRuns(small(MultilevelPicardSolver, tol=0.2), 2).fit(heat(2))
    assert runs.y0_ == pytest.approx(4, abs=2 * runs.y0_error_) and -0.1 < runs.score() < 0


def test_ctrl_c_keeps_the_samples_so_far_and_the_bar_shows_them(monkeypatch, capsys):
    def add(tally, samples, add=Tally.add):
        if tally.count > 10_000:
            raise KeyboardInterrupt
        add(tally, samples)

    monkeypatch.setattr(Tally, "add", add)
    solver = quiet_fit(BranchingSolver(tol=1e-4, verbose=True, random_state=0), heat(2))
    assert solver.interrupted_ and abs(solver.y0_ - 4) < 2 * solver.y0_error_ < 0.2
    assert "u = " in capsys.readouterr().err


def test_a_time_limit_ends_a_fit_that_would_take_days():
    solver = quiet_fit(BranchingSolver(tol=1e-7, max_time=0.5, random_state=0), heat(2))
    assert not solver.converged_ and abs(solver.y0_ - 4) < 2 * solver.y0_error_


def test_the_bounds_of_a_bermudan_hold_its_price():
    solver = RegressionSolver(n_paths=10_000, tol=0.03, random_state=0).fit(BermudanMaxCall())
    assert solver.y0_bounds_[0] < 13.902 < solver.y0_bounds_[1] < solver.y0_bounds_[0] + 0.4
    places = [[150, 80], [101, 100], [150, 80]]
    assert solver.predict_exercise([2, 2, 2.1], places).tolist() == [True, False, False]
    assert -0.05 < solver.score() < 0


def test_a_kink_of_g_leaves_none_in_the_delta():
    solver = RegressionSolver(n_paths=8000, n_steps=4, random_state=0).fit(call())
    spots = np.array([95.0, 99.9, 100.1, 110.0])
    deltas = black_scholes(0.5, spots, 100, 0.05, 0.2)[1]
    np.testing.assert_allclose(solver.predict_gradient(0.5, spots)[:, 0], deltas, atol=0.04)


def test_the_bounds_cover_the_exercise_between_nodes():
    solver = quiet_fit(RegressionSolver(n_paths=5000, n_steps=6, random_state=0), AmericanPut())
    assert solver.y0_bounds_[0] < 4.486674 < solver.y0_bounds_[1] < 4.7


def test_exercise_under_a_driver_that_is_not_linear():
    # Such a call is never exercised early, and its hedge always borrows, at 8 %.
    def f(t, x, u, du):
        return -0.05 * u + 0.03 * tf.nn.relu(x[:, 0] * du[:, 0] - u)

    equation = call(f=f, reference=None, obstacle=lambda t, x: x[:, 0] - 100, exercise_times=[0.5])
    solver = quiet_fit(RegressionSolver(n_paths=5000, n_steps=8, random_state=0), equation)
    assert_right(solver, black_scholes(0, 100, 100, 0.08, 0.2)[0], 0.05)


def test_any_regressor_serves_and_is_fitted_again_from_a_file(tmp_path):
    solver = quiet_fit(small(RegressionSolver, regressor=ExtraTreeRegressor(max_depth=5)), EQUATION)
    assert_right(solver, EQUATION.reference_y0, 0.05)
    solver.save(path := tmp_path / "file")
    copy = sk_bsde.load(path, regressor=ExtraTreeRegressor(max_depth=5))
    np.testing.assert_array_equal(copy.predict(T, X), solver.predict(T, X))
    with pytest.raises(ValueError, match=r"load\(path, regressor="):
        sk_bsde.load(path)
    with pytest.raises(ValueError, match="regressor does not give the results"):
        sk_bsde.load(path, regressor=Ridge())
    with pytest.warns(UserWarning, match="far from the paths"):
        solver.predict(0.05, [30, 30])


def test_a_payoff_with_no_gradient_is_still_given_at_the_horizon():
    equation = heat(2, g=lambda x: tf.truncatemod(x[:, 0] ** 2, 1000.0), reference=None)
    solver = small(MultilevelPicardSolver).fit(equation)
    assert solver.predict(equation.T, [3.0, 1.0]) == 9
