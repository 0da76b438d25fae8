import dataclasses

import everyday
import numpy as np
import pytest
import tensorflow as tf
from helpers import KEY, call, heat, loss_of, study_of

from sk_bsde import DeepGalerkinSolver
from sk_bsde.diagnosis._discounted_payoff import DiscountedPayoff
from sk_bsde.equations import HJB, OscillatingSquare

pytestmark = pytest.mark.quick


def surveyed(equation):
    study = study_of(equation)
    return study.sampler, study.diagnosis


def far_corner():
    """Neither condition alone makes it pay."""
    equation = heat(2, x0=[0.0, 0.0], g=lambda x: tf.cast((x[:, 0] > 3) & (x[:, 1] < -3), x.dtype))
    equation.reference_y0 = 1.3499e-3**2
    return equation


def far_basket():
    equation = heat(40, g=lambda x: tf.cast(tf.reduce_sum(x - 1, axis=1) > 4 * 40**0.5, x.dtype))
    equation.reference_y0 = 3.1671e-5
    return equation


@pytest.mark.parametrize(
    "make",
    [everyday.far_strangle, everyday.ho_lee, far_corner, far_basket],
    ids=lambda f: f.__name__,
)
def test_importance_sampled_paths_give_a_rare_value(make):
    sampler, diagnosis = surveyed(make())
    paths, ratios = diagnosis.survey.paths(sampler, KEY, sampler.start)
    samples = ratios * DiscountedPayoff.along(sampler, paths).value / make().reference_y0
    assert abs(samples.mean() - 1) < 3 * samples.std() / len(samples) ** 0.5 < 0.5


@pytest.mark.parametrize(
    "equation", [HJB(d=10), OscillatingSquare(d=2), call(), heat(g=lambda x: 1 + 0 * x[:, 0])]
)
def test_an_ordinary_equation_keeps_plain_paths(equation):
    diagnosis = surveyed(equation)[1]
    assert (
        diagnosis.wider is None
        and not diagnosis.survey.blind_spot
        and not diagnosis.survey.tails.any()
    )


def test_too_many_rare_places_are_reported():
    equation = heat(12, g=lambda x: tf.reduce_sum(tf.nn.relu(x - 5), axis=1))
    assert surveyed(equation)[1].survey.blind_spot == "scattered"


@pytest.mark.parametrize("make", [everyday.large_liquidation, everyday.parking, everyday.ring])
def test_the_expansion_is_exact_for_linear_quadratic_control(make):
    sampler, diagnosis = surveyed(make())
    value = diagnosis.survey.linear_quadratic(
        sampler.problem.tensor([0.0]), sampler.problem.tensor([sampler.problem.x0])
    )[0]
    assert float(value[0]) == pytest.approx(make().reference_y0, rel=1e-4)


def test_without_it_the_scales_still_cover_the_way_of_the_control():
    diagnosis = surveyed(everyday.steep_impact())[1]
    assert diagnosis.survey.linear_quadratic is None and diagnosis.wider.envelope.low[-1, 1] < 0.2


def test_an_error_is_judged_against_the_value_unless_that_cancels():
    assert surveyed(call(x0=[70.0]))[1].size_of(0.44) == 0.44
    odd = surveyed(heat(1, x0=[0.0], g=lambda x: x[:, 0]))[1]
    assert odd.size_of(1e-6) == pytest.approx(np.sqrt(2 / np.pi), rel=0.1)


def test_a_diagnosis_cannot_be_changed():
    diagnosis = surveyed(call())[1]
    for part, name in (
        (diagnosis, "y_scale"),
        (diagnosis.survey, "drifts"),
        (diagnosis.structure.process, "kind"),
        (diagnosis.kinks[0], "number"),
    ):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(part, name, 0)
    for array in (diagnosis.x_mean, diagnosis.envelope.low, diagnosis.structure.calendar.knots):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


@pytest.mark.parametrize(("T", "expected"), [(100.0, 0.01), (1.0, 1.0)])
def test_a_short_lifetime_between_walls_is_measured(T, expected):
    """Brownian motion leaves (-1, 1) after a mean time of 1. Steps miss some hits."""
    walls = heat(1, x0=[0.0], T=T, barrier=lambda t, x: np.hstack([1 + x, 1 - x]))
    assert expected <= surveyed(walls)[1].survey.lifetime < 2 * expected


def test_a_control_without_noise_is_seen_where_the_rough_guess_has_none():
    """It acts on a coordinate that neither g nor the running cost reads."""
    equation = heat(
        2,
        mu=lambda t, x: x[:, ::-1] * np.array([0, 1]),
        sigma=0.0,
        f=lambda t, x, u, du: -np.sqrt(1 + du[:, 0] ** 2),
        g=lambda x: np.abs(x[:, 1]),
    )
    survey = surveyed(equation)[1].survey
    assert survey.is_controlled and not survey.blind_spot


def test_u_is_built_on_a_conserved_g_as_it_is():
    """Its guard at zero is not mollified, and its argument is not moved along the drift."""
    equation = heat(
        2,
        T=10.0,
        mu=lambda t, x: (x[:, :1] * x[:, 1:]) * np.array([1, -1]) / 4,
        sigma=0.0,
        g=lambda x: x[:, 0] + np.maximum(x[:, 1], 0),
    )
    loss = loss_of(DeepGalerkinSolver(), equation)
    loss.begin(None)
    t, x = map(loss.problem.tensor, ([0.0, 9.0], [[1.0, 1.0], [1.9, 0.01]]))
    found = loss.diagnosis.y_mean + loss.diagnosis.y_scale * loss.network.features(t, x)[:, 0]
    np.testing.assert_allclose(found, [2.0, 1.91], rtol=1e-5)
