"""SciPy's newer distributions, which have `sample` in place of `rvs`."""

import pickle

import numpy as np
import pytest
from helpers import heat, quiet_fit, simulate
from scipy import stats
from sklearn.base import clone

import sk_bsde
from sk_bsde import FixedPointSolver
from sk_bsde.equations import HJB, OscillatingCIR

pytestmark = pytest.mark.quick

NORMAL = stats.Normal(mu=[1.0, 3.0], sigma=0.5)


@pytest.mark.parametrize(
    ("region", "mean", "std"),
    [
        (stats.Normal(), 0, 1),
        (NORMAL, [1, 3], 0.5),
        (stats.Uniform(a=0, b=12**0.5), 3**0.5, 1),
        (2 * NORMAL + 1, [3, 7], 1),
        (stats.make_distribution(stats.gamma)(a=4), 4, 2),
        (stats.Mixture([stats.Normal(mu=m, sigma=0.6) for m in (1.2, 2.8)]), 2, 1),
    ],
)
def test_paths_start_from_them_also_after_a_copy(region, mean, std):
    solver = FixedPointSolver(region=region)
    for twin in (solver, clone(solver), pickle.loads(pickle.dumps(solver))):
        starts = simulate(heat(2), 20_000, 1, region=twin.region)[0][0]
        np.testing.assert_allclose(starts.mean(axis=0), mean, atol=0.04 * std)
        np.testing.assert_allclose(starts.std(axis=0), std, rtol=0.04)
        assert abs(np.corrcoef(starts.T)[0, 1]) < 0.04


def test_wrong_ones_are_refused_before_training():
    with pytest.raises(ValueError, match="dimension 2; expected d = 3"):
        FixedPointSolver(region=NORMAL).fit(HJB(d=3))
    with pytest.raises(ValueError, match="outside the equation's domain"):
        FixedPointSolver(region=stats.Normal(mu=50, sigma=1)).fit(OscillatingCIR(d=2))


def test_a_fit_is_saved_with_its_region(tmp_path):
    solver = quiet_fit(FixedPointSolver(max_iter=1, region=stats.Normal()), HJB(d=2))
    solver.save(tmp_path / "file")
    loaded = sk_bsde.load(tmp_path / "file")
    np.testing.assert_array_equal(loaded.sample_paths(3).x, solver.sample_paths(3).x)
