import numpy as np
import pytest
from helpers import KEY
from scipy import stats

from sk_bsde.evaluation.bounds._stopping_check import _time_of_hit


@pytest.mark.parametrize(("first", "last"), [(0.3, 1.0), (1.0, -0.5), (0.8, 0.0)])
def test_a_bridge_hits_when_a_first_passage_and_a_free_rest_say(first, last):
    times = 1 - ((np.arange(4000) + 0.5) / 4000) ** 2
    rest = np.sqrt(1 - times)
    weights = stats.levy.pdf(times, scale=first**2) * stats.norm.pdf(last, scale=rest) * rest
    drawn = _time_of_hit(np.full(40_000, first), np.full(40_000, last), KEY)
    for power in (1, 2):
        exact = np.average(times**power, weights=weights)
        assert np.mean(drawn**power) == pytest.approx(exact, abs=5e-3)
