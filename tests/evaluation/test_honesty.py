"""A result is right within its bound, or comes with a warning."""

import numpy as np
import pytest
from helpers import fitted, quiet_fit
from sklearn.exceptions import ConvergenceWarning

from sk_bsde import DeepBSDERegressor, FixedPointSolver
from sk_bsde.equations import HJB

STRONG = [DeepBSDERegressor, FixedPointSolver]


@pytest.mark.long
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kind", STRONG)
def test_a_strong_driver_is_solved_without_a_warning(kind):
    solver = kind(max_iter=100, random_state=0).fit(HJB(lam=10))
    assert solver.converged_
    assert abs(solver.y0_ - 4.4929295) <= solver.y0_error_ < 0.005


@pytest.mark.long
@pytest.mark.parametrize("kind", STRONG)
def test_a_driver_too_strong_for_the_budget_is_flagged(kind):
    with pytest.warns(ConvergenceWarning):
        solver = kind(max_iter=100, random_state=0).fit(HJB(lam=40))
    assert not solver.converged_
    assert abs(solver.y0_ - 4.013074) <= solver.y0_error_


@pytest.mark.long
def test_score_ranks_fits_without_the_reference_and_poor_ones_warn():
    class Hidden(HJB):
        reference = reference_gradient = None

    with pytest.warns(ConvergenceWarning, match="network gives.*its check.*max_iter"):
        starved = FixedPointSolver(max_iter=20, random_state=0).fit(Hidden(d=3))
    wild = quiet_fit(FixedPointSolver(max_iter=10, learning_rate=3.0, random_state=0), Hidden(d=3))
    solvers = [fitted(FixedPointSolver), starved, wild]
    true = [solver.score(HJB(d=3)) for solver in solvers]
    blind = [solvers[0].score(Hidden(d=3)), starved.score(), wild.score()]
    assert true[0] > true[1] > true[2]
    assert blind[0] > blind[1] > blind[2]
    np.testing.assert_allclose(blind[1], true[1], rtol=0.4)
    assert not wild.converged_
