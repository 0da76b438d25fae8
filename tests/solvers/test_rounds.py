"""A fit that is cut short ends in a usable solver."""

import pytest
from helpers import quiet_fit

from sk_bsde import DeepBSDERegressor, FixedPointSolver
from sk_bsde.equations import HJB
from sk_bsde.solvers._rounds import Rounds

EQUATION = HJB(d=3)


def test_ctrl_c_leaves_the_best_weights(monkeypatch, capsys):
    report = Rounds._report

    def interrupt(rounds, state):
        report(rounds, state)
        if state.progress.step == 200:
            raise KeyboardInterrupt

    monkeypatch.setattr(Rounds, "_report", interrupt)
    with pytest.warns(UserWarning) as caught:
        solver = DeepBSDERegressor(max_iter=5000, random_state=0, verbose=True).fit(EQUATION)
    assert any("interrupted" in str(w.message) for w in caught)
    assert solver.n_iter_ == 200
    assert solver.predict(0, EQUATION.x0) == pytest.approx(EQUATION.reference_y0, rel=0.02)
    assert "loss=" in (bar := capsys.readouterr().err) and "y0=" in bar


def test_max_time_ends_a_long_fit_at_a_low_rate():
    solver = quiet_fit(FixedPointSolver(max_iter=10**8, max_time=10, random_state=0), EQUATION)
    assert solver.n_iter_ < 10**5
    assert solver.history_["learning_rate"][-1] < 0.2 * solver.learning_rate
