"""The audit against planted faults. Closed forms stand for the fits, so nothing is trained."""

import everyday
import numpy as np
import pytest
import tensorflow as tf
from helpers import PROCESSES, black_scholes, call, heat
from hypothesis import given
from hypothesis import strategies as st
from stopping import down_and_out_call

from sk_bsde.equations import HJB, AmericanPut
from sk_bsde.evaluation.audit._audit import AGREES, DISAGREES, UNDECIDED, audit

pytestmark = pytest.mark.quick


def audited(equation, fit, value=None, seed=0, **options):
    value = fit(np.zeros(1), equation.x0[None])[0][0] if value is None else value
    return audit(equation, fit, (value, value), abs(value), np.random.default_rng(seed), **options)


def plain_call(t, x):
    price, delta = black_scholes(t, x[:, 0], 100, 0.05, 0.2)
    return price, delta[:, None]


def knocked_out_call(t, x):
    def price(spot):
        return down_and_out_call(spot, 100, 90, 0.05, 0.0, 0.2, 1 - t)

    return price(x[:, 0]), (price(x[:, 0] + 1e-4) - price(x[:, 0]))[:, None] / 1e-4


def reference_of(equation):
    return lambda t, x: (equation.reference(t, x), equation.reference_gradient(t, x))


FAULTS = {
    "a wrong process": (call(sigma=lambda t, x: 0.21 * x), plain_call),
    "a missed date": (
        call(f=lambda t, x, u, du: 365 * everyday.during(t, 0.43, 1 / 365) - 0.05 * u),
        plain_call,
    ),
    "a shifted wall": (call(barrier=lambda t, x: x[:, 0] - 91), knocked_out_call),
    "a missed rebate": (call(barrier=lambda t, x: x[:, 0] - 90, barrier_value=1), knocked_out_call),
    "a missed window": (call(barrier=lambda t, x: 140 - x[:, 0], barrier_times=[0.9]), plain_call),
    "a missed obstacle": (call(obstacle=lambda t, x: 12 * (1 - t) + 0 * x[:, 0]), plain_call),
    "a misread payoff": (call(g=lambda x: np.maximum(x[:, 0] - 99, 0)), plain_call),
    "a misread driver": (call(f=lambda t, x, u, du: 0.5 * du[:, 0] - 0.05 * u), plain_call),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_found(fault):
    assert audited(*FAULTS[fault]).outcome == DISAGREES


def test_its_interval_holds_the_truth_and_not_the_claim():
    found = audited(*FAULTS["a wrong process"])
    assert 10.4506 < found.low < black_scholes(0, 100, 100, 0.05, 0.21)[0] < found.high


@given(st.integers(0, 999))
def test_a_right_fit_passes(seed):
    assert audited(call(), plain_call, seed=seed).outcome == AGREES
    walled = call(barrier=lambda t, x: x[:, 0] - 90)
    assert audited(walled, knocked_out_call, seed=seed).outcome == AGREES


@pytest.mark.parametrize("name", PROCESSES)
def test_every_form_of_sigma_under_a_nonlinear_driver(name):
    equation = PROCESSES[name]
    found = audited(equation, reference_of(equation))
    assert found.outcome != DISAGREES and found.low < equation.reference_y0 < found.high


def test_an_error_of_the_fit_enters_at_second_order():
    """With no weights, a gradient that is a tenth too large would shift the mean by 0.2."""
    equation = heat(1, f=lambda t, x, u, du: 0.5 * du[:, 0], g=lambda x: 4 * x[:, 0])
    found = audited(equation, lambda t, x: (4 * x[:, 0] + 2 * (1 - t), 4.4 + 0 * x))
    assert found.outcome == AGREES and found.high < 6.15


def test_exercise_is_bounded_from_both_sides():
    def european(t, x):
        price, delta = black_scholes(t, x[:, 0], 40, 0.06, 0.2)
        return price - x[:, 0] + 40 * np.exp(0.06 * (t - 1)), delta[:, None] - 1

    found = audited(AmericanPut(), european)
    assert found.outcome == DISAGREES and found.low < 4.486674 < found.high


@pytest.mark.parametrize(
    ("equation", "reason"),
    [
        (heat(1, mu=lambda t, x: -4000 * x), "too stiff"),
        (heat(1, g=lambda x: np.sqrt(x[:, 0])), "not finite"),
        (HJB(d=1, lam=50), "control"),
        (heat(1, obstacle=lambda t, x: 0 * t, exercise_times=np.linspace(0, 1, 999)), "dates"),
        (heat(1, g=lambda x: tf.identity(x).op.inputs[0].astype(float)), "only when traced"),
    ],
)
def test_where_it_cannot_decide_it_raises_no_alarm(equation, reason):
    found = audited(equation, lambda t, x: (77 + x[:, 0], 1 + 0 * x))
    assert found.outcome == UNDECIDED and reason in found.reason
