"""The audit and `check_equation` on jumps, events and `u_at`. Closed forms stand for the fits."""

import numpy as np
import pytest
from helpers import heat
from scipy import stats

from sk_bsde import Event, Jumps, check_equation
from sk_bsde.evaluation.audit._audit import AGREES, DISAGREES, audit

pytestmark = pytest.mark.quick


def square(t, x):
    """The solution under each of the `terms` below, at a size of one."""
    return x[:, 0] ** 2 + 2 * (1 - t)


def square_with_a_date(t, x):
    return x[:, 0] ** 2 + 1 - t + (t <= 0.5)


TERMS = {
    "jumps": (square, lambda size: {"jumps": Jumps(4 * size, stats.norm(0, 0.5))}),
    "u_at": (
        square,
        lambda size: {"f": lambda t, x, u, du, u_at: size * ((u_at(x + 1) + u_at(x - 1)) / 2 - u)},
    ),
    "events": (
        square_with_a_date,
        lambda size: {"events": Event([0.5], lambda t, x, u: (u(x + size) + u(x - size)) / 2)},
    ),
}


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize(("size", "outcome"), [(1.0, AGREES), (1.3, DISAGREES)])
def test_the_audit_finds_a_term_of_the_wrong_size(name, size, outcome):
    u, members = TERMS[name]
    equation, rng = heat(1, **members(size)), np.random.default_rng(0)
    assert audit(equation, lambda t, x: (u(t, x), 2 * x), (3, 3), 3, rng).outcome == outcome


@pytest.mark.parametrize("name", TERMS)
def test_check_equation_holds_the_reference_to_each_term(name):
    u, members = TERMS[name]
    check_equation(heat(1, reference=u, **members(1.0)))
    with pytest.raises(ValueError, match="reference does not"):
        check_equation(heat(1, reference=u, **members(1.02)))
