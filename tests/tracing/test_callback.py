"""What a trace refuses or gets wrong is called back, and then gives what NumPy gives."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from helpers import call, heat, sampler_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, special, stats

from sk_bsde import check_equation
from sk_bsde._utils import Graph, jacobian, value_and_gradient
from sk_bsde.tracing._callback import Callback
from sk_bsde.tracing._comparison import IMPRECISE, MISREAD, OUT_OF_RANGE, WRONG_SLOPE

pytestmark = pytest.mark.quick

X = np.random.default_rng(0).lognormal(np.log(100), 0.2, (40, 2)).astype("float32").astype(float)
GRID = np.linspace(0, 300, 7)
SURFACE = interpolate.RegularGridInterpolator((GRID, GRID), np.sqrt(1 + np.outer(GRID, GRID)))


def halved_in_place(x):
    legs = [x[:, 0] * 1.0]
    for leg in legs:
        leg *= 0.5
    return legs[0]


def floored_in_place(x):
    x[x < 90] = 90
    return x[:, 0]


SPELLINGS = [
    (MISREAD, halved_in_place),
    (MISREAD, lambda x: np.where(x[:, 0] > 100, 1_000_000, 0) * 5000),
    (MISREAD, lambda x: np.where(x[:, 0] > 250, 1_000_000, 0) * 5000 + x[:, 1]),
    (MISREAD, lambda x: (x > 100).sum(axis=1) & 1),
    (MISREAD, lambda x: np.fmax(np.log(x[:, 0] - 90), 0)),
    (MISREAD, lambda x: np.diff(x > 100, axis=1).sum(axis=1) * 1.0),
    (MISREAD, lambda x: ((x > 100) @ np.array([True, True])) * 1.0),
    (MISREAD, lambda x: np.sum(x * np.ma.masked_equal([0.5, -99.0], -99.0), axis=1)),
    ("complex", lambda x: np.abs(x @ np.array([1j, 1]))),
    (IMPRECISE, lambda x: np.interp(x[:, 0], [0, 100, 100 + 1e-7, 400], [2, 2, 4, 4])),
    (IMPRECISE, lambda x: np.logaddexp(x[:, 0], -1e9)),
    (IMPRECISE, lambda x: np.prod(np.exp(-x / 2), axis=1) ** 0.01),
    (IMPRECISE, lambda x: (x[:, 0] + 1e8) - 1e8),
    (WRONG_SLOPE, lambda x: np.where(x[:, 0] > 100, (x[:, 0] - 100) ** 1.5, 0.0) + x[:, 0]),
    (WRONG_SLOPE, lambda x: x[:, 0] / (1 + np.exp(-10 * (x[:, 0] - 100))) + x[:, 0]),
    (WRONG_SLOPE, lambda x: tf.where(x[:, 0] > 70, (x[:, 0] - 70) ** 1.5, 0) + x[:, 0]),
    (OUT_OF_RANGE, lambda x: tf.gather(GRID, tf.cast(x[:, 0] / 40, tf.int32))),
    ("writes into", floored_in_place),
    ("real array", lambda x: np.c_[x[:, 0], x[:, 1]].sum(axis=1)),
    ("real array", lambda x: stats.norm.cdf(x[:, 0], 100, 10) + special.logsumexp(x / 9, axis=1)),
    ("real array", lambda x: pd.Series([0.5, 0.2]) @ x.T),
    ("real array", SURFACE),
    ("len", lambda x: np.full(len(x), 2.0) * x[:, 0]),
    ("np.median", lambda x: np.median(x, axis=1)),
    ("a loop", lambda x: np.array([max(a - b, 0) for a, b in x])),
    ("cannot be traced", lambda x: x.reshape(x.shape[0], -1).sum(axis=1)),
]


@pytest.mark.parametrize(("why", "g"), SPELLINGS)
def test_it_gives_numpys_values_and_slopes(why, g):
    sampler = sampler_of(call(x0=[100.0, 100.0], g=g))
    assert why in sampler.problem.functions["g"].why_called_back
    value, slope = Graph(lambda x: value_and_gradient(sampler.problem.g, x))(
        sampler.problem.tensor(X)
    )
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(value, g(X.copy()), rtol=1e-6)
        slopes = [np.subtract(g(X + h), g(X - h)) / 2e-3 for h in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(slope, np.transpose(slopes), rtol=1e-3, atol=1e-4)


def test_a_right_trace_is_kept_in_float64_where_float32_is_the_cause():
    factors = np.poly(np.linspace(70, 130, 8)) * 1e-9
    equation = call(g=lambda x: np.polyval(factors, x[:, 0]), reference=None)
    with pytest.warns(UserWarning, match="float32 loses its digits; dtype='float64'"):
        check_equation(equation)
    assert sampler_of(equation, "float64").problem.functions["g"].why_called_back is None


@pytest.mark.parametrize("name", ["mu", "sigma", "f", "obstacle", "barrier"])
def test_every_function_is_held_against_numpy(name):
    def misread(t, x, *_):
        return (halved_in_place(x) / 9)[:, None]

    functions = sampler_of(call(**{name: misread})).problem.functions
    assert {k for k, one in functions.items() if one.why_called_back == MISREAD} == {name}


@given(st.integers(0, 99), st.integers(1, 3))
def test_second_derivatives(seed, d):
    x, k = np.random.default_rng(seed).normal(size=(2, 4, d))
    callback = Callback(lambda x: np.sin(x @ k[0]), (), [np.ones(d)])

    def hessian(function):
        return Graph(lambda x: jacobian(lambda x: value_and_gradient(function, x)[1], x))

    found = hessian(lambda x: callback(x) ** 2)(tf.constant(x))
    truth = 2 * np.cos(2 * x @ k[0])[:, None, None] * np.outer(k[0], k[0])
    np.testing.assert_allclose(found, truth, atol=1e-5)


def test_a_function_that_raises_on_the_paths_is_named_with_its_error():
    with pytest.raises(ValueError, match=r"g fails at t = .*out of bounds"):
        check_equation(call(x0=[250.0, 100.0], g=SURFACE))


def test_a_table_of_volatilities_need_not_reach_beyond_the_paths():
    def sigma(t, x):
        return x * tf.gather(tf.fill([12], tf.cast(0.2, x.dtype)), tf.cast(x / 25, tf.int32))

    assert check_equation(call(sigma=sigma, reference=None)) is None


def test_a_functions_own_float64_arithmetic_is_kept():
    def g(x):
        wide = tf.cast(x[:, 0], tf.float64)
        return np.exp(0 * x[:, 0]) * tf.cast((wide + 1e9) - 1e9, x.dtype)

    sampler = sampler_of(heat(1, g=g))
    assert sampler.problem.functions["g"].why_called_back is None
    assert float(sampler.problem.g(tf.constant([[0.25]]))[0]) == 0.25


def test_keras_layers_built_or_not():
    layers = tf.keras.layers
    model = tf.keras.Sequential([layers.Dense(4), layers.LayerNormalization(), layers.Dense(1)])
    for g in (lambda x: model(x)[:, 0], lambda x: np.exp(model(x)[:, 0])):
        sampler = sampler_of(heat(2, g=g))
        assert sampler.problem.functions["g"].why_called_back is None
        np.testing.assert_allclose(sampler.problem.g(sampler.problem.tensor(X)), g(X), rtol=1e-4)
