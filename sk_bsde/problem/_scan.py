"""The coefficients as functions of time alone, and their discontinuities."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf
from sklearn.utils import gen_batches

from .._utils import Array, Graph, Tensor, finite_or_zero
from ..tracing._listing import run_operation
from ..tracing._program import Program
from ._coefficients import Coefficients
from ._probe import probe_points

# The times of a scan: enough for one day in forty years, within 16 MB for each state.
_SCAN_NUMBERS, _SCAN_LIMITS = 4_000_000, (512, 16_384)
# Random sums stand for the entries of a coefficient, of which there may be millions.
_N_SUMS = 4
# A change across a cell is a discontinuity if it is this many times that in a neighbouring cell,
# and this fraction of the whole range.
_STANDS_OUT, _LEAST_DISCONTINUITY = 4, 1e-4
# The most that are located; and the parts and the rounds of the search that locates each.
_MOST_DISCONTINUITIES, _PARTS, _ROUNDS = 4096, 8, 14


class Scan:
    """Evaluates those of mu, sigma and f that are written with t, at two fixed states.

    Other `functions` of (x, t), and other `states`, may take their place.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        functions: Mapping[str, Callable[..., Tensor]] | None = None,
        states: Array | None = None,
    ) -> None:
        self._coefficients = c = coefficients
        self._states = probe_points(c.equation, c.dtype)[1][:2] if states is None else states
        # The size that u may have. At another, a discount could hide a flow or be hidden by it.
        self._level = float(np.max(np.abs(finite_or_zero(c.g(c.tensor(self._states)))))) or 1.0
        functions = functions or {
            "mu": lambda x, t: tf.broadcast_to(c.mu(t, x), tf.shape(x)),
            "sigma": lambda x, t: c.sigma(t, x),
            "f": lambda x, t: c.f(t, x, self._level + 0 * x[:, 0], self._slope(x)),
            **{name: lambda x, t, f=f: f(t, x) for name, f in c.other_coefficients.items()},
        }
        programs = {name: Program(call, *c.point_specs[::-1]) for name, call in functions.items()}
        self.programs = {name: one for name, one in programs.items() if not one.is_constant}
        self._columns = Graph(self._evaluate)
        self._chunk = max(1, _SCAN_NUMBERS // (c.d + c.sigma_numbers) // 4)

    def _slope(self, x: Tensor) -> Tensor:
        sizes = np.abs(self._states).max(axis=0) + 1e-3
        return tf.ones_like(x) * (self._level / sizes / self._coefficients.d)

    @functools.cached_property
    def times(self) -> Array:
        c = self._coefficients
        n = int(np.clip(_SCAN_NUMBERS // (c.d + c.sigma_numbers), *_SCAN_LIMITS))
        return np.linspace(0, c.T, n + 1)

    def _evaluate(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        c, indicators, values = self._coefficients, [x[:, :0]], []

        def sums(part: Tensor) -> Tensor:
            flat = tf.reshape(tf.cast(part, c.dtype), [tf.size(t), -1])
            angles = c.tensor(tf.range(1, tf.shape(flat)[1] + 1))[:, None] * np.arange(_N_SUMS)
            return finite_or_zero(flat) @ (1 + 0.9 * tf.cos(angles))

        def watch(op: tf.Operation, inputs: list[Any]) -> None:
            # Each side of a window is a step that no scan can miss, however short the window.
            if op.type in ("Abs", "FloorMod") or op.outputs[0].dtype.is_bool:
                if op.type == "FloorMod":
                    indicator = inputs[0] // inputs[1]
                else:
                    indicator = inputs[0] > 0 if op.type == "Abs" else run_operation(op, inputs)
                if indicator.shape.rank and indicator.shape[0] is None:
                    indicators.append(sums(indicator)[:, 1:2])

        for name, program in self.programs.items():
            result = program.run(watch, x, t)
            if name == "sigma":
                values.append(sums(tf.square(result)))
            elif name != "f":
                values.append(sums(result))
            else:
                u = tf.zeros_like(t)
                source = c.f(t, x, u, tf.zeros_like(x))
                _, *slopes = c.linearise(t, x, u + self._level, self._slope(x))
                values += [sums(part) for part in (source, *slopes) if part is not None]
        return tf.concat(values, axis=1), tf.concat(indicators, axis=1)

    def __call__(self, times: Array) -> tuple[Array, Array]:
        """For each time: values of the coefficients, and of the comparisons inside them."""
        tensor, runs = self._coefficients.tensor, []
        for rows in gen_batches(len(times), self._chunk):
            t = times[rows]
            states = [
                self._columns(tensor(t), tensor(np.tile(x, (len(t), 1)))) for x in self._states
            ]
            runs.append([np.hstack(part, dtype=np.float64) for part in zip(*states, strict=True)])
        values, indicators = map(np.vstack, zip(*runs, strict=True))
        return values, indicators

    def discontinuities(self, hints: Array) -> tuple[Array, Array]:
        """The first time after each, and its size as a fraction of its coefficient's range."""
        found = hints
        # What one pass finds, such as the centre of |t - date| < width, guides the next.
        for _ in range(2):
            times = np.union1d(self.times, found)
            found = self._locate(times)
            if not len(found):
                return found, found
        before = np.nextafter(found.astype(self._coefficients.dtype.name), 0)
        values = self(np.r_[before, found, times[::16]])[0]
        changes = np.abs(values[: len(found)] - values[len(found) : 2 * len(found)])
        return found, (changes / (np.ptp(values, axis=0) + 1e-300)).max(axis=1)

    def _locate(self, times: Array) -> Array:
        values, indicators = self(times)
        changes = np.abs(np.diff(values, axis=0))
        padded = np.pad(changes, [(1, 1), (0, 0)], constant_values=np.inf)
        floor = _LEAST_DISCONTINUITY * np.ptp(values, axis=0) + 1e-5 * np.abs(values).max(axis=0)
        stands_out = changes > _STANDS_OUT * np.minimum(padded[:-2], padded[2:]) + floor
        # One column of values for each cell, and every condition, as two may share a cell.
        (cells,) = np.nonzero(stands_out.any(axis=1))
        flipped = np.argwhere(np.abs(np.diff(indicators, axis=0)) > 1e-3)
        columns = np.r_[stands_out[cells].argmax(axis=1), values.shape[1] + flipped[:, 1]]
        cells = np.r_[cells, flipped[:, 0]][:_MOST_DISCONTINUITIES]
        columns = columns[:_MOST_DISCONTINUITIES]
        if not len(cells):
            return np.zeros(0)
        rows, low, high = np.arange(len(cells)), times[cells], times[cells + 1]
        dtype, sizes = self._coefficients.dtype.name, []
        for _ in range(_ROUNDS):
            inner = np.linspace(low, high, _PARTS + 1, axis=1).astype(dtype).astype(np.float64)
            table = np.hstack(self(inner.ravel())).reshape(*inner.shape, -1)[rows, :, columns]
            steps = np.abs(np.diff(table, axis=1))
            part = steps.argmax(axis=1)
            sizes.append(steps.max(axis=1))
            low, high = inner[rows, part], inner[rows, part + 1]
            if np.all(np.nextafter(low.astype(dtype), np.inf) >= high):
                break
        # A change that is steep but continuous shrinks with its cell.
        return np.unique(high[sizes[-1] > sizes[0] / 2])


def scaled_signals(values: Array) -> Array:
    """The columns that vary by more than rounding, each over its range."""
    ranges = np.ptp(values, axis=0)
    varies = ranges > 1e-5 * np.abs(values).max(axis=0)
    return values[:, varies] / ranges[varies]
