"""The audit on a flux, a driver in the Hessian and no horizon. Closed forms stand for the fits."""

import numpy as np
import pytest
from helpers import heat

from sk_bsde import check_equation
from sk_bsde.evaluation.audit._audit import AGREES, DISAGREES, audit
from sk_bsde.evaluation.audit._steered import Curvature

pytestmark = pytest.mark.quick

SIZES = pytest.mark.parametrize(("size", "outcome"), [(1.0, AGREES), (1.5, DISAGREES)])


def outcome_of(equation, u, **more):
    value, rng = u(0, np.ones((1, 1)))[0], np.random.default_rng(0)
    return audit(
        equation, lambda t, x: (u(t, x), 2 * x), (value, value), value, rng, **more
    ).outcome


def square(pace):
    return lambda t, x: x[:, 0] ** 2 + pace * (1 - t)


def with_more_variance(size, **more):
    return heat(1, f=lambda t, x, u, du, d2u: size * np.abs(d2u[:, 0, 0]), **more)


@SIZES
def test_it_finds_a_flux_of_the_wrong_size(size, outcome):
    equation = heat(1, reflecting_barrier=lambda t, x: 1.5 - x, flux=3 * size)
    assert outcome_of(equation, square(1)) == outcome


@SIZES
def test_it_follows_the_diffusion_that_f_adds(size, outcome):
    curvature = Curvature(((0, 0),), lambda t, x: (2 + 0 * x, size + 0 * x))
    assert outcome_of(with_more_variance(size), square(3), curvature=curvature) == outcome


@SIZES
def test_with_no_horizon_it_finds_a_running_cost_of_the_wrong_size(size, outcome):
    equation = heat(1, T=np.inf, g=None, f=lambda t, x, u, du: size * x[:, 0] ** 2 - u)
    assert outcome_of(equation, lambda t, x: x[:, 0] ** 2 + 1, horizon=1.0) == outcome


def test_check_equation_gives_f_the_references_hessian():
    check_equation(with_more_variance(1.0, reference=square(3)))
    with pytest.raises(ValueError, match="reference does not"):
        check_equation(with_more_variance(1.02, reference=square(3)))
