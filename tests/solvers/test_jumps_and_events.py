"""Fits of jumps, events and `u_at`, on short budgets, against independent truths."""

import functools
import pickle

import jumps_and_events as cases
import numpy as np
import pytest
import tensorflow as tf
from helpers import assert_right, call, call_price, heat, loss_of, quiet_fit
from scipy import stats

from sk_bsde import (
    DeepBSDERegressor,
    DeepGalerkinSolver,
    Event,
    FixedPointSolver,
    FunctionEquation,
    Jumps,
    load,
)
from sk_bsde.losses._residual import Rows


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "steps"), [("merton_put", 20), ("self_exciting", 60), ("market_maker", 20)]
)
def test_a_short_fit_is_within_its_bound(name, steps):
    equation = getattr(cases, name)()
    solver = quiet_fit(DeepGalerkinSolver(max_iter=steps, random_state=0), equation)
    assert_right(solver, equation.reference_y0, 3e-3)


@pytest.mark.long
def test_conditions_in_float64():
    """Early exercise of a call is worth nothing, and the wall is out of reach."""
    equation = call(
        obstacle=lambda t, x: x[:, 0] - 100,
        barrier=lambda t, x: x[:, 0] - 30,
        events=Event([0.5], lambda t, x, u: u(x) + 1),
    )
    solver = quiet_fit(DeepGalerkinSolver(dtype="float64", max_iter=10, random_state=0), equation)
    assert_right(solver, call_price() + np.exp(-0.025), 5e-2)


@pytest.mark.long
@pytest.mark.parametrize("kind", [DeepBSDERegressor, FixedPointSolver])
def test_the_papers_losses_learn_the_jumps(kind):
    """Without them u(1/2, 1) would be 1.5, and no check corrects that point."""
    equation = heat(1, jumps=Jumps(2.0, stats.norm(0.2, 0.3)))
    solver = quiet_fit(kind(max_iter=200, polish=False, random_state=0), equation)
    assert_right(solver, 1.4**2 + 1.26, 1e-2)
    assert solver.predict(0.5, [1.0]) == pytest.approx(1.2**2 + 0.63, rel=0.05)


def test_the_noise_of_the_marks_does_not_bias_the_loss():
    """At one point, near a step of g, the loss is the mean's square and not the mean square."""
    equation = heat(1, g=lambda x: 1.0 * (x[:, 0] > 1), jumps=Jumps(30.0, stats.norm()))
    loss, ones = loss_of(DeepGalerkinSolver(), equation), tf.ones(8192)
    loss.begin(None)
    rows = Rows(0.9999 * ones, 0 * ones[:, None], ones)
    residuals = loss.residuals(loss.prepare(rows), loss.weights.variables).numpy()
    found = float(loss.value(rows, True)) / loss.diagnosis.y_scale**2
    assert abs(found - residuals.mean() ** 2) < 0.3 * residuals.var()


def switching(rate=2.0):
    """x is paid until T while a flag is up, which flips at random; and x is halved at T / 2."""
    return FunctionEquation(
        x0=[2.0, 1.0],
        T=1.0,
        mu=0.0,
        sigma=[0.3, 0.0],
        f=lambda t, x, u, du: x[:, 0] * x[:, 1],
        g=lambda x: 0.0,
        params={"rate": rate},
        jumps=Jumps(lambda t, x, rate: rate + 0 * t, move=lambda t, x, e: x * [1, -1] + [0, 1]),
        events=Event([0.5], lambda t, x, u: u(x * [0.5, 1])),
    )


def switching_value(t, x, flag, rate=2.0):
    def time_up(end):
        span = np.maximum(end - t, 0)
        return span / 2 - (flag - 0.5) * np.expm1(-2 * rate * span) / (2 * rate)

    return x * (time_up(1) if t > 0.5 else (time_up(0.5) + time_up(1)) / 2)


@functools.cache
def fitted_switching():
    return quiet_fit(DeepGalerkinSolver(max_iter=40, random_state=0), switching())


@pytest.mark.long
class TestAFitWithRegimesAndDates:
    def test_it_holds_in_the_regime_that_it_does_not_start_in_and_on_both_sides_of_a_date(self):
        assert_right(solver := fitted_switching(), switching_value(0, 2, 1), 1e-3)
        for t, x, flag in [(0, 2, 0), (0.5, 2, 1), (0.501, 1, 1)]:
            assert solver.predict(t, [x, flag]) == pytest.approx(switching_value(t, x, flag), 1e-2)

    def test_a_level_has_no_gradient_and_no_values_in_between(self):
        slope, none = np.ravel(fitted_switching().predict_gradient(0.2, [2, 1]))
        assert slope == pytest.approx(switching_value(0.2, 1, 1), 2e-2) and none == 0
        with pytest.warns(UserWarning, match="between"):
            fitted_switching().predict(0.2, [2, 0.5])

    def test_estimate_and_sensitivity(self):
        found = fitted_switching().estimate(0.25, [[2.1, 0]], n_eval=2000)
        assert abs(found.value - switching_value(0.25, 2.1, 0)) < 2 * found.error < 5e-3
        slope = (switching_value(0, 2, 1, 2.001) - switching_value(0, 2, 1, 1.999)) / 0.002
        found = fitted_switching().sensitivity("rate")
        assert abs(found.value - slope) < 2 * found.error < 0.1 * abs(slope)

    def test_its_paths_jump(self):
        x = fitted_switching().sample_paths(2000, times=[0.25, 1.0]).x
        assert set(np.unique(x[..., 1])) == {0, 1}
        means = [[2, (1 + np.exp(-1)) / 2], [1, (1 + np.exp(-4)) / 2]]
        np.testing.assert_allclose(x.mean(axis=0), means, atol=0.04)

    def test_files_and_exports_give_its_answers_and_know_its_terms(self, tmp_path):
        solver, t, x = fitted_switching(), np.array([0.1, 0.7]), np.array([[2.0, 0], [1, 1]])
        solver.save(path := tmp_path / "fit.skbsde")
        solver.export(tmp_path / "model")
        for value in (
            load(path, equation=switching()).predict,
            pickle.loads(pickle.dumps(solver)).predict,
            tf.saved_model.load(str(tmp_path / "model")).value,
        ):
            np.testing.assert_allclose(value(t, x), solver.predict(t, x), rtol=1e-5)
        with pytest.raises(ValueError, match="jumps"):
            load(path, equation=switching(2.1))
