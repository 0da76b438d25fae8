import numpy as np
import pytest
import tensorflow as tf
from helpers import PROCESSES, heat, loss_of, sampler_of, wave

from sk_bsde import DeepGalerkinSolver
from sk_bsde._utils import Graph
from sk_bsde.problem._operator import payoff_curvature, with_parabolic_operator
from sk_bsde.problem._problem import Problem

T = tf.constant([0.0, 0.4, 0.9], tf.float64)
X = tf.constant([[0.3, 1.0], [1.1, 0.4], [0.7, 0.2]], tf.float64)


@pytest.mark.parametrize("process", ["brownian", "brownian wide", "cir", "euler full"])
def test_a_solution_has_no_residual(process):
    sampler = sampler_of(PROCESSES[process], "float64")
    u, du, operator = Graph(
        lambda t, x: with_parabolic_operator(sampler.problem, lambda t, x: wave(t, x)[0], t, x)
    )(T, X)
    np.testing.assert_allclose(operator, -sampler.problem.f(T, X, u, du), atol=1e-7)


@pytest.mark.long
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


MIX = np.array([[1.0, -0.4, 0.3], [0.5, 2.0, 0.0]])
SUMS_OF_RIDGES = {
    "rotated": lambda x: np.sum([1, 2, 3] * np.arctan(x @ MIX + 100 * (MIX[1] == 0)), axis=1),
    "chain": lambda x: np.cos(x[:, 1] - x[:, 0]) + np.mean((x**2 - 1.5) ** 2 + np.sin(2 * x), 1),
    "a form used twice": lambda x: np.sum((x + np.arctan(x)) ** 2 * x, axis=1) + x[:, 0],
    "pairs": lambda x: np.cos(x[:, :, None] - 2 * x[:, None, :]).sum(axis=(1, 2)),
    "linear": lambda x: x[:, 0] - x[:, 1],
}
SIGMAS = [0.7, lambda t, x: x, MIX, lambda t, x: x[:, :, None] * MIX]


@pytest.mark.quick
@pytest.mark.parametrize("g", SUMS_OF_RIDGES.values(), ids=SUMS_OF_RIDGES)
@pytest.mark.parametrize("sigma", SIGMAS)
def test_one_pass_gives_the_curvature_of_a_sum_of_ridges(g, sigma):
    problem = Problem(heat(2, g=g, sigma=sigma), "float64")
    known = Graph(lambda t, x: with_parabolic_operator(problem, lambda t, x: problem.g(x), t, x))
    found = Graph(lambda t, x: payoff_curvature(problem, t, x))(T, X)
    np.testing.assert_allclose(found, 2 * known(T, X)[2], atol=1e-9)


@pytest.mark.quick
@pytest.mark.parametrize(
    "g",
    [
        lambda x: np.log(np.exp(x).sum(axis=1)),
        lambda x: x[:, 0] * x[:, 1],
        lambda x: np.sum(np.sin(x) * np.cos(x[:, ::-1]), axis=1),
        lambda x: np.sum(np.sin(x) * np.sin(x)[:, ::-1], axis=1),
        lambda x: np.prod(x, axis=1),
        lambda x: np.sum(np.sin(np.transpose(x)), axis=0),
    ],
)
def test_other_payoffs_take_the_general_way(g):
    assert payoff_curvature(Problem(heat(2, g=g), "float64"), T, X) is None
