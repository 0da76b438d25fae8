"""The residual loss on payoffs with kinks and jumps, and what users do with the solution."""

import numpy as np
import pytest
import tensorflow as tf
from helpers import PROCESSES, black_scholes, call, heat, quiet_fit
from scipy import integrate, stats

import sk_bsde
from sk_bsde import DeepGalerkinSolver, FunctionEquation
from sk_bsde.evaluation._score import _fresh_points

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
SPOTS = np.linspace(80, 125, 46)


@pytest.mark.long
class TestCall:
    @pytest.fixture(scope="class")
    @classmethod
    def solver(cls):
        return sk_bsde.solve(call(reference=None), region=(80, 125), random_state=0)

    def test_price_and_delta_over_the_region_and_the_horizon(self, solver):
        assert type(solver) is DeepGalerkinSolver
        for t in (0, 0.5, 0.9):
            price, delta = black_scholes(t, SPOTS, 100, 0.05, 0.2)
            np.testing.assert_allclose(solver.predict(t, SPOTS), price, atol=1e-3)
            np.testing.assert_allclose(solver.predict_gradient(t, SPOTS)[:, 0], delta, atol=2e-4)
        low, high = solver.y0_bounds_
        assert low < call().reference_y0 < high < low + 1e-3

    @pytest.mark.parametrize("t", [0, 0.5, 0.9])
    def test_gamma(self, solver, t):
        spots = np.linspace(90, 110, 9)
        d1 = stats.norm.ppf(black_scholes(t, spots, 100, 0.05, 0.2)[1])
        gamma = stats.norm.pdf(d1) / (spots * 0.2 * np.sqrt(1 - t))
        np.testing.assert_allclose(solver.predict_hessian(t, spots)[:, 0, 0], gamma, rtol=0.02)

    def test_it_ends_at_the_payoff(self, solver):
        np.testing.assert_array_equal(solver.predict(1, SPOTS), np.maximum(SPOTS - 100, 0))
        price = black_scholes(0.9999, SPOTS, 100, 0.05, 0.2)[0]
        np.testing.assert_allclose(solver.predict(0.9999, SPOTS), price, atol=1e-3)

    def test_it_knows_its_error_on_paths(self, solver):
        # At its own points, since two or three in a tail decide so small an error.
        t, x = _fresh_points(solver._graphs.sampler, 4000)
        truth = call().reference(t, x)
        error = np.linalg.norm(solver._graphs.solution.value(t, x) - truth) / np.linalg.norm(truth)
        assert 1 / 3 < solver.solution_error_ / error < 3

    def test_a_file_takes_the_payoff_back_only_as_it_was_written(self, solver, tmp_path):
        solver.save(tmp_path / "file")
        assert sk_bsde.load(tmp_path / "file", call()).predict(0.5, 99) == solver.predict(0.5, 99)
        parity = call(g=lambda x: tf.nn.relu(100 - x[:, 0]) + x[:, 0] - 100)
        with pytest.raises(ValueError, match="^g is written with other kinks"):
            sk_bsde.load(tmp_path / "file", parity)


@pytest.mark.long
def test_a_jump_in_a_coordinate_without_noise():
    """The integral of a Brownian motion is normal, with variance t^3 / 3."""

    def reference(t, x):
        return stats.norm.cdf((x[:, 1] + (1 - t) * x[:, 0] - 0.2) / np.sqrt((1 - t) ** 3 / 3))

    equation = FunctionEquation(
        x0=[0.1, 0.0],
        T=1.0,
        mu=lambda t, x: x[:, :1] * [0.0, 1.0],
        sigma=[1.0, 0.0],
        f=lambda t, x, u, du: 0.0,
        g=lambda x: tf.where(x[:, 1] > 0.2, 1.0, 0.0),
        reference=reference,
    )
    solver = DeepGalerkinSolver(max_iter=20, random_state=0).fit(equation)
    assert abs(solver.y0_ - equation.reference_y0) < 1.5 * solver.y0_error_ < 1e-4
    assert -solver.score() < 1e-4


@pytest.mark.long
def test_the_hessian_under_a_full_sigma_in_float64_with_a_prior():
    equation, x = PROCESSES["euler full"], np.array([0.9, 0.4])
    solver = DeepGalerkinSolver(
        max_iter=20,
        batch_size=500,
        prior=lambda t, x: tf.cos(x[:, 0]),
        dtype="float64",
        random_state=0,
    ).fit(equation)
    assert abs(solver.y0_ - equation.reference_y0) < 1.5 * solver.y0_error_ < 1e-3
    hessian = -equation.reference(0.5, x) * np.outer([1, 0.5], [1, 0.5])
    np.testing.assert_allclose(solver.predict_hessian(0.5, x), hessian, atol=0.01)


@pytest.mark.long
def test_a_plain_network_learns_g_under_a_first_order_optimiser():
    solver = DeepGalerkinSolver(ansatz="plain", optimizer="soap", max_iter=500, random_state=0)
    quiet_fit(solver, heat(2))
    assert solver.history_["y0"][-1] == pytest.approx(4, abs=0.05)
    assert abs(solver.y0_ - 4) < 1.5 * solver.y0_error_


@pytest.mark.long
def test_a_call_on_the_best_of_five():
    equation = call(
        x0=[100.0] * 5, g=lambda x: tf.nn.relu(tf.reduce_max(x, axis=1) - 100), reference=None
    )
    below = stats.lognorm(0.2, scale=100 * np.exp(0.03)).cdf
    truth = np.exp(-0.05) * integrate.quad(lambda y: 1 - below(y) ** 5, 100, 1000)[0]
    solver = DeepGalerkinSolver(max_iter=20, batch_size=600, random_state=0).fit(equation)
    assert abs(solver.y0_ - truth) < 1.5 * solver.y0_error_ < 1e-3 * truth
    assert solver.solution_error_ < 2e-3
