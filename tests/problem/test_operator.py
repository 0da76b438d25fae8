import numpy as np
import pytest
import tensorflow as tf
from helpers import PROCESSES, heat, loss_of, sampler_of, wave

from sk_bsde import DeepGalerkinSolver
from sk_bsde._utils import Graph
from sk_bsde.problem._operator import with_parabolic_operator

T = tf.constant([0.0, 0.4, 0.9], tf.float64)
X = tf.constant([[0.3, 1.0], [1.1, 0.4], [0.7, 0.2]], tf.float64)


@pytest.mark.parametrize("process", ["brownian", "brownian wide", "cir", "euler full"])
def test_a_solution_has_no_residual(process):
    sampler = sampler_of(PROCESSES[process], "float64")
    u, du, operator = Graph(
        lambda t, x: with_parabolic_operator(sampler.problem, lambda t, x: wave(t, x)[0], t, x)
    )(T, X)
    np.testing.assert_allclose(operator, -sampler.problem.f(T, X, u, du), atol=1e-7)


@pytest.mark.parametrize(
    "equation",
    [
        PROCESSES["euler full"],
        heat(2, sigma=[1.0, 0.0], mu=0.3, g=lambda x: tf.nn.relu(tf.reduce_max(x, axis=1) - 1)),
    ],
    ids=["smooth", "a front around a maximum"],
)
def test_the_layers_carry_what_autodiff_finds(equation):
    loss = loss_of(DeepGalerkinSolver(dtype="float64"), equation)
    loss.begin(None)
    network, rng = loss.network, np.random.default_rng(0)
    for weight in loss.weights.trainable:
        weight.assign_add(0.1 * rng.normal(size=weight.shape))
    expected = Graph(
        lambda t, x: with_parabolic_operator(loss.sampler.problem, network.value, t, x)
    )(T, X)
    for carried, known in zip(Graph(network.with_parabolic_operator)(T, X), expected, strict=True):
        np.testing.assert_allclose(carried, known, rtol=1e-8, atol=1e-10)
