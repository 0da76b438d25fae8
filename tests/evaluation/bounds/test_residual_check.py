import everyday
import numpy as np
import posted
import pytest
import tensorflow as tf
from helpers import KEY, PROCESSES, black_scholes, call, heat, loss_of, study_of, wave

from sk_bsde import DeepGalerkinSolver
from sk_bsde._utils import Graph
from sk_bsde.evaluation._checker import Checker
from sk_bsde.evaluation.bounds._monte_carlo import Budget
from sk_bsde.evaluation.bounds._noiseless_directions import with_noiseless_directions
from sk_bsde.evaluation.bounds._residual_check import _shared_variance
from sk_bsde.losses._residual import Rows
from sk_bsde.solution._trial_function import TrialFunction
from sk_bsde.tracing._program import Regularity


class Formula(TrialFunction):
    """Stands in for a network."""

    residual_cost = 1

    def __init__(self, equation, value, regularity=Regularity.SMOOTH):
        self.study = study_of(equation, "float64")
        self.value, self.regularity = value, regularity
        super().__init__(self.study.problem, self.study.diagnosis, None)

    def checker(self):
        return Checker(self.study.sampler, self)


def around_the_wave(process, fraction):
    return (
        Formula(PROCESSES[process], lambda t, x: (1 + fraction) * wave(t, x)[0]).checker().residual
    )


@pytest.mark.long
@pytest.mark.parametrize("process", ["brownian singular", "geometric full", "cir"])
def test_a_small_error_is_mended_and_bounded_far_below_the_time_steps(process):
    equation, x = PROCESSES[process], np.array([0.6, 0.4])
    residual = around_the_wave(process, 1e-3)
    estimate = residual.estimate(0.2, x, KEY, Budget(n_paths=8000))
    estimate = with_noiseless_directions(estimate, residual, 0.2, x, 8000, KEY)
    assert abs(estimate.value - equation.reference(0.2, x)) < 1.5 * estimate.error < 1e-4
    gap = np.abs(estimate.gradient - equation.reference_gradient(0.2, x))
    assert np.all(gap < estimate.gradient_error) and np.all(estimate.gradient_error < 1.5e-3)


@pytest.mark.long
def test_the_error_is_quadratic_in_the_networks_and_within_its_bound():
    fraction = tf.Variable(0.0, dtype=tf.float64)
    residual, equation, errors = around_the_wave("brownian", fraction), PROCESSES["brownian"], []
    for size in (0.15, 0.3):
        fraction.assign(size)
        estimate = residual.estimate(0.0, equation.x0, KEY, Budget(n_paths=40_000))
        errors.append(abs(estimate.value - equation.reference_y0))
        assert 4 * estimate.std_error < errors[-1] < estimate.error
    assert np.log2(errors[1] / errors[0]) == pytest.approx(2, abs=0.4)


def test_a_kink_that_fools_the_residual_meets_the_second_opinion():
    def kinked(t, x):
        return tf.sqrt((x[:, 0] - 100) ** 2) / 2 + (x[:, 0] - 100) / 2

    checker = Formula(call(rate=0.0, x0=[101.0]), kinked, Regularity.ROOTS).checker()
    start, price = (0.0, np.array([101.0]), KEY), black_scholes(0, 101.0, 100.0, 0.0, 0.2)[0]
    fooled, found = (one.estimate(*start, Budget(4000)) for one in (checker.residual, checker))
    assert abs(fooled.value - price) > 100 * fooled.error
    assert abs(found.value - price) < 1.5 * found.error < 1


@pytest.mark.long
def test_an_idle_noisy_coordinate_does_not_widen_the_bound_of_a_control():
    equation, rest = posted.idle_price(), 0.8**0.5

    def nearly_right(t, x):
        approach = tf.tanh((1 - t) / rest)
        cost = rest * (4 + rest * approach) / (rest + 4 * approach) * x[:, 0] ** 2
        return cost + (1 - t) * (1e-3 * x[:, 0] ** 2 + 1e-6 * x[:, 1])

    residual = Formula(equation, nearly_right).checker().residual
    estimate = residual.estimate(0.0, equation.x0, KEY, Budget(n_paths=256))
    assert abs(estimate.value - equation.reference_y0) < estimate.error < 1e-3


def test_an_operator_that_overflows_in_one_coordinate_is_not_taken_for_zero():
    """The residual would be that of another equation, on which training and the check agree."""
    equation = heat(2, g=lambda x: 1 / (1 + tf.exp(-40 * x[:, 0])) + tf.cos(x[:, 1]))
    loss = loss_of(DeepGalerkinSolver(), equation)
    t, x = map(loss.problem.tensor, ([0.5, 0.5], [[-3.0, 0.3], [0.1, 0.3]]))
    assert np.isfinite(Graph(loss.network.residual)(t, x)).tolist() == [False, True]
    assert Graph(loss.prepare)(Rows(t, x, 2 * t)).weight.numpy().tolist() == [0, 1]


@pytest.mark.long
def test_the_bound_holds_for_a_poor_network_where_paths_stick_to_a_floor():
    def value(t, x):
        width = 3 * tf.sqrt(10.1 - t) + 30 * x[:, 1]
        return width * tf.nn.softplus((x[:, 0] - 100) / width)

    equation = everyday.heston_ten_years()
    residual = Formula(equation, value).checker().residual
    estimate = residual.estimate(0.0, equation.x0, KEY, Budget(n_paths=20_000))
    assert abs(estimate.value - equation.reference_y0) < estimate.error < 1


def test_the_noise_of_the_marks_is_not_taken_for_the_networks_error():
    common, *noises = np.random.default_rng(0).normal(size=(3, 10_000)) * [[1], [3], [3]]
    assert 1 < _shared_variance(*(common + noise for noise in noises)) < 1.5


@pytest.mark.quick
def test_the_rounding_covers_the_digits_that_u_loses():
    study = study_of(call(x0=np.full(50, 100.0), reference=None))

    class Mean(TrialFunction):
        residual_cost, regularity = 1, Regularity.SMOOTH

        def value(self, t, x):
            return tf.exp(tf.reduce_mean(tf.math.log(x), axis=1)) - 90

    estimator = Checker(study.sampler, Mean(study.problem, study.diagnosis, None)).residual
    for spot in (97.0, 100.0, 103.0):
        x = np.full(50, spot)
        error = abs(estimator.at_point(0.0, x)[0] - (spot - 90))
        assert error <= estimator.rounding_at(0.0, x) < 1e-3
