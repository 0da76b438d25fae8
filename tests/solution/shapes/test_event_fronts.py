import jumps_and_events as cases
import numpy as np
import pytest
from helpers import study_of

from sk_bsde.networks._weights import Weights
from sk_bsde.solution.shapes._events import EventFronts

pytestmark = pytest.mark.quick


def test_the_fronts_of_an_event_lie_at_its_steps_until_its_last_date():
    study = study_of(cases.phoenix())
    problem = study.problem
    fronts = EventFronts(problem, study.diagnosis, Weights(problem.dtype))
    fronts.measure(study.pilot)
    x = problem.tensor([[79.9], [80.1], [99.9], [100.1]])

    def heights(t):
        return fronts.columns(problem.times(t, x), x, 0 * x + 0.01).numpy()

    crossings = np.diff(np.sign(heights(1.2)), axis=0) != 0
    assert sorted(crossings.T.tolist()) == [[False, False, True], [True, False, False]]
    assert not heights(2.7).any()
