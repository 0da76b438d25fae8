import gc

import pytest
import tensorflow as tf
from tensorflow.python.eager import context

from sk_bsde._utils import Graph

pytestmark = pytest.mark.quick


def test_preparing_a_graph_builds_it_and_runs_none_of_it():
    total = tf.Variable(0.0)
    graph = Graph(lambda x: total.assign_add(1 + tf.reduce_sum(x)) + 0)
    assert graph.prepare(tf.ones([3, 2])).shape == ()
    assert graph._bound[0].building.result() is None and total.numpy() == 0
    assert graph(tf.ones([5, 2])).numpy() == total.numpy() == 11


def test_the_users_own_graphs_keep_their_options():
    before = context.context().function_call_options.as_attrs()
    assert Graph(tf.square)(tf.constant(3.0)).numpy() == 9
    assert context.context().function_call_options.as_attrs() == before


@pytest.mark.parametrize("enabled", [False, True])
def test_a_failed_trace_leaves_the_collector_as_it_was(enabled):
    (gc.enable if enabled else gc.disable)()
    try:
        with pytest.raises(ZeroDivisionError):
            Graph(lambda x: 1 / 0)(tf.ones([1]))
        assert gc.isenabled() == enabled
    finally:
        gc.enable()
