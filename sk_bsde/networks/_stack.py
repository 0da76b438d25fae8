"""A stack of hidden layers, and the table of the paper's architectures."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import tensorflow as tf

from .._utils import Array, Tensor
from ._keras import KerasStack, ModelMaker, as_activation, trial_rows
from ._layers import LSTM, Dense, NormalisedDense
from ._weights import Weights

_ALL_LAYERS = 10**6


@dataclasses.dataclass(frozen=True)
class Architecture:
    activation: Callable[[Tensor], Tensor] = tf.nn.elu
    # One network for each time step; otherwise one network, which is fed t.
    per_step: bool = False
    takes_g: bool = True
    takes_y: bool = True
    n_lstm_layers: int = 0
    residual: bool = False
    shortcut: bool = False
    normalise_hidden: bool = False
    normalise_output: bool = False
    # The user's: in the place of the activation, and of the LSTM cells' tanh; or of all layers.
    own_activation: Callable[[Tensor], Tensor] | None = None
    own_model: ModelMaker | None = None

    def with_own(self, activation: Any, model: ModelMaker | None = None) -> Self:
        own = None if activation is None else as_activation(activation)
        return dataclasses.replace(self, own_activation=own, own_model=model)


_PER_STEP = Architecture(per_step=True, takes_g=False, takes_y=False)
_FC_DBSDE = dataclasses.replace(_PER_STEP, activation=tf.nn.relu, normalise_hidden=True)

ARCHITECTURES = {
    "fc_dbsde": _FC_DBSDE,
    "fc_elu": _PER_STEP,
    "fc_residual": dataclasses.replace(_PER_STEP, takes_g=True, residual=True),
    "merged": Architecture(),
    "merged_shortcut": Architecture(shortcut=True),
    "merged_residual": Architecture(residual=True),
    "lstm": Architecture(n_lstm_layers=_ALL_LAYERS, takes_g=False, takes_y=False),
    "augmented_lstm": Architecture(n_lstm_layers=_ALL_LAYERS),
    "hybrid_lstm": Architecture(n_lstm_layers=1, residual=True),
    "residual_lstm": Architecture(n_lstm_layers=_ALL_LAYERS, residual=True),
    "han": dataclasses.replace(_FC_DBSDE, normalise_output=True),
}
ARCHITECTURES |= dict(zip("abcdefghij", ARCHITECTURES.values(), strict=False))


class Stack:
    """Hidden layers and a linear output. `sizes` runs from the input to the output."""

    def __init__(
        self,
        weights: Weights,
        name: str,
        architecture: Architecture,
        sizes: Sequence[int],
        copies: int | None = None,
        output_gain: float = 1.0,
        input_spread: Array | None = None,
    ) -> None:
        self.architecture, own = architecture, architecture.own_activation
        self._activation = own or architecture.activation
        if own:
            weights.sign(f"{name}.activation", own(trial_rows(4, weights.dtype)))
        n_inputs, *hidden, n_outputs = sizes
        self.layers: list[Dense | LSTM] = []
        fan_in = n_inputs
        for depth, width in enumerate(hidden):
            label, shape = f"{name}.{depth}", (fan_in, width)
            if depth < architecture.n_lstm_layers:
                self.layers.append(LSTM(weights, label, shape, own or tf.tanh))
            else:
                kind = NormalisedDense if architecture.normalise_hidden else Dense
                self.layers.append(kind(weights, label, shape, copies))
            fan_in = width + n_inputs * architecture.shortcut
        kind = NormalisedDense if architecture.normalise_output else Dense
        self.output = kind(weights, f"{name}.output", (fan_in, n_outputs), copies, output_gain)
        if input_spread is not None:
            first = self.layers[0]
            kernel = (first.gates if isinstance(first, LSTM) else first).kernel
            values = kernel.numpy().copy()
            rows = values[..., : len(input_spread), :]
            rows[...] = input_spread[:, None] * weights.rng.standard_normal(rows.shape)
            kernel.assign(values)

    def initial_state(self, n: Tensor) -> tuple[Any, ...]:
        return tuple(layer.initial_state(n) for layer in self.layers if isinstance(layer, LSTM))

    def __call__(self, inputs: Tensor, training: bool = False) -> Tensor:
        return self.step(inputs, (), training)[0]

    def step(
        self, inputs: Tensor, state: tuple[Any, ...], training: bool = False
    ) -> tuple[Tensor, tuple[Any, ...]]:
        """The output, and the next state of the LSTM layers."""
        architecture, signal, skipped, next_state = self.architecture, inputs, None, []
        for depth, layer in enumerate(self.layers):
            if isinstance(layer, LSTM):
                next_state.append(layer(signal, state[depth]))
                signal = next_state[-1][0]
            else:
                signal = self._activation(layer(signal, training))
            # Links span two layers from the first hidden one; the last link may span one.
            if architecture.residual and (depth % 2 == 0 or depth == len(self.layers) - 1):
                if skipped is not None and skipped.shape[-1] == signal.shape[-1]:
                    signal += skipped
                skipped = signal
            if architecture.shortcut:
                signal = tf.concat([signal, inputs], axis=-1)
        return self.output(signal, training), tuple(next_state)


def make_stack(
    weights: Weights,
    name: str,
    architecture: Architecture,
    sizes: Sequence[int],
    copies: int | None,
    output_gain: float,
    input_spread: Array | None,
) -> Stack | KerasStack:
    if model := architecture.own_model:
        return KerasStack(weights, name, model, (sizes[0], sizes[-1]), output_gain)
    return Stack(weights, name, architecture, sizes, copies, output_gain, input_spread)
