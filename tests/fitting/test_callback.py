import numpy as np
import pytest
from helpers import quiet_fit
from sklearn.base import clone

import sk_bsde
from sk_bsde import DeepGalerkinSolver, FixedPointSolver
from sk_bsde.equations import HJB

EQUATION = HJB(d=3)


@pytest.mark.long
def test_it_sees_each_row_of_the_history_through_the_polish():
    rows = []
    solver = FixedPointSolver(max_iter=150, polish=True, random_state=0)
    solver.set_params(callback=lambda row: rows.append(row) or row["polished"])
    history = quiet_fit(clone(solver), EQUATION).history_
    assert history["iteration"].tolist() == [100, 150, 160]
    assert {name: [row[name] for row in rows] for name in rows[0]} == {
        name: column.tolist() for name, column in history.items()
    }


@pytest.mark.long
def test_a_true_result_ends_all_training(tmp_path):
    solver = FixedPointSolver(tol=1e-5, polish=True, callback=lambda row: True, random_state=0)
    quiet_fit(solver, EQUATION).save(tmp_path / "fit")
    assert (solver.n_iter_, solver.polished_, solver.interrupted_) == (100, False, False)
    assert abs(solver.y0_ - EQUATION.reference_y0) < 2 * solver.y0_error_
    assert sk_bsde.load(tmp_path / "fit").callback is None
    assert sk_bsde.load(tmp_path / "fit", callback=print).callback is print


@pytest.mark.long
def test_an_exception_is_raised_once_the_training_is_safe(tmp_path):
    solver = DeepGalerkinSolver(max_iter=20, checkpoint=tmp_path / "fit", random_state=0)
    with pytest.raises(ZeroDivisionError) as raised:
        quiet_fit(solver.set_params(callback=lambda row: 1 / 0), EQUATION)
    assert "callback" in raised.value.__notes__[0]
    assert solver.n_iter_ == 10 and np.isfinite(solver.predict(0, EQUATION.x0))
    resumed = quiet_fit(clone(solver).set_params(callback=None), EQUATION)
    assert resumed.history_["iteration"].tolist() == [10, 20]
    assert resumed.history_["time"][0] == solver.history_["time"][0]


@pytest.mark.quick
def test_it_must_be_callable():
    with pytest.raises(TypeError, match="callback must be"):
        FixedPointSolver(callback=[print]).fit(EQUATION)
