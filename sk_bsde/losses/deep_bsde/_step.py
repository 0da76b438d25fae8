"""What the Deep BSDE scheme knows of a time step, one row for each path."""

from typing import Any, TypedDict

from ..._utils import Tensor
from ...solution.ansatzes._plain import Encoding


class Hedge(TypedDict, total=False):
    """What the network decides."""

    du: Tensor
    # The martingale part of Y's increment.
    gain: Tensor
    # That of f, if the scheme corrects it.
    bias: Tensor


class Step(Encoding, Hedge, total=False):
    """All that is known before Y is. It has a hedge unless the network needs Y or a state."""

    dt: Tensor
    # sigma dW, and dW^2 - dt.
    noise: Tensor
    excess: Tensor
    # See `gains_by_jumps`.
    by_jumps: Tensor
    # Half the last step: the trapezoid rule revises that step's f once this one's is known.
    revision: Tensor
    bias_unit: Tensor
    # On steered paths: see `Steering`. The last pull is that of the step that ends.
    pull: Tensor
    last_pull: Tensor
    guess: Tensor
    rate: Tensor


class Carried(Hedge, total=False):
    """What one step hands to the next. It has a hedge if `Step` has none."""

    y: Tensor
    f: Tensor
    # Y at the next node, before its revision.
    next_y: Tensor
    lstm_state: tuple[Any, ...]
