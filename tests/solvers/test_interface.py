"""What every solver promises."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from helpers import SOLVERS, fitted, saved, settings_of
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_checks

from sk_bsde import (
    DeepBSDERegressor,
    FixedPointSolver,
    ForwardBackwardRegressor,
    GridSearch,
    IndependentRuns,
)
from sk_bsde.equations import HJB

EQUATION = HJB(d=3)
POINTS = np.random.default_rng(0).normal(size=(200, 3))


@pytest.fixture(scope="module", params=SOLVERS)
def solver(request):
    return fitted(request.param)


def test_the_start_is_right_within_its_bound(solver):
    assert solver.converged_
    assert abs(solver.y0_ - EQUATION.reference_y0) < 1.5 * solver.y0_error_ < 0.015
    assert solver.predict(0, EQUATION.x0) == solver.y0_
    np.testing.assert_array_equal(solver.predict_gradient(0, EQUATION.x0), solver.z0_)
    assert solver.n_iter_ == solver.max_iter and not solver.polished_
    period = 10 if solver.optimizer == "gauss_newton" else 100
    assert list(solver.history_["iteration"]) == list(range(period, solver.max_iter + 1, period))


def test_the_whole_horizon_is_solved(solver):
    assert -0.03 < solver.score() < 0
    gap = solver.predict_gradient(0.5, POINTS) - EQUATION.reference_gradient(0.5, POINTS)
    assert np.sqrt(np.mean(gap**2)) < 0.04


def test_the_gradient_is_that_of_predict(solver):
    x, step = 0.3 * POINTS[:20], np.array([0.01, 0, 0])
    slope = (solver.predict(0.1, x + step) - solver.predict(0.1, x - step)) / 0.02
    np.testing.assert_allclose(solver.predict_gradient(0.1, x)[:, 0], slope, atol=2e-4)


def test_the_hessian_is_the_slope_of_the_gradient(solver):
    x, step = 0.3 * POINTS[:20], np.array([0, 0.01, 0])
    slope = (solver.predict_gradient(0.1, x + step) - solver.predict_gradient(0.1, x - step)) / 0.02
    np.testing.assert_allclose(solver.predict_hessian(0.1, x)[:, 1], slope, atol=1e-3)


def test_predict_is_continuous_at_the_start(solver):
    assert solver.predict(1e-7, EQUATION.x0 + 1e-6) == pytest.approx(solver.y0_, abs=1e-5)


@given(n=st.integers(0, 5))
def test_rows_are_independent_at_any_count(solver, n):
    times = np.linspace(0.5, 1, 200)
    for method in (solver.predict, solver.predict_gradient):
        part, whole = method(times[:n], POINTS[:n]), method(times, POINTS)[:n]
        assert part.shape == whole.shape
        np.testing.assert_allclose(part, whole, atol=1e-5)


def test_sample_paths_follow_the_solution(solver):
    paths = solver.sample_paths(300)
    assert paths.x.shape == paths.z.shape == (300, len(paths.t), 3)
    t, x = np.tile(paths.t, 20), paths.x[:20].reshape(-1, 3)
    assert np.abs(paths.y[:20].ravel() - EQUATION.reference(t, x)).mean() < 0.05
    assert np.abs(paths.z[:20].reshape(-1, 3) - EQUATION.reference_gradient(t, x)).mean() < 0.05


@pytest.mark.parametrize("method", ["second_order", "fixed_point"])
def test_estimate(method):
    t, x = [0.5, 0.7, 1.0], POINTS[:3]
    estimate = fitted(FixedPointSolver).estimate(t, x, method=method)
    assert np.all(np.abs(estimate.value - EQUATION.reference(t, x)) <= 1.5 * estimate.error)
    assert np.all((estimate.std_error <= estimate.error) & (estimate.error < 0.02))
    gap = np.abs(estimate.gradient - EQUATION.reference_gradient(t, x))
    assert np.all(gap <= 1.5 * estimate.gradient_error) and np.all(estimate.gradient_error < 0.06)
    np.testing.assert_allclose(estimate.gradient, EQUATION.reference_gradient(t, x), atol=0.02)


class TestInputs:
    @pytest.fixture(scope="class")
    @classmethod
    def solver(cls):
        return saved(FixedPointSolver)

    def test_array_likes(self, solver):
        rows = [[1, 0, 1], [0, 1, 1]]
        expected = solver.predict(1.0, np.array(rows, float))
        for x in (rows, pd.DataFrame(rows), tf.constant(rows)):
            np.testing.assert_array_equal(solver.predict(pd.Series([1, 1]), x), expected)
        assert np.ndim(solver.predict(1, pd.Series(rows[0]))) == 0

    def test_many_points_span_chunks(self, solver):
        result = solver.predict(0.5, np.tile(POINTS, (100, 1)))
        np.testing.assert_allclose(result[-200:], result[:200], atol=1e-5)

    @pytest.mark.parametrize(
        ("t", "x", "message"),
        [
            (-0.1, [0, 0, 0], r"\[0, T\]"),
            (1.1, [0, 0, 0], r"\[0, T\]"),
            (np.nan, [0, 0, 0], "t contains NaN"),
            (0, [0, np.inf, 0], "x contains NaN or infinity"),
            (0, [0, 0], "d = 3"),
            ([0, 1], POINTS, "2 entries but x has 200 rows"),
            (0, ["a", "b", "c"], "real numbers"),
        ],
    )
    def test_bad_points(self, solver, t, x, message):
        for method in (solver.predict, solver.predict_gradient, solver.estimate):
            with pytest.raises(ValueError, match=message):
                method(t, x)

    @pytest.mark.parametrize(("t", "x"), [(0.5, [300, 0, 0]), (0, [20, -20, 0])])
    def test_far_points_warn(self, solver, t, x):
        with pytest.warns(UserWarning, match="far from the paths"):
            solver.predict(t, x)

    @pytest.mark.filterwarnings("error::UserWarning")
    def test_points_on_paths_do_not(self, solver):
        paths = solver.sample_paths(200)
        assert np.isfinite(solver.predict(np.tile(paths.t, 200), paths.x.reshape(-1, 3))).all()


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (DeepBSDERegressor("k"), "network must be one of 'fc_dbsde'"),
        (FixedPointSolver("D"), "'A', 'B', 'C', 'Cbis'"),
        (FixedPointSolver(dtype="int32"), "'float32', 'float64'"),
        (FixedPointSolver(max_iter=0), "max_iter must be an integer >= 1"),
        (FixedPointSolver(learning_rate=np.nan), "learning_rate"),
        (FixedPointSolver(hidden_layer_sizes=()), "hidden_layer_sizes"),
        (FixedPointSolver(random_state="a"), "random_state"),
        (FixedPointSolver(checkpoint="no/such/folder/file"), "writable folder"),
        (FixedPointSolver(n_inner=10**11), "GB.*Lower n_inner"),
        (DeepBSDERegressor(batch_size=10**10), "GB.*Lower batch_size"),
        (DeepBSDERegressor(n_steps=10**10), "GB.*Lower n_steps"),
        (DeepBSDERegressor(hidden_layer_sizes=(10**7,) * 2), "Lower hidden_layer_sizes"),
    ],
)
def test_bad_parameters_are_refused_at_once(solver, message):
    with pytest.raises(ValueError, match=message):
        solver.fit(EQUATION)


@pytest.mark.parametrize("thing", [HJB, [EQUATION, EQUATION], np.zeros((3, 3)), None])
def test_fit_wants_one_equation(thing):
    with pytest.raises(TypeError, match="Expected an Equation"):
        DeepBSDERegressor().fit(thing)


ESTIMATORS = [
    *(kind() for kind in SOLVERS),
    IndependentRuns(FixedPointSolver()),
    GridSearch(FixedPointSolver(), {"scheme": ["A"]}),
]


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_valid_tag_types",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_do_not_raise_errors_in_init_or_set_params",
        "check_get_params_invariance",
        "check_set_params",
    ],
)
def test_scikit_learn_checks(estimator, check):
    getattr(estimator_checks, check)(type(estimator).__name__, clone(estimator))


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_use_before_fit(estimator):
    for use in (lambda: estimator.predict(0, [0]), estimator.score):
        with pytest.raises(NotFittedError):
            use()


@pytest.mark.parametrize("kind", SOLVERS)
def test_the_typed_settings_are_the_constructors_parameters(kind):
    # Raissi's method shares its settings with the two that take a network.
    absent = {"network": None} if kind is ForwardBackwardRegressor else {}
    assert vars(settings_of(kind())) == kind().get_params() | absent


def test_paper_takes_overrides_of_any_setting():
    solver = DeepBSDERegressor.paper(feed_y=False, max_iter=3, tol=0.5)
    assert (solver.feed_y, solver.max_iter, solver.tol, solver.batch_size) == (False, 3, 0.5, 300)


def test_a_notebooks_display_starts_no_simulation():
    solver = saved(FixedPointSolver)
    assert "FixedPointSolver" in solver._repr_html_()
    assert "solution_error" not in vars(solver._live())


def test_repr_shows_only_what_was_changed():
    assert repr(DeepBSDERegressor("j", max_iter=5)) == "DeepBSDERegressor(max_iter=5, network='j')"


@pytest.mark.long
def test_many_points_stop_at_about_the_fits_own_bound():
    solver, x = fitted(FixedPointSolver), np.random.default_rng(0).normal(size=(20, 3))
    many, few = solver.estimate(0.9, x), solver.estimate(0.9, x[:2])
    assert np.mean(np.abs(many.value - HJB(d=3).reference(0.9, x)) < many.error) >= 0.85
    assert np.all(few.error < many.error[:2]) and np.median(many.error) < 1.5 * solver.y0_error_
