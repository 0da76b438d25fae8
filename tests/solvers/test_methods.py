"""Each method's own variants, and the problems that trouble other solvers."""

import numpy as np
import pytest
import tensorflow as tf
from helpers import KEY, PROCESSES, black_scholes, call, heat, loss_of, quiet_fit, wave

from sk_bsde import DeepBSDERegressor, FixedPointSolver, ForwardBackwardRegressor
from sk_bsde.equations import HJB, OscillatingCIR, OscillatingSquare
from sk_bsde.training._trainer import Trainer


def trained(solver, equation, n_steps):
    """The method's own result, with no check to mend it."""
    loss = loss_of(solver, equation)
    trainer = Trainer(loss, batch_size=solver.batch_size, validation_size=64, learning_rate=0.02)
    trainer.begin_round(n_steps)
    trainer.train()
    return loss


@pytest.mark.parametrize("network", [*"abcdefghij", "han"])
def test_every_network_learns(network):
    equation = HJB(d=4)
    solver = DeepBSDERegressor(network, n_steps=8, feed_y=network in "ej")
    # E[g], where training starts, is 25 % too high.
    assert float(trained(solver, equation, 150).y0()) == pytest.approx(
        equation.reference_y0, rel=0.04
    )


def test_twenty_steps_leave_no_first_order_bias_under_a_quadratic_driver():
    equation = heat(f=lambda t, x, u, du: -tf.reduce_sum(du**2, axis=1) / 2, sigma=0.5)
    # From the Riccati equation. Without the learnt bias of f, Y0 is 3.6 % off.
    truth = 3 / 3 + 3 * 0.25 * np.log(3) / 2
    assert float(trained(DeepBSDERegressor(), equation, 500).y0()) == pytest.approx(truth, rel=5e-3)


@pytest.mark.parametrize("scheme", ["A", "B", "Cbis"])
def test_every_scheme_learns(scheme):
    equation = OscillatingSquare(d=2)
    u, du = trained(FixedPointSolver(scheme), equation, 400).own_start()
    assert float(u) == pytest.approx(equation.reference_y0, abs=0.04)
    np.testing.assert_allclose(du, equation.reference_gradient(0, equation.x0), atol=0.15)


@pytest.mark.parametrize("equation", [HJB(d=2), OscillatingCIR(d=2)], ids=repr)
def test_chunking_leaves_the_gradient_unchanged(equation):
    results = []
    for chunk_size in (10**6, 350):
        solver = FixedPointSolver.paper(
            n_inner=50, n_steps=3, dtype="float64", chunk_size=chunk_size
        )
        loss = loss_of(solver, equation)
        value, gradients = loss.value_and_gradients(loss.draw(KEY, (), 7))
        results.append(np.concatenate([np.ravel(v) for v in (value, *gradients)]))
    np.testing.assert_allclose(*results, rtol=1e-9, atol=1e-12)


def test_the_gradient_goes_through_the_operator():
    loss = loss_of(FixedPointSolver.paper(n_inner=20, dtype="float64"), HJB(d=2))
    batch, kernel = loss.draw(KEY, (), 5), loss.weights.trainable[0]
    value, gradients = loss.value_and_gradients(batch)
    kernel.assign_add(1e-7 * tf.ones_like(kernel))
    slope = (loss.value(batch, True) - value) / 1e-7 / loss.summary.y_scale**2
    assert float(slope) == pytest.approx(np.sum(gradients[0]), rel=1e-4)


def test_only_the_one_step_loss_prefers_a_wrong_solution():
    class Shrunk:
        """The true solution with a share of it taken away, except at T."""

        def __init__(self, share):
            self.share = share

        def __call__(self, t, x):
            (u, du), factor = wave(t, x), 1 - self.share * (1 - t)
            return factor * u, factor[:, None] * du

        def value(self, t, x):
            return self(t, x)[0]

    def best_share(kind):
        solver = ForwardBackwardRegressor(loss=kind, dtype="float64")
        loss, shares, losses = (
            loss_of(solver, PROCESSES["brownian"]),
            [-0.05, 0, 0.05],
            [],
        )
        batch = loss.draw(KEY, (), 4000)
        for share in shares:
            loss.network = Shrunk(share)
            losses.append(loss.value(batch, False))
        curvature, slope, _ = np.polyfit(shares, losses, 2)
        return -slope / (2 * curvature)

    assert abs(best_share("unbiased")) < 0.01
    assert best_share("one_step") > 0.05


@pytest.mark.parametrize(
    "solver",
    [
        DeepBSDERegressor.paper(network="f", n_steps=5, batch_size=1, max_iter=30),
        FixedPointSolver.paper(n_inner=30, batch_size=1, validation_size=8, max_iter=30),
        ForwardBackwardRegressor.paper(n_steps=5, batch_size=1, max_iter=30, dtype="float64"),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_paper_settings_only_report_even_in_one_dimension_with_one_path(solver):
    equation = HJB(d=1)
    quiet_fit(solver.set_params(random_state=0), equation)
    assert solver.y0_ == pytest.approx(solver.history_["y0"][-1], abs=1e-6)
    assert abs(solver.y0_ - equation.reference_y0) < solver.y0_error_
    assert solver.predict_gradient(0.5, [0.1, 0.2]).shape == (2, 1)


@pytest.mark.parametrize("kind", [DeepBSDERegressor, FixedPointSolver])
def test_one_fit_prices_a_range_of_spots(kind):
    solver = kind(region=(25, 45), random_state=0).fit(call(30.0, 0.04, 0.05))
    spots = np.linspace(25, 45, 81)
    price, delta = black_scholes(0, spots, 30.0, 0.04, 0.05)
    np.testing.assert_allclose(solver.predict(0, spots), price, atol=0.02)
    np.testing.assert_allclose(solver.predict_gradient(0, spots)[:, 0], delta, atol=0.02)


@pytest.mark.parametrize("kind", [DeepBSDERegressor, FixedPointSolver])
def test_units_do_not_matter(kind):
    def relative_result(unit):
        loss = trained(kind(), call(strike=unit), 100)
        return float(loss.y0()) / call(strike=unit).reference_y0

    small, large = relative_result(1e-3), relative_result(5e4)
    assert small == pytest.approx(1, abs=0.05)
    assert small == pytest.approx(large, abs=0.01)


@pytest.mark.parametrize(
    ("equation", "truth"),
    [
        (heat(x0=[0.0, 0.0], g=lambda x: x[:, 0], f=lambda t, x, u, du: du[:, 0]), 1.0),
        (heat(g=lambda x: 0.0, f=lambda t, x, u, du: 1e-4 * x[:, 0] ** 2), 1.5e-4),
        (heat(x0=[0.0], g=lambda x: tf.cast(x[:, 0] > 0, x.dtype)), 0.5),
    ],
    ids=["g of mean zero", "g zero", "digital"],
)
def test_payoffs_that_give_no_scale_or_no_slope(equation, truth):
    loss = trained(DeepBSDERegressor(), equation, 250)
    assert float(loss.y0()) == pytest.approx(truth, rel=0.03)


@pytest.mark.parametrize("scheme", ["B", "C"])
def test_a_singular_sigma_gives_the_whole_gradient(scheme):
    equation = PROCESSES["brownian singular"]
    u, du = trained(FixedPointSolver(scheme), equation, 600).own_start()
    assert float(u) == pytest.approx(equation.reference_y0, abs=0.02)
    np.testing.assert_allclose(du, equation.reference_gradient(0, equation.x0), atol=0.12)


def test_a_good_prior_is_the_start_and_a_poor_one_does_no_harm():
    equation = heat(reference=lambda t, x: np.sum(x**2, axis=1) + 3 * (1 - t))
    good = FixedPointSolver(prior=lambda t, x: tf.reduce_sum(x**2, axis=1) + 3 * (1 - t))
    u, du = loss_of(good, equation).own_start()
    np.testing.assert_allclose([u, *du], [6, 2, 2, 2], atol=0.15)
    for kind in (DeepBSDERegressor, FixedPointSolver):
        poor = kind(prior=lambda t, x: -1e3 * tf.sin(x[:, 0]))
        assert float(trained(poor, equation, 250).y0()) == pytest.approx(6, rel=0.02)
