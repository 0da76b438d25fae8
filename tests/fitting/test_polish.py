"""The residual loss after a method's own."""

import copy
import pickle
import shutil

import numpy as np
import pytest
from helpers import PAPER_SOLVERS, quiet_fit, saved, settings_of

import sk_bsde
from sk_bsde import DeepBSDERegressor, FixedPointSolver, plotting
from sk_bsde.equations import HJB
from sk_bsde.fitting import _rounds
from sk_bsde.fitting._residual_settings import ResidualSettings
from sk_bsde.losses._fixed_point import FreshSampleLoss
from sk_bsde.solvers._fixed_point import FixedPointSettings

EQUATION = HJB(d=2)
POINT = 0.5, [0.3, -1.0]


@pytest.fixture(scope="module", autouse=True)
def short_rounds():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FixedPointSettings, "first_round", 20)
        patch.setattr(ResidualSettings, "first_round", 20)
        patch.setattr(ResidualSettings, "batch", lambda *_: 400)
        patch.setattr(ResidualSettings, "wants_another_round", lambda *_: False)
        patch.setattr(_rounds, "_SECONDS_BETWEEN_CHECKPOINTS", 0)
        yield


@pytest.mark.long
class TestStalledFit:
    @pytest.fixture(scope="class")
    @classmethod
    def folder(cls, tmp_path_factory):
        return tmp_path_factory.mktemp("polish")

    @pytest.fixture(scope="class")
    @classmethod
    def solver(cls, folder):
        """It also leaves the checkpoint that a crash halfway through the polish would."""
        report = _rounds.Rounds._report

        def keep_a_copy(rounds, training):
            report(rounds, training)
            if training.progress.step == 10:
                shutil.copy(folder / "fit", folder / "crashed")

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_rounds.Rounds, "_report", keep_a_copy)
            return FixedPointSolver(checkpoint=folder / "fit", random_state=0).fit(EQUATION)

    def test_it_is_polished_and_says_so(self, solver):
        assert solver.polished_ and solver.converged_
        assert abs(solver.y0_ - EQUATION.reference_y0) < 1.5 * solver.y0_error_ < 1e-3
        history = solver.history_
        assert list(history["polished"][-3:]) == [False, True, True]
        assert list(history["iteration"][-3:] - solver.n_iter_) == [-20, -10, 0]
        assert len(plotting.plot_learning_curve(solver)[0].lines) == 2

    def test_paths_stay_the_methods_own(self, solver):
        own_y0 = solver.history_["y0"][-3]
        assert solver.sample_paths(1).y[0, 0] == pytest.approx(own_y0) != solver.y0_

    def test_files_and_pickles_hold_both_stages(self, solver, folder):
        for twin in (sk_bsde.load(folder / "fit"), pickle.loads(pickle.dumps(solver))):
            assert twin.polished_ and twin.predict(*POINT) == solver.predict(*POINT)
            np.testing.assert_array_equal(twin.sample_paths(1).y, solver.sample_paths(1).y)

    def test_a_crash_in_the_polish_resumes_to_the_same_result(self, solver, folder):
        resumed = sk_bsde.load(folder / "crashed").fit(EQUATION)
        assert resumed.y0_ == solver.y0_
        np.testing.assert_array_equal(resumed.history_["loss"], solver.history_["loss"])

    def test_a_warm_start_goes_on_polishing(self, solver):
        later = copy.copy(solver).set_params(warm_start=True, checkpoint=None).fit(EQUATION)
        assert later.polished_ and later.n_iter_ == solver.n_iter_ + 20
        assert list(later.history_["polished"][-5:]) == [False, True, True, True, True]


@pytest.mark.long
def test_a_method_that_diverges_is_rescued_unless_that_is_ruled_out(monkeypatch, tmp_path):
    value = FreshSampleLoss.value
    monkeypatch.setattr(FreshSampleLoss, "value", lambda *a, **k: value(*a, **k) * np.nan)
    monkeypatch.setattr(FreshSampleLoss, "check_coefficients", lambda loss: None)
    FixedPointSolver(random_state=0).fit(EQUATION).save(tmp_path / "file")
    solver = sk_bsde.load(tmp_path / "file")
    assert solver.polished_ and solver.history_["polished"].all()
    assert abs(solver.y0_ - EQUATION.reference_y0) < 1.5 * solver.y0_error_ < 1e-3
    with pytest.raises(RuntimeError, match="diverged"):
        FixedPointSolver(polish=False, random_state=0).fit(EQUATION)


@pytest.mark.long
def test_the_better_solution_is_kept(monkeypatch):
    monkeypatch.setattr(ResidualSettings, "first_round", 1)
    solver = quiet_fit(FixedPointSolver(max_iter=400, polish=True, random_state=0), EQUATION)
    assert solver.history_["polished"][-1] and not solver.polished_
    assert -solver.score() < 0.03


@pytest.mark.parametrize("kind", PAPER_SOLVERS)
def test_the_pure_method_stays_pure(kind):
    pure = kind.paper(), kind.paper(max_iter=None), kind(max_iter=5), kind(polish=False)
    assert not any(settings_of(solver).may_polish for solver in pure)
    assert settings_of(kind.paper(polish=True)).must_polish
    with pytest.raises(ValueError, match="polish must be one of"):
        kind(polish="yes").fit(EQUATION)


@pytest.mark.long
def test_a_fit_of_version_1_says_that_it_cannot_be_polished():
    solver = saved(DeepBSDERegressor).set_params(warm_start=True, max_iter=1, polish=True)
    with pytest.warns(UserWarning, match="polish=True has no effect.*version 1"):
        assert not solver.fit(HJB(d=3)).polished_
