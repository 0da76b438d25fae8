"""Copies and pickles leave the classes of a script alone, and keep their own answers."""

import copy
import pickle
import subprocess
import sys
import types

import cloudpickle
import joblib
import pytest
import tensorflow as tf
from helpers import heat, quiet_fit
from sklearn.base import clone

from sk_bsde import FixedPointSolver, GridSearch, IndependentRuns

SCRIPT = """
import enum
from sk_bsde import Equation

RATE, LEVEL = 0.05, 10.0

class Side(enum.Enum):
    LONG, SHORT = 1, -1

class Payment:
    def __call__(self, x):
        return LEVEL + 0 * x[:, 0]

class Bond(Equation):
    def __init__(self, side=Side.LONG):
        self.side, self.payment = side, Payment()
        super().__init__(d=1)
    def mu(self, t, x): return 0.0
    def sigma(self, t, x): return 1.0
    def f(self, t, x, u, du): return -RATE * u
    def g(self, x): return (self.payment(x) + x[:, 0]) * (1 if self.side is Side.LONG else -1)
"""
ZERO = tf.zeros([1, 1])


def run_script():
    module = types.ModuleType("notebook")
    exec(SCRIPT, vars(module))
    return module


@pytest.fixture(scope="module")
def script_and_solver():
    script = run_script()
    return script, quiet_fit(FixedPointSolver(max_iter=10, random_state=0), script.Bond())


@pytest.fixture
def script(script_and_solver):
    yield (script := script_and_solver[0])
    script.RATE, script.LEVEL = 0.05, 10.0


@pytest.fixture
def solver(script_and_solver):
    return script_and_solver[1]


def assert_follows_its_globals(script, equation):
    script.RATE, script.LEVEL = 0.5, 20.0
    for one in (equation, script.Bond()):
        assert (type(one), one.side) == (script.Bond, script.Side.LONG)
        assert (one.f(0, ZERO, 1.0, ZERO), one.g(ZERO)[0]) == (-0.5, 20)


def through_a_cache(solver, folder):
    identity = joblib.Memory(folder, verbose=0).cache(lambda value: value, ignore=["value"])
    identity(solver)
    return identity(None)


COPIES = {
    "copy": lambda solver, _: copy.copy(solver),
    "deepcopy": lambda solver, _: copy.deepcopy(solver),
    "pickle": lambda solver, _: pickle.loads(pickle.dumps(solver)),
    "cloudpickle": lambda solver, _: cloudpickle.loads(cloudpickle.dumps(solver)),
    "cache": through_a_cache,
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("make_copy", COPIES.values(), ids=COPIES)
def test_a_copy_has_the_live_class_and_the_fitted_answers(script, solver, make_copy, tmp_path):
    expected, twin = solver.predict(0.5, 0.2), make_copy(solver, tmp_path)
    assert_follows_its_globals(script, twin.equation_)
    assert twin.predict(0.5, 0.2) == expected


def test_a_class_that_cloudpickle_saw_first_is_left_alone_too(monkeypatch):
    script = run_script()
    script.Bond.__module__ = script.Payment.__module__ = script.Side.__module__ = "__main__"
    for kind in (script.Bond, script.Payment, script.Side):
        monkeypatch.setattr(sys.modules["__main__"], kind.__name__, kind, raising=False)
    cloudpickle.dumps(script.Bond())
    twin = copy.deepcopy(GridSearch(FixedPointSolver(), {"held": [script.Bond()]}))
    assert_follows_its_globals(script, clone(twin).param_grid["held"][0])


def test_a_copy_made_after_a_global_changed_says_so(script, solver):
    script.LEVEL = 20.0
    with pytest.warns(UserWarning, match="g changed after the fit"):
        copy.deepcopy(solver).predict(0.5, 0.2)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_workers_take_new_globals_and_send_none_back(script):
    runs = IndependentRuns(FixedPointSolver(max_iter=50, random_state=0), 2, n_jobs=2)
    first = copy.deepcopy(runs.fit(script.Bond()))
    script.RATE = 0.5
    assert first.y0_ == pytest.approx(9.512, rel=2e-3)
    assert runs.fit(first.equation_).y0_ == pytest.approx(6.065, rel=2e-3)
    assert_follows_its_globals(script, runs.equation_)
    assert runs.predict(0, 0) == pytest.approx(runs.y0_)


@pytest.mark.long
def test_two_pickles_of_one_class_keep_their_own_globals_elsewhere(script, solver):
    first = pickle.dumps(solver)
    script.RATE = 0.5
    reader = (
        "import pickle, sys;"
        "solvers = [pickle.loads(data) for data in pickle.load(sys.stdin.buffer)];"
        "print(*(solver.equation_.f(0, 0, 1, 0) for solver in solvers))"
    )
    both = pickle.dumps([first, pickle.dumps(solver)])
    output = subprocess.check_output([sys.executable, "-c", reader], input=both)
    assert output.split() == [b"-0.05", b"-0.5"]


def test_a_lambda_may_mention_its_own_equation_and_others():
    family = [heat(T=k + 1.0, f=lambda t, x, u, du, k=k: family[k].T * u) for k in range(12)]
    equation = heat(T=2.0, f=lambda t, x, u, du: (equation.T - t) * u)
    twin = pickle.loads(pickle.dumps(equation))
    assert twin.f(0.5, None, 2.0, None) == 3.0
    assert twin._f.__closure__[0].cell_contents is twin
    assert pickle.loads(pickle.dumps(clone(family[4]))).f(0, None, 1.0, None) == 5.0
    solver = FixedPointSolver(prior=lambda t, x: equation.T * solver.tol)
    assert pickle.loads(pickle.dumps(solver)).prior(0, None) == 0.02
