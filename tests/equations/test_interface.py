import pickle

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from helpers import call
from sklearn.base import clone

from sk_bsde import Equation, check_equation
from sk_bsde.equations import HJB, OscillatingCIR

pytestmark = pytest.mark.quick


class Scaled(Equation):
    def __init__(self, d=2, T=1.0, x0=None, factor=2.0):
        self.factor = factor
        super().__init__(d, T, x0)

    def mu(self, t, x):
        return 0.0

    def sigma(self, t, x):
        return 1.0

    def f(self, t, x, u, du):
        return tf.zeros_like(u)

    def g(self, x):
        return self.factor * x[:, :1]


def test_a_subclass_gets_parameters_and_cloning():
    equation = Scaled(factor=3.0)
    check_equation(equation)
    twin = clone(equation).set_params(d=4)
    assert twin.get_params() == {"d": 4, "T": 1.0, "x0": None, "factor": 3.0}
    assert (twin.x0.shape, equation.x0.shape) == ((4,), (2,))
    assert equation.reference is None
    assert equation.reference_y0 is None


def test_repr_is_short():
    assert repr(HJB(lam=10)) == "HJB(d=100, lam=10.0)"
    assert repr(HJB(x0=np.ones(100))) == "HJB(d=100, x0=<array of shape (100,)>)"
    assert repr(call()).startswith("FunctionEquation(x0=[100.0], T=1.0, mu=<lambda>,")


def test_lambdas_pickle():
    equation = pickle.loads(pickle.dumps(call(strike=90.0)))
    assert equation.g(tf.constant([[100.0]])).numpy() == [10.0]
    assert equation.reference_y0 == call(strike=90.0).reference_y0


def test_x0_may_be_a_row_or_a_column_of_a_table():
    table = pd.DataFrame({"spot": [100, 90], "variance": [0.04, 0.09]})
    for x0 in (table.iloc[0], table.iloc[:1], table.T[[0]]):
        assert list(HJB(d=2, x0=x0).x0) == [100, 0.04]
    with pytest.raises(ValueError, match=r"x0 .* got \(2, 2\)"):
        HJB(d=2, x0=table)


def test_reference_has_the_shapes_of_predict():
    equation = HJB(d=1)
    assert np.ndim(equation.reference(0, [0.5])) == 0
    assert equation.reference(0, [0.5, 1, 2]).shape == (3,)
    assert equation.reference_gradient([0, 1], 0.5).shape == (2, 1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: HJB(d=0), "d must be an integer >= 1"),
        (lambda: HJB(T=-1), "T must be"),
        (lambda: HJB(d=3, x0=[1, 2]), r"shape \(3,\)"),
        (lambda: HJB(d=1, x0=[np.nan]), "NaN"),
        (lambda: HJB().set_params(lamda=2), "it has d, T, x0, lam"),
        (lambda: OscillatingCIR(x0=-1), "domain"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises(ValueError, match=message):
        build()
