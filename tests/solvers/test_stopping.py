"""Obstacles and barriers, at a small budget."""

import numpy as np
import pytest
import stopping
from helpers import PAPER_SOLVERS, black_scholes, quiet_fit

import sk_bsde
from sk_bsde import DeepBackwardSolver, DeepGalerkinSolver
from sk_bsde.equations import HJB, AmericanPut, BermudanMaxCall
from sk_bsde.solvers._base import BaseSolver

SMALL = {"batch_size": 600, "random_state": 0}


def is_bracketed(solver, width):
    (low, high), truth = solver.y0_bounds_, solver.equation_.reference_y0
    return low < truth < high < low + width * truth and low <= solver.y0_ <= high


@pytest.mark.long
class TestAmericanPut:
    @pytest.fixture(scope="class")
    @classmethod
    def solver(cls):
        return DeepGalerkinSolver(max_iter=50, **SMALL).fit(AmericanPut())

    def test_the_price_is_bracketed(self, solver):
        assert solver.converged_ and is_bracketed(solver, 5e-3)

    def test_it_is_exercised_below_its_boundary(self, solver):
        # Which is at 33.9 with half a year left.
        assert list(solver.predict_exercise(0.5, [30, 33, 35, 45])) == [True, True, False, False]
        spots = np.linspace(28, 45, 50)
        assert np.all(solver.predict(0.5, spots) >= np.maximum(40 - spots, 0) - 1e-5)

    def test_paths_stop_there(self, solver):
        paths = solver.sample_paths(50)
        early = paths.stopped_at < 0.9
        assert 10 < early.sum() < 45 and not paths.z[early, -1].any()
        np.testing.assert_allclose(paths.y[early, -1], 40 - paths.x[early, -1, 0], atol=0.02)

    def test_a_file_keeps_the_bounds(self, solver, tmp_path):
        solver.save(tmp_path / "file")
        assert sk_bsde.load(tmp_path / "file").y0_bounds_ == solver.y0_bounds_
        with pytest.raises(ValueError, match="knows no obstacle"):
            solver.estimate(0, 36, method="fixed_point")


@pytest.mark.long
@pytest.mark.quick
def test_a_barrier_with_a_rebate():
    solver = DeepGalerkinSolver(max_iter=30, **SMALL).fit(stopping.call_with_rebate(105))
    assert is_bracketed(solver, 3e-3)
    assert solver.predict(0.2, 106) == solver.estimate(0.2, 106).value == 3
    assert -solver.score() < 0.01
    with pytest.raises(ValueError, match="no obstacle"):
        solver.predict_exercise(0, 100)


@pytest.mark.long
def test_dates_for_a_barrier_and_an_obstacle_together(tmp_path):
    equation = stopping.watched_on_dates(3, bermudan=True)
    solver = DeepBackwardSolver(max_iter=45, **SMALL).fit(equation)
    assert is_bracketed(solver, 0.01)
    assert list(solver.predict_exercise([1 / 3, 0.5, 1 / 3], [80, 80, 99])) == [True, False, False]
    assert solver.predict(1 / 3, 115) == 1 != solver.predict(0.3, 115)
    solver.save(tmp_path / "file")
    assert sk_bsde.load(tmp_path / "file", equation).predict(0.5, 99) == solver.predict(0.5, 99)
    with pytest.raises(ValueError, match="exercise_times differs"):
        sk_bsde.load(tmp_path / "file", equation.set_params(exercise_times=[0.5, 1]))


@pytest.mark.long
def test_going_backward_solves_a_plain_equation():
    solver = quiet_fit(DeepBackwardSolver(max_iter=24, **SMALL), HJB(d=3))
    assert abs(solver.y0_ - HJB(d=3).reference_y0) < 1.5 * solver.y0_error_ < 5e-3


@pytest.mark.parametrize("kind", PAPER_SOLVERS)
def test_other_solvers_refuse(kind):
    with pytest.raises(ValueError, match="cannot solve .* an obstacle.*DeepBackwardSolver"):
        kind().fit(AmericanPut())


def test_solve_chooses_by_the_dates(monkeypatch):
    monkeypatch.setattr(BaseSolver, "_fit_studied", lambda solver, *_: solver)
    equations = AmericanPut(), BermudanMaxCall(), BermudanMaxCall(n_dates=100)
    assert [type(sk_bsde.solve(e)) for e in equations] == [
        DeepGalerkinSolver,
        DeepBackwardSolver,
        DeepGalerkinSolver,
    ]


def test_the_lattice_gives_black_scholes():
    price = stopping.on_a_lattice(
        100, 0.05, 0.2, 1.0, 4, lambda x, u: np.maximum(x - 100, 0) if u is None else u
    )
    assert price == pytest.approx(black_scholes(0, 100.0, 100, 0.05, 0.2)[0], rel=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("equation", "kind", "steps", "width"),
    [
        (BermudanMaxCall(), DeepBackwardSolver, 72, 5e-3),
        (stopping.product_put(10), DeepGalerkinSolver, 50, 0.02),
        (stopping.unit_ball(3), DeepGalerkinSolver, 20, 5e-3),
    ],
    ids=["a date at the start", "a long tail", "a curved wall and a nonlinear driver"],
)
def test_the_truth_is_bracketed(equation, kind, steps, width):
    solver = quiet_fit(kind(max_iter=steps, **SMALL), equation)
    assert is_bracketed(solver, width)
    assert solver.history_["y0"][-1] == pytest.approx(equation.reference_y0, rel=0.02)


@pytest.mark.long
def test_the_bounds_cover_exercise_at_a_cap_between_nodes():
    solver = quiet_fit(DeepGalerkinSolver(max_iter=40, **SMALL), stopping.capped_call())
    assert is_bracketed(solver, 0.05)
