import numpy as np
import pytest
import tensorflow as tf
from helpers import KEY, heat, loss_of, sampler_of, trained, use_uneven_grids

from sk_bsde import DeepBSDERegressor
from sk_bsde.equations import HJB
from sk_bsde.problem._problem import Problem


@pytest.mark.long
@pytest.mark.parametrize("network", [*"abcdefghij", "han"])
def test_every_network_learns(network):
    equation = HJB(d=4)
    solver = DeepBSDERegressor(network, n_steps=8, feed_y=network in "ej")
    # E[g], where training starts, is 25 % too high.
    assert float(trained(solver, equation, 150).y0()) == pytest.approx(
        equation.reference_y0, rel=0.04
    )


@pytest.mark.quick
def test_a_source_linear_in_time_is_integrated_exactly_on_an_uneven_grid(monkeypatch):
    use_uneven_grids(monkeypatch)
    loss = loss_of(DeepBSDERegressor(n_steps=6, dtype="float64"), heat(f=lambda t, x, u, du: t))
    # With no outputs and no noise, f alone moves Y.
    for variable in (loss.z_network.output.kernel, loss.z_network.output.bias):
        variable.assign(0 * variable)
    x, dw, *_ = loss.draw(KEY, (), 1)
    y = loss.rollout(x, 0 * dw).y[:, 0]
    np.testing.assert_allclose(y[0] - y, loss.grid.times**2 / 2, atol=1e-12)


@pytest.mark.long
def test_twenty_steps_leave_no_first_order_bias_under_a_quadratic_driver():
    equation = heat(f=lambda t, x, u, du: -tf.reduce_sum(du**2, axis=1) / 2, sigma=0.5)
    # From the Riccati equation. Without the learnt bias of f, Y0 is 3.6 % off.
    truth = 3 / 3 + 3 * 0.25 * np.log(3) / 2
    assert float(trained(DeepBSDERegressor(), equation, 500).y0()) == pytest.approx(truth, rel=5e-3)


@pytest.mark.long
@pytest.mark.parametrize("time_scheme", ["milstein", "euler"])
def test_all_steps_at_once_agree_with_one_after_another(time_scheme, monkeypatch):
    equation = heat(f=lambda t, x, u, du: tf.where(t < 0.3, 2 * t, t) * tf.reduce_sum(du**2, 1))
    loss = loss_of(
        DeepBSDERegressor(time_scheme=time_scheme, n_steps=20, dtype="float64"), equation
    )
    paths = loss.sampler.paths(KEY, 8, loss.grid)
    assert not loss.sampler.problem.driver_reads_u
    at_once = loss.rollout(*paths).y
    monkeypatch.setattr(Problem, "driver_reads_u", True)
    np.testing.assert_allclose(at_once, loss.rollout(*paths).y, rtol=1e-12)


def test_a_driver_reads_u_even_if_that_leaves_no_gradient():
    assert sampler_of(heat(f=lambda t, x, u, du: tf.where(u > 1e6, t, 0))).problem.driver_reads_u
