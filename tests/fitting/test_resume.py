"""Checkpoints and warm starts lose no work, and refuse what they cannot go on from."""

import copy
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import FITTED_STEPS, SOLVERS, fitted, quiet_fit, saved

import sk_bsde
from sk_bsde import DeepBSDERegressor, FixedPointSolver
from sk_bsde.equations import HJB
from sk_bsde.fitting._resume import FREE_ON_WARM_START
from sk_bsde.persistence._solver_file import SolverFile
from sk_bsde.training._trainer import Trainer

EQUATION = HJB(d=3)


@pytest.mark.long
def test_a_killed_fit_resumes_to_the_very_result_of_an_unbroken_one(tmp_path, monkeypatch):
    path = tmp_path / "fit.skbsde"
    script = (
        "from sk_bsde import *;"
        f"FixedPointSolver(max_iter={FITTED_STEPS}, random_state=0, checkpoint={str(path)!r})"
        ".fit(equations.HJB(d=3))"
    )
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        while not path.exists():
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    with pytest.raises(ValueError, match="cannot be resumed, as f changed"):
        sk_bsde.load(path).fit(HJB(d=3, lam=2))
    unbroken, stored = fitted(FixedPointSolver), SolverFile.read(path).state.training.progress.step
    run_chunk, starts = Trainer._run_chunk, []

    def recording(trainer, progress, *arguments):
        starts.append(progress.step)
        return run_chunk(trainer, progress, *arguments)

    monkeypatch.setattr(Trainer, "_run_chunk", recording)
    resumed = sk_bsde.load(path).fit(EQUATION)
    assert 0 < stored == starts[0] < FITTED_STEPS
    assert resumed.y0_ == unbroken.y0_
    np.testing.assert_array_equal(resumed.history_["loss"], unbroken.history_["loss"])


def test_a_checkpoint_never_overwrites_another_file(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(ValueError, match="not an sk_bsde file"):
        FixedPointSolver(checkpoint=tmp_path / "notes").fit(EQUATION)
    assert (tmp_path / "notes").read_text() == "mine"


@pytest.mark.long
def test_warm_start_goes_on_alike_after_saving(tmp_path):
    solver = fitted(DeepBSDERegressor).set_params(warm_start=True, max_iter=100)
    solver.save(tmp_path / "file")
    loaded = quiet_fit(sk_bsde.load(tmp_path / "file"), EQUATION)
    quiet_fit(solver, [EQUATION])
    assert loaded.n_iter_ == FITTED_STEPS + 100
    assert loaded.y0_ == solver.y0_
    assert loaded.history_["loss"][-1] < 1.1 * loaded.history_["loss"][-2]


def test_a_refused_fit_leaves_the_last_one_in_place():
    solver = saved(FixedPointSolver)
    before = solver.predict(0.5, np.ones(3))
    with pytest.raises(ValueError, match="warm_start cannot go on.*scheme changed"):
        solver.set_params(warm_start=True, scheme="A").fit(EQUATION)
    assert solver.predict(0.5, np.ones(3)) == before


@pytest.mark.long
@pytest.mark.parametrize(("stored_is_ahead", "steps"), [(True, 30), (False, 20)])
def test_a_warm_start_takes_whichever_is_ahead_of_its_fit_and_its_checkpoint(
    tmp_path, stored_is_ahead, steps
):
    solver = saved(FixedPointSolver).set_params(warm_start=True, max_iter=10)
    before = solver.n_iter_
    solver.save(tmp_path / "file")
    if stored_is_ahead:
        quiet_fit(copy.copy(solver).set_params(max_iter=20), EQUATION).save(tmp_path / "file")
    else:
        quiet_fit(solver, EQUATION)
    quiet_fit(solver.set_params(checkpoint=tmp_path / "file"), EQUATION)
    assert solver.n_iter_ == sk_bsde.load(tmp_path / "file").n_iter_ == before + steps


class Shifted:
    """A region that no file can hold."""

    def __init__(self, centre):
        self.centre = centre

    def rvs(self, size, random_state):
        return self.centre + random_state.normal(size=(size, 3))


@pytest.mark.parametrize("how", ["checkpoint", "warm_start"])
def test_a_region_that_holds_code_is_compared_by_its_draws(how, tmp_path):
    going_on = {how: tmp_path / "file" if how == "checkpoint" else True}
    solver = quiet_fit(FixedPointSolver(max_iter=1, region=Shifted(0.0), **going_on), EQUATION)
    for other in (Shifted(0.1), None):
        with pytest.raises(ValueError, match="region changed"):
            solver.set_params(region=other).fit(EQUATION)
    quiet_fit(solver.set_params(region=Shifted(0.0)), EQUATION)
    assert solver.n_iter_ == (1 if how == "checkpoint" else 2)


def test_the_least_change_of_a_box_is_refused():
    solver = quiet_fit(FixedPointSolver(max_iter=1, region=(0, 1), warm_start=True), EQUATION)
    with pytest.raises(ValueError, match="region changed"):
        solver.set_params(region=(0, 1.0001)).fit(EQUATION)


def test_the_parameters_that_may_change_exist():
    assert {name for kind in SOLVERS for name in kind().get_params()} >= FREE_ON_WARM_START
