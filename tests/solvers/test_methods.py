"""Whole fits away from the defaults."""

import numpy as np
import pytest
from helpers import black_scholes, call, quiet_fit

from sk_bsde import DeepBSDERegressor, FixedPointSolver, ForwardBackwardRegressor
from sk_bsde.equations import HJB


@pytest.mark.long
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


@pytest.mark.long
@pytest.mark.parametrize("kind", [DeepBSDERegressor, FixedPointSolver])
def test_one_fit_prices_a_range_of_spots(kind):
    solver = kind(region=(25, 45), random_state=0).fit(call(30.0, 0.04, 0.05))
    spots = np.linspace(25, 45, 81)
    price, delta = black_scholes(0, spots, 30.0, 0.04, 0.05)
    np.testing.assert_allclose(solver.predict(0, spots), price, atol=0.02)
    np.testing.assert_allclose(solver.predict_gradient(0, spots)[:, 0], delta, atol=0.02)
