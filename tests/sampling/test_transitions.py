"""Paths through jumps and events, and the coordinates that they move between a few values."""

import jumps_and_events as cases
import numpy as np
import pytest
import tensorflow as tf
from helpers import KEY, heat, sampler_of, simulate, study_of
from scipy import stats

from sk_bsde import Event, Jumps
from sk_bsde.problem._problem import Problem
from sk_bsde.sampling._importance import TailWidening
from sk_bsde.sampling._linearised import DriftedPaths
from sk_bsde.sampling._transitions import Transitions

pytestmark = pytest.mark.quick

N = 40_000


def assert_mean(samples, truth):
    assert abs(np.mean(samples) - truth) < 4 * np.std(samples) / len(samples) ** 0.5


def level(t, x):
    return 0 * t, 0 * x


def test_one_step_may_hold_many_jumps_whose_rate_follows_the_state():
    """Yule's process is geometric at each time."""
    births = heat(1, sigma=0.0, jumps=Jumps(lambda t, x: 1.5 * x[:, 0], [1.0]))
    sizes = simulate(births, N, 1)[0][-1, :, 0]
    assert_mean(sizes, np.exp(1.5))
    assert_mean(sizes == 1, np.exp(-1.5))


def test_rare_jumps_are_taken_often_and_weighted_back():
    problem = Problem(heat(1, jumps=Jumps(1e-3, stats.norm(-2, 1))), "float64")
    t = tf.zeros(N, tf.float64)
    x, weight, _ = Transitions(problem, level, 0.3).jump(t, 0 * t[:, None], t + 1, KEY)
    assert np.mean(x != 0) > 0.2
    assert_mean(weight, 1)
    assert_mean(weight * x[:, 0], -2e-3)


def test_widened_paths_reach_the_tails_of_a_sum_of_jumps_and_are_weighted_back():
    sampler = sampler_of(heat(1, sigma=0.1, jumps=Jumps(9.0, stats.norm(0, 1 / 3))), "float64")
    paths = DriftedPaths(sampler, level, TailWidening(sampler.problem))
    nodes = paths.on_grid(tf.zeros([N, 1], tf.float64), np.linspace(0, 1, 3), KEY)
    x, weight, counts = nodes.x[-1, :, 0].numpy(), nodes.discount[-1].numpy(), np.arange(80)
    chance = stats.poisson.pmf(counts, 9) @ stats.norm.sf(4.5, 0, np.sqrt(0.01 + counts / 9))
    assert_mean(weight, 1)
    assert_mean(weight * (x > 4.5), chance)
    assert np.mean(x > 4.5) > 100 * chance


def test_a_path_takes_one_of_an_events_reads_with_the_weight_of_all():
    event = Event([0.5], lambda t, x, u: 3 * u(x + 1) - u(x - 2))
    problem, t = Problem(heat(1, events=event), "float64"), tf.zeros(N, tf.float64)
    x, weight = Transitions(problem, level).on_date(t + 0.5, 0 * t[:, None], KEY)
    assert_mean(weight * x[:, 0] ** 2, 3 - 4)


def test_no_date_is_lost_between_two_nodes():
    event = Event(np.arange(1, 30) / 30, lambda t, x, u: u(x + 1))
    assert simulate(heat(1, sigma=0.0, events=event), 2, 2)[0][-1].tolist() == [[30], [30]]


@pytest.mark.parametrize(
    ("make", "coordinate", "values"),
    [(cases.swing, 1, range(4)), (cases.market_maker, 0, range(-5, 6))],
)
def test_levels_are_found_wherever_u_is_read(make, coordinate, values):
    levels = study_of(make()).diagnosis.levels
    assert levels.coordinates.tolist() == [coordinate]
    assert levels.values[:, 0].tolist() == list(values)


def test_a_sum_of_fixings_has_no_levels():
    assert study_of(cases.monthly_average()).diagnosis.levels is None
