"""When a larger check takes the place of more training, and how much of a gap is corrected."""

import dataclasses
import types

import numpy as np
import pytest
from helpers import KEY, heat, sampler_of

from sk_bsde.evaluation._verdict import check_fit
from sk_bsde.evaluation.bounds._monte_carlo import Budget, PointEstimate

pytestmark = pytest.mark.quick


def source_of_checks(step_margin=1.0):
    survey = types.SimpleNamespace(blind_spot="")
    diagnosis = types.SimpleNamespace(
        size_of=abs, start_scale=1, y_scale=1, x_std=1, survey=survey, has_region=False
    )
    return types.SimpleNamespace(diagnosis=diagnosis, step_margin=step_margin)


def checker_of(estimate, sharpen, newton):
    return types.SimpleNamespace(
        sampler=sampler_of(heat(1)),
        diagnosis=newton.diagnosis,
        estimate=estimate,
        sharpen=sharpen,
        newton=newton,
        follows_calendar=lambda check: True,
    )


@pytest.mark.parametrize(
    ("noise", "network_error", "claim", "most_effort", "n_checks", "is_done"),
    [
        pytest.param(1e-4, 1e-4, 1, 1e6, 1, True, id="sharp at once"),
        pytest.param(7e-4, 1e-4, 1, 1e6, 2, True, id="only noisy"),
        pytest.param(7e-4, 1e-4, 1, 0, 1, False, id="a fixed budget"),
        pytest.param(3e-3, 1e-4, 1, 1e6, 1, False, id="too noisy"),
        pytest.param(7e-4, 8e-4, 1, 1e6, 1, False, id="a poor network"),
        pytest.param(7e-4, 1e-4, 1.005, 1e6, 1, False, id="a network that misses"),
    ],
)
def test_it_does_if_noise_is_all_that_is_short(
    noise, network_error, claim, most_effort, n_checks, is_done
):
    efforts, zero = [], np.zeros(1)

    def estimate(t, x, key, budget):
        efforts.append(effort := budget.effort)
        std_error = noise * (efforts[0] / effort) ** 0.5
        parts = {"step_error": 0, "network_error": network_error, "spread": 0.1, "source": newton}
        return PointEstimate(1.0, zero, std_error, 2 * std_error + network_error, zero, **parts)

    def sharpen(check, *_):
        return dataclasses.replace(check, std_error=1e-6, error=2e-6, network_error=0)

    newton = source_of_checks()
    checker = checker_of(estimate, sharpen, newton)
    verdict = check_fit(checker, (claim, zero), True, 0.01, KEY, Budget(effort=1e4), most_effort)
    assert (len(efforts), verdict.shortfall <= 1) == (n_checks, is_done)
    assert verdict.y0_error < 1e-5


@pytest.mark.parametrize(("step_margin", "y0"), [(1, 1.003), (3, 1 + 0.003 / 9)])
def test_a_gap_within_a_generous_allowance_for_the_step_is_still_corrected(step_margin, y0):
    zero, source = np.zeros(1), source_of_checks(step_margin)
    parts = {"step_error": 0.003, "network_error": 0, "spread": 0.1, "source": source}
    check = PointEstimate(1.0, zero, 0.0, 0.003, zero, **parts)
    checker = checker_of(lambda *_: check, lambda *_: check, source)
    verdict = check_fit(checker, (1.003, zero), True, 0.01, KEY, Budget(effort=1e4))
    assert verdict.y0 == pytest.approx(y0)
    # The bound keeps the whole allowance.
    assert verdict.y0 - verdict.y0_error == pytest.approx(0.997)
