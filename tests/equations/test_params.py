"""The named numbers of a FunctionEquation."""

import copy
import functools
import pickle

import numpy as np
import pytest
from helpers import call_price, heat, priced
from sklearn.base import clone

from sk_bsde import FunctionEquation, check_equation
from sk_bsde.equations._base import settable

pytestmark = pytest.mark.quick
T, X = np.zeros(1), np.array([[110.0]])


def test_every_function_gets_the_values_that_it_names():
    equation = priced(
        more={"level": 80.0},
        obstacle=lambda t, x, *, strike: x[:, 0] - strike,
        barrier=lambda t, x, level: x[:, 0] - level,
        barrier_value=lambda t, x, rate, level: rate * level + 0 * t,
        reference=lambda t, x, strike: strike + t,
        reference_gradient=lambda t, x, vol: vol + 0 * x,
    )
    names = [
        "mu",
        "sigma",
        "obstacle",
        "barrier",
        "barrier_value",
        "reference",
        "reference_gradient",
    ]
    found = [getattr(equation, name)(T, X).item() for name in names]
    assert found == pytest.approx([5.5, 22, 10, 30, 4, 100, 0.2])
    assert (equation.g(X), equation.f(T, X, 2.0, X)) == (10, -0.1)


def test_set_params_changes_one_copy_alone():
    given = {"k": 1.0, "other": 5.0}
    equation = heat(1, g=lambda x, k: k * x[:, 0], params=given)
    twins = [clone(equation), copy.copy(equation), pickle.loads(pickle.dumps(equation))]
    for twin in twins:
        twin.set_params(k=2.0).set_params(T=3.0)
        assert (twin.g(X), twin.params, twin.T) == (220, {"k": 2.0, "other": 5.0}, 3.0)
    given["k"] = 7.0
    assert equation.g(X) == FunctionEquation(**equation.get_params()).g(X) == 110
    assert settable(equation)["k"] == 1.0
    assert equation.set_params(g=lambda x: x[:, 0], params=None).params is None


def test_a_reference_follows_the_params():
    equation = priced(
        reference=lambda t, x, vol, rate, strike: call_price(x[:, 0], vol, rate, strike, 1 - t)
    )
    check_equation(equation.set_params(vol=0.3))
    assert equation.reference_y0 == call_price(vol=0.3)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (
            lambda: priced(g=lambda x, k, cap: x),
            TypeError,
            "g asks for k, cap.* has vol, rate, strike",
        ),
        (lambda: heat(sigma=lambda t, x, vol: x), TypeError, "sigma asks for vol.* has no names"),
        (lambda: heat(params=[0.2]), TypeError, "dict"),
        (lambda: heat(params={"sigma": 0.2}), ValueError, "cannot have the key 'sigma'"),
        (lambda: heat(params={"a b": 0.2}), ValueError, "name for an argument"),
        (lambda: heat(params={"a": [0.2]}), ValueError, "finite number"),
        (lambda: priced().set_params(vol=np.nan), ValueError, "finite number"),
        (lambda: priced().set_params(volatility=0.3), ValueError, "flux, vol, rate, strike"),
    ],
)
def test_bad_params(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_default_that_hides_a_param_warns():
    with pytest.warns(UserWarning, match="g gives strike a default"):
        assert priced(g=lambda x, strike=1.0: x[:, 0] - strike).g(X) == 109


def test_a_decorator_may_supply_arguments_itself():
    def payoff(x, strike):
        return x[:, 0] - strike

    assert heat(1, g=functools.wraps(payoff)(lambda x: payoff(x, 10))).g(X) == 100


def test_a_subclass_keeps_params_of_its_own():
    class Model(FunctionEquation):
        def __init__(self, params=(1.0, 2.0)):
            self.params = params
            super().__init__([0.0], 1.0, 0.0, params[0], g=lambda x: params[1] * x[:, 0])

    assert Model().get_params() == {"params": (1.0, 2.0)}
    assert Model().set_params(params=(1.0, 3.0)).g(X) == 330
