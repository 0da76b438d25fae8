"""Small TensorFlow helpers."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import tensorflow as tf

from ._random import Key
from ._typing import Tensor
from .graphs._graph import any_number_of_rows

_State = TypeVar("_State")
_Table = TypeVar("_Table", bound=NamedTuple)
_Step = TypeVar("_Step", bound=Mapping[str, Tensor])
_Carried = TypeVar("_Carried", bound=Mapping[str, Tensor])


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Row-wise inner product."""
    return tf.reduce_sum(a * b, axis=-1)


def finite_or_zero(values: Tensor) -> Tensor:
    return tf.where(tf.math.is_finite(values), values, tf.zeros((), values.dtype))


@tf.custom_gradient
def with_finite_gradient(x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """x, with zero for whatever gradient comes back to it and is not finite."""
    return tf.identity(x), finite_or_zero


def value_and_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """Evaluate a row-wise scalar function and its gradient, which is zero if there is none."""
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(x)
        value = function(x)
    gradient = tape.gradient(value, x, unconnected_gradients="zero")
    return value, tf.ensure_shape(tf.convert_to_tensor(gradient), x.shape)


def jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """(n, d, d) for a row-wise function of (n, d) to (n, d), one output at a time. In a graph."""
    with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
        tape.watch(x)
        value = function(x)

    def row(i: Tensor) -> Tensor:
        chosen = tf.ones_like(x) * tf.one_hot(i, x.shape[1], dtype=x.dtype)
        slope = tape.gradient(value, x, chosen)
        return tf.zeros_like(x) if slope is None else tf.convert_to_tensor(slope)

    rows = tf.map_fn(row, tf.range(x.shape[1]), parallel_iterations=1, fn_output_signature=x.dtype)
    return tf.transpose(rows, [1, 0, 2])


def hessian_rows(
    tape: tf.GradientTape,
    gradient: Tensor,
    x: Tensor,
    entries: Sequence[tuple[int, int]],
    weights: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """The `entries` (n, K) of a Hessian, from a tape that saw its gradient. In a graph.

    Also the sum of its rows i times `weights(i)`. It holds one row at a time.
    """
    d, rows, columns = x.shape[1], *map(tf.constant, zip(*entries, strict=True))
    needed = tf.range(d) if weights else tf.unique(rows)[0]

    def add_row(k: Tensor, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        (found, total), i = state, needed[k]
        row = tape.gradient(gradient, x, tf.ones_like(x) * tf.one_hot(i, d, dtype=x.dtype))
        if row is None:
            return state
        row = tf.ensure_shape(tf.convert_to_tensor(row), x.shape)
        are_all = tuple(entries) == tuple((j, j) for j in range(d))
        found = tf.where(rows == i, row if are_all else tf.gather(row, columns, axis=1), found)
        return found, total + dot(row, weights(i)) if weights else total

    zeros = tf.zeros_like(x[:, 0])
    return loop(tf.size(needed), add_row, (tf.tile(zeros[:, None], [1, len(entries)]), zeros))


def loop(count: Any, body: Callable[[Tensor, _State], _State], state: _State) -> _State:
    """Apply `state = body(i, state)` for i < count, inside the graph."""
    shapes = tf.nest.map_structure(_loop_invariant, state)
    return tf.while_loop(
        lambda i, _: i < count,
        lambda i, current: (i + 1, body(i, current)),
        (tf.constant(0), state),
        shape_invariants=(tf.TensorShape([]), shapes),
        parallel_iterations=1,
    )[1]


def _loop_invariant(tensor: Tensor) -> tf.TensorShape:
    return any_number_of_rows(tensor).shape


def draw_rows(key: Key, table: _Table, n: int) -> _Table:
    """The same n random rows of each column."""
    rows = key.indices(n, tf.shape(table[0])[0])
    return tf.nest.map_structure(lambda column: tf.gather(column, rows), table)


class _Slices(dict[str, Tensor]):
    """The i-th slices of some tensors, taken on demand so that unused ones cost nothing."""

    def __init__(self, read: Callable[[str], Tensor], names: Collection[str]) -> None:
        self._read, self._names = read, names

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __missing__(self, name: str) -> Tensor:
        return self.setdefault(name, self._read(name))


def scan(
    body: Callable[[_Carried, _Step], _Carried],
    steps: _Step,
    first: _Carried,
    keep: Collection[str] = (),
) -> tuple[_Carried, _Carried]:
    """Like tf.scan over the first axis of `steps`, but stacks only the results named in `keep`.

    Returns the last state, and a state that holds those stacks alone.
    """
    count = next(iter(steps.values())).shape[0]

    def array(like: Tensor, shape: tf.TensorShape) -> tf.TensorArray:
        return tf.TensorArray(like.dtype, count, element_shape=shape)

    inputs = {name: array(v, v.shape[1:]).unstack(v) for name, v in steps.items()}

    def step(i: Tensor, state: Any, stacks: dict[str, tf.TensorArray]) -> Any:
        result = body(state, cast(_Step, _Slices(lambda name: inputs[name].read(i), inputs)))
        result = tf.nest.map_structure(lambda a, b: tf.ensure_shape(a, b.shape), result, state)
        return i + 1, result, {name: v.write(i, result[name]) for name, v in stacks.items()}

    empty = {name: array(first[name], first[name].shape) for name in keep}
    _, last, stacks = tf.while_loop(
        lambda i, *_: i < count, step, (0, first, empty), maximum_iterations=count
    )
    return last, cast(_Carried, {name: stack.stack() for name, stack in stacks.items()})
