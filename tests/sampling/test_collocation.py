import numpy as np
import pytest
from helpers import KEY, heat, loss_of

from sk_bsde import DeepGalerkinSolver


@pytest.mark.quick
def test_paths_start_as_densely_at_the_edges_of_a_region_as_in_its_middle():
    loss = loss_of(DeepGalerkinSolver(region=(0, 10)), heat(1, sigma=0.1))
    starts = loss.points.paths(KEY, 4000)[1]
    np.testing.assert_allclose(np.histogram(starts, 10, (0, 10))[0], 400, rtol=0.2)
