"""The paper's networks inside the residual network's form of u."""

import everyday
import numpy as np
import pytest
from helpers import black_scholes, call, heat, loss_of, study_of

from sk_bsde import FixedPointSolver
from sk_bsde.solution.ansatzes._choice import by_need
from sk_bsde.solution.ansatzes._guided import GuidedAnsatz
from sk_bsde.solution.ansatzes._shaped import ShapedAnsatz

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("make", "expected"),
    [(heat, GuidedAnsatz), (call, ShapedAnsatz), (everyday.long_bond, ShapedAnsatz)],
)
def test_it_is_taken_if_the_diagnosis_has_something_to_build_on(make, expected):
    assert by_need(study_of(make()).diagnosis)[0] is expected


@pytest.mark.parametrize("scheme", ["B", "C"])
def test_u_ends_at_g_and_du_is_smooth_at_a_kink_before_any_training(scheme):
    loss = loss_of(FixedPointSolver(scheme), call())
    loss.begin(None)
    tensor, spots = loss.problem.tensor, np.linspace(94.0, 106, 8)
    u = loss.network(tensor(np.ones(8)), tensor(spots[:, None]))[0]
    np.testing.assert_allclose(u, np.maximum(spots - 100, 0), atol=0.02)
    du = loss.network(tensor(np.full(8, 0.98)), tensor(spots[:, None]))[1]
    np.testing.assert_allclose(du[:, 0], black_scholes(0.98, spots, 100, 0.05, 0.2)[1], atol=0.05)
