"""A user's Keras model or activation, run on weights of ours."""

import contextlib
import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from .._utils import Tensor, concrete_function, tracing_lock
from ._weights import Weights

# (n_inputs, n_outputs) -> keras.Model
ModelMaker = Callable[[int, int], Any]
_N_TRIAL_ROWS = 3


def as_activation(activation: Any) -> Callable[[Tensor], Tensor]:
    """From a name that Keras knows, or a function; which is tried."""
    expected = "activation must be None, a name that Keras knows, or a function of a tensor"
    if isinstance(activation, str):
        import keras

        with contextlib.suppress(ValueError):
            activation = keras.activations.get(activation)
    if not callable(activation):
        raise ValueError(f"{expected}; got {activation!r}.")
    spec = tf.TensorSpec([_N_TRIAL_ROWS, 4])
    try:
        traced = concrete_function(activation, [spec])
    except Exception as error:  # a user's code fails in any way
        raise ValueError(f"{expected}, in TensorFlow's or Keras's operations: {error}") from None
    if getattr(traced.structured_outputs, "shape", None) != spec.shape or traced.variables:
        raise ValueError(f"{expected}, which keeps its shape and has no weights.")
    return activation


def trial_rows(width: int, dtype: tf.DType) -> Tensor:
    """Inputs on whose results a network or an activation is recognised."""
    return tf.constant(2 * np.random.default_rng(0).standard_normal((_N_TRIAL_ROWS, width)), dtype)


@contextlib.contextmanager
def _keras_defaults(dtype: tf.DType, seed: int) -> Iterator[None]:
    """Keras seeds an initialiser from Python's generator, and has one global float type."""
    from keras import config

    with tracing_lock:
        floatx, policy, state = config.floatx(), config.dtype_policy(), random.getstate()
        try:
            config.set_floatx(dtype.name)
            config.set_dtype_policy(dtype.name)
            random.seed(seed)
            yield
        finally:
            config.set_floatx(floatx)
            config.set_dtype_policy(policy)
            random.setstate(state)


def _built(make: ModelMaker, rows: Tensor, n_outputs: int) -> Any:
    import keras

    n_inputs = rows.shape[1]
    call, model = f"network({n_inputs}, {n_outputs})", make(n_inputs, n_outputs)
    if not isinstance(model, keras.Layer):
        raise TypeError(f"{call} must return a Keras model; got {model!r}.")
    if keras.backend.backend() != "tensorflow":
        raise ValueError("network needs Keras's TensorFlow backend.")
    wanted = f"{call} must map the shape (n, {n_inputs}) to (n, {n_outputs})"
    try:
        shape = tf.nest.map_structure(lambda part: part.shape.as_list(), model(rows))
    except (TypeError, ValueError, tf.errors.InvalidArgumentError) as error:
        raise ValueError(f"{wanted}; its model refuses such inputs: {error}") from None
    if shape != [len(rows), n_outputs]:
        raise ValueError(f"{wanted}; for {len(rows)} rows its model gives {shape}.")
    if not model.trainable_variables:
        raise ValueError(f"{call} must return a model with weights to train.")
    return model


class KerasStack:
    """Stands in for a `Stack`. The model's own variables stay as they were made."""

    def __init__(
        self,
        weights: Weights,
        name: str,
        make: ModelMaker,
        sizes: tuple[int, int],
        output_gain: float,
    ) -> None:
        rows = trial_rows(sizes[0], weights.dtype)
        with _keras_defaults(weights.dtype, int(weights.rng.integers(2**31))):
            self._model = model = _built(make, rows, sizes[1])
        weights.sign(f"{name}.network", model(rows))
        initial = [np.array(variable.numpy()) for variable in model.trainable_variables]
        # The last layer's bias and kernel, so that u starts at the ansatz's guess.
        for value in reversed(initial):
            value *= output_gain if value.shape[-1:] == sizes[1:] else 1
            if value.ndim > 1:
                break
        self._learnt = [weights.add(f"{name}.{i}", value) for i, value in enumerate(initial)]
        # Such as running means. The counters of random layers are no floats, and are not stored.
        self._state = [
            weights.add(f"{name}.state.{i}", variable.numpy(), trainable=False)
            if "float" in variable.dtype
            else tf.Variable(variable.numpy(), trainable=False)
            for i, variable in enumerate(model.non_trainable_variables)
        ]

    def initial_state(self, n: Tensor) -> tuple[Any, ...]:
        return ()

    def __call__(self, inputs: Tensor, training: bool = False) -> Tensor:
        def like(ours: list[Tensor], theirs: list[Any]) -> list[Tensor]:
            pairs = zip(ours, theirs, strict=True)
            return [tf.cast(tf.convert_to_tensor(own), other.dtype) for own, other in pairs]

        model = self._model
        learnt = like(self._learnt, model.trainable_variables)
        state = like(self._state, model.non_trainable_variables)
        outputs, state = model.stateless_call(learnt, state, inputs, training=training)
        for variable, value in zip(self._state, state, strict=True) if training else ():
            variable.assign(tf.cast(value, variable.dtype))
        return tf.cast(outputs, inputs.dtype)

    def step(
        self, inputs: Tensor, state: tuple[Any, ...], training: bool = False
    ) -> tuple[Tensor, tuple[Any, ...]]:
        return self(inputs, training), ()
