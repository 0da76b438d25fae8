"""No work is lost, and results repeat."""

import subprocess
import sys
import time

import numpy as np
import pytest
import tensorflow as tf
from helpers import FITTED_STEPS, fitted, heat, quiet_fit, saved
from sklearn.base import clone

import sk_bsde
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


def test_a_killed_fit_resumes_to_the_very_result_of_an_unbroken_one(tmp_path):
    path = tmp_path / "fit.skbsde"
    script = (
        "from sk_bsde import *;"
        f"FixedPointSolver(max_iter={FITTED_STEPS}, random_state=0, checkpoint={str(path)!r})"
        ".fit(equations.HJB(d=3))"
    )
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        while not path.exists():
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    with pytest.raises(ValueError, match="cannot be resumed, as f changed"):
        sk_bsde.load(path).fit(HJB(d=3, lam=2))
    resumed, unbroken = sk_bsde.load(path).fit(EQUATION), fitted(FixedPointSolver)
    assert resumed.y0_ == unbroken.y0_
    np.testing.assert_array_equal(resumed.history_["loss"], unbroken.history_["loss"])


def test_a_checkpoint_never_overwrites_another_file(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(ValueError, match="not an sk_bsde file"):
        FixedPointSolver(checkpoint=tmp_path / "notes").fit(EQUATION)
    assert (tmp_path / "notes").read_text() == "mine"


def test_warm_start_goes_on_alike_after_saving(tmp_path):
    solver = fitted(DeepBSDERegressor).set_params(warm_start=True, max_iter=100)
    solver.save(tmp_path / "file")
    loaded = quiet_fit(sk_bsde.load(tmp_path / "file"), EQUATION)
    quiet_fit(solver, [EQUATION])
    assert loaded.n_iter_ == FITTED_STEPS + 100
    assert loaded.y0_ == solver.y0_
    assert loaded.history_["loss"][-1] < 1.1 * loaded.history_["loss"][-2]


def test_a_refused_fit_leaves_the_last_one_in_place():
    solver = saved(FixedPointSolver)
    before = solver.predict(0.5, np.ones(3))
    with pytest.raises(ValueError, match="warm_start cannot go on.*scheme changed"):
        solver.set_params(warm_start=True, scheme="A").fit(EQUATION)
    assert solver.predict(0.5, np.ones(3)) == before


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
