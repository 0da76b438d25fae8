"""Derivatives in a parameter, against those of closed forms."""

import copy

import numpy as np
import pytest
from helpers import (
    PAPER_SOLVERS,
    call_price,
    fitted,
    fitted_call,
    fitted_knock_out,
    heat,
    priced,
    quiet_fit,
    saved,
    slope_of,
)
from scipy import special

import sk_bsde
from sk_bsde import DeepBackwardSolver, DeepGalerkinSolver, Equation, FixedPointSolver, solve
from sk_bsde.equations import HJB

VALUES = {"vol": 0.2, "rate": 0.05, "strike": 100.0, "T": 1.0}


def assert_within(found, truth, tolerance):
    assert abs(found.value - truth) <= found.error <= tolerance * abs(truth)


@pytest.mark.long
@pytest.mark.parametrize("name", VALUES)
def test_the_greeks_of_a_call(name):
    solver = fitted_call()
    before = solver.predict(0.5, 100.0), solver.n_iter_
    assert_within(solver.sensitivity(name), slope_of(call_price, name, VALUES[name]), 1e-3)
    assert (solver.predict(0.5, 100.0), solver.n_iter_) == before


@pytest.mark.long
def test_at_other_points_and_after_loading(tmp_path):
    solver, spots = fitted_call(), np.array([90.0, 115.0])
    found = solver.sensitivity("vol", 0.5, spots)
    truth = slope_of(lambda vol: call_price(spots, vol, T=0.5), "vol", 0.2)
    assert np.all(np.abs(found.value - truth) <= found.error) and np.all(found.error < 2e-3 * truth)
    assert solver.sensitivity("strike", 1.0, [50.0, 150.0]).value == pytest.approx(
        [0, -1], abs=1e-4
    )
    solver.save(tmp_path / "file")
    loaded = sk_bsde.load(tmp_path / "file", priced())
    assert loaded.sensitivity("vol", 0.5, 90.0).value == found.value[0]


@pytest.mark.long
def test_the_time_derivative():
    solver, t, spots = fitted_call(), np.array([0, 0.3, 0.7]), np.array([100.0, 95.0, 115.0])
    truth = (call_price(spots, T=1 - t - 1e-5) - call_price(spots, T=1 - t + 1e-5)) / 2e-5
    np.testing.assert_allclose(solver.predict_time_derivative(t, spots), truth, 2e-3)
    assert solver.predict_time_derivative(1.0, 130.0) == pytest.approx(-0.05 * 100, rel=0.02)


def knock_out(level=85.0, vol=0.2):
    image = call_price(level**2 / 100, vol)
    return call_price(vol=vol) - (level / 100) ** (0.1 / vol**2 - 1) * image


@pytest.mark.long
def test_a_barrier_and_its_own_level():
    solver = fitted_knock_out()
    assert_within(solver.sensitivity("vol"), slope_of(knock_out, "vol", 0.2), 5e-3)
    assert_within(solver.sensitivity("level"), slope_of(knock_out, "level", 85.0), 2e-2)
    assert solver.sensitivity("vol", 0.5, 80.0).value == 0


def bermudan_put(vol=0.2, T=1.0):
    """Exercised at 0.5 or at T: the mean of the larger of the payoff and a European put."""
    nodes = special.ndtri((np.arange(100_000) + 0.5) / 100_000)
    spots = 100 * np.exp((0.05 - vol**2 / 2) * 0.5 + vol * 0.5**0.5 * nodes)
    waiting = call_price(spots, vol, T=T - 0.5) - spots + 100 * np.exp(-0.05 * (T - 0.5))
    return np.exp(-0.025) * np.maximum(100 - spots, waiting).mean()


@pytest.mark.long
def test_an_obstacle_on_dates_the_last_of_which_moves_with_maturity():
    equation = priced(
        g=lambda x, strike: np.maximum(strike - x[:, 0], 0),
        obstacle=lambda t, x, strike: np.maximum(strike - x[:, 0], 0),
        exercise_times=[0.5, 1.0],
    )
    solver = DeepBackwardSolver(max_iter=80, random_state=1).fit(equation)
    for name in ("vol", "T"):
        assert_within(solver.sensitivity(name), slope_of(bermudan_put, name, VALUES[name]), 1e-2)


@pytest.mark.long
@pytest.mark.parametrize("solver_class", [*PAPER_SOLVERS, DeepGalerkinSolver])
def test_a_nonlinear_driver_on_each_solver(solver_class):
    truth = slope_of(lambda lam: HJB(d=3, lam=lam).reference_y0, "lam", 1.0)
    assert_within(fitted(solver_class).sensitivity("lam"), truth, 0.1)


class Reverting(Equation):
    """u(0, x0) = E[X_T^2]. With no pull, X is recognised as a Brownian motion."""

    def __init__(self, pull=0.0, start=1.5):
        self.pull, self.start = pull, start
        super().__init__(x0=[start])

    def mu(self, t, x):
        return -self.pull * x

    def sigma(self, t, x):
        return 1.0

    def g(self, x):
        return x[:, 0] ** 2


@pytest.mark.long
def test_a_parameter_at_zero_and_one_that_moves_x0():
    solver = solve(Reverting(), max_iter=20, random_state=0)
    assert_within(solver.sensitivity("pull"), -2 * 1.5**2 - 1, 1e-2)
    assert_within(solver.sensitivity("start"), 3.0, 1e-2)
    assert abs(solver.sensitivity("start", 0, 1.5).value) < 1e-3


@pytest.mark.long
def test_each_solver_of_a_loop_keeps_its_own_strike():
    solvers = {}
    for k in (95.0, 105.0):
        equation = priced(g=lambda x: np.maximum(x[:, 0] - k, 0))  # noqa: B023
        solvers[k] = solve(equation, max_iter=15, random_state=0)
    for strike, solver in solvers.items():

        def price(vol=0.2, T=1.0, strike=strike):
            return call_price(vol=vol, strike=strike, T=T)

        assert solver.predict(0, 100.0) == pytest.approx(price(), rel=1e-3)
        assert solver.estimate(0, 100.0, n_eval=300).value == pytest.approx(price(), rel=1e-3)
        assert_within(solver.sensitivity("vol"), slope_of(price, "vol", 0.2), 5e-3)
        theta = solver.predict_time_derivative(0, 100.0)
        assert theta == pytest.approx(-slope_of(price, "T", 1.0), rel=1e-2)
        paths = solver.sample_paths(5, times=[1.0])
        np.testing.assert_allclose(paths.y, np.maximum(paths.x[..., 0] - strike, 0), atol=1e-4)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("vol", "no parameter 'vol'. Its real parameters are: T, lam"),
        ("d", "d=3 is an integer"),
        ("x0", "not one real number"),
    ],
)
def test_a_parameter_with_no_derivative_is_refused(name, message):
    with pytest.raises(ValueError, match=message):
        saved(FixedPointSolver).sensitivity(name)


@pytest.mark.long
def test_a_fit_that_did_not_converge_warns():
    solver = quiet_fit(copy.copy(fitted_call()).set_params(max_iter=1, tol=1e-7), priced())
    with pytest.warns(UserWarning, match="did not converge"):
        solver.sensitivity("vol")


@pytest.mark.long
def test_a_parameter_that_brings_out_a_hidden_kink():
    knots = np.linspace(-8, 8, 9)
    equation = heat(
        1,
        x0=[0.0],
        params={"a": 0.0},
        g=lambda x, a: x[:, 0] ** 2 + a * np.interp(x[:, 0], knots, np.abs(knots)),
    )
    found = solve(equation, max_iter=10, random_state=0).sensitivity("a")
    assert_within(found, (2 / np.pi) ** 0.5, 0.2)


@pytest.mark.long
def test_an_attribute_that_the_constructor_would_reset_is_refused():
    class Scaled(Reverting):
        def __init__(self, pull=0.0):
            super().__init__(pull)
            self.factor = 1.0

        def g(self, x):
            return self.factor * x[:, 0] ** 2

    (equation := Scaled()).factor = 2.0
    with pytest.raises(ValueError, match="g changed.*not what its constructor sets"):
        quiet_fit(FixedPointSolver(max_iter=1), equation).sensitivity("pull")
