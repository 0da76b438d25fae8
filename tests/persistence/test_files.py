import json
import os
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pytest
import tensorflow as tf
from helpers import PAPER_SOLVERS, SAVED_FILES, call, heat, quiet_fit, saved, simulate
from scipy import stats

import sk_bsde
from sk_bsde import FixedPointSolver
from sk_bsde.equations import HJB
from sk_bsde.persistence._archive import read_archive, write_archive
from sk_bsde.persistence._values import decode, encode

COVARIANCE = np.array([[2.0, 1.0], [1.0, 3.0]])
POINT = [0.3, -1.0, 0.5]


@pytest.mark.parametrize("kind", PAPER_SOLVERS)
def test_files_of_format_1_open_whole(kind):
    solver = saved(kind)
    expected = json.loads((SAVED_FILES / "expected-v1.json").read_text())[kind.__name__]
    assert type(solver) is kind
    assert repr(solver.equation_) == "HJB(d=3)"
    found = [solver.y0_error_, solver.predict(0, np.zeros(3)), solver.predict(0.5, POINT)]
    found += [*solver.predict_gradient(0.5, POINT), solver.sample_paths(1).y[0, -1]]
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.long
def test_predictions_are_identical_in_a_fresh_process(tmp_path):
    solver = saved(FixedPointSolver)
    solver.save(tmp_path / "copy")
    script = f"import sk_bsde; print(float(sk_bsde.load('copy').predict(0.5, {POINT})))"
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert float(output) == solver.predict(0.5, POINT)
    assert os.listdir(tmp_path) == ["copy"]


@pytest.mark.long
def test_own_equations_and_priors_are_passed_again_and_checked(tmp_path):
    def prior(t, x):
        return tf.nn.softplus(x[:, 0] - 100)

    solver = FixedPointSolver(max_iter=20, prior=prior, region=stats.uniform(90, 20))
    quiet_fit(solver, call()).save(path := tmp_path / "file")
    joblib.dump(solver, tmp_path / "dump")
    twins = [
        sk_bsde.load(path, call(), prior=prior),
        pickle.loads(pickle.dumps(solver)),
        joblib.load(tmp_path / "dump"),
    ]
    assert [twin.predict(0.5, 101) for twin in twins] == [solver.predict(0.5, 101)] * 3
    for arguments, message in [
        ({"prior": prior}, "equation="),
        ({"equation": call()}, "prior="),
        ({"equation": call(rate=0.051), "prior": prior}, "mu, f differs"),
        ({"equation": call(g=lambda x: tf.nn.relu(x[:, 0] - 100.1)), "prior": prior}, "g differs"),
        ({"equation": call(), "prior": lambda t, x: t}, "prior differs"),
        ({"equation": HJB(d=2), "prior": prior}, "d differs"),
    ]:
        with pytest.raises(ValueError, match=message):
            sk_bsde.load(path, **arguments)


def through_a_file(value, folder):
    write_archive(folder / "file", {"value": encode(value)}, 1)
    return decode(read_archive(folder / "file")["value"])


@pytest.mark.parametrize("value", [(1, "2d"), [0.5, None, True], (0.5, np.arange(2.0)), "text"])
def test_parameter_values_come_back(value, tmp_path):
    assert repr(through_a_file(value, tmp_path)) == repr(value)


@pytest.mark.parametrize(
    "law",
    [
        stats.lognorm(0.2, scale=3),
        stats.norm(scale=[2, 3]),
        stats.multivariate_normal([1, 2], COVARIANCE),
        *(
            stats.multivariate_normal([1, 2], covariance)
            for covariance in (
                stats.Covariance.from_diagonal([2, 3]),
                stats.Covariance.from_cholesky(np.linalg.cholesky(COVARIANCE)),
                stats.Covariance.from_precision(COVARIANCE),
                stats.Covariance.from_eigendecomposition(np.linalg.eigh(COVARIANCE)),
                stats.Covariance.from_eigendecomposition(([0, 2.0], [[0.6, 0.8], [-0.8, 0.6]])),
            )
        ),
        stats.Normal(mu=[1, 2], sigma=0.5),
        stats.Uniform(a=1, b=3),
    ],
)
def test_distributions_come_back_and_draw_the_same_starts(law, tmp_path):
    twin = through_a_file(law, tmp_path)
    assert type(twin) is type(law)
    found, expected = (simulate(heat(2), 50, 1, region=one)[0][0] for one in (twin, law))
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_loaded_solver_writes_only_to_the_file_that_was_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solver = saved(FixedPointSolver).set_params(checkpoint=os.fspath(tmp_path / "own"))
    for name in ("own", "copy"):
        solver.save(name)
    assert sk_bsde.load("own").checkpoint == solver.checkpoint
    assert sk_bsde.load("copy").checkpoint is None


@pytest.mark.parametrize("unused", [{"prior": lambda t, x: t}, {"region": (0, 1)}])
def test_an_argument_that_the_fit_did_not_have_gives_a_warning(unused):
    with pytest.warns(UserWarning, match=f"fitted without a {next(iter(unused))}"):
        sk_bsde.load(SAVED_FILES / "FixedPointSolver-v1.skbsde", **unused)


@pytest.mark.long
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_region_that_holds_code_is_passed_again_and_checked(tmp_path):
    region, path = stats.exp(stats.Normal()), tmp_path / "file"
    quiet_fit(FixedPointSolver(max_iter=1, region=region), HJB(d=2)).save(path)
    assert sk_bsde.load(path, region=region).region is region
    with pytest.raises(ValueError, match="region="):
        sk_bsde.load(path)
    with pytest.warns(UserWarning, match="other starts"):
        sk_bsde.load(path, region=2 * region)
