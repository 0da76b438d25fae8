import threading

import numpy as np
import pytest
import tensorflow as tf

from sk_bsde._utils import concrete_function, value_and_gradient
from sk_bsde._utils.graphs import _shortcuts

pytestmark = pytest.mark.quick
X = tf.constant([[0.5, -1.0, 2.0], [1.5, 0.25, -3.0]])


def alike_but_not_the_same(x):
    def some(x):
        parts = [x[:, :1] * 2, x[:, 1:] * 2.0, x**2, tf.reduce_sum(x, 1, keepdims=True)]
        return tf.reduce_sum(tf.concat(parts, 1), 1) + tf.reduce_sum(tf.concat(parts[:2], 1), 1)

    zeros = [1 / (tf.ones_like(x) * zero) for zero in (0.0, -0.0)]
    return *value_and_gradient(some, x), *zeros, tf.cast(x, tf.float64) * 0.1, x * 0.1


def test_a_graph_has_fewer_operations_and_the_same_results():
    specs = [tf.TensorSpec([None, 3])]
    plain, *short = (
        concrete_function(alike_but_not_the_same, specs, on) for on in (False, True, True)
    )
    for graph in short:
        assert len(graph.graph.get_operations()) < len(plain.graph.get_operations())
        for found, known in zip(graph(X), plain(X), strict=True):
            np.testing.assert_array_equal(found, known, strict=True)


def test_other_threads_and_later_graphs_get_tensorflow_as_it_is():
    before, shared = [getattr(module, name) for module, name, _ in _shortcuts._SHORTCUTS], []

    def trace():
        with tf.Graph().as_default():
            shared.append(tf.constant(1.0) is tf.constant(1.0))

    with pytest.raises(ZeroDivisionError), _shortcuts.shortcuts(True):
        trace()
        (thread := threading.Thread(target=trace)).start()
        thread.join()
        raise ZeroDivisionError
    trace()
    assert shared == [True, False, False]
    assert before == [getattr(module, name) for module, name, _ in _shortcuts._SHORTCUTS]
