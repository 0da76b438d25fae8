"""The shape of the package, beyond the layers that lint-imports enforces."""

import re
from pathlib import Path

import pytest

pytestmark = pytest.mark.quick

PACKAGE, TESTS = Path(__file__).parents[1] / "sk_bsde", Path(__file__).parent
FOLDERS = sorted(path.parent.relative_to(PACKAGE) for path in PACKAGE.rglob("__init__.py"))


def files_with(pattern):
    names = (path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py"))
    return {name for name in names if re.search(pattern, (PACKAGE / name).read_text())}


@pytest.mark.parametrize("folder", FOLDERS, ids=str)
def test_a_folder_is_small_and_has_quick_tests(folder):
    assert len(list((PACKAGE / folder).glob("*.py"))) <= 13
    assert any("mark.quick" in path.read_text() for path in (TESTS / folder).glob("test_*.py"))


def test_few_files_know_of_obstacles_and_barriers():
    asking = files_with(
        r"""\.(obstacle|barrier)\b|["'](obstacle|barrier)["'] in|given\[.obstacle"""
    )
    assert 0 < len({name for name in asking if not name.startswith("problem/")}) <= 6


def test_only_the_sampler_steps_a_process():
    assert {name for name in files_with(r"process\.step\(") if not name.startswith("legacy/")} == {
        "sampling/_sampler.py"
    }


def test_only_the_problem_adds_the_driver_to_the_operator():
    assert files_with(r"operator \+ .*\bf\(|\bf\(.*\) \+ operator") == {"problem/_problem.py"}
