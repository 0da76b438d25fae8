import numpy as np
import pytest
import stopping
import tensorflow as tf
from helpers import call, heat, sampler_of
from hypothesis import given
from hypothesis import strategies as st

from sk_bsde import check_equation
from sk_bsde.problem._problem import Problem

pytestmark = pytest.mark.quick


def nothing(t, x):
    return 0 * x[:, 0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"obstacle": nothing, "exercise_times": [0.5, 1.2]},
            r"exercise_times must lie within \[0, T\]",
        ),
        ({"obstacle": nothing, "exercise_times": []}, "exercise_times is empty"),
        ({"exercise_times": [0.5]}, "exercise_times is given without obstacle"),
        ({"barrier_times": [0.5]}, "barrier_times is given without barrier"),
        ({"barrier": lambda t, x: x[:, 0] - 101}, "x0 lies on or beyond the barrier"),
        ({"barrier": lambda t, x: 1.0}, "barrier returned shape"),
        ({"obstacle": lambda t, x: x[:, 0] - 90}, "obstacle exceeds g at T"),
        ({"obstacle": lambda t, x: (1 - t) * x[:, 0]}, "reference lies below the obstacle"),
        ({"barrier": lambda t, x: 130 - x[:, 0]}, "reference misses barrier_value"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        check_equation(call(**changes))


def test_good_input_is_taken_as_it_comes():
    equation = call(barrier=lambda t, x: x[:, 0] - 101, barrier_times=np.array([1, 0.5, 0.25, 0.5]))
    assert list(sampler_of(equation).problem.conditions.barrier.schedule.dates) == [0.25, 0.5, 1]

    def reference(t, x):
        return stopping.down_and_out_call(x[:, 0], 100, 90, 0.05, 0, 0.2, 1 - t)

    check_equation(call(barrier=lambda t, x: x[:, 0] - 90, reference=reference))


@given(size=st.floats(1e-3, 1e3), other=st.floats(-1e3, 1e3))
def test_complementarity_vanishes_only_where_the_larger_of_its_terms_does(size, other):
    obstacle = Problem(call(obstacle=nothing), "float64").conditions.obstacle
    residual, gap = tf.constant(
        [[0, -size, size, other, -size], [-size, 0, other, size, -size]], tf.float64
    )
    found = obstacle.complementarity(residual, gap, True, 1.0).numpy()
    assert np.abs(found[:2]).max() < 1e-8 and found[2:4].min() > size / 2 > -size / 2 > found[4]


def test_points_are_projected_onto_a_curved_wall():
    ball = heat(3, x0=np.zeros(3), barrier=lambda t, x: 1 - np.sum(x**2, axis=1))
    problem = Problem(ball, "float64")
    x = problem.tensor([[0.9, 0.0, 0.1], [-0.6, 0.7, 0.6]])
    hit = problem.conditions.barrier.onto_wall(problem.times(0.5, x), x, [0, 0], np.ones(3))
    np.testing.assert_allclose(hit, x / np.linalg.norm(x, axis=1, keepdims=True), atol=1e-7)
