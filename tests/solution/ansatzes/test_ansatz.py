"""The guided ansatz takes its units and its start from the equation."""

import numpy as np
import pytest
import tensorflow as tf
from helpers import call, heat, loss_of, trained

from sk_bsde import DeepBSDERegressor, FixedPointSolver


@pytest.mark.long
@pytest.mark.parametrize("kind", [DeepBSDERegressor, FixedPointSolver])
def test_units_do_not_matter(kind):
    def relative_result(unit):
        loss = trained(kind(), call(strike=unit), 100)
        return float(loss.y0()) / call(strike=unit).reference_y0

    small, large = relative_result(1e-3), relative_result(5e4)
    assert small == pytest.approx(1, abs=0.05)
    assert small == pytest.approx(large, abs=0.01)


@pytest.mark.long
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


@pytest.mark.long
def test_a_good_prior_is_the_start_and_a_poor_one_does_no_harm():
    equation = heat(reference=lambda t, x: np.sum(x**2, axis=1) + 3 * (1 - t))
    good = FixedPointSolver(prior=lambda t, x: tf.reduce_sum(x**2, axis=1) + 3 * (1 - t))
    u, du = loss_of(good, equation).own_start()
    np.testing.assert_allclose([u, *du], [6, 2, 2, 2], atol=0.15)
    for kind in (DeepBSDERegressor, FixedPointSolver):
        poor = kind(prior=lambda t, x: -1e3 * tf.sin(x[:, 0]))
        assert float(trained(poor, equation, 250).y0()) == pytest.approx(6, rel=0.02)
