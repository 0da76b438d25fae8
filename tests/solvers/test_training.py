"""No work is lost, and results repeat."""

import numpy as np
import pytest
import tensorflow as tf
from helpers import heat, quiet_fit, saved
from sklearn.base import clone

from sk_bsde import DeepBSDERegressor, FixedPointSolver
from sk_bsde.equations import HJB
from sk_bsde.networks._weights import Weights
from sk_bsde.solvers._rounds import Rounds
from sk_bsde.training._optimizers import Adam, Soap
from sk_bsde.training._schedules import Plateau, Progress
from sk_bsde.training._trainer import Trainer

EQUATION = HJB(d=3)


@pytest.mark.parametrize("axes", [(0, 1), (1, 0)])
def test_soap_takes_no_huge_step_when_its_basis_changes(axes):
    weights, rng = Weights(tf.float64), np.random.default_rng(0)
    kernel, optimizer = weights.add("kernel", np.zeros((4, 4))), Soap(weights)

    def largest_move():
        # The last two units are unused, as some outputs of a network are.
        gradient = (rng.standard_normal((4, 4)) * [1, 1, 0, 0]).transpose(axes)
        before = kernel.numpy().copy()
        optimizer.apply([tf.constant(gradient)], tf.constant(1.0, tf.float64))
        return np.abs(kernel.numpy() - before).max()

    for _ in range(25):
        largest_move()
    optimizer.refresh()
    assert largest_move() < 1


def test_adam_is_that_of_keras():
    weights, theirs = Weights(tf.float32), tf.keras.Variable(np.ones(3, np.float32))
    ours = weights.add("w", np.ones(3))
    adam, keras_adam = Adam(weights), tf.keras.optimizers.Adam(0.1, epsilon=1e-8)
    for _ in range(5):
        adam.apply([ours * [1, 2, -3]], tf.constant(0.1))
        keras_adam.apply([theirs.value * [1, 2, -3]], [theirs])
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_the_papers_rate_halves_when_the_loss_falls_by_less_than_five_percent():
    progress, rates = Progress(), []
    for level in (1.0, 0.9, 0.87, 0.5, 0.6):
        for _ in range(10):
            progress.step += 100
            progress.record(iteration=progress.step, loss=level, y0=0, learning_rate=0, time=0)
            Plateau().update(progress)
        rates.append(progress.damping)
    assert rates == [1, 1, 0.5, 0.5, 0.25]


def test_ctrl_c_leaves_the_best_weights(monkeypatch, capsys):
    report = Rounds._report

    def interrupt(fitting, state):
        report(fitting, state)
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


def test_a_loss_that_stays_non_finite_fails_clearly():
    with pytest.raises(RuntimeError, match="diverged.*learning_rate"):
        DeepBSDERegressor().fit(heat(f=lambda t, x, u, du: tf.exp(u) * 1e3))


def test_a_root_that_fails_on_rare_paths_is_named():
    rare = heat(1, x0=[3.9], sigma=lambda t, x: 1 + 0 * tf.sqrt(x))
    with pytest.raises(ValueError, match="sigma returned a non-finite value"):
        DeepBSDERegressor(random_state=0, batch_size=1024).fit(rare)
