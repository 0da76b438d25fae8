"""What a GPU would do, by emulation and on virtual devices."""

import json
import subprocess
import sys
import threading
import types

import numpy as np
import pytest
import tensorflow as tf
from helpers import ROOT, heat, quiet_fit

import sk_bsde
from sk_bsde import FixedPointSolver, GridSearch, metrics, plotting
from sk_bsde._utils import _devices
from sk_bsde.equations import HJB
from sk_bsde.model_selection import _hardware
from sk_bsde.networks._layers import Dense
from sk_bsde.networks._weights import Weights
from sk_bsde.training._trainer import Trainer

CONFIG = tf.config.experimental


@pytest.fixture
def tf32(monkeypatch):
    """While the switch is on, products keep 10 bits of their inputs; lists those that did."""
    matmul, rounded = tf.matmul, []

    def cut(matrix):
        matrix = tf.convert_to_tensor(matrix)
        short = tf.bitcast(tf.bitcast(matrix, tf.int32) & -(2**13), tf.float32)
        return matrix + tf.stop_gradient(short - matrix)

    def emulated(a, b, **options):
        if CONFIG.tensor_float_32_execution_enabled() and a.dtype == tf.float32:
            rounded.append(a.shape)
            a, b = cut(a), cut(b)
        return matmul(a, b, **options)

    monkeypatch.setattr(tf, "matmul", emulated)
    CONFIG.enable_tensor_float_32_execution(True)
    yield rounded
    CONFIG.enable_tensor_float_32_execution(True)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
def test_no_way_in_multiplies_in_tf32(tf32, tmp_path):
    def reference(t, x):
        return np.sum(x**2, axis=1) + (1 - t) * np.sum(ROOT**2)

    def g(x):
        seen.append(CONFIG.tensor_float_32_execution_enabled())
        return tf.reduce_sum(tf.matmul(x, tf.eye(2)) ** 2, axis=1)

    seen, equation = [], heat(2, sigma=ROOT, g=g, reference=reference)
    assert tf.matmul(tf.constant([[0.3]]), tf.ones([1, 1]))[0, 0] != np.float32(0.3)
    tf32.clear()
    sk_bsde.check_equation(equation)
    search = GridSearch(FixedPointSolver(max_iter=100, random_state=0), {}, memory=tmp_path)
    search.fit(equation).best_estimator_.save(tmp_path / "file")
    solver = sk_bsde.load(tmp_path / "file", equation)
    assert abs(solver.y0_ - equation.reference_y0) < 1.5 * solver.y0_error_
    for method in (
        solver.predict,
        solver.predict_gradient,
        solver.predict_hessian,
        solver.estimate,
    ):
        method(0.5, [1, 1])
    solver.sample_paths(1), solver.score(), metrics.errors_over_time(solver, n_steps=2)
    plotting.plot_slice(solver, t=0.5)
    assert solver.solution_error_ < 0.1
    assert not tf32 and not any(seen)
    assert CONFIG.tensor_float_32_execution_enabled()


@pytest.mark.parametrize("setting", [True, False])
def test_the_switch_comes_back_after_errors_and_overlapping_threads(tf32, setting):
    CONFIG.enable_tensor_float_32_execution(setting)
    inside, leave = threading.Event(), threading.Event()
    first = threading.Thread(
        target=_devices.runs_tensorflow(lambda: (inside.set(), leave.wait(60)))
    )

    @_devices.runs_tensorflow
    def outlast_it():
        leave.set()
        first.join()
        raise ValueError(CONFIG.tensor_float_32_execution_enabled())

    first.start()
    inside.wait(60)
    with pytest.raises(ValueError, match="False"):
        outlast_it()
    assert CONFIG.tensor_float_32_execution_enabled() is setting


ON_VIRTUAL_DEVICES = """
import json, threading, tensorflow as tf
cpu, part = tf.config.list_physical_devices("CPU")[0], tf.config.LogicalDeviceConfiguration()
tf.config.set_logical_device_configuration(cpu, [part] * 3)
import joblib
from sk_bsde import *
from sk_bsde._utils._random import Stream

# The two further CPUs stand for GPUs.
stand_ins = tf.config.list_logical_devices("CPU")[1:]
tf.config.list_logical_devices = lambda kind: stand_ins
# On a module, since tasks are pickled.
threading.together = threading.Barrier(2, timeout=120)

def number(device):
    return int(device[-1])

def of_weights(solver, equation):
    threading.together.wait()
    (device,) = {weight.device for weight in solver._live().loss.weights.trainable}
    return number(device)

def of_keys(solver, equation):
    return number(solver._live().loss.key(Stream.TRAINING).fold(1).state.device)

solver, scoring = FixedPointSolver(max_iter=20, random_state=0), [of_weights, of_keys]
with joblib.parallel_config(backend="threading"):
    table = GridSearch(solver, {"tol": [1, 2]}, 1, scoring, 2).fit(equations.HJB(d=2)).results_
print(json.dumps([list(table[f"mean_{name}"]) for name in ("of_weights", "of_keys", "y0")]))
"""


@pytest.mark.long
def test_threads_take_a_device_each_and_keys_stay_on_the_host():
    output = subprocess.check_output([sys.executable, "-c", ON_VIRTUAL_DEVICES])
    weights, keys, y0 = json.loads(output)
    assert (sorted(weights), keys) == ([1, 2], [0, 0])
    assert y0[0] == y0[1] == pytest.approx(HJB(d=2).reference_y0, rel=0.1)


@pytest.fixture
def gpus(monkeypatch):
    """Two GPUs in TensorFlow's configuration, before it has started."""
    state = types.SimpleNamespace(visible=["a", "b"], growth={}, parts={})
    monkeypatch.delenv("TF_FORCE_GPU_ALLOW_GROWTH", raising=False)
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: state.visible)
    monkeypatch.setattr(
        tf.config, "set_visible_devices", lambda gpu, kind: setattr(state, "visible", [gpu])
    )
    monkeypatch.setattr(tf.config, "get_logical_device_configuration", state.parts.get)
    monkeypatch.setattr(CONFIG, "get_memory_growth", state.growth.get)
    monkeypatch.setattr(CONFIG, "set_memory_growth", state.growth.__setitem__)
    for kind in ("INTRAOP", "INTEROP"):
        monkeypatch.setenv(f"TF_NUM_{kind}_THREADS", "1")
    return state


@pytest.mark.parametrize(("name", "own"), [("LokyProcess-11", "b"), ("LokyProcess-12", "a")])
def test_processes_take_the_gpus_in_turn(gpus, monkeypatch, name, own):
    monkeypatch.setattr(_hardware.multiprocessing.current_process(), "name", name)
    _hardware.limit_process(2)
    assert gpus.visible == [own]


@pytest.mark.parametrize(("chosen", "result"), [({}, {"a": True, "b": True}), ({"a": False},) * 2])
def test_memory_grows_unless_the_user_chose(gpus, chosen, result):
    gpus.growth.update(chosen)
    sk_bsde.check_equation(HJB(d=1))
    assert gpus.growth == result


def test_a_gpus_memory_limit_counts(gpus):
    gpus.parts["a"] = [tf.config.LogicalDeviceConfiguration(memory_limit=100)]
    with pytest.raises(ValueError, match="0.1 GB are available. Lower n_inner"):
        FixedPointSolver(n_inner=100_000).fit(HJB(d=3))


@pytest.mark.long
def test_running_out_names_the_setting(monkeypatch):
    def run_out(*arguments):
        raise tf.errors.ResourceExhaustedError(None, None, "OOM")

    monkeypatch.setattr(Trainer, "train", run_out)
    with pytest.raises(tf.errors.ResourceExhaustedError, match="Lower n_inner"):
        quiet_fit(FixedPointSolver(n_inner=100_000), HJB(d=3))


@pytest.mark.quick
def test_a_layer_on_a_gpu_does_without_bias_add(monkeypatch):
    layer, inputs = Dense(Weights(tf.float32), "layer", (2, 3)), tf.ones([4, 2])
    expected = layer(inputs, False)
    monkeypatch.setattr(type(layer.bias), "device", "/device:GPU:0")
    layer = Dense(Weights(tf.float32), "layer", (2, 3))
    monkeypatch.delattr(tf.nn, "bias_add")
    np.testing.assert_array_equal(layer(inputs, False), expected)
