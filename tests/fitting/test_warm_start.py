"""A warm start after the constants of the equation change."""

import pytest
from helpers import (
    SAVED_FILES,
    call_price,
    fitted,
    fitted_call,
    heat,
    priced,
    quiet_fit,
    saved,
    settings_of,
)
from stored_equations import late_window

import sk_bsde
from sk_bsde import DeepBSDERegressor, DeepGalerkinSolver, FixedPointSolver
from sk_bsde.equations import HJB
from sk_bsde.fitting._resume import LastFit, study_going_on


@pytest.mark.long
def test_a_small_move_takes_few_steps_and_is_checked_afresh(tmp_path):
    solver = fitted_call().set_params(warm_start=True)
    cold_steps, moved = solver.n_iter_, priced([101.0], more={"vol": 0.202, "rate": 0.0505})
    solver.fit(moved)
    assert abs(solver.y0_ - call_price(101.0, 0.202, 0.0505)) < solver.y0_error_ < 1e-4 * solver.y0_
    assert cold_steps < solver.n_iter_ <= 1.25 * cold_steps
    audit = solver._fit_state.result.record.audit
    assert audit.outcome == "agrees" and call_price() < audit.low < solver.y0_ < audit.high
    solver.save(tmp_path / "file")
    assert sk_bsde.load(tmp_path / "file", moved).predict(0.5, 90.0) == solver.predict(0.5, 90.0)
    with pytest.raises(ValueError, match="does not match"):
        sk_bsde.load(tmp_path / "file", priced())


@pytest.mark.long
def test_a_large_move_trains_as_long_as_it_needs():
    solver = fitted_call().set_params(warm_start=True)
    solver.fit(priced([70.0], more={"vol": 0.45}).set_params(T=2.0))
    truth = call_price(70.0, 0.45, T=2.0)
    assert solver.converged_ and abs(solver.y0_ - truth) < solver.y0_error_ < 2e-4 * truth


@pytest.mark.long
@pytest.mark.parametrize("solver_class", [DeepBSDERegressor, FixedPointSolver])
def test_the_papers_methods_keep_what_they_learnt(solver_class):
    moved = HJB(d=3, lam=1.05, x0=0.05)
    warm = quiet_fit(fitted(solver_class).set_params(warm_start=True, max_iter=5), moved)
    cold = quiet_fit(solver_class(max_iter=5, random_state=0), moved)
    assert abs(warm.history_["loss"][-1]) < cold.history_["loss"][-1] / 2
    assert abs(warm.y0_ - moved.reference_y0) < warm.y0_error_


@pytest.mark.long
def test_a_polished_fit_is_polished_again(tmp_path):
    solver = FixedPointSolver(max_iter=5, polish=True, warm_start=True, random_state=0)
    quiet_fit(solver, HJB(d=3))
    quiet_fit(solver, moved := HJB(d=3, lam=1.1))
    assert solver.polished_ and solver.n_iter_ > 40
    assert abs(solver.y0_ - moved.reference_y0) < solver.y0_error_ < 1e-3
    solver.save(tmp_path / "file")
    assert sk_bsde.load(tmp_path / "file").n_iter_ == solver.n_iter_


@pytest.mark.long
def test_a_stored_fit_of_an_older_version_serves_as_a_start():
    solver = saved(DeepGalerkinSolver).set_params(warm_start=True, max_iter=2)
    before, moved = solver.n_iter_, HJB(d=3, lam=1.02)
    quiet_fit(solver, moved)
    assert solver.n_iter_ == before + 2 and abs(solver.y0_ - moved.reference_y0) < solver.y0_error_


@pytest.mark.quick
@pytest.mark.parametrize(
    ("equation", "message"),
    [(HJB(d=4), "as d changed"), (heat(), "the form of f, the form of g changed")],
)
def test_another_form_is_refused(equation, message):
    with pytest.raises(ValueError, match=f"warm_start cannot go on.*{message}"):
        saved(FixedPointSolver).set_params(warm_start=True).fit(equation)


@pytest.mark.quick
def test_an_equation_whose_wall_leaps_is_known_to_be_the_same():
    solver = sk_bsde.load(SAVED_FILES / "late-window-v3.skbsde", equation := late_window())
    state, params = solver._fit_state, solver.get_params()
    last = LastFit(state, equation, None)
    assert not study_going_on(settings_of(solver), params, equation, state, last)[1]
