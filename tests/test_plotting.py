import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import saved

from sk_bsde import FixedPointSolver, GridSearch, plotting

pytestmark = pytest.mark.quick


@pytest.fixture(scope="module")
def solver():
    yield saved(FixedPointSolver)
    plt.close("all")


def test_learning_curve(solver):
    axes = plt.subplots(1, 2)[1]
    assert plotting.plot_learning_curve(solver, axes) is axes
    np.testing.assert_array_equal(axes[1].lines[0].get_ydata(), solver.history_["y0"])


@pytest.mark.parametrize("name", ["ax", "axes"])
def test_both_names_of_the_axes_serve_every_plot(solver, name):
    pair, one = plt.subplots(1, 2)[1], plt.subplots()[1]
    for plot in (plotting.plot_learning_curve, plotting.plot_paths, plotting.plot_errors):
        assert plot(solver, **{name: pair}) is pair
    assert plotting.plot_slice(solver, **{name: one}) is one
    with pytest.raises(ValueError, match="two panels"):
        plotting.plot_paths(solver, **{name: one})
    with pytest.raises(TypeError, match="both ax and axes"):
        plotting.plot_slice(solver, one, axes=one)


def test_paths_lie_beside_the_reference(solver):
    for ax in plotting.plot_paths(solver, n_paths=2, coordinate=1):
        ours, reference = (line.get_ydata() for line in ax.lines[:2])
        assert 0 < np.abs(ours - reference).mean() < 0.05


def test_errors_have_a_band(solver):
    for ax in plotting.plot_errors(solver, n_paths=20):
        assert len(ax.collections) == 1
        assert ax.lines[0].get_ydata().mean() < 0.1


@pytest.mark.parametrize("gradient", [False, True])
def test_slice(solver, gradient):
    ax = plotting.plot_slice(solver, t=0.5, coordinate=2, gradient=gradient)
    np.testing.assert_allclose(*(line.get_ydata() for line in ax.lines), atol=0.08)
    with pytest.raises(ValueError, match="below d = 3"):
        plotting.plot_slice(solver, coordinate=3)


def test_search_shows_mean_and_range():
    search = GridSearch(FixedPointSolver(), {})
    search.results_ = {
        "params": [{"n_inner": 8}, {"n_inner": 2}],
        "param_n_inner": [8, 2],
        "rank_score": [1, 2],
        "run0_score": [-1.0, -4.0],
        "run1_score": [-3.0, -6.0],
    }
    line, _, (bars,) = plotting.plot_search(search).containers[0]
    np.testing.assert_array_equal(line.get_xydata(), [[2, 5], [8, 2]])
    np.testing.assert_array_equal(bars.get_segments()[0], [[2, 4], [2, 6]])
