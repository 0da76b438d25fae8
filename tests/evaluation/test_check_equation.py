import math

import numpy as np
import pytest
import tensorflow as tf
from helpers import PROCESSES, call, heat

from sk_bsde import DeepBSDERegressor, check_equation
from sk_bsde.equations import HJB

MISTAKES = {
    "math": ({"mu": lambda t, x: math.exp(t)}, "mu needs one number.*np.exp"),
    "max": ({"f": lambda t, x, u, du: max(u, 0.0)}, "f uses Python.*np.maximum"),
    "if": ({"g": lambda x: x[:, 0] if x[0, 0] > 0 else x[:, 1]}, "g uses Python.*np.where"),
    "no axis": ({"g": lambda x: tf.reduce_sum(x)}, r"g returned shape \(\).*axis=1"),
    "hidden sum": ({"f": lambda t, x, u, du: u + tf.reduce_sum(du**2)}, "f mixes rows.*axis=1"),
    "mean drift": ({"mu": lambda t, x: tf.reduce_mean(x, axis=0)}, "mu mixes rows"),
    "column": ({"f": lambda t, x, u, du: u * x[:, :1]}, r"f returned shape \(7, 7\).*\(n, 1\)"),
    "time": ({"mu": lambda t, x: t * x}, r"mu mixes shapes.*t\[:, None\]"),
    "sigma": ({"sigma": np.ones((2, 2))}, r"sigma returned shape \(2, 2\)"),
    "mixed": ({"g": lambda x: tf.add(x[:, 0], tf.constant(1, tf.float64))}, "g mixes dtypes"),
    "no trace and a slip": ({"g": lambda x: np.asarray(x)[:, 9]}, "NumPy arrays too: IndexError"),
    "no trace and no axis": ({"g": lambda x: np.asarray(x).sum()}, "g needs a real.*an axis"),
    "no trace and mixed rows": ({"g": lambda x: np.asarray(x).sum() + x[:, 0]}, "g mixes rows"),
    "none": ({"g": lambda x: None}, "g returned None"),
    "arguments": ({"f": lambda u: u}, "f failed on arrays"),
    "root": (
        {"mu": -3.0, "sigma": lambda t, x: tf.sqrt(x)},
        r"sigma returned a non-finite.*t = .*x = \[",
    ),
    "log": ({"g": lambda x: tf.math.log(x[:, 0])}, "g returned a non-finite"),
    "driver": ({"f": lambda t, x, u, du: tf.sqrt(x[:, 0])}, "f returned a non-finite"),
    "process": ({"process": "geometric"}, "process='geometric' needs.*sigma"),
    "name": ({"process": "levy"}, "process must be one of"),
}


@pytest.mark.parametrize(("changes", "message"), MISTAKES.values(), ids=MISTAKES)
def test_mistakes_get_a_short_error_before_training(changes, message):
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        DeepBSDERegressor().fit(heat(**changes))
    assert len(str(caught.value)) < 500


def test_mixed_rows_are_found_where_g_vanishes_near_x0():
    with pytest.raises(ValueError, match="g mixes rows"):
        check_equation(heat(g=lambda x: x[:, 0] + tf.reduce_sum(tf.nn.relu(x[:, 0] - 3))))


@pytest.mark.long
@pytest.mark.parametrize("equation", [*PROCESSES.values(), call()], ids=[*PROCESSES, "call"])
def test_right_equations_pass(equation):
    assert check_equation(equation) is None


def test_a_driver_in_z_is_reported():
    class HalfDriver(HJB):
        def f(self, t, x, u, du):
            return super().f(t, x, u, du) / 2

    with pytest.raises(ValueError, match="does not solve the equation.*sigma\\^T Du"):
        check_equation(HalfDriver(d=100))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": lambda t, x, u, du: 0.05 * u}, "PDE residual reaches"),
        ({"g": lambda x: tf.nn.relu(x[:, 0] - 101)}, "terminal condition"),
        ({"reference_gradient": lambda t, x: np.ones_like(x)}, "not the gradient"),
    ],
)
def test_a_wrong_reference_is_reported(changes, message):
    with pytest.raises(ValueError, match=message):
        check_equation(call(**changes))
