"""What users stored with a released version opens whole, and gives the same answers.

The samples named -v1 and their answers were written by commit a990ede, and those named -v2 by
1d28ebd. They are never written again. `write_samples.py` writes those of a version until it is
released.
"""

import json
import pickle
import shutil
import zipfile

import later_version
import numpy as np
import pytest
import stored_equations as own
import tensorflow as tf
from helpers import SAVED_FILES, quiet_fit

import sk_bsde
from sk_bsde import equations, metrics
from sk_bsde.losses._base import Loss
from sk_bsde.sampling._sampler import Sampler

pytestmark = pytest.mark.filterwarnings("ignore:.*(far from the paths|keeps the kinks)")

ANSWERS = {
    name: known
    for path in SAVED_FILES.glob("answers-*.json")
    for name, known in json.loads(path.read_text()).items()
}
# Between them: every forward step, ansatz, kind of start and kind of g.
FILES = {
    "euler-region-v1.skbsde": {"equation": own.euler_call()},
    "law-prior-v1.skbsde": {"prior": own.prior},
    "paper-v1.skbsde": {},
    "DeepGalerkinSolver-v2.skbsde": {},
    "DeepBackwardSolver-v2.skbsde": {},
    "max-call-v2.skbsde": {},
    "knock-out-v2.skbsde": {"equation": own.american_knock_out()},
    "asian-v2.skbsde": {"equation": own.asian_call()},
    "euler-region-v2.skbsde": {"equation": own.euler_call()},
    "polished-v2.skbsde": {"prior": own.prior},
    "far-strike-v2.skbsde": {"equation": own.far_strike()},
    "long-tail-v2.skbsde": {"equation": own.long_tail()},
    "fisher-wave-v2.skbsde": {"equation": own.fisher_wave()},
    "regulator-v2.skbsde": {"equation": own.regulator()},
    "news-day-v2.skbsde": {"equation": own.news_day()},
    "pension-v2.skbsde": {"equation": own.pension()},
    "integer-digital-v2.skbsde": {"equation": own.integer_digital()},
    "late-window-v2.skbsde": {"equation": own.late_window()},
    "knock-out-v3.skbsde": {"equation": own.american_knock_out()},
    "late-window-v3.skbsde": {"equation": own.late_window()},
    "pension-v3.skbsde": {"equation": own.pension()},
    "called-back-v3.skbsde": {"equation": own.called_back()},
    "regulator-v3.skbsde": {"equation": own.regulator()},
    "news-day-v3.skbsde": {"equation": own.news_day()},
    "asian-v3.skbsde": {"equation": own.asian_call()},
    "euler-region-v3.skbsde": {"equation": own.euler_call()},
    "rotors-v3.skbsde": {"equation": own.rotors()},
    "best-of-v3.skbsde": {"equation": own.best_of_capped()},
    "note-v3.skbsde": {"equation": own.crashing_note()},
    "walls-v3.skbsde": {"equation": own.uncertain_between_walls()},
    "perpetuity-v3.skbsde": {"equation": own.perpetuity()},
}
PICKLES = [
    "DeepBSDERegressor-v1.pickle",
    "FixedPointSolver-v1.pickle",
    "ForwardBackwardRegressor-v1.pickle",
    "GridSearch-v1.pickle",
    "IndependentRuns-v1.pickle",
    "DeepGalerkinSolver-v2.pickle",
    "DeepGalerkinSolver-v3.pickle",
]


@pytest.fixture(autouse=True)
def under_a_later_version(monkeypatch):
    """Whatever an old fit took from a later version's parts would change its answers."""
    later_version.release(monkeypatch)
    later_version.remove_heuristics(monkeypatch)


def opened(name):
    if name in FILES:
        return sk_bsde.load(SAVED_FILES / name, **FILES[name])
    return pickle.loads((SAVED_FILES / name).read_bytes())


def assert_close(found, known):
    """Up to another machine's rounding."""
    known = np.asarray(known, float)
    np.testing.assert_allclose(found, known, rtol=1e-4, atol=1e-5 * np.abs(known).max())


def assert_answers(estimator, known):
    for name, value in known["attributes"].items():
        assert_close(getattr(estimator, name), value)
    for method in {"predict", "predict_gradient", "predict_hessian"} & set(known):
        assert_close(getattr(estimator, method)(known["t"], known["x"]), known[method])
    if "paths" in known:
        paths, nodes = estimator.sample_paths(2), known["nodes"]
        assert_close(paths.t[nodes], known["paths"]["t"])
        for name in "xyz":
            assert_close(getattr(paths, name)[:, nodes], known["paths"][name])
        assert list(estimator.history_["loss"]) == known["loss"]


# Sorted, so that the versions of one equation follow each other and share their graphs.
@pytest.mark.long
@pytest.mark.parametrize("name", sorted([*FILES, *PICKLES]))
def test_fitted_estimators_give_the_same_answers(name):
    assert_answers(opened(name), ANSWERS[name])


@pytest.mark.quick
@pytest.mark.parametrize(
    "name", ["euler-region-v1.skbsde", "polished-v2.skbsde", "pension-v3.skbsde"]
)
def test_predictions_need_no_loss_and_no_path(name, monkeypatch):
    monkeypatch.delattr(Loss, "__init__")
    monkeypatch.delattr(Sampler, "advance")
    known = ANSWERS[name]
    assert_close(opened(name).predict(known["t"], known["x"]), known["predict"])


def stored_snapshot(path):
    with zipfile.ZipFile(path) as archive:

        def fetch(entry):
            return archive.read(entry["$array"]) if "$array" in entry else entry

        header = json.loads(archive.read("header.json"), object_hook=fetch)
    return header["format_version"], header["snapshot"]


@pytest.mark.parametrize("name", FILES)
def test_saving_again_keeps_every_key_and_value(name, tmp_path):
    opened(name).save(tmp_path / name)
    assert stored_snapshot(tmp_path / name) == stored_snapshot(SAVED_FILES / name)


def test_a_checkpoint_resumes_as_it_would_have(tmp_path):
    name = "checkpoint-v1.skbsde"
    solver = quiet_fit(sk_bsde.load(shutil.copy(SAVED_FILES / name, tmp_path)), equations.HJB(d=2))
    for column, known in ANSWERS[name].items():
        assert_close(solver.history_[column], known)


@pytest.mark.long
def test_a_checkpoint_of_gauss_newton_does_too(tmp_path):
    """Rounding decides which trial steps it takes, so its later losses differ between machines."""
    name = "checkpoint-v2.skbsde"
    solver = quiet_fit(sk_bsde.load(shutil.copy(SAVED_FILES / name, tmp_path)), own.news_day())
    found, known = solver.history_, ANSWERS[name]
    assert list(found["iteration"]) == known["iteration"] and found["loss"][0] == known["loss"][0]
    assert_close(found["learning_rate"], known["learning_rate"])
    np.testing.assert_allclose(found["y0"], known["y0"], rtol=3e-4)


def test_a_search_keeps_its_table_and_its_scorer():
    search = opened("GridSearch-v1.pickle")
    assert list(search.results_["param_n_inner"]) == [4, 8]
    assert search.score() == pytest.approx(search.best_score_, abs=1e-5)


def test_equations():
    stored = opened("equations-v1.pickle")
    call, digital = stored.pop("FunctionEquation"), stored.pop("Digital")
    assert call.get_params() == own.euler_call().get_params()
    assert call.g(tf.constant([[107.0]])).numpy() == [7.0]
    assert repr(digital) == "Digital(d=2, reversion=2.0)"
    assert len(stored) == 12
    for name, equation in stored.items():
        fresh = getattr(equations, name)(d=3, T=0.5)
        assert type(equation) is type(fresh)
        assert equation.get_params() == fresh.get_params()
        assert equation.reference_y0 == fresh.reference_y0


def test_results():
    stored, known = opened("results-v1.pickle"), ANSWERS["results-v1.pickle"]
    kinds = [sk_bsde.Estimate, sk_bsde.Paths, sk_bsde.model_selection.Spread, metrics.PathErrors]
    assert [type(result) for result in stored.values()] == kinds
    for name, result in stored.items():
        for field, value in known[name].items():
            np.testing.assert_array_equal(getattr(result, field), value)


def test_functions_and_scorers():
    stored, solver = opened("functions-v1.pickle"), opened("GridSearch-v1.pickle").best_estimator_
    assert stored["load"] is sk_bsde.load
    assert stored["check_equation"] is sk_bsde.check_equation
    assert stored["score"](solver, solver.equation_) == solver.score()
    assert stored["y0_error"](solver, solver.equation_) == -metrics.y0_error(solver)


def test_a_wall_that_differs_only_in_its_window_is_refused():
    for level, date in ((141.0, 0.8), (140.0, 0.801)):
        other = own.late_window().set_params(
            barrier=lambda t, x, level=level, date=date: np.where(t > date, level, 1e3) - x[:, 0]
        )
        with pytest.raises(ValueError, match="does not match.*barrier"):
            sk_bsde.load(SAVED_FILES / "late-window-v3.skbsde", other)


def test_so_is_one_with_a_further_window_of_a_day():
    def barrier(t, x):
        return np.where((t > 0.8) | (np.abs(t - 0.3) < 1 / 730), 140.0, 1e3) - x[:, 0]

    with pytest.raises(ValueError, match="does not match.*barrier"):
        sk_bsde.load(
            SAVED_FILES / "late-window-v3.skbsde", own.late_window().set_params(barrier=barrier)
        )


@pytest.mark.parametrize(
    "table", sorted(SAVED_FILES.glob("untrained-*.json")), ids=lambda p: p.name
)
def test_solvers_without_networks_give_the_same_answers(table):
    for name, known in json.loads(table.read_text()).items():
        solver = sk_bsde.load(SAVED_FILES / name)
        assert list(solver.y0_bounds_) == known["y0_bounds_"]
        # A simulation may change within its own error bar.
        allowed = solver.estimate(*known["point"]).error if hasattr(solver, "estimate") else 0.0
        assert solver.predict(*known["point"]) == pytest.approx(known["u"], 1e-5, 2 * allowed)
