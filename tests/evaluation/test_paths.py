"""Paths at the user's times, and under the fitted control."""

import numpy as np
import pytest
from helpers import call_price, fitted, fitted_call, fitted_knock_out, quiet_fit, saved

from sk_bsde import DeepGalerkinSolver, FixedPointSolver
from sk_bsde.equations import HJB, OscillatingCIR


@pytest.mark.long
def test_paths_at_given_times_have_the_law_of_x_and_the_solution_on_them():
    times = [0.123, 0.5, 1.0]
    paths = fitted_call().sample_paths(4000, times=times)
    assert list(paths.t) == times and paths.z.shape == (4000, 3, 1) and paths.stopped_at is None
    logs = np.log(paths.x[..., 0] / 100)
    np.testing.assert_allclose(logs.std(axis=0), 0.2 * np.sqrt(times), 0.04)
    np.testing.assert_allclose(logs.mean(axis=0), 0.03 * paths.t, atol=0.01)
    np.testing.assert_allclose(paths.y[:, 1], call_price(paths.x[:, 1, 0], T=0.5), atol=0.02)


@pytest.mark.long
def test_a_process_with_no_exact_step_takes_steps_in_between():
    equation = OscillatingCIR(d=1, k=3.0, x0=1.0, volatility=0.5)
    x = quiet_fit(FixedPointSolver(max_iter=1), equation).sample_paths(4000, times=[1.0]).x
    decay = np.exp(-3.0)
    variance = 0.25 / 3 * (decay - decay**2 + 0.15 * (1 - decay) ** 2)
    assert (x.mean(), x.var()) == pytest.approx((0.3 + 0.7 * decay, variance), rel=0.08)


@pytest.mark.long
def test_the_controlled_paths_attain_the_value():
    equation, solver = HJB(d=3), fitted(DeepGalerkinSolver)
    paths = solver.sample_paths(2000, times=np.linspace(0, 1, 41), controlled=True)
    running = np.trapezoid(np.sum(paths.z**2, axis=2), paths.t)
    cost = np.mean(running + paths.y[:, -1])
    plain = solver.sample_paths(2000, times=[1.0]).y.mean()
    assert abs(cost - equation.reference_y0) < 0.05 < (plain - cost) / 3


@pytest.mark.long
def test_a_path_is_stopped_between_the_times_too():
    paths = fitted_knock_out().sample_paths(1000, times=[0.5, 1.0])
    stopped = paths.stopped_at[:, None] <= paths.t
    assert stopped[:, 1].mean() == pytest.approx(0.35, abs=0.05)
    assert not paths.y[stopped].any() and not paths.z[stopped].any()
    assert np.all((paths.x[..., 0] <= 85) == stopped)


@pytest.mark.quick
@pytest.mark.parametrize("times", [[], [0.5, 0.2], [0.5, 0.5], [[0.5]], [0.5, 1.5], [np.nan], "ab"])
def test_bad_times(times):
    with pytest.raises(ValueError, match="times"):
        saved(FixedPointSolver).sample_paths(times=times)
