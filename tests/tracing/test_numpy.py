"""Each spelling against NumPy itself: values, and gradients by differences."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from helpers import heat, sampler_of
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import special

from sk_bsde import DeepGalerkinSolver, FunctionEquation
from sk_bsde._utils import Graph, value_and_gradient
from sk_bsde.tracing._elementwise import UFUNCS
from sk_bsde.tracing._program import Regularity
from sk_bsde.tracing._user_function import UserFunction

KNOTS = np.linspace(0.15, 0.85, 9)
CURVE = pd.Series(np.cos(7 * KNOTS), index=KNOTS)


def matrix(x):
    return np.eye(x.shape[1]) + np.tri(x.shape[1]) / 3


def square(x):
    return x[:, :, None] * x[:, None, :] + np.diag(np.arange(x.shape[1]) + 1.0)


def unpacked(x):
    first, *others = x.T
    return first * sum(others, 1.0)


SPELLINGS = """
    2 * x - 1 / x + x**2 + 2**x + x**1.5 - (-x) + x % 0.33 + x // 0.33 + abs(x - 0.5)
    (x > 0.5) * 1.0 + (x <= 0.4) * (x >= 0.2) * x + ((x < 0.3) | ~(x < 0.7))
    (x == x) + 3 * (x != 2) + x[:, None, [0]][:, 0]
    x @ matrix(x) + (matrix(x) @ x.T).T + (x @ matrix(x)[0])[:, None] + np.dot(x, matrix(x))
    x[:, [0, -1, 0]] + x[:, ::-1][..., [-1]] + x[:, np.arange(x.shape[1]) == 0]
    np.clip(x, 0.3, 0.6) + np.clip(x, 0.4, None) + np.clip(0.5, 0, x)
    x.clip(max=0.5) + x.clip(0.2)
    np.where(x > 0.5, x**2, 0) + np.where(x < 0.4, 1, 0) + np.heaviside(x - 0.5, 0.5)
    np.select([x < 0.3, x < 0.6], [x, 2.0], -x)
    np.zeros_like(x) + np.ones_like(x) * x + np.full_like(x, 2.5) + (x > 0.5).astype(float)
    np.sum(x, axis=1) + x.mean(1) + np.prod(x, axis=-1) + x.max(axis=1) + np.min(x, 1)
    x.sum(axis=1, keepdims=True) + np.mean(x, 1, keepdims=True) + x.prod(1)[:, None]
    x.min(1) + np.amax(x, 1)
    x.var(axis=1) + (x > 0.5).sum(axis=1) + (x > 0.3).all(axis=1) * 2 + np.any(x > 0.7, axis=1)
    np.std(np.hstack([x, 1 + x]), axis=1, ddof=1) + np.average(x, axis=1, weights=matrix(x)[0])
    np.cumsum(x, axis=1) + x.cumprod(1) + np.sort(x) * matrix(x)[0] + x.argmax(axis=1)[:, None]
    x.reshape(-1, 1, x.shape[1]).transpose(0, 2, 1).squeeze(2) + x.reshape(x.shape[0], x.shape[1])
    np.stack([x[:, 0], 2 * x[:, -1]], axis=1) + np.column_stack([x[:, 0], x[:, :1]])
    np.concatenate([x, x[:, :1] > 0.5], axis=1) + np.vstack([x.T, x[:, 0]]).T
    np.einsum("ni, ij, nj -> n", x, matrix(x), x) + (x[:, None, :] @ x[:, :, None]).ravel()
    np.roll(x, 1, axis=1) + np.flip(x, 1) ** 2 + np.diff(x, axis=1, prepend=0)
    np.diff(np.repeat(np.hstack([x, x**2]), 2, axis=1), n=2)
    sum(np.linalg.norm(x - 0.5, order, axis=1) for order in (None, 1, 3, np.inf))
    np.linalg.solve(matrix(x), x.T).T
    np.linalg.solve(matrix(x) * x[:, :1, None], x[..., None])[..., 0]
    np.linalg.inv(matrix(x) * np.expand_dims(x, 1)).swapaxes(1, 2)
    np.linalg.cholesky(np.eye(x.shape[1]) * x[:, None])
    np.interp(x, [0.2, 0.5, 0.7], [1, 3, 2]) + np.interp(x, CURVE.index, CURVE, left=5, right=-5)
    np.interp(x, [0.2, 0.5, 0.5, 0.7], [0, 1, 3, 2]) + np.polyval([1, -2, 3], x)
    np.interp(np.searchsorted(KNOTS[1:], x), np.arange(9), KNOTS) * np.take(x, [-1], axis=1)
    np.tile(x, 2) + np.tile(np.tensordot(x, matrix(x), 1), (1, 2))
    np.diagonal(square(x), axis1=1, axis2=2) + np.einsum("nii->ni", square(x)) * x
    np.trace(square(x), axis1=1, axis2=2) * np.einsum("nii", square(x)) + np.linalg.det(square(x))
    np.linalg.eigvalsh(square(x)) + square(x).diagonal(0, 1, 2)
    unpacked(x)
"""
ELEMENTWISE = [
    getattr(np, name, None) or getattr(special, name)
    for name in UFUNCS
    if not name.startswith(("bitwise", "invert", "matmul"))
]


def elementwise(x):
    def of(function):
        return function(*[x + (function is np.arccosh), 0.95 - x / 2][: function.nin])

    return np.stack([1.0 * of(function) for function in ELEMENTWISE], axis=1)


@pytest.mark.parametrize(
    "spelling", [*map(str.strip, SPELLINGS.strip().splitlines()), "elementwise(x)"]
)
@settings(max_examples=2)
@given(n=st.integers(1, 4), d=st.integers(1, 4), dtype=st.sampled_from(["float32", "float64"]))
@example(n=3, d=3, dtype="float64")
def test_it_agrees_with_numpy(spelling, n, d, dtype):
    # The first call rules out TensorFlow's own operators.
    function = eval(f"lambda x: (np.exp(x), {spelling})[1]")
    x = np.random.default_rng([n, d]).uniform(0.1, 0.9, (n, d)).astype(dtype).astype(float)
    expected, traced = function(x), UserFunction(function)
    weights = np.cos(np.arange(expected.size)).reshape(expected.shape)

    def both(x):
        return traced(x), value_and_gradient(lambda x: tf.reduce_sum(traced(x) * weights), x)[1]

    value, gradient = Graph(both)(tf.constant(x, dtype))
    slack = 2e-5 if dtype == "float32" else 1e-10
    assert value.dtype == dtype
    np.testing.assert_allclose(value, expected, rtol=slack, atol=slack)
    steps = 1e-6 * np.eye(n * d).reshape(-1, n, d)
    slopes = [np.sum((function(x + h) - function(x - h)) * weights) / 2e-6 for h in steps]
    np.testing.assert_allclose(np.ravel(gradient), slopes, rtol=1e-4, atol=3e-4)


def test_numpy_and_tensorflow_mix_and_tensorflow_is_left_as_it_was():
    def g(x):
        return np.maximum(tf.reduce_sum(np.exp(x), axis=1), tf.norm(x * pd.Series([1, 2]), axis=1))

    assert float(sampler_of(heat(2, g=g)).problem.g(tf.constant([[0.0, -4.0]]))[0]) == 8
    with pytest.raises(NotImplementedError, match="symbolic"):
        tf.function(lambda x: np.exp(x))(tf.ones(2))


@pytest.mark.parametrize(
    ("g", "regularity"),
    [
        (lambda x: np.exp(x).mean(axis=1) ** 2, Regularity.SMOOTH),
        (lambda x: np.maximum(x[:, 0], 0), Regularity.KINKS),
    ],
)
def test_the_operations_are_as_plain_as_tensorflows(g, regularity):
    sampler = sampler_of(heat(2, g=g, mu=lambda t, x: -np.ones_like(x) * x))
    assert sampler.problem.regularity("g") is regularity and sampler.process.exact


@pytest.mark.long
def test_a_call_as_a_numpy_user_writes_it():
    call = FunctionEquation(
        x0=pd.Series({"spot": 100.0}),
        T=1.0,
        mu=0.0,
        sigma=lambda t, x: np.interp(t, [0, 1], [0.1, 0.3])[:, None] * x,
        g=lambda x: np.maximum(x[:, 0] - 100, 0),
    )
    solver = DeepGalerkinSolver(max_iter=15, batch_size=400, random_state=0).fit(call)
    price = 100 * special.erf(np.sqrt(0.13 / 3 / 8))
    assert solver.predict(pd.Series([0.0]), pd.DataFrame({"spot": [100]})) == pytest.approx(
        [price], 1e-3
    )
