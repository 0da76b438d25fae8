import hessians_and_walls as cases
import numpy as np
import pytest
from helpers import heat, study_of

pytestmark = pytest.mark.quick


def noise_at(equation, x):
    problem = study_of(equation).problem
    x = problem.tensor([x])
    return problem.noise_of_each(problem.sigma(problem.tensor([0.0]), x), x).numpy()[0]


def test_wealth_gets_the_noise_of_mertons_portfolio():
    np.testing.assert_allclose(noise_at(cases.merton_portfolio(), [5.0]), 1.2, 1e-3)


def test_under_a_power_utility_that_noise_grows_with_wealth():
    equation = cases.merton_portfolio().set_params(g=lambda x: np.sqrt(x[:, 0]))
    np.testing.assert_allclose(noise_at(equation, [5.0]), 5 * 1.2, 0.1)


def test_an_uncertain_volatility_gets_the_mean_of_its_variances():
    np.testing.assert_allclose(noise_at(cases.call_spread(), [50.0]), 50 * 0.025**0.5, 1e-3)


def test_a_driver_that_divides_by_a_curvature_that_g_lacks_is_refused():
    with pytest.raises(ValueError, match="g must have a curvature"):
        study_of(heat(1, g=lambda x: x[:, 0], f=lambda t, x, u, du, d2u: -1 / d2u[:, 0, 0]))
