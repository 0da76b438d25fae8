import numpy as np
import pytest
from helpers import study_of

from sk_bsde import Event, FunctionEquation, solve

pytestmark = pytest.mark.quick


def endless(mu=0.0, sigma=1.0, f=lambda t, x, u, du: 1 - u, **more):
    return FunctionEquation([1.0], np.inf, mu, sigma, f, **more)


def horizon_of(equation):
    return study_of(equation).structure.horizon


@pytest.mark.parametrize("rate", [1e-3, 50.0])
def test_a_discount_sets_the_horizon(rate):
    horizon = horizon_of(endless(f=lambda t, x, u, du: 1 - rate * u))
    assert np.exp(-rate * horizon.scale) == pytest.approx(0.2, abs=0.07)
    assert np.exp(-rate * horizon.end) < 1e-4 and not horizon.escapes


def test_paths_that_drift_away_from_ruin_escape():
    horizon = horizon_of(endless(0.5, f=None, barrier=lambda t, x: x, barrier_value=1.0))
    assert horizon.escapes and horizon.wanders.all()


def test_a_control_that_tames_an_unstable_drift_gets_riccatis_fixed_point():
    def f(t, x, u, du):
        return x[:, 0] ** 2 - du[:, 0] ** 2 / 2 - 0.2 * u

    study = study_of(endless(lambda t, x: 0.7 * x, f=f))
    factor = (1.2 + np.sqrt(1.2**2 + 8)) / 4
    value = study.diagnosis.survey.linear_quadratic(*study.problem.origin())[0]
    assert float(value[0]) == pytest.approx(factor * (1 + 1 / 0.2), 1e-3)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"f": lambda t, x, u, du: 1.0}, "running cost in f adds up for ever"),
        ({"f": lambda t, x, u, du: 1 + u / 10}, "a negative discount"),
        ({"f": None, "g": lambda x: x[:, 0] ** 2}, "g keeps changing for ever"),
        ({"f": lambda t, x, u, du: 1.0, "barrier": lambda t, x: x}, "mean time .* infinite"),
        ({"mu": lambda t, x: x, "f": lambda t, x, u, du: x[:, 0] ** 2 - u}, "grow as fast as"),
        ({"f": lambda t, x, u, du: np.sin(t) - u}, "f depends on t"),
        ({"barrier": lambda t, x: x[:, 0] + t}, "barrier depends on t"),
        ({"obstacle": lambda t, x: x[:, 0], "exercise_times": [1.0]}, "exercise_times has dates"),
        ({"events": Event([1.0], lambda t, x, u: u(x))}, "events has dates"),
    ],
)
def test_what_has_no_limit_is_refused_with_its_cause(members, message):
    with pytest.raises(ValueError, match=message):
        solve(endless(**members))
