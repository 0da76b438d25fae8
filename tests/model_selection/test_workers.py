"""Workers that die, and each worker's fraction of the machine."""

import contextlib
import os
import signal
from concurrent.futures.process import BrokenProcessPool
from unittest import mock

import dask
import joblib
import numpy as np
import pytest
import tensorflow as tf
from distributed import Client, LocalCluster
from helpers import SAVED_FILES, heat
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import FitFailedWarning

import sk_bsde
from sk_bsde import BranchingSolver, FixedPointSolver, GridSearch, IndependentRuns
from sk_bsde.equations import HJB
from sk_bsde.model_selection import _workers
from sk_bsde.model_selection._trial import Trial, derive_seeds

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


@pytest.mark.long
def test_a_fit_that_kills_its_worker_fails_alone():
    assert_only_the_fatal_candidate_fails()


@contextlib.contextmanager
def a_pool_that_dies_on(fatal):
    """It costs no process: each call of it ends at the first fatal task."""

    def run(calls, n_jobs):
        for call in calls:
            if call.args[2] in fatal:
                raise BrokenProcessPool
            yield call()

    with mock.patch.object(_workers, "_on_joblib", run):
        yield


@settings(max_examples=50)
@given(n=st.integers(1, 12), n_jobs=st.integers(2, 9), fatal=st.sets(st.integers(0, 11)))
def test_each_task_ends_once_and_only_the_fatal_ones_fail(n, n_jobs, fatal):
    with a_pool_that_dies_on(fatal):
        trials = list(_workers.run_all([Trial] * n, n_jobs, False))
    assert sorted(index for index, _ in trials) == list(range(n))
    assert {index for index, trial in trials if trial.error} == fatal & set(range(n))


def test_independent_runs_keep_the_others():
    runs = IndependentRuns(solver_that_dies(lambda solver: False), 2, n_jobs=2)
    with a_pool_that_dies_on({0}), pytest.warns(FitFailedWarning, match="Run 0 is left out"):
        runs.fit(EQUATION)
    assert [run.random_state for run in runs.estimators_] == derive_seeds(0, 2)[1:]
    assert runs.estimators_[0].converged_ and not runs.converged_
    with a_pool_that_dies_on({0, 1}), pytest.raises(RuntimeError, match="All 2 runs failed"):
        runs.fit(EQUATION)


@pytest.mark.long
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
        runs = IndependentRuns(BranchingSolver(tol=0.1, random_state=0), 2, n_jobs=2).fit(heat(2))
        assert runs.predict(0.5, [1, 1]) == pytest.approx(3, rel=0.03)
        assert_only_the_fatal_candidate_fails()
