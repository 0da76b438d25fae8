import math
import pickle

import numpy as np
import pytest
import tensorflow as tf
from helpers import heat, sampler_of
from scipy import interpolate

from sk_bsde import tabulate


def stepping(t):
    return math.exp(-t) + (0.5 if 0.7 <= t < 1.1 else 0.0)


@pytest.mark.parametrize(
    "function",
    [stepping, interpolate.CubicSpline([0, 0.4, 1, 2], [[1, 0], [3, 1], [0, 2], [1, 1]])],
)
def test_it_agrees_with_the_function_on_arrays_and_tensors(function):
    t = np.r_[np.linspace(0, 2, 998), 0.7 - 1e-9, 0.7 + 1e-9]
    table, expected = pickle.loads(pickle.dumps(tabulate(function, 2.0))), [function(s) for s in t]
    np.testing.assert_allclose(table(t), expected, atol=1e-6)
    np.testing.assert_allclose(table(tf.constant(t)), expected, atol=1e-6)


def test_its_jumps_become_the_equations_dates():
    rate = tabulate(stepping, 2.0)
    equation = heat(1, T=2.0, f=lambda t, x, u, du: -np.sqrt(rate(t)) * u)
    np.testing.assert_allclose(sampler_of(equation).problem.calendar.dates, [0.7, 1.1], atol=2e-7)


def test_a_breakpoint_reveals_a_short_window():
    table = tabulate(lambda t: float(abs(t - 0.3) < 1e-7), 1.0, breakpoints=[0.3])
    assert list(table(0.3 + np.array([-1.1e-7, -0.9e-7, 0.9e-7, 1.1e-7]))) == [0, 1, 1, 0]


@pytest.mark.parametrize(
    ("function", "message"), [(lambda t: math.nan, "NaN"), (lambda t: hash(t) % 1009, "too rough")]
)
def test_bad_functions(function, message):
    with pytest.raises(ValueError, match=message):
        tabulate(function, 1.1)


def test_a_pattern_that_hides_between_equal_steps_is_found_or_refused():
    def open_briefly(n_days):
        return lambda t: float(0.01 < t * n_days % 1 < 0.02 or t > 0.999)

    t = np.random.default_rng(1).uniform(size=400_000)
    assert tabulate(open_briefly(512), 1.0)(t).mean() == pytest.approx(0.011, rel=0.2)
    with pytest.raises(ValueError, match="too rough"):
        tabulate(lambda t: float(0.2 < t * 16_384 % 1 < 0.7), 1.0)
