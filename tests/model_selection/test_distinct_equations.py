"""Sweeps and their cache tell equations apart by whatever their parameters hold."""

import copy
import dataclasses
import datetime
import enum
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from helpers import heat
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sk_bsde import FixedPointSolver, GridSearch
from sk_bsde.equations import HJB
from sk_bsde.persistence._content import same_value


class Side(enum.Enum):
    CALL, PUT = 1, -1


@dataclasses.dataclass
class Market:
    rate: float


class Holder(HJB):
    """Its functions do not show what it holds, as with a term that only a rare path meets."""

    def __init__(self, held=None, **geometry):
        self.held = held
        super().__init__(d=3, **geometry)


def with_a_cycle(rate):
    market = Market(rate)
    market.parent = [market]
    return market


def long_table(middle):
    return np.r_[np.zeros(1000), middle, np.zeros(1000)]


PAIRS = {
    "dict": ({"r": 0.1}, {"r": 0.2}),
    "dict keys": ({"r": 0.1}, {"q": 0.1}),
    "enum": (Side.CALL, Side.PUT),
    "set": ({1, 2}, {1, 3}),
    "dataclass": (Market(0.1), Market(0.2)),
    "cycle": (with_a_cycle(0.1), with_a_cycle(0.2)),
    "nested": ([{"legs": (Side.CALL, 1)}], [{"legs": (Side.PUT, 1)}]),
    "date": (datetime.date(2030, 1, 1), datetime.date(2030, 1, 2)),
    "index": (pd.Series([1.0, 2.0], [0, 1]), pd.Series([1.0, 2.0], [0, 2])),
    "dates": tuple(pd.Series([1.0], pd.to_datetime([day])) for day in ("2030-01-01", "2031-01-01")),
    "long array": (long_table(1), long_table(2)),
    "last digits": (np.array([1.0]), np.array([1 + 1e-12])),
    "nan": (np.array([np.nan, 1]), np.array([np.nan, 2])),
    "law": (stats.norm(loc=2), stats.norm(scale=2)),
    "generator": (np.random.default_rng(0), np.random.default_rng(1)),
}


def sweep(grid, equation, **options):
    search = GridSearch(FixedPointSolver(random_state=0), grid, scoring=lambda s, e: 0, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All candidates")
        return search.fit(equation)


@pytest.mark.parametrize(("first", "second"), PAIRS.values(), ids=PAIRS)
def test_different_values_are_different_equations(fits, first, second, tmp_path):
    grid = {"equation__held": [first, second, copy.deepcopy(first)]}
    search = sweep(grid, Holder(second), memory=tmp_path)
    assert list(search.results_["equation_index"]) == [0, 1, 0]
    assert search.best_index_ == 1
    assert len(fits) == 2


def test_a_web_of_shared_objects_is_read_once():
    def web(rate):
        market = Market(rate)
        for _ in range(40):
            market = Market([market, market])
        return market

    assert same_value(web(0.1), web(0.1)) and not same_value(web(0.1), web(0.2))


def test_code_and_closed_objects_equal_only_themselves():
    for make in (
        lambda: lambda: 0,
        lambda: {"curve": lambda: 0},
        lambda: tf.function(abs),
        threading.Lock,
    ):
        first, second = make(), make()
        assert same_value(first, first) and not same_value(first, second)


@given(st.lists(st.lists(st.integers(-3, 3), min_size=2, max_size=2), min_size=1, max_size=3))
def test_the_container_of_numbers_does_not_matter(rows):
    assert same_value(rows, np.array(rows, float)) and same_value(rows, tuple(map(tuple, rows)))
    assert not same_value(rows, np.ravel(rows))


def test_a_sweep_may_vary_what_a_subclass_passes_on(fits):
    search = sweep({"equation__T": [2.0, 1.0]}, Holder(x0=0.5))
    assert [(equation.T, equation.x0[0]) for *_, equation in fits] == [(2, 0.5), (1, 0.5)]
    assert search.best_params_ == {"equation__T": 1.0}


@pytest.mark.long
def test_the_cache_sees_a_payment_of_one_day(fits, tmp_path):
    def paying(day):
        return lambda t, x, u, du: tf.cast(abs(365 * t - day) < 0.5, t.dtype)

    for _ in range(2):
        sweep({"equation__f": [paying(day) for day in (50, 51, 200)]}, heat(), memory=tmp_path)
    assert len(fits) == 3


def test_the_cache_sees_a_wall(fits, tmp_path):
    def wall(level):
        return lambda t, x: level - x[:, 0]

    for _ in range(2):
        sweep({"equation__barrier": [None, wall(3), wall(4)]}, heat(), memory=tmp_path)
    assert len(fits) == 3
