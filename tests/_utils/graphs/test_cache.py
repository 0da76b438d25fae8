"""A shared graph never gives one equation another's numbers."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tensorflow as tf
from helpers import call, heat, quiet_fit
from hypothesis import given, settings
from hypothesis import strategies as st

from sk_bsde import DeepBSDERegressor, DeepGalerkinSolver, FixedPointSolver
from sk_bsde._utils import Graph
from sk_bsde._utils.graphs._cache import TraceCache
from sk_bsde.equations import HJB
from sk_bsde.networks._layers import Dense
from sk_bsde.networks._weights import Weights
from sk_bsde.problem._calendar import Calendar
from sk_bsde.problem._problem import Problem
from sk_bsde.problem.conditions._base import Schedule
from sk_bsde.tracing._program import Regularity

X = np.array([[0.5, 1.0], [1.5, 0.25], [2.0, 3.0]])
# With the values at which code takes another branch, and at which two constants coincide.
NUMBERS = st.sampled_from([0.0, 1.0, 2.0, 2, -1.0, 0.5]) | st.floats(-3, 3).map(
    lambda v: round(v, 2)
)
PAYOFFS = [
    lambda a, b: lambda x: np.maximum(a * x[:, 0] - b, 0),
    lambda a, b: lambda x: np.maximum(a * x[:, 1] - b, 0),
    lambda a, b: lambda x: np.minimum(a * x[:, 0] - b, 0),
    lambda a, b: lambda x: (1 + x[:, 0] ** 2) ** a + b,
    lambda a, b: lambda x: np.where(x[:, 0] > 1.1, a, b),
    lambda a, b: lambda x: x @ np.array([a, b]),
    lambda a, b: lambda x: x[:, int(a > b)] * b,
    lambda a, b: lambda x: tf.reduce_sum(x[:, :1] * tf.constant(np.linspace(a, b, 200)), axis=1),
]


@pytest.fixture
def traced(monkeypatch):
    """The functions that are traced, as they come."""
    found, trace = [], Graph._trace
    monkeypatch.setattr(
        Graph, "_trace", lambda one, *a: found.append(one._function) or trace(one, *a)
    )
    return found


def payoff_in_graph(g):
    return Graph(Problem(heat(2, g=g), "float64").g)(tf.constant(X)).numpy()


@pytest.mark.quick
@settings(max_examples=30)
@given(st.lists(st.tuples(st.sampled_from(PAYOFFS), NUMBERS, NUMBERS), min_size=2, max_size=3))
def test_each_function_keeps_its_own_numbers(cases):
    functions = [payoff(a, b) for payoff, a, b in cases]
    for g in functions:
        np.testing.assert_allclose(payoff_in_graph(g), g(X), 1e-12, 1e-12)


@pytest.mark.quick
@given(
    st.lists(st.lists(st.floats(0.1, 0.9), max_size=2, unique=True), min_size=3, max_size=4),
    st.floats(1, 2),
)
def test_arrays_and_the_branches_on_them_are_an_objects_own(lists, maturity):
    t = tf.constant([0.05, 0.5, 0.95], tf.float64)
    for dates in map(np.sort, lists):
        calendar = Calendar(dates, np.array([0, maturity]), np.array([0.0, 1.0]), dates, 1)
        schedule = Schedule(False, dates, maturity)
        for method in (calendar.next_date, calendar.just_before, schedule.next, schedule.holds):
            np.testing.assert_array_equal(Graph(method)(t), method(t))


@pytest.mark.quick
def test_a_whole_exponent_is_part_of_the_form():
    problems = [Problem(heat(g=lambda x, p=p: (2 + x[:, 0]) ** p)) for p in (3.0, 3.5, 4.0)]
    found = [problem.regularity("g") for problem in problems]
    assert found == [Regularity.SMOOTH, Regularity.ROOTS, Regularity.SMOOTH]


@pytest.mark.quick
def test_weights_are_inputs_and_the_cache_keeps_none_alive(traced):
    x, alive = tf.ones([2, 3]), []
    for seed in range(2):
        traced.clear()
        weights = Weights.seeded(tf.float32, seed)
        Dense(weights, "layer", (3, 4))
        graph = Graph(weights.flatten)
        weights.trainable[0].assign_add(x[:1, :1] * tf.ones([3, 4]))
        np.testing.assert_array_equal(graph(), weights.flatten())
        alive.append(weakref.ref(weights.trainable[0]))
    assert not traced
    del weights, graph
    gc.collect()
    assert [ref() for ref in alive] == [None, None]


@pytest.mark.quick
def test_a_function_that_reads_a_variable_is_not_shared():
    for value in (2.0, 3.0):
        factor = tf.Variable(value, dtype=tf.float64)
        np.testing.assert_allclose(
            payoff_in_graph(lambda x, k=factor: k * x[:, 0]), value * X[:, 0]
        )


@pytest.mark.quick
def test_threads_share_a_small_cache(monkeypatch):
    monkeypatch.setattr(Graph, "cache", cache := TraceCache(most_operations=500))
    functions = [payoff(1.0 + i, 0.5 * i) for i in range(4) for payoff in PAYOFFS]
    with ThreadPoolExecutor(4) as pool:
        for g, found in zip(functions, pool.map(payoff_in_graph, functions), strict=True):
            np.testing.assert_allclose(found, g(X), 1e-12)
    assert 0 < cache.n_operations <= 500


def knock_out(strike, volatility, T):
    return call(strike, T / 20, volatility, T=T, barrier=lambda t, x: x[:, 0] - 0.85 * strike)


@pytest.mark.long
@pytest.mark.parametrize(
    ("solver", "one", "other"),
    [
        (DeepGalerkinSolver(max_iter=2), knock_out(100.0, 0.2, 1.0), knock_out(90.0, 0.22, 0.7)),
        (DeepBSDERegressor(max_iter=5), HJB(d=3), HJB(d=3, lam=0.5, T=0.8, x0=0.1)),
        (FixedPointSolver(max_iter=5), HJB(d=3), HJB(d=3, lam=0.5, T=0.8, x0=0.1)),
    ],
)
def test_a_fit_is_the_same_with_a_cold_and_a_warm_cache(solver, one, other, traced, monkeypatch):
    def outcome(equation, seed):
        fit = quiet_fit(solver.set_params(random_state=seed), equation)
        return fit.y0_, fit.y0_error_, *fit.history_["loss"], fit.predict(0.1, equation.x0)

    outcome(one, 1)
    traced.clear()
    warm = outcome(other, 2)
    assert not traced
    monkeypatch.setattr(Graph, "cache", TraceCache())
    assert outcome(other, 2) == warm
    assert traced
