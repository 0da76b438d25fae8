"""Where a method without a network cannot work, it says so."""

import numpy as np
import pytest
import tensorflow as tf
from helpers import call, heat
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge

from sk_bsde import (
    BranchingSolver,
    MultilevelPicardSolver,
    NestedMonteCarloSolver,
    RegressionSolver,
)
from sk_bsde.equations import HJB, AmericanPut

LOGISTIC = {"f": lambda t, x, u, du: u * (1 - u), "g": lambda x: tf.sigmoid(x[:, 0] - 9)}


@pytest.mark.parametrize(
    ("solver", "equation", "cause"),
    [
        (MultilevelPicardSolver(), heat(1, T=12.0, **LOGISTIC), "horizon is too long"),
        (NestedMonteCarloSolver(), HJB(d=10, lam=10), "Lipschitz constant"),
        (BranchingSolver(n_samples=20_000), HJB(d=10), "variance is not finite"),
        (BranchingSolver(n_samples=1000), call(x0=[35.0]), "too rare"),
        (MultilevelPicardSolver(depth=1, n_samples=100), call(), "needs depth=2"),
    ],
)
def test_it_gives_no_bound(solver, equation, cause):
    with pytest.warns(ConvergenceWarning, match=cause):
        solver.set_params(random_state=0).fit(equation)
    assert (
        not solver.converged_
        and solver.y0_error_ == np.inf
        and cause in " ".join(solver.report().split())
    )


@pytest.mark.quick
@pytest.mark.parametrize(
    ("solver", "equation", "cause"),
    [
        (
            MultilevelPicardSolver(depth=15),
            heat(),
            r"depth=15 would take about [\d.]+ (days|years)",
        ),
        (NestedMonteCarloSolver(depth=7, rate=2, max_time=5), heat(), "over max_time=5"),
        (BranchingSolver(rate=30), heat(1, **LOGISTIC), "rate=30 would take"),
        (NestedMonteCarloSolver(depth=10**6), heat(), "million years"),
        (RegressionSolver(n_paths=10**11), heat(), "GB"),
        (BranchingSolver(), heat(f=lambda t, x, u, du: -tf.abs(u)), "polynomial in u and Du"),
        (MultilevelPicardSolver(), AmericanPut(), "obstacle. Use solve.*RegressionSolver"),
        (
            MultilevelPicardSolver(),
            heat(2, sigma=np.array([1.0, 0.0]), f=lambda t, x, u, du: du[:, 1]),
            "only along the noise",
        ),
        (MultilevelPicardSolver(base=1), heat(), "base must be"),
        (BranchingSolver(shape=0), heat(), "shape must be"),
        (RegressionSolver(Ridge), heat(), "regressor must be"),
    ],
)
def test_it_refuses(solver, equation, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        solver.fit(equation)
