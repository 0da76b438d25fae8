"""Fits that a guess could mislead are right, or say that they are not."""

import gc
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import everyday
import misleading
import numpy as np
import pytest
import tensorflow as tf
from helpers import SAVED_FILES, call, fitted, heat, quiet_fit, saved
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import sk_bsde
from sk_bsde import DeepBSDERegressor, DeepGalerkinSolver, FixedPointSolver, solve
from sk_bsde._utils import _runtime
from sk_bsde.processes._coordinates import CoordinateKinds
from sk_bsde.solvers import _base


@pytest.mark.long
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "max_iter", "seed"),
    [("table_barrier", 30, 0), ("late_window", 60, 0), ("lock_out", 40, 0), ("carry", 40, 7)],
)
def test_the_truth_lies_within_the_bound(name, max_iter, seed):
    equation = misleading.CASES[name]()[0]
    solver = solve(equation, max_iter=max_iter, random_state=seed)
    slack = equation.reference_slack * equation.reference_y0
    assert abs(solver.y0_ - equation.reference_y0) < solver.y0_error_ + slack


@pytest.mark.long
def test_a_misled_fit_is_rejected_and_made_again_without_guesses(monkeypatch, tmp_path):
    """The fault is planted by trusting what a coordinate seems to be at one time."""
    monkeypatch.setattr(CoordinateKinds, "holding_at", lambda self, *_: self)
    equation = heat(
        1,
        mu=lambda t, x: -2.0 * (t[:, None] > 0.5) + 0 * x,
        sigma=lambda t, x: np.where(t > 0.5, 1.0, 0.3 * x[:, 0])[:, None],
        g=lambda x: np.cos(2 * x[:, 0]),
    )
    normals = np.random.default_rng(0).standard_normal(1_000_000)
    truth = np.cos(2 * np.exp(0.045**0.5 * normals - 0.0225) - 2).mean() / np.e
    options = {"hidden_layer_sizes": (8, 8), "batch_size": 300, "tol": 0.3, "random_state": 0}
    with pytest.warns(ConvergenceWarning, match="the audit disagrees"):
        misled = DeepGalerkinSolver(max_iter=40, **options).fit(equation)
    assert not misled.converged_ and 0.01 < abs(misled.y0_ - truth) < misled.y0_error_

    solver = DeepGalerkinSolver(**options).fit(equation)
    assert solver.converged_ and abs(solver.y0_ - truth) < solver.y0_error_ + 3e-4 < 0.01
    solver.save(tmp_path / "file")
    loaded = sk_bsde.load(tmp_path / "file", equation)
    assert "a second fit with no guesses" in loaded.report()
    assert loaded.predict(0.3, 1.0) == solver.predict(0.3, 1.0)


@pytest.mark.long
def test_the_report(tmp_path):
    solver = fitted(DeepGalerkinSolver)
    text = solver.report()
    for part in (f"{solver.y0_:.8g}", "sampling", "agrees", "Brownian", "g is smooth", "training"):
        assert part in text
    assert sum(solver._result().record.bound_parts.values()) == pytest.approx(solver.y0_error_)
    solver.save(tmp_path / "file")
    assert sk_bsde.load(tmp_path / "file").report() == text
    assert "format version 1" in saved(FixedPointSolver).report()
    with pytest.raises(NotFittedError):
        FixedPointSolver().report()


@pytest.mark.long
def test_a_coordinate_that_never_moves():
    equation = call(
        x0=[100.0, 0.2],
        mu=lambda t, x: x * [0.05, 0],
        sigma=lambda t, x: x * x[:, 1:] * [1, 0],
    )
    with pytest.warns(UserWarning, match=r"coordinates \[1\] never move"):
        solver = FixedPointSolver(max_iter=1, tol=99, random_state=0).fit(equation)
    with pytest.warns(UserWarning, match="never move.*region="):
        solver.predict_gradient(0, [100, 0.2])
    with pytest.warns(UserWarning, match="far from the paths"):
        solver.predict(0, [100, 0.21])
    with warnings.catch_warnings(action="error"):
        solver.predict(0.5, [105, 0.2])


@pytest.mark.long
@pytest.mark.parametrize("convert", [lambda x: x, np.asarray], ids=["traced", "called back"])
def test_a_solver_answers_for_the_strike_that_it_was_fitted_with(convert):
    strike = 100.0
    equation = call(g=lambda x: np.maximum(convert(x)[:, 0] - strike, 0))
    solver = quiet_fit(FixedPointSolver(max_iter=1, random_state=0), equation)
    twin = pickle.loads(pickle.dumps(solver))
    strike = 50.0
    assert (solver.predict(1, 110.0), solver.estimate(1, 110.0).value) == (10, 10)
    assert solver.predict_gradient(1, 90.0) == 0
    np.testing.assert_allclose(solver.sample_paths(3).y, twin.sample_paths(3).y, atol=1e-4)


@pytest.mark.long
def test_a_change_that_cannot_be_kept_out_is_warned_of():
    strike = tf.Variable(100.0)
    solver = quiet_fit(FixedPointSolver(max_iter=1), call(g=lambda x: x[:, 0] - strike))
    strike.assign(90.0)
    with pytest.warns(UserWarning, match="g changed after the fit"):
        solver.predict(1, 110.0)


@pytest.mark.long
def test_clipped_noise():
    equation = heat(1, x0=[0.3], T=0.4)
    equation.domain = 0.0, 1.0
    with pytest.warns(ConvergenceWarning, match="edge of the equation's domain"):
        solver = DeepGalerkinSolver(max_iter=3, random_state=0).fit(equation)
    low, high = solver.y0_bounds_
    assert low < 0.3002 < 0.49 < high


@pytest.mark.long
def test_a_wall_that_slides_in_within_minutes_gives_no_bound():
    equation = call(barrier=lambda t, x: 570 - 430 * np.tanh((t - 0.9) * 2e4) - x[:, 0])
    with pytest.warns(ConvergenceWarning, match="barrier moves too fast near t = 0.899"):
        solver = DeepGalerkinSolver(max_iter=1, batch_size=100, random_state=0).fit(equation)
    assert solver.y0_error_ == np.inf


@pytest.mark.long
def test_a_fit_that_blew_up_gives_no_bound():
    solver = quiet_fit(
        DeepBSDERegressor(max_iter=100, random_state=0), everyday.large_liquidation()
    )
    assert not solver.converged_ and solver.y0_error_ == np.inf


@pytest.mark.parametrize(
    ("equation", "cause"),
    [
        (call(obstacle=lambda t, x: 0 * t, exercise_times=np.linspace(0, 1, 5001)), "4,999 dates"),
        (heat(100, barrier=lambda t, x: np.hstack([4 - x, 4 + x])), "200 walls"),
    ],
)
def test_a_time_limit_that_cannot_be_held_is_refused(equation, cause):
    with pytest.raises(ValueError, match=f"max_time=10 cannot be held: with {cause}"):
        solve(equation, max_time=10)


@pytest.mark.filterwarnings("ignore:.*keeps the kinks")
def test_threads_build_the_graphs_once_and_leave_the_collector_on(monkeypatch):
    solver, built = pickle.loads((SAVED_FILES / "FixedPointSolver-v1.pickle").read_bytes()), []
    build = _base.FitGraphs
    monkeypatch.setattr(_base, "FitGraphs", lambda *parts: built.append(1) or build(*parts))
    x0, methods = solver.equation_.x0, 3 * [solver.predict, solver.predict_hessian]
    with ThreadPoolExecutor(6) as pool:
        values = list(pool.map(lambda method: method(0, x0), methods))
    assert len(built) == 1 and gc.isenabled()
    assert values[::2] == 3 * [pytest.approx(solver.y0_, 1e-5)]


@pytest.mark.long
def test_tensorflows_numpy_behavior_is_set_aside_and_put_back():
    """The call itself also adds methods to all tensors, for good, so only its switches are set."""
    before, on = _runtime.numpy_behavior(), (_runtime.ops.PromoMode.LEGACY, True)
    _runtime.set_numpy_behavior(on)
    try:
        assert (tf.ones(1) * np.ones(1)).dtype == tf.float64
        solver = quiet_fit(DeepGalerkinSolver(max_iter=2, random_state=0), heat(1))
        assert solver.y0_ == pytest.approx(2, abs=0.02) and _runtime.numpy_behavior() == on
    finally:
        _runtime.set_numpy_behavior(before)
