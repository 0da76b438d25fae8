"""A rate beside a price is neither dropped nor overlooked."""

import numpy as np
import pytest
import tensorflow as tf
from helpers import KEY, heat, loss_of, quiet_fit, sampler_of, study_of
from hypothesis import given
from hypothesis import strategies as st

from sk_bsde import FixedPointSolver, check_equation
from sk_bsde.persistence._fingerprint import Fingerprint


def round_trip(sigma, du, dtype="float32", per_row=False):
    matrix = (lambda t, x: (1 + 0 * x)[:, :, None] * sigma) if per_row else sigma
    sampler = sampler_of(heat(len(sigma), sigma=matrix), dtype)
    t, x = sampler.problem.tensor([0.0]), sampler.problem.tensor(np.ones((1, len(sigma))))
    return sampler.problem.unproject(t, x, sampler.problem.tensor(du @ sigma)[None]).numpy()[0]


@given(d=st.sampled_from([2, 5, 100]), seed=st.integers(0, 99), per_row=st.booleans())
def test_du_comes_back_from_z_in_any_units(d, seed, per_row):
    rng = np.random.default_rng(seed)
    units, du = 10 ** rng.uniform(-4, 4, d), rng.normal(size=d)
    sigma = units[:, None] * rng.normal(size=(d, 2 * d + 1))
    found = round_trip(sigma, du / units, per_row=per_row)
    np.testing.assert_allclose(found * units, du, atol=1e-4)


def test_a_small_direction_that_is_no_coordinate_is_kept():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(100, 100)))[0]
    sigma = rotation * np.r_[np.full(99, 100.0), 0.01]
    np.testing.assert_allclose(round_trip(sigma, rotation[:, -1]), rotation[:, -1], atol=1e-3)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("d", "m", "rank"), [(4, 2, 2), (4, 4, 2), (3, 6, 1), (60, 60, 7)])
def test_a_singular_sigma_gives_the_shortest_du(d, m, rank, dtype):
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(d, rank)) * np.r_[0, 10 ** rng.uniform(-1, 1, d - 1)][:, None]
    sigma, du = loadings @ rng.normal(size=(rank, m)), rng.normal(size=d)
    basis = np.linalg.qr(loadings)[0]
    np.testing.assert_allclose(round_trip(sigma, du, dtype), basis @ basis.T @ du, atol=1e-3)


def price_and_rate():
    """u = exp(-(1 - t) / 2) sin(100 r), so the slope in the rate r is 60.65 at the start."""
    return heat(
        x0=np.zeros(100),
        sigma=np.diag(np.r_[np.full(99, 100.0), 0.01]),
        g=lambda x: tf.sin(100 * x[:, -1]),
    )


@pytest.mark.long
def test_estimate_corrects_the_small_direction():
    solver = quiet_fit(FixedPointSolver(max_iter=1, random_state=0), price_and_rate())
    truth, x0 = 100 * np.exp(-0.5), np.zeros(100)
    estimate = solver.estimate(0, x0, method="fixed_point")
    error = estimate.gradient_std_error[-1]
    assert abs(estimate.gradient[-1] - truth) < 3 * error < 0.05 * truth
    assert solver.estimate(0, x0).gradient_std_error[-1] > 0


def test_the_papers_loss_sees_the_small_direction():
    def loss(sigma):
        equation = heat(x0=np.zeros(10), sigma=sigma, g=lambda x: tf.sin(1e4 * x[:, -1]))
        loss = loss_of(FixedPointSolver(inner_samples="fixed"), equation)
        return float(loss.value(loss.draw(KEY, (), 8), False))

    scales = np.r_[np.full(9, 100.0), 1e-4]
    assert loss(np.diag(scales)) == pytest.approx(loss(scales), rel=1e-3)


@pytest.mark.parametrize("as_matrix", [False, True])
def test_a_wrong_process_is_refused_in_the_small_coordinate(as_matrix):
    def sigma(t, x):
        diagonal = tf.stack([0.2 * x[:, 0], 0.001 + 0 * x[:, 1]], axis=1)
        return tf.linalg.diag(diagonal) if as_matrix else diagonal

    with pytest.raises(ValueError, match="sigma has another form"):
        check_equation(heat(x0=[5000, 0.03], sigma=sigma, process="geometric"))
    with pytest.raises(ValueError, match="mu has another form"):
        check_equation(
            heat(
                x0=[5000, 0.03],
                mu=lambda t, x: [250.0, 0] - [0, 0.1] * x,
                sigma=[100, 0.01],
                process="brownian",
            )
        )


def test_a_right_process_passes_where_its_drift_cancels():
    means = np.array([4999.9, 0.03])
    pull = heat(x0=means, mu=lambda t, x: 731.3 * (means - x), sigma=[500, 0.01])
    assert check_equation(pull.set_params(process="ornstein_uhlenbeck")) is None


@pytest.mark.parametrize(
    ("name", "value"),
    [("x0", [5000, 5000, 0.031]), ("mu", [250, 250, 0.002]), ("sigma", [1000, 1000, 0.011])],
)
def test_a_fingerprint_sees_the_small_coordinate(name, value):
    members = {"x0": [5000, 5000, 0.03], "mu": [250, 250, 0.001], "sigma": [1000, 1000, 0.01]}
    fingerprint = Fingerprint.take(study := study_of(heat(**members)))
    assert fingerprint.differences(study.problem) == []
    assert fingerprint.differences(sampler_of(heat(**members | {name: value})).problem) == [name]
