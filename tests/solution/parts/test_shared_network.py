import numpy as np
import pytest
import tensorflow as tf
from helpers import quiet_fit, study_of

from sk_bsde import DeepBackwardSolver, DeepGalerkinSolver, FunctionEquation, load
from sk_bsde._utils import Graph
from sk_bsde.equations import RotorChain
from sk_bsde.networks._weights import Weights
from sk_bsde.problem._operator import with_parabolic_operator
from sk_bsde.solution._residual_network import ResidualNetwork

D = 7
RNG = np.random.default_rng(0)
FORMS, NOISE = RNG.normal(size=(D, 10)) / 3, RNG.normal(size=(D, 3)) / 2


def chain(x):
    return np.sum(np.cos(np.diff(x, axis=1)), axis=1) + 0.1 * np.sum(x**4, axis=1)


def best_of_and_calls(x):
    return np.maximum(np.max(x, axis=1), 1.1) + np.sum(np.maximum(x - 1, 0), axis=1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("g", "sigma", "kinds"),
    [
        pytest.param(chain, NOISE, {"linear", "power", "wave"}, marks=pytest.mark.quick),
        (lambda x: np.log(np.exp(x @ FORMS).sum(axis=1)), 1.0, {"linear", "exponent"}),
        (best_of_and_calls, lambda t, x: x * np.linspace(0.2, 0.4, D), {"linear", "break"}),
    ],
    ids=["three noises for a chain", "soft maximum", "rivals and breaks"],
)
def test_the_jets_agree_with_automatic_differentiation(g, sigma, kinds):
    equation = FunctionEquation(np.ones(D), 1.0, lambda t, x: t[:, None] - x, sigma, g=g)
    study = study_of(equation, "float64")
    network = ResidualNetwork(study.problem, study.diagnosis, Weights(tf.float64), [4, 4], True)
    network.start_from(study)
    assert set(network.features.parts.kinds) == kinds
    rng = np.random.default_rng(1)
    for variable in network.weights.trainable:
        variable.assign_add(0.1 * rng.standard_normal(variable.shape))
    t, x = tf.constant(rng.uniform(0, 0.95, 5)), tf.constant(rng.uniform(0.7, 1.3, (5, D)))
    expected = Graph(lambda t, x: with_parabolic_operator(study.problem, network.value, t, x))(t, x)
    for found, known in zip(network.with_parabolic_operator(t, x), expected, strict=True):
        np.testing.assert_allclose(found, known, rtol=1e-6, atol=1e-7)
    several = network.values_at(t, tf.stack([x[::-1], x], axis=1))
    np.testing.assert_allclose(several[:, 1], expected[0], rtol=1e-9)


@pytest.mark.long
def test_a_short_fit_of_a_chain_is_right_along_paths():
    equation = RotorChain(d=8)
    solver = quiet_fit(DeepGalerkinSolver(max_iter=40, batch_size=500, random_state=0), equation)
    t, x = np.full(50, 0.5), equation.x0 + 0.7 * np.random.default_rng(0).normal(size=(50, 8))
    for found, true, limit in (
        (solver.predict(t, x), equation.reference(t, x), 4e-3),
        (solver.predict_gradient(t, x), equation.reference_gradient(t, x), 4e-2),
    ):
        assert np.linalg.norm(found - true) < limit * np.linalg.norm(true)
    assert abs(solver.y0_ - equation.reference_y0) < solver.y0_error_ < 1e-3 * solver.y0_
    assert "8 like parts, which are coordinates, with up to 4 neighbours" in solver.report()


@pytest.mark.long
def test_a_fit_with_fewer_weights_than_x_would_need_is_saved_and_exported(tmp_path):
    equation, sizes = RotorChain(d=60), {"hidden_layer_sizes": (64,), "batch_size": 30}
    solver = quiet_fit(DeepBackwardSolver(max_iter=1, random_state=0, **sizes), equation)
    assert solver.n_parameters_ < 60 * 64
    solver.save(tmp_path / "file")
    solver.export(tmp_path / "model")
    t, x = np.array([0.3]), equation.x0 + np.random.default_rng(0).normal(0, 0.55, (1, 60))
    exported = tf.saved_model.load(str(tmp_path / "model")).gradient(t, x)
    for found in (load(tmp_path / "file").predict_gradient(t, x), exported):
        np.testing.assert_allclose(found, solver.predict_gradient(t, x), rtol=1e-4, atol=1e-6)
