import numpy as np
import pytest
import tensorflow as tf
from helpers import ROOT, call, heat, simulate
from scipy import stats

from sk_bsde.diagnosis._study import Study
from sk_bsde.equations import NonLipschitzTerminal, OscillatingCIR
from sk_bsde.problem._problem import Problem


def ends(equation, n_steps, n=200_000):
    return simulate(equation, n, n_steps)[0][-1]


def test_one_geometric_step_has_the_lognormal_law():
    sigma = lambda t, x: x[:, :, None] * ROOT  # noqa: E731
    logs = np.log(ends(heat(2, mu=lambda t, x: 0.3 * x, sigma=sigma, process="geometric"), 1))
    np.testing.assert_allclose(logs.mean(axis=0), 0.3 - 0.125, atol=4e-3)
    np.testing.assert_allclose(np.cov(logs.T), ROOT @ ROOT.T, atol=3e-3)


def test_one_ornstein_uhlenbeck_step_has_its_law():
    x = ends(heat(1, mu=lambda t, x: 2 * (3 - x), sigma=0.5, process="ornstein_uhlenbeck"), 1)
    law = stats.norm(3 - 2 * np.exp(-2), 0.5 * np.sqrt((1 - np.exp(-4)) / 4))
    assert stats.kstest(x[:, 0], law.cdf).pvalue > 0.01


@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_a_batch_of_d_rows_is_not_taken_for_a_matrix(n):
    wide = np.arange(6.0).reshape(2, 3)
    for sigma, covariance in ((wide, wide), (lambda t, x: 2 + 0 * x, 2 * np.eye(2))):
        x, dw = simulate(heat(2, sigma=sigma), n, 1)
        np.testing.assert_allclose(x[1] - x[0], dw[0] @ covariance.T)


@pytest.mark.long
def test_the_general_step_has_weak_order_one():
    equation = heat(1, mu=lambda t, x: x**2 / 2, sigma=0.0)
    errors = [2 - ends(equation, n_steps, 1)[0, 0] for n_steps in (80, 160, 320)]
    assert np.log2(errors[:-1]) - np.log2(errors[1:]) == pytest.approx([1, 1], abs=0.05)


@pytest.mark.parametrize(
    ("region", "mean"),
    [
        ((0, [1, 2]), [0.5, 1]),
        (stats.norm(3, 1), [3, 3]),
        (stats.multivariate_normal([1, 2]), [1, 2]),
    ],
)
def test_paths_start_from_the_region(region, mean):
    starts = simulate(heat(2), 20_000, 1, "float32", region)[0][0]
    np.testing.assert_allclose(starts.mean(axis=0), mean, atol=0.04)
    assert np.all(starts.std(axis=0) > 0.2)


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ((-0.1, 1), "outside the equation's domain"),
        (stats.norm(5, 0.1), "outside the equation's domain"),
        ((2, 1), "low < high"),
        ((0, [1, 2, 3]), r"shape \(2,\)"),
        (stats.multivariate_normal(np.ones(3)), "dimension 3"),
        (1.0, "a pair"),
    ],
)
def test_bad_regions(region, message):
    with pytest.raises(ValueError, match=message):
        simulate(OscillatingCIR(d=2), 1, 1, region=region)


@pytest.mark.parametrize(
    ("equation", "kind"),
    [
        (heat(), "smooth"),
        (heat(g=lambda x: tf.cos(3 * x[:, 0])), "smooth"),
        (call(), "kinked"),
        (heat(50, g=lambda x: tf.reduce_min(x, axis=1)), "kinked"),
        (call(g=lambda x: tf.cast(x[:, 0] > 100, x.dtype)), "rough"),
        (call(g=lambda x: tf.where(x[:, 0] > 100, x[:, 0], 0.0)), "rough"),
        (NonLipschitzTerminal(), "rough"),
    ],
)
def test_the_pilot_tells_how_smooth_g_is(equation, kind):
    assert {Study(Problem(equation), seed=seed).diagnosis.payoff for seed in (0, 1)} == {kind}
