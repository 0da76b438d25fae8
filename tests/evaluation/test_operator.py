import itertools

import numpy as np
import pytest
import tensorflow as tf
from helpers import KEY, PROCESSES, sampler_of, wave
from scipy import stats

from sk_bsde.evaluation._operator import GammaOperator, StratifiedOperator


def gamma(sampler, t, x, shape=1.0):
    u, z = GammaOperator(sampler, 0.8, shape, 50)(wave, t, x, 20_000, KEY)
    return u[0], z[0]


def gamma_of_shape_half(sampler, t, x):
    return gamma(sampler, t, x, 0.5)


def stratified(sampler, t, x):
    t, x = tf.tile(t, [5000]), tf.tile(x, [5000, 1])
    # The guess of z is a control variate, so even a wrong one must leave no bias.
    guess = 0.7 * sampler.problem.project(t, x, wave(t, x)[1])
    u, z = StratifiedOperator(sampler, 60)(wave, t, x, 4, KEY, guess)
    return np.mean(u, axis=1), np.mean(z, axis=1)


def misses(operator, sampler):
    """How far the operator's (u, z) lie from the true ones, in standard errors."""
    t, x = sampler.problem.tensor([0.3]), sampler.problem.tensor([[0.9, 0.4]])
    u, du = wave(t, x)
    samples = np.column_stack(operator(sampler, t, x))
    truth = np.append(u, sampler.problem.project(t, x, du))
    assert np.all(stats.sem(samples) < 0.03)
    return np.abs(samples.mean(axis=0) - truth) / stats.sem(samples)


@pytest.mark.parametrize(
    ("operator", "process"),
    [
        *itertools.product([gamma, stratified], PROCESSES),
        *itertools.product([gamma_of_shape_half], ["brownian full", "geometric", "cir"]),
    ],
)
def test_the_true_solution_is_a_fixed_point(operator, process):
    assert misses(operator, sampler_of(PROCESSES[process], "float64")).max() < 4


@pytest.mark.parametrize("operator", [gamma, stratified])
@pytest.mark.parametrize("process", ["brownian", "geometric", "ornstein-uhlenbeck", "cir"])
def test_a_wrong_weight_is_not(operator, process):
    sampler = sampler_of(PROCESSES[process], "float64")
    right = sampler.process.malliavin_weight
    sampler.process.malliavin_weight = lambda t, dt: 1.2 * right(t, dt)
    assert misses(operator, sampler).max() > 6
