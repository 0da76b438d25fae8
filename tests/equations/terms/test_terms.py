import numpy as np
import pytest
from helpers import call, heat
from scipy import stats

from sk_bsde import Event, Jumps, check_equation
from sk_bsde.equations._features import features_of
from sk_bsde.equations.terms._stated import terminal_condition

pytestmark = pytest.mark.quick


def unchanged(t, x, u):
    return u(x)


BAD = {
    "Jumps.rate must not be negative": lambda: Jumps(-1, [0.1]),
    "Jumps needs marks or a move": lambda: Jumps(1.0),
    r"must have shape \(m,\) or \(m, k\)": lambda: Jumps(1.0, np.ones((2, 2, 2))),
    "Event.value must be a callable": lambda: Event([0.5], 3.0),
    "must have 1 to 50,000 dates": lambda: Event(np.linspace(0.1, 1, 50_001), unchanged),
    r"must lie within \(0, T\]": lambda: heat(events=Event([0.0, 0.5], unchanged)),
    "they reach from 0.5 to 1.5": lambda: heat(events=Event([0.5, 1.5], unchanged)),
    "jumps must be an sk_bsde.Jumps": lambda: heat(jumps=[0.1]),
    "A rate must not be negative": lambda: heat(1, jumps=Jumps(lambda t, x: x[:, 0], [0.1])),
    "the limit is 50,000 jumps": lambda: heat(1, jumps=Jumps(1e6, [0.1])),
    r"jumps\.move": lambda: heat(jumps=Jumps(1.0, move=lambda t, x, e: x[:, :2])),
    "marks have 2 entries and x has 3": lambda: heat(jumps=Jumps(1.0, [[0.1, 0.2]])),
    "no finite mean effect": lambda: heat(1, jumps=Jumps(1.0, stats.cauchy())),
    r"jumps\[1\].marks have no finite mean effect": lambda: call(
        jumps=[Jumps(1.0, [1.0]), Jumps(1.0, stats.t(4, 0, 0.1), lambda t, x, e: x * np.exp(e))]
    ),
    r"events\.value": lambda: heat(1, events=Event([0.5], lambda t, x, u: np.log(x[:, 0]) + u(x))),
    r"u takes points of shape \(n, 3\)": lambda: heat(
        events=Event([0.5], lambda t, x, u: u(x[:, :2]))
    ),
    "depend on the solution": lambda: heat(1, f=lambda t, x, u, du, u_at: u_at(x + u[:, None]) - u),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_its_cause(message):
    with pytest.raises((TypeError, ValueError), match=message):
        check_equation(BAD[message]())


def test_u_at_is_a_feature_only_if_f_names_it_with_no_default():
    assert features_of(heat(f=lambda t, x, u, du, u_at: u_at(-x))) == {"u_at"}
    assert not features_of(heat(f=lambda t, x, u, du, u_at=None: u, jumps=[], events=[]))
    assert not features_of(heat(f=lambda t, x, u, du, u_at: u_at * u, params={"u_at": 0.1}))


def test_the_events_of_maturity_happen_in_order_and_after_the_obstacle():
    shift = Event([1.0], lambda t, x, u: u(x + 1))
    double = Event([0.5, 1.0], lambda t, x, u: u(2 * x))
    x = np.array([[0.0], [3.0]])

    def at_maturity(**members):
        return terminal_condition(heat(1, g=lambda x: x[:, 0], **members))(x).tolist()

    assert at_maturity(events=[shift, double]) == [2, 8]
    assert at_maturity(events=[double, shift]) == [1, 7]
    assert at_maturity(events=[double, shift], obstacle=lambda t, x: 5 + 0 * t) == [5, 7]
