"""Deep BSDE on the paths and the grid that the diagnosis asks for."""

import everyday
import numpy as np
import pytest
from helpers import KEY, loss_of

from sk_bsde import DeepBSDERegressor


@pytest.mark.long
def test_under_a_control_the_bias_of_the_step_is_of_second_order():
    """The start is Riccati's solution, so all that Y misses g by is due to the step."""

    def bias(n_steps):
        loss = loss_of(DeepBSDERegressor(n_steps=n_steps), everyday.quiet_regulator())
        loss.begin(None)
        batch, rollout = loss._fresh_paths(KEY)
        assert np.abs(batch.steering.pull).max() > 1
        return abs(np.mean(loss.problem.g(batch.x[-1]) - rollout.y[-1]))

    assert bias(40) < min(bias(10) / 8, 5e-3)


@pytest.mark.long
def test_a_long_horizon_gets_more_steps_unless_they_are_given():
    equation = everyday.long_bond()
    assert loss_of(DeepBSDERegressor(n_steps=20), equation).n_steps == 20
    solver = DeepBSDERegressor(polish=False, random_state=0).fit(equation)
    assert len(solver.sample_paths(1).t) == 81
    assert solver.converged_ and solver.y0_ == pytest.approx(equation.reference_y0, rel=1e-3)
