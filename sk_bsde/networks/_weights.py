"""A named set of variables that converts to and from plain arrays."""

from typing import Self

import numpy as np
import tensorflow as tf

from .._utils import Array, Key, Stream, Tensor

# How the names begin of the weights that are measured before training, and not learnt.
MEASURED = "features."
# And of those by which the user's code that a network is made of is recognised.
_SIGNATURE = "signature."


class OtherNetwork(ValueError):
    """The user's network or activation is not the one that stored weights belong to."""


class Weights:
    def __init__(self, dtype: tf.DType, rng: np.random.Generator | None = None) -> None:
        self.dtype, self.rng = dtype, rng or np.random.default_rng(0)
        self.variables: dict[str, Tensor] = {}

    @classmethod
    def seeded(cls, dtype: tf.DType, seed: int, use: Stream = Stream.WEIGHTS) -> Self:
        return cls(dtype, Key.of(seed, use).numpy_rng())

    def add(self, name: str, initial: Array | float, trainable: bool = True) -> Tensor:
        assert name not in self.variables, name
        value = np.asarray(initial, self.dtype.as_numpy_dtype)
        self.variables[name] = tf.Variable(value, trainable=trainable)
        return self.variables[name]

    def xavier(self, name: str, shape: tuple[int, ...], gain: float = 1.0) -> Tensor:
        limit = gain * np.sqrt(6 / (shape[-2] + shape[-1]))
        return self.add(name, self.rng.uniform(-limit, limit, shape))

    def normal(self, name: str, shape: tuple[int, ...], std: float) -> Tensor:
        return self.add(name, std * self.rng.standard_normal(shape))

    def sign(self, name: str, results: Tensor) -> None:
        """`restore` then refuses weights that were stored with other `results`."""
        self.add(_SIGNATURE + name, np.nan_to_num(results), trainable=False)

    @property
    def trainable(self) -> list[Tensor]:
        return [variable for variable in self.variables.values() if variable.trainable]

    @property
    def n_parameters(self) -> int:
        return sum(variable.shape.num_elements() for variable in self.trainable)

    def flatten(self) -> Tensor:
        """The trainable weights as one vector."""
        return tf.concat([tf.reshape(variable, [-1]) for variable in self.trainable], axis=0)

    def unflatten(self, flat: Tensor) -> dict[str, Tensor]:
        """From one vector, or from rows of them."""
        trainable = {name: v for name, v in self.variables.items() if v.trainable}
        parts = tf.split(flat, [v.shape.num_elements() for v in trainable.values()], -1)
        return {
            name: tf.reshape(part, [-1] * (flat.shape.rank - 1) + list(variable.shape))
            for (name, variable), part in zip(trainable.items(), parts, strict=True)
        }

    def export(self) -> dict[str, Array]:
        return {name: np.array(variable.numpy()) for name, variable in self.variables.items()}

    def restore(self, arrays: dict[str, Array]) -> None:
        for name in (name for name in {*arrays, *self.variables} if name.startswith(_SIGNATURE)):
            own, stored = (np.asarray(given.get(name, ())) for given in (self.variables, arrays))
            if own.shape != stored.shape or not np.allclose(own, stored, 1e-3, 1e-4):
                kind = name.rpartition(".")[2]
                raise OtherNetwork(f"The {kind} differs from the one that was fitted.")
        for name, variable in self.variables.items():
            if name not in arrays or arrays[name].shape != tuple(variable.shape):
                raise ValueError(f"The stored weights lack {name!r} of shape {variable.shape}.")
            variable.assign(arrays[name].astype(variable.dtype.as_numpy_dtype))
