import numpy as np
import pytest
from helpers import heat, simulate, study_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sk_bsde import check_equation
from sk_bsde.problem._problem import Problem

pytestmark = pytest.mark.quick

WEDGE = heat(2, x0=[1, 0.2], reflecting_barrier=lambda t, x: np.hstack([x[:, 1:], x @ [[1], [-3]]]))


@given(st.floats(0, 2 * np.pi))
def test_mirrors_bring_any_point_into_a_narrow_corner_and_keep_its_distance(angle):
    problem = Problem(WEDGE, "float64")
    walls, t = problem.conditions.reflection, problem.tensor([0.0])
    x = walls.mirror(t, problem.tensor([[np.cos(angle), np.sin(angle)]])).x
    assert np.min(walls.heights(t, x)) > -1e-12 and np.linalg.norm(x) == pytest.approx(1)


def test_a_reflected_brownian_motion_is_a_folded_one():
    ends = simulate(heat(1, reflecting_barrier=lambda t, x: 5 * x), 4000, 8)[0][-1, :, 0]
    assert stats.kstest(ends, stats.foldnorm(1).cdf).pvalue > 0.01


def test_paths_fill_a_ball_evenly():
    ball = heat(2, x0=[0.3, 0], T=2.0, reflecting_barrier=lambda t, x: 1 - np.sum(x * x, axis=1))
    squares = np.sum(simulate(ball, 4000, 64)[0][-1] ** 2, axis=1)
    assert squares.max() <= 1 and squares.mean() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    ("wall", "region", "message"),
    [
        (lambda t, x: x - 2, None, "x0 lies outside the reflecting walls"),
        (lambda t, x: x, (-1, 2), "the region lies outside the reflecting walls"),
        (lambda t, x: (x > 0) - 0.5, None, "has no normal"),
        (lambda t, x: x**3, None, "has no normal"),
    ],
)
def test_bad_walls_are_refused(wall, region, message):
    with pytest.raises(ValueError, match=message):
        study_of(heat(1, reflecting_barrier=wall), region=region).diagnosis  # noqa: B018


def test_check_equation_holds_the_reference_to_the_flux():
    members = {
        "reflecting_barrier": lambda t, x: 2 - x,
        "reference": lambda t, x: x[:, 0] ** 2 + 1 - t,
    }
    check_equation(heat(1, flux=4.0, **members))
    with pytest.raises(ValueError, match="misses the flux"):
        check_equation(heat(1, flux=-4.0, **members))
