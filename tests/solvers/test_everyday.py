"""One problem of each kind, at a small budget. The benchmark has them all, at the default one."""

import everyday
import numpy as np
import pytest
import tensorflow as tf
from helpers import call, quiet_fit
from sklearn.exceptions import ConvergenceWarning

import sk_bsde
from sk_bsde import DeepBSDERegressor, DeepGalerkinSolver, FixedPointSolver
from sk_bsde.losses import _base


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "n_steps"),
    [
        ("news_day", 20),
        ("long_bond", 30),
        ("rate_at_zero", 20),
        ("hull_white", 30),
        ("far_put", 30),
        ("large_liquidation", 10),
        ("fisher_wave", 30),
    ],
)
def test_each_kind_is_solved_and_stored(name, n_steps, tmp_path):
    equation = (everyday.SAMPLES | everyday.VARIATIONS)[name]()
    solver = DeepGalerkinSolver(max_iter=n_steps, batch_size=600, random_state=0).fit(equation)
    assert solver.converged_
    error = abs(solver.y0_ - equation.reference_y0)
    assert error < min(2 * solver.y0_error_, 1e-3 * abs(equation.reference_y0))
    if name in ("news_day", "far_put", "large_liquidation"):
        solver.save(tmp_path / "file")
        twin = sk_bsde.load(tmp_path / "file", equation=equation)
        assert twin.predict(0, equation.x0) == solver.y0_


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "name"),
    [(DeepBSDERegressor, "payment_window"), (FixedPointSolver, "news_day")],
)
def test_a_method_alone_sees_an_event(kind, name):
    equation = everyday.SAMPLES[name]()
    solver = quiet_fit(kind(max_iter=100, random_state=0), equation)
    assert abs(solver.y0_ - equation.reference_y0) < 1.5 * solver.y0_error_ < 0.05 * solver.y0_


@pytest.mark.long
def test_a_long_tail_does_not_overflow_the_network():
    equation = everyday.inverse_cube()
    solver = DeepGalerkinSolver(max_iter=20, random_state=5).fit(equation)
    assert solver.y0_ == pytest.approx(equation.reference_y0, rel=1e-3)


@pytest.mark.long
def test_a_small_price_beyond_a_jump_is_not_lost_in_rounding():
    solver = quiet_fit(DeepGalerkinSolver(max_iter=10, random_state=0), everyday.far_digital_put())
    prices = solver.predict(0, np.linspace(10, 10.001, 50)[:, None])
    assert np.abs(np.diff(prices, 2)).max() < 5e-5 * abs(prices[0])


@pytest.mark.long
def test_a_method_alone_misses_a_far_strike_aloud():
    with pytest.warns(ConvergenceWarning, match="rests on rare paths.*polish=True"):
        DeepBSDERegressor(max_iter=20, random_state=0).fit(everyday.far_strike())


@pytest.mark.long
def test_a_divergence_names_the_trait_that_caused_it(monkeypatch):
    monkeypatch.setattr(_base, "_RARE_FAULT_PILOTS", 1)
    with pytest.raises(RuntimeError, match="diverged.*a control that steers.*polish=True"):
        DeepBSDERegressor(max_iter=100, learning_rate=1e9, n_steps=5).fit(everyday.liquidation())


@pytest.mark.long
def test_a_payoff_that_no_path_reaches_is_reported():
    equation = call(g=lambda x: tf.nn.relu(x[:, 0] - 1e4))
    with pytest.warns(ConvergenceWarning, match="no path that saw g vary"):
        solver = FixedPointSolver(max_iter=1, random_state=0).fit(equation)
    assert solver.y0_error_ == np.inf
