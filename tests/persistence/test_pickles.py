"""New pickles name public paths only, so that private modules stay free to move."""

import functools
import importlib
import pickle
import pickletools
import re

import cloudpickle
import pytest
from helpers import SAVED_FILES, call, saved

import sk_bsde
from sk_bsde import FixedPointSolver, metrics

pytestmark = pytest.mark.quick

STORED = sorted(path.name for path in SAVED_FILES.glob("*.pickle"))
# Its scorers keep the private names that they were stored under.
STORED.remove("functions-v1.pickle")
PUBLIC = {"sk_bsde", "sk_bsde.equations", "sk_bsde.metrics", "sk_bsde.model_selection"}


def strings_in(data):
    """Those of the pickles nested in it too."""
    for _, argument, _ in pickletools.genops(data):
        if isinstance(argument, str):
            yield argument
        elif isinstance(argument, bytes) and argument.startswith(b"\x80\x05\x95"):
            yield from strings_in(argument)


def assert_public(value, dumps=pickle.dumps):
    strings = set(strings_in(dumps(value)))
    modules = {string for string in strings if string.startswith("sk_bsde")}
    assert modules and modules <= PUBLIC
    for module in map(importlib.import_module, modules):
        assert not [name for name in strings & set(vars(module)) if re.match("_[^_]", name)]


@pytest.mark.parametrize("name", STORED)
def test_every_kind_of_released_pickle_is_written_again_under_public_names(name):
    assert_public(pickle.loads((SAVED_FILES / name).read_bytes()))


def test_so_are_functions_lambdas_and_classes_from_a_script():
    class Own(sk_bsde.Equation):
        pass

    assert_public([sk_bsde.load, sk_bsde.check_equation, metrics.y0_error, call()])
    assert_public(Own(d=2), cloudpickle.dumps)


@pytest.mark.parametrize(
    "scoring", [None, "neg_y0_error", functools.partial(metrics.z0_error, relative=False)]
)
def test_so_are_scorers(scoring):
    scorer, solver = metrics.get_scorer(scoring), saved(FixedPointSolver)
    assert_public(scorer)
    twin = pickle.loads(pickle.dumps(scorer))
    assert twin(solver, solver.equation_) == scorer(solver, solver.equation_)
