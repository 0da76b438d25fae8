"""The check's corrections of u near x0."""

import types

import numpy as np
import pytest

from sk_bsde.solution._correction import StartCorrection, later_fractions

pytestmark = pytest.mark.quick
PROBLEM = types.SimpleNamespace(T=2.0, d=3, x0=np.array([1.0, 0, -1]), is_stationary=False)
DIAGNOSIS = types.SimpleNamespace(has_region=False, x_std=np.array([1, 2, 0.5]))


def at(correction, t, x, order=0):
    return correction.at(PROBLEM, DIAGNOSIS, t, x + np.zeros((len(t), 1)), order)


def test_later_corrections_are_met_at_x0_and_vanish_at_both_ends_and_on_paths():
    later = np.sin(np.arange(1, 10))
    correction, t = StartCorrection(0.0, np.zeros(3), later), 2 * later_fractions(9)
    np.testing.assert_allclose(at(correction, t, PROBLEM.x0), later, atol=1e-12)
    np.testing.assert_allclose(at(correction, np.array([0.0, 2]), PROBLEM.x0), 0, atol=1e-12)
    on_paths = PROBLEM.x0 + np.sqrt(t[:, None]) * DIAGNOSIS.x_std
    np.testing.assert_allclose(at(correction, t, on_paths), 0, atol=1e-4)


@pytest.mark.parametrize("order", [1, 2])
def test_derivatives_are_those_of_the_value(order):
    correction = StartCorrection(0.1, np.array([0.2, 0, 0.1]), np.sin(np.arange(1, 10)))
    t, x = np.array([0.7, 1.5]), PROBLEM.x0 + 0.1
    steps = [
        at(correction, t, x + h, order - 1) - at(correction, t, x - h, order - 1)
        for h in 1e-6 * np.eye(3)
    ]
    np.testing.assert_allclose(at(correction, t, x, order), np.stack(steps, -1) / 2e-6, atol=1e-6)
