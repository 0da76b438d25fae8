"""What `save` does to the file that it replaces."""

import os
import stat

import pytest
from helpers import saved

import sk_bsde
from sk_bsde import FixedPointSolver
from sk_bsde.equations import HJB
from sk_bsde.persistence import _atomic

pytestmark = pytest.mark.quick


@pytest.fixture(scope="module")
def solver():
    return saved(FixedPointSolver)


@pytest.fixture
def old(tmp_path):
    (tmp_path / "file").write_text("old")
    return tmp_path / "file"


def test_a_failed_save_leaves_the_old_file(solver, old, monkeypatch):
    def disk_full(descriptor):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="disk full"):
        solver.save(old)
    assert [path.read_text() for path in old.parent.iterdir()] == ["old"]


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_permissions_stay(solver, old, mode):
    usual = old.stat().st_mode
    old.chmod(mode)
    solver.save(old)
    solver.save(new := old.with_name("n" * 255))
    assert (stat.S_IMODE(old.stat().st_mode), new.stat().st_mode) == (mode, usual)


@pytest.mark.parametrize("exists", [True, False])
def test_a_link_stays_and_its_target_is_written(solver, old, exists):
    (link := old.with_name("link")).symlink_to(old.name)
    if not exists:
        old.unlink()
    solver.save(link)
    assert link.is_symlink()
    assert sk_bsde.load(old).y0_ == solver.y0_


def test_only_a_regular_file_is_replaced(solver, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in (tmp_path, tmp_path / "pipe"):
        with pytest.raises(OSError, match="not a regular file"):
            solver.save(path)


def test_the_folder_is_synced_once_it_holds_the_new_file(solver, old, monkeypatch):
    synced = []

    def fsync(descriptor):
        synced.append(
            (os.path.samestat(os.fstat(descriptor), old.parent.stat()), old.read_bytes()[:2])
        )

    monkeypatch.setattr(os, "fsync", fsync)
    solver.save(old)
    assert synced == [(False, b"ol"), (True, b"PK")]


@pytest.fixture
def held(monkeypatch):
    """As on Windows: one replace fails for each entry of the list."""
    readers, replace = [], os.replace

    def refusing(source, target):
        if readers:
            raise PermissionError(13, readers.pop())
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr(_atomic, "_PAUSES", [0] * 7)
    return readers


def test_a_reader_is_waited_for_but_not_for_ever(solver, old, held):
    held += ["Access is denied"] * 11
    with pytest.raises(PermissionError, match="another program holds it open"):
        solver.save(old)
    assert [path.read_text() for path in old.parent.iterdir()] == ["old"]
    solver.save(old)
    assert sk_bsde.load(old).y0_ == solver.y0_


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_reader_does_not_end_a_fit(tmp_path, held):
    held += ["Access is denied"] * 8
    with pytest.warns(UserWarning, match="checkpoint was skipped"):
        solver = FixedPointSolver(max_iter=1, checkpoint=tmp_path / "file").fit(HJB(d=2))
    assert sk_bsde.load(tmp_path / "file").y0_ == solver.y0_
