import functools

import numpy as np
import pytest
import tensorflow as tf
from helpers import settings_of, study_of

from sk_bsde import DeepBSDERegressor, FixedPointSolver
from sk_bsde.equations import HJB
from sk_bsde.fitting._graphs import FitGraphs
from sk_bsde.networks._layers import LSTM
from sk_bsde.networks._weights import Weights
from sk_bsde.persistence._versions import Conventions

pytestmark = pytest.mark.quick


@functools.cache
def study_in(d):
    return study_of(HJB(d=d))


@pytest.mark.parametrize(
    ("solver", "counts"),
    [
        (DeepBSDERegressor.paper(network="a"), (88_121, 8_009_201)),
        (DeepBSDERegressor.paper(network="b"), (84_161, 7_969_601)),
        (DeepBSDERegressor.paper(network="c"), (86_141, 7_989_401)),
        (DeepBSDERegressor.paper(network="d"), (911, 81_101)),
        (DeepBSDERegressor.paper(network="e"), (1_301, 112_001)),
        (DeepBSDERegressor.paper(network="f"), (911, 81_101)),
        (FixedPointSolver.paper(scheme="A"), (2_391, 221_901)),
        (FixedPointSolver.paper(scheme="B"), (1_311, 121_101)),
        (FixedPointSolver.paper(scheme="C"), (1_101, 101_001)),
        (FixedPointSolver.paper(scheme="Cbis"), (1_101, 101_001)),
    ],
)
def test_parameter_counts_are_the_papers(solver, counts):
    losses = (FitGraphs(settings_of(solver), study_in(d), Conventions()).loss for d in (10, 100))
    assert tuple(loss.weights.n_parameters for loss in losses) == counts


def test_lstm_is_that_of_keras():
    cell = LSTM(Weights(tf.float32), "cell", (3, 4), tf.tanh)
    inputs, *state = (tf.random.stateless_normal((5, n), [0, i]) for i, n in enumerate((3, 4, 4)))
    theirs = tf.keras.layers.LSTMCell(4)
    theirs.build((5, 3))
    # Keras orders the gates (write, forget, new, read), and keeps the forget offset in the bias.
    order = np.r_[0:8, 12:16, 8:12]
    kernel, bias = cell.gates.kernel.numpy()[:, order], cell.gates.bias.numpy()[order]
    theirs.set_weights([kernel[:3], kernel[3:], bias + np.repeat([0, 1, 0, 0], 4)])
    np.testing.assert_allclose(cell(inputs, state), theirs(inputs, state)[1], atol=1e-6)
