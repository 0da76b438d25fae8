"""A later version changes new fits, and no others. test_released.py tries the stored samples."""

import json
import pickle
import zipfile

import later_version
import numpy as np
import pytest
from helpers import PAPER_SOLVERS, SAVED_FILES, quiet_fit, saved

import sk_bsde
from sk_bsde import FixedPointSolver
from sk_bsde.equations import HJB


def answers(solver):
    paths, point = solver.sample_paths(2), (0.3 * solver.equation_.T, solver.equation_.x0 + 0.1)
    parts = solver.predict(*point), solver.predict_gradient(*point), paths.t, paths.x, paths.y
    return np.concatenate([np.ravel(part) for part in parts])


def saved_version(solver, path):
    solver.save(path)
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("header.json"))["format_version"]


@pytest.mark.parametrize("part", later_version.PARTS)
def test_each_part_decides_what_the_same_weights_mean(part, monkeypatch):
    old = pickle.loads((SAVED_FILES / "DeepGalerkinSolver-v3.pickle").read_bytes())
    relabelled = pickle.loads(pickle.dumps(old))
    relabelled._fit_state.version = later_version.release(monkeypatch, part)
    assert np.abs(answers(relabelled) - answers(old)).max() > 1e-6


@pytest.mark.long
@pytest.mark.parametrize("kind", PAPER_SOLVERS)
def test_a_new_fit_takes_the_latest_version_and_keeps_it(kind, monkeypatch, tmp_path):
    version = later_version.release(monkeypatch)
    solver = quiet_fit(kind(max_iter=10, random_state=0), HJB(d=3))
    assert isinstance(solver._live().solution, later_version.Shifted)
    assert saved_version(solver, tmp_path / "file") == version
    pickled = pickle.dumps(solver)
    for twin in (sk_bsde.load(tmp_path / "file"), pickle.loads(pickled)):
        np.testing.assert_array_equal(answers(twin), answers(solver))

    monkeypatch.undo()
    with pytest.raises(ValueError, match=f"format version {version}, newer.*Upgrade"):
        pickle.loads(pickled)


@pytest.mark.long
def test_a_warm_start_keeps_the_version_of_its_weights(monkeypatch, tmp_path):
    def continued():
        return quiet_fit(saved(FixedPointSolver).set_params(warm_start=True, max_iter=10), HJB(d=3))

    before = answers(continued())
    version = later_version.release(monkeypatch)
    solver = continued()
    np.testing.assert_array_equal(answers(solver), before)
    assert saved_version(solver, tmp_path / "file") == 1
    quiet_fit(solver.set_params(warm_start=False), HJB(d=3))
    assert saved_version(solver, tmp_path / "file") == version
