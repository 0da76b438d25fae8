import numpy as np
import pytest
import tensorflow as tf

from sk_bsde.networks._weights import Weights
from sk_bsde.training._optimizers import Adam, Soap

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("axes", [(0, 1), (1, 0)])
def test_soap_takes_no_huge_step_when_its_basis_changes(axes):
    weights, rng = Weights(tf.float64), np.random.default_rng(0)
    kernel, optimizer = weights.add("kernel", np.zeros((4, 4))), Soap(weights)

    def largest_move():
        # The last two units are unused, as some outputs of a network are.
        gradient = (rng.standard_normal((4, 4)) * [1, 1, 0, 0]).transpose(axes)
        before = kernel.numpy().copy()
        optimizer.apply([tf.constant(gradient)], tf.constant(1.0, tf.float64))
        return np.abs(kernel.numpy() - before).max()

    for _ in range(25):
        largest_move()
    optimizer.refresh()
    assert largest_move() < 1


def test_adam_is_that_of_keras():
    weights, theirs = Weights(tf.float32), tf.keras.Variable(np.ones(3, np.float32))
    ours = weights.add("w", np.ones(3))
    adam, keras_adam = Adam(weights), tf.keras.optimizers.Adam(0.1, epsilon=1e-8)
    for _ in range(5):
        adam.apply([ours * [1, 2, -3]], tf.constant(0.1))
        keras_adam.apply([theirs.value * [1, 2, -3]], [theirs])
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)
