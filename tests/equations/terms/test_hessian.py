import numpy as np
import pytest
from helpers import heat
from hypothesis import given
from hypothesis import strategies as st

from sk_bsde import DeepGalerkinSolver
from sk_bsde.equations.terms._hessian import as_matrix, entries_read, reads_others

pytestmark = pytest.mark.quick


def points(d):
    return np.linspace(0, 1, 8), np.random.default_rng(0).uniform(0.5, 1.5, (8, d))


def entries_of(of_hessian, d):
    return entries_read(lambda t, x, u, du, d2u: of_hessian(d2u), *points(d))


@given(st.integers(0, 5), st.integers(0, 5))
def test_one_entry_brings_only_the_diagonal_of_its_coordinates(i, j):
    low, high = sorted((i, j))
    expected = ((i, i),) if i == j else ((low, low), (high, high), (low, high))
    assert entries_of(lambda h: np.maximum(h[:, i, j], 0), 6) == expected


def test_a_trace_in_a_hundred_dimensions_costs_the_diagonal():
    entries = entries_of(lambda h: np.trace(h, axis1=1, axis2=2), 100)
    assert entries == tuple((i, i) for i in range(100))


def test_a_determinant_reads_all():
    entries = entries_of(lambda h: np.log(np.linalg.det(h)), 3)
    matrix = as_matrix(np.arange(1.0, 7)[None], entries, 3)[0]
    np.testing.assert_array_equal(matrix, [[1, 4, 5], [4, 2, 6], [5, 6, 3]])


def test_an_entry_that_is_read_only_far_away_is_noticed_there():
    def f(t, x, u, du, d2u):
        return d2u[:, 0, 0] + np.where(x[:, 0] > 100, d2u[:, 1, 1], 0)

    t, x = points(2)
    assert entries_read(f, t, x) == ((0, 0),)
    assert reads_others(f, ((0, 0),), t, 1000 * x) and not reads_others(f, ((0, 0),), t, x)


def test_too_many_entries_are_refused():
    equation = heat(46, f=lambda t, x, u, du, d2u: np.sum(d2u**2, axis=(1, 2)))
    with pytest.raises(ValueError, match="more than 1,000 entries"):
        DeepGalerkinSolver().fit(equation)
