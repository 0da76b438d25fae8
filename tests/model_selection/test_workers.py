"""Workers that die, and each worker's share of the machine."""

import os
import signal

import dask
import joblib
import numpy as np
import pytest
import tensorflow as tf
from distributed import Client, LocalCluster
from helpers import SAVED_FILES
from sklearn.exceptions import FitFailedWarning

import sk_bsde
from sk_bsde import FixedPointSolver, GridSearch, IndependentRuns
from sk_bsde.equations import HJB
from sk_bsde.model_selection._trial import derive_seeds

EQUATION = HJB(d=3)


def solver_that_dies(when):
    """Its fit takes a stored solution."""

    class Mortal(FixedPointSolver):
        def fit(self, equation):
            if when(self):
                os.kill(os.getpid(), signal.SIGKILL)
            self._adopt(
                equation, sk_bsde.load(SAVED_FILES / "FixedPointSolver-v1.skbsde")._fit_state
            )
            self.converged_ = True
            return self

    return Mortal(random_state=0)


def assert_only_the_fatal_candidate_fails():
    solver, grid = solver_that_dies(lambda solver: solver.tol == 2), {"tol": [1, 2, 3, 4, 5]}
    with pytest.warns(FitFailedWarning, match="1 of 5.*worker died"):
        search = GridSearch(solver, grid, scoring=lambda s, e: s.tol, n_jobs=2).fit(EQUATION)
    np.testing.assert_array_equal(search.results_["mean_score"], [1, np.nan, 3, 4, 5])
    assert list(search.results_["n_failed"]) == [0, 1, 0, 0, 0]
    assert type(search.best_estimator_) is type(solver)


def test_a_fit_that_kills_its_worker_fails_alone():
    assert_only_the_fatal_candidate_fails()


def test_independent_runs_keep_the_others():
    fatal, other = derive_seeds(0, 2)
    solver = solver_that_dies(lambda solver: solver.random_state == fatal)
    with pytest.warns(FitFailedWarning, match="Run 0 is left out"):
        runs = IndependentRuns(solver, 2, n_jobs=2).fit(EQUATION)
    assert [run.random_state for run in runs.estimators_] == [other]
    assert runs.estimators_[0].converged_ and not runs.converged_
    with pytest.raises(RuntimeError, match="All 1 runs failed"):
        runs.set_params(n_runs=1).fit(EQUATION)


def test_a_dask_worker_with_threads_gives_tensorflow_as_many_and_may_die(tmp_path, monkeypatch):
    def threads(solver, equation):
        return tf.config.threading.get_intra_op_parallelism_threads()

    for kind in ("INTRAOP", "INTEROP"):
        monkeypatch.delenv(f"TF_NUM_{kind}_THREADS", raising=False)
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        search = GridSearch(solver_that_dies(lambda solver: False), {}, scoring=threads, n_jobs=2)
        assert search.fit(EQUATION).best_score_ == 2
        assert_only_the_fatal_candidate_fails()
