import numpy as np
import pytest
import tensorflow as tf
from helpers import KEY, PROCESSES, sampler_of, study_of, wave

from sk_bsde.evaluation.bounds import _newton
from sk_bsde.evaluation.bounds._monte_carlo import Budget
from sk_bsde.evaluation.bounds._newton import NewtonEstimator


def newton_around(process, field):
    study = study_of(PROCESSES[process], "float64")
    return NewtonEstimator(study.sampler, study.diagnosis, field)


def off_by(fraction):
    return lambda t, x: tuple((1 + fraction) * v for v in wave(t, x))


@pytest.mark.long
@pytest.mark.parametrize(
    "process", ["brownian wide", "geometric full", "ornstein-uhlenbeck", "cir"]
)
def test_a_five_percent_error_is_mended_and_bounded(process):
    equation, x = PROCESSES[process], np.array([0.6, 0.4])
    estimate = newton_around(process, off_by(0.05)).estimate(0.2, x, KEY, Budget(n_paths=8000))
    assert abs(estimate.value - equation.reference(0.2, x)) < 1.5 * estimate.error < 0.01
    gap = np.abs(estimate.gradient - equation.reference_gradient(0.2, x))
    assert np.all(gap < 4 * estimate.gradient_std_error + 0.005)
    assert np.all(estimate.gradient_std_error < 0.02)


@pytest.mark.long
def test_the_error_is_quadratic_in_the_networks_and_within_its_bound():
    fraction = tf.Variable(0.0, dtype=tf.float64)
    newton, equation = newton_around("brownian", off_by(fraction)), PROCESSES["brownian"]
    errors = []
    for size in (0.15, 0.3):
        fraction.assign(size)
        estimate = newton.estimate(0.0, equation.x0, KEY, Budget(n_paths=10_000))
        errors.append(abs(estimate.value - equation.reference_y0))
        assert 4 * estimate.std_error < errors[-1] < estimate.error
    assert np.log2(errors[1] / errors[0]) == pytest.approx(2, abs=0.4)


@pytest.mark.long
def test_the_time_step_error_is_second_order_for_an_exact_process():
    sampler = sampler_of(PROCESSES["ornstein-uhlenbeck"], "float64")
    newton, n = newton_around("ornstein-uhlenbeck", wave), 40_000
    start = (
        sampler.problem.tensor(np.zeros(n)),
        sampler.problem.tensor(np.tile(sampler.problem.x0, (n, 1))),
    )
    moments, nodes = newton._no_samples(4, n), sampler.problem.tensor(np.linspace(0, 1, 5))
    moments.add(newton.simulate(*start, nodes, KEY, tf.constant(n // 2)))
    fine, coarse = moments.combine(1, 0)[0], moments.combine(0, 1)[0]
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.4)


@pytest.mark.long
def test_standard_errors_of_mirrored_paths_match_their_scatter(monkeypatch):
    monkeypatch.setattr(_newton, "_MOST_STEPS_FOR_GIVEN_PATHS", 12)
    newton, x = newton_around("geometric full", off_by(0.01)), np.array([0.6, 0.4])
    runs = [newton.estimate(0.2, x, KEY.fold(i), Budget(n_paths=512)) for i in range(60)]
    values, errors = (
        np.array([[getattr(run, one), *getattr(run, other)] for run in runs])
        for one, other in (("value", "gradient"), ("std_error", "gradient_std_error"))
    )
    ratios = values.std(axis=0) / np.sqrt(np.mean(errors**2, axis=0))
    assert np.all((ratios > 0.7) & (ratios < 1.3))


@pytest.mark.long
def test_every_control_has_mean_zero():
    newton, n = newton_around("euler full", wave), 40_000
    sampler = newton.sampler
    start = (
        sampler.problem.tensor(np.zeros(n)),
        sampler.problem.tensor(np.tile(sampler.problem.x0, (n, 1))),
    )
    run = newton.simulate(*start, sampler.problem.tensor(np.linspace(0, 1, 5)), KEY, tf.constant(n))
    controls = np.hstack([run.fine[:, 1:], run.coarse[:, 1:]])
    assert np.all(np.abs(controls.mean(axis=0)) < 4 * controls.std(axis=0) / n**0.5)


@pytest.mark.long
def test_with_an_aim_it_stops_near_it(monkeypatch):
    monkeypatch.setattr(_newton, "_MOST_STEPS_FOR_GIVEN_PATHS", 12)
    newton, x = newton_around("brownian", off_by(0.01)), np.array([0.6, 0.4])
    full = newton.estimate(0.2, x, KEY, Budget(n_paths=20_000))
    early = newton.estimate(0.2, x, KEY, Budget(n_paths=20_000, aim=12 * full.std_error))
    assert 2 * full.std_error < early.std_error < 8 * full.std_error
    assert abs(early.value - PROCESSES["brownian"].reference(0.2, x)) < 1.5 * early.error
