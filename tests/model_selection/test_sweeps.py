import os
import signal

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import heat, quiet_fit, saved
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import (
    GridSearchCV,
    ParameterSampler,
    RandomizedSearchCV,
    validation_curve,
)

from sk_bsde import FixedPointSolver, GridSearch, IndependentRuns, metrics
from sk_bsde.equations import HJB, OscillatingSquare

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
EQUATION = HJB(d=3)


def test_the_winner_is_kept_without_refitting(fits):
    scoring = [metrics.y0_error, "score"]
    search = GridSearch(FixedPointSolver(), {"tol": [0.3, 0.1, 0.2]}, 2, scoring).fit([EQUATION])
    table = pd.DataFrame(search.results_)
    assert len(fits) == 6
    assert len({seed for _, seed, _ in fits}) == 2
    assert search.best_params_ == {"tol": 0.1}
    assert list(table["rank_y0_error"]) == list(table["rank_score"]) == [3, 1, 2]
    assert search.best_score_ == table["mean_y0_error"][1]
    assert search.score() == max(table["run0_y0_error"][1], table["run1_y0_error"][1])
    assert search.predict(0, EQUATION.x0) == pytest.approx(search.best_estimator_.y0_)


def test_winners_are_chosen_on_one_equation_at_a_time(fits):
    grid = {"equation__lam": [3.0, 1.0], "tol": [0.2, 0.1]}
    search = GridSearch(FixedPointSolver(), grid, scoring=lambda s, e: e.lam - s.tol).fit(EQUATION)
    assert search.best_params_ == {"equation__lam": 1.0, "tol": 0.1}
    assert [(s.equation_.lam, s.tol) for s in search.best_estimators_] == [(3, 0.1), (1, 0.1)]
    assert list(search.results_["rank_score"]) == [2, 1, 2, 1]
    assert EQUATION.lam == 1


@pytest.mark.parametrize(
    ("polish", "grid", "expected"),
    [
        ("auto", {"scheme": ["B", "C"]}, False),
        ("auto", [{"batch_size": [8]}, {}], False),
        ("auto", {"tol": [0.1, 0.2], "scheme": ["B"], "equation__lam": [1.0, 2.0]}, "auto"),
        (True, {"scheme": ["B", "C"]}, True),
    ],
)
@pytest.mark.filterwarnings("ignore:All candidates", "ignore:The equation.s f changed")
def test_a_sweep_over_what_a_polish_discards_does_not_polish(fits, polish, grid, expected):
    search = GridSearch(FixedPointSolver(polish=polish), grid, scoring="y0_error").fit(EQUATION)
    assert search.best_estimator_.polish == expected


@pytest.mark.long
def test_polished_fits_tie_and_the_table_has_what_the_methods_reached():
    solver = FixedPointSolver(max_iter=20, polish=True, random_state=0)
    with pytest.warns(UserWarning, match="same score, since every fit was polished"):
        search = GridSearch(solver, {"scheme": ["B", "C"]}).fit(EQUATION)
    table, best = search.results_, search.best_estimator_
    assert table["polished"].tolist() == [1, 1] and len(set(table["mean_own_y0"])) == 2
    assert table["mean_own_y0"][0] == pytest.approx(best.history_["y0"][0])
    errors = np.abs(table["mean_own_y0"] - EQUATION.reference_y0)
    np.testing.assert_allclose(table["mean_own_y0_error"], errors, atol=2 * best.y0_error_)
    assert f"{table['mean_own_y0'][0]:.8g}" in best.report()


def test_failures_are_recorded_unless_all_fail(fits):
    search = GridSearch(FixedPointSolver(), {"scheme": ["Z", "C"]}, scoring="y0_error")
    with pytest.warns(FitFailedWarning, match="1 of 2"):
        search.fit(EQUATION)
    assert search.best_params_ == {"scheme": "C"}
    assert "scheme must be one of" in search.results_["error"][0]
    with pytest.raises(ValueError, match="All 1 candidates failed.*scheme"):
        search.set_params(param_grid={"scheme": ["Z"]}).fit(EQUATION)
    with pytest.raises(ValueError, match="unknown key 'equation__r'"):
        search.set_params(param_grid={"equation__r": [1]}).fit(EQUATION)


@pytest.mark.long
def test_a_stopped_sweep_resumes_and_an_edited_equation_does_not(fits, tmp_path):
    def stop_at_third(solver, equation):
        if len(fits) == 3:
            raise KeyboardInterrupt
        return -solver.tol

    grid = ParameterSampler({"tol": [0.1, 0.2, 0.3, 0.4]}, 4, random_state=0)
    search = GridSearch(FixedPointSolver(), grid, scoring=stop_at_third, memory=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        search.fit(heat())
    search.set_params(scoring=lambda solver, equation: -solver.tol).fit(heat())
    assert len(fits) == 4
    search.fit(heat(f=lambda t, x, u, du: 0.1 * u))
    assert len(fits) == 8


def test_independent_runs_give_mean_and_spread(fits, capsys):
    runs = IndependentRuns(FixedPointSolver(random_state=1, verbose=True), 3).fit(EQUATION)
    values = [run.predict(0, EQUATION.x0) for run in runs.estimators_]
    spread = runs.spread(0, EQUATION.x0, quantiles=[0, 1])
    assert len(set(values)) == 3
    assert runs.predict(0, EQUATION.x0) == pytest.approx(np.mean(values))
    assert spread.std == pytest.approx(np.std(values, ddof=1))
    assert list(spread.quantiles) == [min(values), max(values)]
    assert "3/3" in capsys.readouterr().err


def test_the_score_of_runs_is_that_of_their_mean(fits):
    runs, middle = IndependentRuns(FixedPointSolver(), 3).fit(EQUATION), saved(FixedPointSolver)
    for run, offset in zip(runs.estimators_, [0.9, -0.4, -0.5], strict=True):
        run._fit_state.result.correction.value = middle._fit_state.result.correction.value + offset
    assert runs.score() == pytest.approx(middle.score(), rel=1e-9)
    assert all(run.score() < 3 * runs.score() for run in runs.estimators_)


def test_scikit_learns_own_searches(fits):
    solver, grid, cv = FixedPointSolver(), {"tol": [0.3, 0.1]}, [([0], [0])]
    scorer = metrics.get_scorer("y0_error")
    for search in (
        GridSearchCV(solver, grid, cv=cv),
        RandomizedSearchCV(solver, grid, n_iter=2, cv=cv, scoring=scorer),
    ):
        assert search.fit([EQUATION]).best_params_ == {"tol": 0.1}
    scores = validation_curve(
        solver, [EQUATION], None, param_name="tol", param_range=[0.3, 0.1], cv=cv
    )[1]
    assert scores[0] < scores[1]


@pytest.mark.long
def test_real_fits_agree_in_series_in_workers_and_on_a_cluster_that_loses_one(tmp_path):
    parent, marker = os.getpid(), tmp_path / "killed"

    def kill_one_worker(solver, equation):
        if os.getpid() != parent and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return solver.y0_

    equation, solver = OscillatingSquare(d=2), FixedPointSolver(max_iter=20, random_state=0)
    serial = quiet_fit(IndependentRuns(solver, 2), equation)
    parallel = quiet_fit(IndependentRuns(solver, 2, n_jobs=2), equation)
    search = GridSearch(solver, {"scheme": ["C"]}, 2, kill_one_worker, n_jobs=2)
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        search.fit(equation)
    assert marker.exists()
    expected = [run.y0_ for run in serial.estimators_]
    np.testing.assert_allclose([run.y0_ for run in parallel.estimators_], expected, rtol=1e-3)
    np.testing.assert_allclose(
        [search.results_[f"run{k}_score"][0] for k in (0, 1)], expected, rtol=1e-3
    )
