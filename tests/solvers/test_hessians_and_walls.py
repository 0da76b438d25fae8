"""Fits of `d2u`, reflecting walls and no horizon, on short budgets, against independent truths."""

import functools
import pickle

import hessians_and_walls as cases
import numpy as np
import pytest
import tensorflow as tf
from helpers import KEY, assert_right, heat, loss_of, quiet_fit
from scipy import stats

from sk_bsde import (
    DeepGalerkinSolver,
    FunctionEquation,
    Jumps,
    load,
)
from sk_bsde._utils import Graph


def short_fit(equation, steps):
    return quiet_fit(DeepGalerkinSolver(max_iter=steps, random_state=0), equation)


@pytest.mark.long
def test_the_layers_carry_the_entries_that_autodiff_finds():
    equation = heat(
        3,
        sigma=np.array([[1, 0, 0], [0.5, 1, 0], [0, 0.2, 0.7]]),
        f=lambda t, x, u, du, d2u: 0.1 * np.sin(d2u[:, 0, 2]),
        g=lambda x: np.cos(x[:, 0] * x[:, 2]),
    )
    loss, rng = loss_of(DeepGalerkinSolver(dtype="float64"), equation), np.random.default_rng(0)
    loss.begin(None)
    for weight in loss.weights.trainable:
        weight.assign_add(0.1 * rng.normal(size=weight.shape))
    t, x, step = np.array([0.1, 0.8]), rng.normal(size=(2, 3)), 1e-5 * np.eye(3)
    field = Graph(loss.network.with_parabolic_operator)

    def du(x):
        return field(tf.constant(t), tf.constant(x))[1].numpy()

    differences = [(du(x + step[i]) - du(x - step[i]))[:, j] for i, j in ((0, 0), (2, 2), (0, 2))]
    np.testing.assert_allclose(du(x)[:, 3:], np.transpose(differences) / 2e-5, 1e-6)


@pytest.mark.long
def test_the_butterfly_gets_the_viscosity_solution():
    assert_right(short_fit(cases.butterfly(), 40), cases.butterfly().reference_y0, 1e-2)


@pytest.mark.long
def test_a_power_utility_gives_mertons_policy_and_its_greek():
    def f(t, x, u, du, d2u, sharpe):
        return -(sharpe**2) / 2 * du[:, 0] ** 2 / d2u[:, 0, 0]

    equation = FunctionEquation(
        [1.0], 1.0, 0.0, 0.0, f, lambda x: np.sqrt(x[:, 0]), params={"sharpe": 0.7}
    )
    assert_right(solver := short_fit(equation, 20), truth := np.exp(0.49 / 2), 1e-3)
    tolerance = -solver.predict_gradient(0.5, [2.0]) / solver.predict_hessian(0.5, [2.0])
    assert tolerance.item() == pytest.approx(4, 1e-2)
    found = solver.sensitivity("sharpe")
    assert abs(found.value - 0.7 * truth) < 2 * found.error < 1e-2
    wealth = solver.sample_paths(2000, times=[1.0], controlled=True).x
    assert np.log(wealth).std() == pytest.approx(1.4, 0.05)


@pytest.mark.long
def test_a_negative_diffusion_is_named():
    equation = heat(1, f=lambda t, x, u, du, d2u: -0.8 * d2u[:, 0, 0])
    with pytest.warns(UserWarning, match="not positive semidefinite"):
        solver = DeepGalerkinSolver(max_iter=5, random_state=0).fit(equation)
    assert not solver.converged_ and solver.y0_error_ == np.inf


@pytest.mark.long
def test_the_check_mends_a_flux_that_training_has_not_met():
    """u is 1 at the start, and the flux pays for a local time whose mean is E|W|."""
    equation = heat(1, x0=[0.0], g=lambda x: 1.0, reflecting_barrier=lambda t, x: x, flux=1.0)
    solver = quiet_fit(DeepGalerkinSolver(max_iter=1, learning_rate=1e-9, random_state=0), equation)
    assert abs(solver.y0_ - 1 - np.sqrt(2 / np.pi)) < min(solver.y0_error_, 0.03)


@pytest.mark.long
def test_the_chance_of_ruin_is_the_limit_from_g_and_no_other_solution():
    equation = FunctionEquation([1.0], np.inf, 0.5, 1.0, barrier=lambda t, x: x, barrier_value=1.0)
    assert_right(short_fit(equation, 40), np.exp(-1), 1e-2)


@pytest.mark.long
@pytest.mark.quick
def test_paths_that_a_wall_has_stopped_do_not_hold_u_to_g():
    """They go on through the wall, and may be inside again when they end."""
    loss = loss_of(DeepGalerkinSolver(), cases.committor(3))
    loss.begin(None)
    rows = Graph(loss.draw_pool)(KEY)
    is_end, weight = np.array(rows.t) >= np.float32(loss.problem.T), np.array(rows.weight)
    assert is_end.any() and weight[is_end].max() < 1e-2 * weight.max()


def queue(rate=0.2):
    """A reflected queue that also fills by jumps. Its cost is such that u = exp(-x) + x."""

    def f(t, x, u, du, rate):
        y = x[:, 0]
        return 0.2 * y + 0.75 - (1.3 - 1 / 6) * np.exp(-y) - rate * u

    return FunctionEquation(
        [1.0],
        np.inf,
        -1.0,
        1.0,
        f,
        params={"rate": rate},
        reflecting_barrier=lambda t, x: x,
        jumps=Jumps(0.5, stats.expon(scale=0.5), lambda t, x, e: x + e),
        reference=lambda t, x: np.exp(-x[:, 0]) + x[:, 0],
    )


@functools.cache
def fitted_queue():
    return short_fit(queue(), 40)


@pytest.mark.long
class TestAFitWithNoHorizonAWallAndJumps:
    def test_it_is_right_and_ignores_the_time(self):
        assert_right(solver := fitted_queue(), 1 + np.exp(-1), 1e-2)
        values = solver.predict([0, 3, 1e9], [0.5] * 3)
        assert np.ptp(values) == 0 and values[0] == pytest.approx(0.5 + np.exp(-0.5), 1e-2)
        assert solver.predict_time_derivative(7.0, [0.5]) == 0
        assert solver.score() > -1e-2 and "u settles in" in solver.report()

    def test_estimate_and_paths(self):
        found = fitted_queue().estimate(100.0, [2.0], n_eval=500)
        assert abs(found.value - 2 - np.exp(-2)) < 2 * found.error < 0.05
        assert fitted_queue().sample_paths(50, times=[1.0, 20.0]).x.min() >= 0

    def test_files_and_exports_give_its_answers(self, tmp_path):
        solver, t, x = fitted_queue(), np.array([0.1, 700]), np.array([[2.0], [0.0]])
        solver.save(path := tmp_path / "fit.skbsde")
        solver.export(tmp_path / "model")
        for value in (
            load(path, equation=queue()).predict,
            pickle.loads(pickle.dumps(solver)).predict,
            tf.saved_model.load(str(tmp_path / "model")).value,
        ):
            np.testing.assert_allclose(value(t, x), solver.predict(t, x), rtol=1e-5)
        with pytest.raises(ValueError, match="reflecting_barrier"):
            load(path, equation=queue().set_params(reflecting_barrier=lambda t, x: x + 0.1))


@pytest.mark.long
def test_the_sensitivity_of_an_endless_dividend_to_its_wall():
    level = {"reflecting_barrier": lambda t, x, level: level - x, "params": {"level": 3.0}}
    members = {"barrier": lambda t, x: x, "flux": 1.0} | level
    equation = FunctionEquation([1.0], np.inf, 0.5, 1.0, lambda t, x, u, du: -0.1 * u, **members)
    assert_right(solver := short_fit(equation, 40), cases.dividend_barrier().reference_y0, 1e-3)
    low, high = (cases.dividend_barrier(level=v).reference_y0 for v in (2.999, 3.001))
    found = solver.sensitivity("level")
    assert abs(found.value - (high - low) / 0.002) < 2 * found.error < 0.1
