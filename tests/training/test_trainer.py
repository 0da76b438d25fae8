"""What the loop does when the loss turns non-finite."""

import numpy as np
import pytest
import tensorflow as tf
from helpers import heat, quiet_fit, saved
from sklearn.base import clone

from sk_bsde import DeepBSDERegressor, FixedPointSolver
from sk_bsde.equations import HJB
from sk_bsde.losses import _base
from sk_bsde.training._trainer import Trainer

EQUATION = HJB(d=3)


@pytest.mark.long
def test_a_non_finite_loss_goes_back_at_a_lower_rate(monkeypatch):
    run_chunk, poisoned = Trainer._run_chunk, []

    def poison_once(trainer, progress, *arguments):
        if progress.step >= 150 and not poisoned:
            poisoned.append(trainer.loss.weights.trainable[1])
            poisoned[0].assign(poisoned[0] * np.nan)
        return run_chunk(trainer, progress, *arguments)

    monkeypatch.setattr(Trainer, "_run_chunk", poison_once)
    unbroken = saved(FixedPointSolver)
    solver = quiet_fit(clone(unbroken), EQUATION)
    rates = solver.history_["learning_rate"] / unbroken.history_["learning_rate"]
    np.testing.assert_allclose(rates[:2], [1, 0.25])
    assert solver.y0_ == pytest.approx(EQUATION.reference_y0, rel=0.02)


@pytest.mark.long
def test_a_loss_that_stays_non_finite_fails_clearly(monkeypatch):
    monkeypatch.setattr(_base, "_RARE_FAULT_PILOTS", 1)
    with pytest.raises(RuntimeError, match="diverged.*learning_rate"):
        DeepBSDERegressor().fit(heat(f=lambda t, x, u, du: tf.exp(u) * 1e3))


def test_a_root_that_fails_on_rare_paths_is_named():
    rare = heat(1, x0=[3.9], sigma=lambda t, x: 1 + 0 * tf.sqrt(x))
    with pytest.raises(ValueError, match="sigma returned a non-finite value"):
        DeepBSDERegressor(random_state=0, batch_size=1024).fit(rare)
