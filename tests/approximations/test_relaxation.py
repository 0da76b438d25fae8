import numpy as np
import posted
import pytest
from helpers import heat, loss_of
from scipy import linalg, special

from sk_bsde import DeepGalerkinSolver
from sk_bsde.approximations._relaxation import Modes
from sk_bsde.diagnosis._pilot import PilotPaths
from sk_bsde.diagnosis._survey import _time_to_revert
from sk_bsde.problem._problem import Problem

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("matrix", "tolerance"),
    [([[-40, 25], [-25, -40]], 1e-6), ([[-60, 60], [0, 0]], 1e-6), ([[-30, 30], [0, -30]], 0.03)],
    ids=["spiral", "towards a moving level", "critically damped"],
)
def test_the_modes_give_the_mean_of_a_linear_drift(matrix, tolerance):
    matrix, level = np.array(matrix, float), np.array([1.0, -2.0])
    problem = Problem(heat(2, mu=lambda t, x: (x - level) @ matrix.T), "float64")
    x = level + np.random.default_rng(0).standard_normal((50, 2)) * [1.0, 0.5]
    found = Modes.measure(problem, x).ahead(problem.tensor(0.02), problem.tensor(x))
    mean = level + (x - level) @ linalg.expm(0.02 * matrix).T
    np.testing.assert_allclose(found, mean, atol=tolerance)


def test_a_kink_is_mollified_by_the_noise_that_a_fast_drift_leaves():
    loss = loss_of(DeepGalerkinSolver(), posted.fast_digital())
    loss.begin(None)
    left, x = np.array([1e-4, 1e-3, 4e-3, 0.5]), np.array([0.12, 0.2, -0.3, 0.4])
    spread = 4 * np.sqrt(-np.expm1(-1000 * left) / 1000)
    chance = special.ndtr((x * np.exp(-500 * left) - 0.1) / spread)
    found = loss.network.features(*map(loss.problem.tensor, (1 - left, x[:, None])))[:, 0]
    diagnosis = loss.diagnosis
    np.testing.assert_allclose(diagnosis.y_mean + diagnosis.y_scale * found, chance, atol=0.02)


@pytest.mark.parametrize(
    "mu",
    [lambda t, x: 100 * (x - x**3), lambda t, x: x * np.array([0, -100])],
    ids=["double well", "g ignores the fast coordinate"],
)
def test_reversion_that_does_not_foresee_g_is_left_out(mu):
    rng, nodes = np.random.default_rng(0), [np.zeros((2000, 2))]
    for _ in range(1600):
        x = nodes[-1]
        nodes.append(x + mu(0, x) / 1600 + 4 * rng.standard_normal(x.shape) / 40)
    x = np.array(nodes[::100])
    problem = Problem(heat(2, mu=mu, sigma=4.0, g=lambda x: x[:, 0]), "float64")
    pilot = PilotPaths(np.linspace(0, 1, 17), x, x[..., 0])
    assert Modes.measure(problem, pilot.late)
    assert _time_to_revert(problem, pilot) == 1
