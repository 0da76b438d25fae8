"""Each fit's warnings stay its own, on any backend."""

import threading
import warnings

import joblib
import pytest
from helpers import saved
from sklearn.exceptions import ConvergenceWarning

from sk_bsde import FixedPointSolver, GridSearch, IndependentRuns, metrics
from sk_bsde._utils._warnings import collecting, warn
from sk_bsde.equations import HJB
from sk_bsde.model_selection._trial import derive_seeds

pytestmark = pytest.mark.quick


def test_fits_that_overlap_in_threads_keep_their_own_warnings(fits, monkeypatch):
    stub, together = FixedPointSolver.fit, threading.Barrier(2, timeout=60)

    def fit(self, equation):
        together.wait()
        warn(f"seed {self.random_state}", ConvergenceWarning)
        together.wait()
        return stub(self, equation)

    monkeypatch.setattr(FixedPointSolver, "fit", fit)
    with pytest.warns(ConvergenceWarning) as caught, joblib.parallel_config(backend="threading"):
        IndependentRuns(FixedPointSolver(random_state=0), 2, n_jobs=2).fit(HJB(d=3))
    expected = [f"Run {run}: seed {seed}" for run, seed in enumerate(derive_seeds(0, 2))]
    assert [str(w.message) for w in caught] == expected
    assert {w.filename for w in caught} == {__file__}


def test_a_real_sweep_reports_the_winners_warning_alone():
    search = GridSearch(
        FixedPointSolver(max_iter=1, random_state=0),
        {"tol": [1e-6, 1e-7]},
        scoring=lambda solver, equation: solver.tol,
        n_jobs=2,
    )
    with pytest.warns(ConvergenceWarning) as caught, joblib.parallel_config(backend="threading"):
        search.fit(HJB(d=2))
    (message,) = (str(w.message) for w in caught if w.category is ConvergenceWarning)
    assert message.startswith("Best candidate") and "tol=1e-06" in message


def test_a_measure_leaves_the_filters_of_other_threads_alone(monkeypatch):
    solver, seen = saved(FixedPointSolver), []
    predict = solver.predict

    def far_predict(t, x):
        seen.append(warnings.filters is filters)
        return predict(t, x + 30)

    monkeypatch.setattr(solver, "predict", far_predict)
    filters = warnings.filters
    with collecting() as notices:
        metrics.integral_y_error(solver, n_paths=2, n_steps=1)
    assert seen == [True, True]
    assert not notices
