"""A result is right within its bound, or comes with a warning."""

import warnings

import numpy as np
import pytest
from helpers import fitted, quiet_fit
from sklearn.exceptions import ConvergenceWarning

from sk_bsde import DeepBSDERegressor, FixedPointSolver
from sk_bsde.equations import HJB


@pytest.mark.parametrize(
    ("solver", "lam", "truth"),
    [
        (DeepBSDERegressor, 10, 4.4929295),
        (DeepBSDERegressor, 40, 4.013074),
        (FixedPointSolver, 40, 4.013074),
    ],
)
def test_a_strong_driver_is_solved_or_flagged(solver, lam, truth):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solver = solver(max_iter=100, random_state=0).fit(HJB(lam=lam))
    warned = any(w.category is ConvergenceWarning for w in caught)
    assert warned != solver.converged_
    assert warned or abs(solver.y0_ - truth) <= solver.y0_error_


def test_score_ranks_fits_without_the_reference_and_poor_ones_warn():
    class Hidden(HJB):
        reference = reference_gradient = None

    with pytest.warns(ConvergenceWarning, match="network gives.*its check.*max_iter"):
        starved = FixedPointSolver(max_iter=20, random_state=0).fit(Hidden(d=3))
    wild = quiet_fit(FixedPointSolver(max_iter=10, learning_rate=3.0, random_state=0), Hidden(d=3))
    solvers = [fitted(FixedPointSolver), starved, wild]
    true = [solver.score(HJB(d=3)) for solver in solvers]
    blind = [solver.score(Hidden(d=3)) for solver in solvers]
    assert true[0] > true[1] > true[2]
    assert blind[0] > blind[1] > blind[2]
    np.testing.assert_allclose(blind[1], true[1], rtol=0.4)
    assert not wild.converged_
