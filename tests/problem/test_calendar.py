import pickle

import everyday
import numpy as np
import pytest
import tensorflow as tf
from helpers import heat, sampler_of
from hypothesis import given, settings
from hypothesis import strategies as st

from sk_bsde import Equation, FunctionEquation
from sk_bsde.approximations._curves import remaining_variation
from sk_bsde.equations import OscillatingSquare

pytestmark = pytest.mark.quick


def paying(flow, **changes):
    return heat(1, f=lambda t, x, u, du: flow(t) - 0.1 * u, **changes)


def dates_of(equation, dtype="float32"):
    return sampler_of(equation, dtype).problem.calendar.dates


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.floats(0.01, 0.9), st.floats(-5.3, -1.1), st.sampled_from(["float32", "float64"]))
def test_both_ends_of_any_window_are_found(start, log_length, dtype):
    length = 10**log_length
    found = dates_of(paying(lambda t: everyday.during(t, start, length)), dtype)
    np.testing.assert_allclose(found, [start, start + length], atol=2e-7)


@pytest.mark.parametrize(
    ("flow", "dates"),
    [
        (lambda t: tf.cast(tf.abs(t - 0.4) < 1e-5, t.dtype), [0.39999, 0.4, 0.40001]),
        (lambda t: tf.floor(3 * t) ** 2 + tf.sin(t), [1 / 3, 2 / 3, 1]),
        (lambda t: tf.gather([1.0, 3, 2], tf.searchsorted([0.2, 0.7], t)), [0.2, 0.7]),
    ],
)
def test_other_spellings_of_a_jump(flow, dates):
    np.testing.assert_allclose(dates_of(paying(flow)), dates, atol=2e-7)


def test_smooth_coefficients_leave_the_grid_uniform():
    for equation in (OscillatingSquare(d=2), everyday.hull_white(), heat()):
        assert not sampler_of(equation).problem.calendar.varies_sharply


def test_a_grid_owns_the_dates_and_crowds_around_a_bump():
    grid = sampler_of(everyday.news_day()).grid(20)
    assert grid.n_steps == 20 and np.all(grid.steps > 0)
    assert all(np.abs(grid.times - date).min() < 1e-7 for date in (0.19, 0.19 + 1 / 252))
    bump = sampler_of(paying(lambda t: tf.exp(-(((t - 0.6) / 0.002) ** 2)))).grid(20)
    assert np.sum(np.abs(bump.times - 0.6) < 0.005) >= 4


def test_the_events_to_come_are_the_integrals_of_the_flow():
    curves = remaining_variation(sampler_of(paying(lambda t: everyday.during(t, 0.5, 0.1))).problem)
    values, slopes = (part.numpy() for part in curves(tf.constant([0.0, 0.55, 0.8], tf.float64)))
    unit = values[0, 0] / 0.1
    np.testing.assert_allclose(values / unit, [[0.1, 0.055], [0.05, 0.00125], [0, 0]], atol=1e-6)
    np.testing.assert_allclose(slopes / unit, [[0, -0.1], [-1, -0.05], [0, 0]], atol=1e-6)


def test_breakpoints_reveal_what_the_scan_is_too_coarse_for():
    def spike(t):
        return tf.exp(-(((t - 0.30003) / 4e-6) ** 2))

    assert not len(dates_of(paying(spike)))
    equation = paying(spike, breakpoints=[0.30005, 0.30001, 0.30001, 0])
    np.testing.assert_allclose(dates_of(equation), [0.30001, 0.30005])
    assert pickle.loads(pickle.dumps(equation)).breakpoints == equation.breakpoints


@pytest.mark.parametrize("breakpoints", [[-0.1], [0.5, 1.5], [np.nan], "soon"])
def test_bad_breakpoints(breakpoints):
    with pytest.raises(ValueError, match="breakpoints"):
        heat(breakpoints=breakpoints)


def test_a_subclass_opts_in():
    class Own(Equation):
        breakpoints = (0.25,)
        mu = sigma = staticmethod(lambda t, x: 1.0)
        f, g = staticmethod(lambda t, x, u, du: t), staticmethod(lambda x: x[:, 0])

    class Older(FunctionEquation):
        def __init__(self):
            super().__init__([0.0], 1.0, 0.0, 1.0, Own.f, Own.g)
            self.breakpoints = "of a debugger"

    for equation in (Own(d=1), Older()):
        with pytest.warns(UserWarning, match="breakpoints is ignored.*features"):
            assert not len(dates_of(equation))
    Own.features = ("breakpoints",)
    assert list(dates_of(Own(d=1))) == [0.25]
