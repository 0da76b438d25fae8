"""What is guessed of an equation must hold at all times, and wherever its paths may go."""

import misleading
import numpy as np
import pytest
import tensorflow as tf
from helpers import call, heat, sampler_of, simulate, study_of

from sk_bsde import Equation, check_equation, tabulate
from sk_bsde.approximations._mollified import Mollified


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    ["pension", "late_additive_noise", "root_of_a_debt", "shifted_overdraft", "squared_costs"],
)
def test_paths_pass_through_zero_if_the_equation_does(name):
    equation = misleading.CASES[name]()[0]
    payoffs = equation.g(simulate(equation, 20_000, 100)[0][-1])
    assert payoffs.mean() == pytest.approx(equation.reference_y0, rel=0.07)


@pytest.mark.parametrize(
    "sigma", [lambda t, x: 0.1 * x, lambda t, x: 0.1 * x * t[:, None], lambda t, x: np.tanh(x)]
)
def test_a_drift_from_the_driver_takes_a_price_through_zero(sigma):
    sampler = sampler_of(call(mu=0.0, sigma=sigma))
    t, x, dt, dw, drift = map(sampler.problem.tensor, ([0.0], [[100.0]], 0.01, [[0.0]], [[-200.0]]))
    for i in range(100):
        x = sampler.process.step(t + i * dt, x, dt, dw, drift)
    assert float(x[0, 0]) == pytest.approx(-100, abs=10)


def test_a_price_with_an_inflow_keeps_a_floor():
    equation = call(mu=lambda t, x: 0.05 * x + 25.0 * (t[:, None] > 0.5))
    assert "1 coordinate(s) with a floor" in str(study_of(equation).structure.process)


@pytest.mark.parametrize(
    ("g", "kind"),
    [
        (lambda x: misleading.SOFT_CALL(x[:, 0]), "kinked"),
        (lambda x: x[:, 0] ** 2 + misleading.SOFT_CALL(x[:, 0]), "kinked"),
        (lambda x: x[:, 0] ** 2 + np.sqrt((x[:, 0] - 100) ** 2) * 9, "kinked"),
        (lambda x: tf.reduce_logsumexp(x / 10, axis=1), "smooth"),
        (lambda x: np.linalg.norm(x - 100, axis=1), "smooth"),
        (lambda x: np.exp(np.asarray(x)[:, 0] / 50), "smooth"),
    ],
)
def test_g_is_smooth_only_if_its_derivatives_show_all_its_curvature(g, kind):
    assert study_of(call(x0=[100.0, 100.0], g=g)).diagnosis.payoff == kind


@pytest.mark.long
def test_a_prior_that_jumps_in_time_is_seen():
    def discontinuities(equation, params):
        return "prior" not in study_of(equation, **params).diagnosis.usable_functions

    assert all(
        discontinuities(*misleading.CASES[f"{k}_prior"]()) for k in ("stepped", "weekly", "steep")
    )
    assert not discontinuities(*misleading.with_a_prior(lambda t: np.sqrt(np.maximum(1 - t, 1e-8))))


@pytest.mark.parametrize(
    ("g", "n_kinks"),
    [
        (lambda x: np.clip(x[:, 0] - 100, 0, 1e9), 1),
        (lambda x: np.where(x[:, 0] > 100, 1, 0), 1),
        (lambda x: 3 * (x > 100).astype(int).sum(axis=1) - 1, 1),
        (lambda x: (np.sum(x > 100, axis=1) >= 2) * 1.0, 0),
        (lambda x: np.where(np.maximum(x[:, 0] - 100, 0) > 0, 10.0, 0.0), 0),
        (lambda x: np.where(x[:, 0] > 50, np.log(x[:, 0] - 49), 0.0), 0),
    ],
)
def test_what_is_mollified_tends_to_g(g, n_kinks):
    study = study_of(call(x0=[100.0] * 3, g=g))
    x = np.array([[130.0, 101, 99], [110, 120, 80], [80, 101, 102]])
    payoff = Mollified(study.problem.program("g"), study.diagnosis.kinks)
    assert len(payoff.kinks) == n_kinks
    if n_kinks:
        np.testing.assert_allclose(payoff.at_width([study.problem.tensor(x)], 0.1), g(x), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "dates"),
    [
        ("late_window", [0.99]),
        ("middle_window", [0.4, 0.45]),
        ("wall_of_steps", [0.3, 0.6]),
        ("lock_out", [0.5]),
        ("spline_wall", []),
    ],
)
def test_the_jumps_of_a_barrier_or_an_obstacle_are_dates(name, dates):
    conditions = sampler_of(misleading.CASES[name]()[0]).problem.conditions
    np.testing.assert_allclose(conditions.dates, dates, atol=2e-7)


@pytest.mark.parametrize(
    "barrier",
    [
        lambda t, x: x[:, 0] > 80,
        lambda t, x: np.sign(x[:, 0] - 80),
        lambda t, x: np.where((x[:, 0] > 50) & (x[:, 0] < 200), 1.0, -1.0),
    ],
)
def test_an_indicator_is_no_barrier(barrier):
    with pytest.raises(ValueError, match="barrier jumps at its wall"):
        check_equation(call(barrier=barrier))


@pytest.mark.parametrize(
    ("T", "volatility", "variance"),
    [
        (1.0, tabulate(lambda t: 0.4 if t * 365 % 1 < 0.25 else 0.0, 1.0), 0.04),
        (10.0, tabulate(lambda t: 0.2 * (t * 52 % 1 < 5 / 7), 10.0), 2 / 7),
        (1.0, lambda t: 1 + np.cos(2 * np.pi * 1024 * t), 1.5),
    ],
)
def test_a_calendar_that_changes_fast_keeps_its_variance(T, volatility, variance):
    sampler = sampler_of(heat(1, T=T, sigma=lambda t, x: volatility(t)[:, None]))
    t, x, dt, dw = map(sampler.problem.tensor, ([0.0], [[0.0]], T, [[T**0.5]]))
    assert float(sampler.process.step(t, x, dt, dw)[0, 0]) ** 2 == pytest.approx(variance, 1e-3)
    assert not sampler.problem.calendar.suits_grids


def test_a_checks_grid_follows_the_seasons():
    monthly = heat(1, f=lambda t, x, u, du: np.cos(2 * np.pi * 12 * t))
    assert sampler_of(monthly).least_check_steps > 40


@pytest.mark.parametrize("name", ["F", "driver", "nonlinear_part"])
def test_a_driver_under_another_name(name):
    members = {"mu": lambda _, t, x: 0.0, "sigma": lambda _, t, x: 1.0, "g": lambda _, x: x[:, 0]}
    kind = type("Own", (Equation,), members | {name: lambda _, t, x, u, du: -u})
    with pytest.warns(UserWarning, match=f"defines {name} but not f"):
        check_equation(kind(d=1))
