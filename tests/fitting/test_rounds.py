"""A fit that is cut short ends in a usable solver."""

import pickle
import types

import numpy as np
import pytest
from helpers import SAVED_FILES, quiet_fit, saved

import sk_bsde
from sk_bsde import DeepBSDERegressor, FixedPointSolver
from sk_bsde._utils import _stopwatch
from sk_bsde.equations import HJB
from sk_bsde.fitting import _fit, _rounds, _stages
from sk_bsde.fitting._rounds import Rounds
from sk_bsde.training import _schedules, _trainer
from sk_bsde.training._trainer import Trainer

pytestmark = pytest.mark.quick

EQUATION = HJB(d=3)


def press_ctrl_c(*arguments):
    raise KeyboardInterrupt


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_ctrl_c_leaves_the_best_weights(monkeypatch, capsys, tmp_path):
    report = Rounds._report

    def spoil_and_interrupt(rounds, state):
        report(rounds, state)
        if state.progress.step == 200:
            # The next period is then a bad one.
            rounds.graphs.loss.y0_offset.assign_add(1.0)
            rounds.trainer.learning_rate = 1e-9
        if state.progress.step == 300:
            raise KeyboardInterrupt

    monkeypatch.setattr(Rounds, "_report", spoil_and_interrupt)
    with pytest.warns(UserWarning, match="interrupted"):
        solver = DeepBSDERegressor(max_iter=5000, random_state=0, verbose=True).fit(EQUATION)
    losses, y0 = solver.history_["loss"], solver.history_["y0"]
    assert solver.n_iter_ == 300
    assert losses[-1] > 10 * losses.min() and y0[-1] > y0[0] + 1
    assert solver.sample_paths(1).y[0, 0] == pytest.approx(y0[losses.argmin()])
    assert solver.predict(0.5, [1, 1, 1]) == pytest.approx(
        EQUATION.reference(0.5, [1, 1, 1]), rel=0.05
    )
    assert "loss=" in (bar := capsys.readouterr().err) and "y0=" in bar
    solver.save(tmp_path / "file")
    twins = solver, sk_bsde.load(tmp_path / "file"), pickle.loads(pickle.dumps(solver))
    assert all(twin.interrupted_ is True for twin in twins)


def test_the_first_ctrl_c_speaks_at_once_and_the_second_aborts(monkeypatch, capsys):
    solver, said = saved(FixedPointSolver), []

    def check(rounds):
        said.append(capsys.readouterr().err)
        press_ctrl_c()

    monkeypatch.setattr(Trainer, "train", press_ctrl_c)
    monkeypatch.setattr(Rounds, "_conclude", check)
    with pytest.raises(KeyboardInterrupt):
        solver.fit(HJB(d=2))
    assert "Ctrl-C a second time now to abort" in said[0]
    assert (solver.equation_.d, solver.interrupted_) == (3, False)


def test_an_old_pickle_was_not_interrupted():
    old = pickle.loads((SAVED_FILES / "FixedPointSolver-v1.pickle").read_bytes())
    assert old.interrupted_ is False


def test_max_time_ends_a_long_fit_in_time_and_at_a_low_rate(monkeypatch):
    """On a clock that each step moves by 10 ms, and nothing else."""
    clock, start = types.SimpleNamespace(now=0.0), Trainer.__init__
    clock.perf_counter = lambda: clock.now

    def timed_trainer(trainer, *arguments, **keywords):
        start(trainer, *arguments, **keywords)
        steps = trainer._steps

        def timed_steps(pool, first, rates, done):
            clock.now += 0.01 * len(rates)
            assert clock.now <= 5, "the fit ran past max_time"
            return steps(pool, first, rates, done)

        timed_steps.prepare, trainer._steps = steps.prepare, timed_steps

    monkeypatch.setattr(Trainer, "__init__", timed_trainer)
    for module in (_fit, _rounds, _stages, _schedules, _stopwatch, _trainer):
        monkeypatch.setattr(module, "time", clock)
    solver = quiet_fit(FixedPointSolver(max_iter=10**8, max_time=5, random_state=0), EQUATION)
    rates = solver.history_["learning_rate"] / solver.learning_rate
    assert 350 < solver.n_iter_ < 450
    assert rates[0] > 0.8 and rates[-1] < 0.02 and np.all(np.diff(rates) <= 0)
