"""A function of the user's, whichever library it is written with."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .._utils import Array, Graph, Tensor, Unshared, Untraced, few_passes, frozen_copy
from ._array_tensor import as_arrays
from ._callback import Callback
from ._listing import Listing
from ._operands import real


class UserFunction:
    """Its first call must be in a graph. One that works on plain tensors is called as it is.

    Once it is probed, the listing of that trace runs in its place, unless it holds more than plain
    operations. So its numbers are fixed, and graphs that call it can be shared.

    With `keeps_float64`, arithmetic on its own float64 tensors is not cast to the working dtype.
    """

    def __init__(self, function: Callable[..., Any], keeps_float64: bool = True) -> None:
        self.function, self._keeps_float64 = function, keeps_float64
        self._needs_arrays, self._is_settled = False, False
        self._graph = Graph(self._on_arrays)
        # Why it is called back on NumPy arrays in the place of a trace, if it is.
        self.why_called_back: str | None = None
        self.error_on_arrays: str | None = None
        # The arguments in which it is differentiated, if its name does not tell.
        self.slopes_in: list[int] | None = None
        self._callback: Callback | None = None
        # The probe's: a few rows of each argument, and the graph that it traced.
        self.sample: Sequence[Array] = ()
        self.probed: Any = None
        # What its first trace does, whatever the numbers.
        self.outline: tuple[str, ...] = ()
        self._listing: Listing | Unshared = Unshared()
        self._when_frozen: Array | None = None

    def adopt(self, probed: Any) -> None:
        """The probe's trace, whose result has the working dtype."""
        self.probed, listing = probed, Listing(probed, len(self.sample))
        self.outline = self.outline or listing.outline
        if listing.is_plain:
            self._listing, self._graph = listing, Graph(listing)

    @property
    def may_read_a_fit(self) -> bool:
        return not isinstance(self._listing, Listing) or self._listing.form.reads_a_fit

    def _on_arrays(self, *arguments: Tensor) -> Any:
        with as_arrays(arguments, self._keeps_float64) as arrays:
            result = self.function(*arrays)
            return result if result is None else real(result)

    def __call__(self, *arguments: Tensor) -> Any:
        if isinstance(self._listing, Listing):
            return (self._graph if tf.executing_eagerly() else self._listing)(*arguments)
        if self._callback:
            return (self._graph if tf.executing_eagerly() else self._callback)(*arguments)
        if self._when_frozen is not None or (self.probed and tf.executing_eagerly()):
            return self.as_probed(*arguments)
        if self._needs_arrays:
            return (self._graph if tf.executing_eagerly() else self._on_arrays)(*arguments)
        if self._is_settled or tf.executing_eagerly():
            return self.function(*arguments)
        self._is_settled, plain = True, None
        # The second attempt reports an error, if it is not NumPy that caused it.
        with contextlib.suppress(Exception):
            plain = self.function(*arguments)
            if not tf.is_symbolic_tensor(plain) or plain.dtype == arguments[0].dtype:
                return plain
        try:
            result, self._needs_arrays = self._on_arrays(*arguments), True
        except Exception:
            if plain is None:
                raise
            # It computes in a dtype of its own, as a Keras model does.
            return plain
        return result

    def as_probed(self, *arguments: Tensor) -> Tensor:
        """With the passes that a fit's graphs get. Others may reorder a sum, and hide its error."""
        if isinstance(self._listing, Listing):
            return self(*arguments)
        with few_passes() if tf.executing_eagerly() else contextlib.nullcontext():
            return self.probed(*arguments)

    @functools.cached_property
    def untraced(self) -> Untraced | None:
        """None if it works on the stand-ins of a trace alone."""
        try:
            return Untraced(self.function, self.sample)
        except Exception as error:  # a user's code fails in any way
            self.error_on_arrays = f"{type(error).__name__}: {error}"
            return None

    def call_back(self, why: str) -> bool:
        """From now on, call it on arrays from inside the graph. False if that cannot be done."""
        untraced = self.untraced
        if not (untraced and untraced.is_per_row and untraced.takes_float64):
            return False
        means = (np.abs(argument).mean(axis=0, dtype=np.float64) for argument in self.sample)
        sizes = [np.where(np.isfinite(mean) & (mean > 0), mean, 1.0) for mean in means]
        self._callback, self.why_called_back = Callback(untraced, untraced.shape, sizes), why
        self._graph, self._listing, self.probed = Graph(self._callback), Unshared(), None
        return True

    def _on_sample(self) -> Array:
        if self._callback and self.untraced:
            return self.untraced(*self.sample)
        return np.asarray(self.as_probed(*map(tf.constant, self.sample)))

    def freeze(self) -> None:
        """From now on it ignores changes to the variables that its code reads, where it can."""
        if self._callback and self.untraced:
            with contextlib.suppress(Exception):  # not all that a function reads can be copied
                self.untraced.function = frozen_copy(self.function)
        self._when_frozen = self._on_sample() if self._may_change else np.zeros(0)

    @property
    def _may_change(self) -> bool:
        """A graph holds numbers as constants, but reads a `tf.Variable` at each call."""
        return bool(self._callback or (self.probed and self.probed.variables))

    def has_changed(self) -> bool:
        """Since `freeze`."""
        if self._when_frozen is None or not self._may_change:
            return False
        return not np.allclose(self._on_sample(), self._when_frozen, 1e-6, 0, equal_nan=True)
