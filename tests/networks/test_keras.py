import pickle
import random

import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import graphs_of, loss_of, quiet_fit
from sklearn.base import clone

import sk_bsde
from sk_bsde import DeepBSDERegressor, FixedPointSolver, ForwardBackwardRegressor
from sk_bsde.equations import HJB

EQUATION = HJB(d=3)
POINT = 0.5, [0.3, -0.5, 1.0]


def model_with(*hidden):
    def make(n_inputs, n_outputs):
        layers = [keras.Input((n_inputs,)), *(layer() for layer in hidden)]
        return keras.Sequential([*layers, keras.layers.Dense(n_outputs)])

    return make


def dense(activation="tanh"):
    return lambda: keras.layers.Dense(16, activation)


@pytest.mark.long
@pytest.mark.parametrize(
    "solver",
    [
        DeepBSDERegressor(
            model_with(dense(), keras.layers.BatchNormalization, lambda: keras.layers.Dropout(0.01))
        ),
        FixedPointSolver("A", network=model_with(dense()), dtype="float64"),
    ],
    ids=["Deep BSDE", "fixed point"],
)
def test_a_keras_model_is_trained_copied_and_saved(solver, tmp_path):
    state = random.getstate()
    fit = quiet_fit(clone(solver).set_params(max_iter=300, random_state=0), EQUATION)
    assert random.getstate() == state and keras.config.floatx() == "float32"
    assert fit.y0_ == pytest.approx(EQUATION.reference_y0, rel=5e-3) and fit.score() > -0.05
    fit.save(tmp_path / "fit")
    paths = fit.sample_paths(4)
    copies = sk_bsde.load(tmp_path / "fit", network=solver.network), pickle.loads(pickle.dumps(fit))
    for copy in copies:
        assert copy.predict(*POINT) == pytest.approx(fit.predict(*POINT))
        np.testing.assert_allclose(copy.sample_paths(4).z, paths.z, atol=1e-6)
    with pytest.raises(ValueError, match=r"load\(path, network="):
        sk_bsde.load(tmp_path / "fit")
    with pytest.raises(ValueError, match="^The network differs"):
        sk_bsde.load(tmp_path / "fit", network=model_with(dense("relu")))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"network": lambda n, k: model_with()(n, k + 1)}, "its model gives"),
        ({"network": lambda n, k: model_with()(n + 1, k)}, "refuses such inputs"),
        ({"network": lambda n, k: None}, "must return a Keras model"),
        ({"network": keras.Sequential()}, "not a model"),
        ({"network": model_with(), "activation": "tanh"}, "no effect"),
        ({"activation": "tan h"}, "a name that Keras knows"),
        ({"activation": "glu"}, "keeps its shape"),
        ({"activation": np.tanh}, "Keras's operations"),
    ],
)
def test_wrong_layers_are_refused_before_training(params, message):
    with pytest.raises((TypeError, ValueError), match=message):
        DeepBSDERegressor(**params, callback=pytest.fail).fit(EQUATION)


@pytest.mark.long
@pytest.mark.parametrize("network", ["f", "g"])
def test_an_activation_reaches_dense_and_recurrent_layers(network):
    def outputs(activation):
        stack = loss_of(DeepBSDERegressor(network, activation=activation), EQUATION).z_network
        layer = stack.layers[0]
        width = layer.gates.kernel.shape[0] - 32 if network == "g" else layer.kernel.shape[0]
        return stack.step(tf.ones([1, width]), stack.initial_state(1))[0].numpy()

    np.testing.assert_array_equal(outputs("elu" if network == "f" else tf.tanh), outputs(None))
    assert not np.allclose(outputs(tf.sin), outputs(None))


@pytest.mark.long
def test_the_residual_of_a_network_with_kinks_is_not_trusted():
    def has_residual_check(**params):
        return graphs_of(FixedPointSolver(**params), EQUATION).checker.residual is not None

    assert has_residual_check(activation="tanh") and has_residual_check(network=model_with(dense()))
    assert not has_residual_check(activation="relu")
    assert not has_residual_check(network=model_with(dense("relu")))


@pytest.mark.long
def test_a_checkpoint_refuses_another_activation(tmp_path):
    solver = ForwardBackwardRegressor(max_iter=1, checkpoint=tmp_path / "fit", random_state=0)
    quiet_fit(solver.set_params(activation=tf.sin), EQUATION)
    with pytest.raises(ValueError, match="The activation differs"):
        clone(solver).set_params(activation=tf.cos).fit(EQUATION)
