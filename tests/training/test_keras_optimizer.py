import pickle

import keras
import numpy as np
import pytest
from helpers import quiet_fit
from sklearn.base import clone

import sk_bsde
from sk_bsde import FixedPointSolver
from sk_bsde.equations import HJB

EQUATION = HJB(d=3)


class Halving(keras.optimizers.schedules.LearningRateSchedule):
    """It has no configuration, so Keras itself can neither copy nor pickle it."""

    def __call__(self, step):
        return 0.01 * 0.5 ** keras.ops.cast(step // 100, "float32")


def solver_with(optimizer, **params):
    return FixedPointSolver(optimizer=optimizer, **{"max_iter": 200, "random_state": 0} | params)


@pytest.mark.long
def test_keras_adam_takes_the_steps_of_ours():
    ours = solver_with("adam", max_iter=20, learning_rate_schedule="plateau", dtype="float64")
    theirs = clone(ours).set_params(optimizer=keras.optimizers.Adam(0.01, epsilon=1e-8))
    first, second = (quiet_fit(solver, EQUATION).history_["y0"] for solver in (ours, theirs))
    np.testing.assert_allclose(first, second, rtol=1e-4)


@pytest.mark.long
def test_its_schedule_and_its_state_go_on_through_copies_and_files(tmp_path):
    optimizer = keras.optimizers.AdamW(Halving(), weight_decay=1e-4)
    whole = quiet_fit(clone(solver_with(optimizer)), EQUATION)
    np.testing.assert_allclose(whole.history_["learning_rate"], [0.005, 0.0025], rtol=1e-6)
    assert not optimizer.built

    first = solver_with(optimizer, max_iter=100, warm_start=True)
    quiet_fit(pickle.loads(pickle.dumps(first)), EQUATION).save(tmp_path / "fit")
    with pytest.raises(ValueError, match="not passed to load"):
        sk_bsde.load(tmp_path / "fit").fit(EQUATION)
    second = quiet_fit(sk_bsde.load(tmp_path / "fit", optimizer=optimizer), EQUATION)
    np.testing.assert_allclose(second.history_["y0"], whole.history_["y0"], rtol=1e-5)
