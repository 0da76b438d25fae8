"""set_params changes what it is told to, however a subclass takes its arguments."""

import inspect
import pickle

import numpy as np
import pytest
from sklearn.base import clone

from sk_bsde import Equation, FunctionEquation
from sk_bsde.equations import HJB
from sk_bsde.equations._parameters import GIVEN

pytestmark = pytest.mark.quick


class Keywords(Equation):
    def __init__(self, k=1.0, **geometry):
        super().__init__(**geometry)
        self.k, self.growth = k, k * self.T


class Everything(Keywords):
    def __init__(self, *args, extra=0, **kwargs):
        self.extra = extra
        super().__init__(*args, **kwargs)


class Positions(Equation):
    def __init__(self, k=1.0, *geometry):
        super().__init__(*geometry)
        self.k, self.growth = k, k * self.T


class FixedDimension(Keywords):
    def __init__(self, k=1.0, **geometry):
        super().__init__(k, d=3, **geometry)


class OtherNames(Equation):
    def __init__(self, k=1.0, sigma=1.0, **options):
        super().__init__(options["size"], sigma, options.get("spot"))
        self.k, self.growth = k, k * self.T


class InDays(Keywords):
    def __init__(self, k=1.0, **geometry):
        super().__init__(k, T=geometry.pop("T") / 360, **geometry)


def given_and_assigned():
    equation = Keywords(d=3, T=9.0, x0=2.0)
    equation.T = 0.5
    return equation


def from_an_old_pickle():
    equation = Keywords(d=3, T=0.5, x0=2.0)
    del vars(equation)[GIVEN]
    return equation


def assigned():
    equation = FixedDimension(T=0.5)
    equation.x0 = 2.0
    return equation


@pytest.mark.parametrize(
    "make",
    [
        lambda: Keywords(d=3, T=0.5, x0=2.0),
        lambda: Keywords(T=0.5, x0=np.full(3, 2.0)),
        lambda: Everything(1.5, d=3, T=0.5, x0=2.0, extra=1),
        lambda: Positions(1.0, 3, 0.5, 2.0),
        lambda: FixedDimension(T=0.5, x0=2.0),
        lambda: OtherNames(sigma=0.5, size=3, spot=2.0),
        from_an_old_pickle,
        assigned,
        given_and_assigned,
        lambda: InDays(d=3, T=180, x0=2.0),
    ],
)
def test_the_geometry_stays(make):
    for equation in (make(), clone(make()), pickle.loads(pickle.dumps(make()))):
        equation.set_params(k=3.0).set_params(k=4.0)
        assert (equation.d, equation.T, list(equation.x0)) == (3, 0.5, [2, 2, 2])
        assert (equation.k, equation.growth) == (4, 2)


def test_a_parents_constants_stay_and_can_be_set():
    class Shifted(HJB):
        def __init__(self, shift=0.0, **rest):
            self.shift = shift
            super().__init__(**rest)

    equation = Shifted(d=2, lam=5).set_params(shift=1.0).set_params(T=2.0)
    assert equation.get_params() == {"shift": 1.0, "d": 2, "lam": 5.0, "T": 2.0}
    with pytest.raises(ValueError, match="no parameter 'lamda'"):
        equation.set_params(lamda=1)


def test_an_x0_that_the_constructor_cannot_take_stays():
    class Fixed(Equation):
        def __init__(self, k=1.0):
            self.k = k
            super().__init__(d=1, x0=k)

    equation = Fixed()
    assert equation.set_params(k=2.0).x0 == [2]
    equation.x0 = 7.0
    assert equation.set_params(k=3.0).x0 == [7]


def test_code_that_was_not_stored_is_never_replaced_by_its_default():
    class Forgetful(Equation):
        def __init__(self, k=1.0, curve=np.exp):
            self.k, self.rate = k, curve(1.0)
            super().__init__(d=1)

    with pytest.raises(ValueError, match="does not store its argument 'curve'"):
        Forgetful(curve=np.log).set_params(k=2.0)
    assert Forgetful(curve=np.log).set_params(curve=np.sqrt).rate == 1


def test_functions_that_the_constructor_makes_follow_the_new_value():
    class Scaled(FunctionEquation):
        def __init__(self, k=1.0, **members):
            self.k = k
            super().__init__(g=lambda x: k * x, **members)

    equation = Scaled(x0=[1.0], T=2.0, mu=0.0, sigma=1.0, f=lambda t, x, u, du: -u)
    equation.set_params(k=3.0)
    assert (equation.g(1.0), equation.f(0, 0, 1.0, 0), equation.T) == (3, -1, 2)


def test_signatures_are_those_of_the_constructors():
    assert list(inspect.signature(Equation).parameters) == ["d", "T", "x0"]
    assert list(inspect.signature(FunctionEquation).parameters)[:2] == ["x0", "T"]
