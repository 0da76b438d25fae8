"""One `Jumps` of an equation, made ready."""

import numpy as np
import tensorflow as tf

from ..._utils import Array, Key, Tensor, finite_or_zero
from ...equations.terms._jumps import MOST_JUMPS, Jumps
from .._coefficients import Coefficients
from .._probe import probe_scalar_function, probe_states
from ._laws import law_of
from ._quadrature import Drawn, Quadrature

# The fraction of rare jumps that are widened. Of frequent ones, a path has about this many.
_FAR_JUMPS = 0.4


class JumpTerm:
    def __init__(
        self, c: Coefficients, jumps: Jumps, name: str, points: list[Array], meets_walls: bool
    ) -> None:
        self._coefficients, self.name, self._rate, self._move = c, name, jumps.rate, None
        if callable(jumps.rate):
            self._rate = c.user_function(f"{name}.rate", jumps.rate, slopes_in=())
            probe_scalar_function(f"{name}.rate", self._rate, points)
        else:
            self._rate = float(jumps.rate)
        self.check_rates(*c.origin())
        try:
            law = law_of(jumps.marks)
        except TypeError as error:
            raise TypeError(
                f"{name}.marks must have its parameters, as stats.norm(0, 0.1) has: {error}"
            ) from None
        if not np.isfinite(law.typical).all():
            raise ValueError(f"{name}.marks have no finite values. Check the law's parameters.")
        if jumps.move:
            self._move = c.user_function(f"{name}.move", jumps.move, slopes_in=())
            marks = np.resize(law.typical, (len(points[0]), law.size)).astype(c.dtype.name)
            probe_states(f"{name}.move", self._move, [*points, marks])
        elif law.size not in (1, c.d):
            raise ValueError(
                f"{name}.marks have {law.size} entries and x has {c.d}, so x + e has no meaning. "
                "Give a move(t, x, e)."
            )
        self._states = np.vstack([c.x0, points[1][:3]])
        self.marks = Quadrature(law, self._effect, c.dtype, name, meets_walls)

    def rate(self, t: Tensor, x: Tensor) -> Tensor:
        rate = self._rate
        return self._coefficients.per_row(rate(t, x) if callable(rate) else rate, x)

    def move(self, t: Tensor, x: Tensor, marks: Tensor) -> Tensor:
        c = self._coefficients
        return tf.reshape(c.tensor(self._move(t, x, marks)), [-1, c.d]) if self._move else x + marks

    def move_by_each(self, t: Tensor, x: Tensor, marks: Tensor) -> Tensor:
        """(n, K, d), for marks (n, K, k)."""
        count, size = marks.shape[1:]
        rows = tf.repeat(t, count), tf.repeat(x, count, axis=0), tf.reshape(marks, [-1, size])
        return tf.reshape(self.move(*rows), [-1, count, self._coefficients.d])

    def draw(self, t: Tensor, x: Tensor, key: Key, tilt: Tensor = None) -> Drawn:
        """Where one jump from each x lands. With no rate it stays.

        With a `tilt` (n,), even of zero, some jumps reach as far as the rule for the mean reads.
        """
        rate, far = self.rate(t, x), None
        if tilt is not None:
            far = _FAR_JUMPS / (1 + tf.nn.relu(finite_or_zero(rate)) * self._coefficients.T)
        drawn = self.marks.draw(tf.shape(x)[0], key, far, tilt)
        return drawn._replace(values=tf.where(rate[:, None] > 0, self.move(t, x, drawn.values), x))

    def _effect(self, marks: Tensor) -> tuple[Array, Array]:
        c, sizes, payoffs = self._coefficients, [], []
        for state in self._states:
            x = c.tensor(np.tile(state, (len(marks), 1)))
            moved = self.move(c.times(c.T / 2, x), x, marks)
            # What is not a number is the pilot's to report.
            size = np.abs(moved - x, dtype=np.float64).sum(axis=1)
            sizes.append(np.where(np.isnan(size), 0, size))
            payoffs.append(c.g(moved))
        return np.column_stack(sizes), np.column_stack(payoffs).astype(np.float64)

    def check_rates(self, t: Tensor, x: Tensor) -> None:
        rates, maturity = self.rate(t, x).numpy(), self._coefficients.T
        if np.any(is_wrong := (rates < 0) | (rates * maturity > MOST_JUMPS)):
            row = np.argmax(is_wrong)
            point = np.array2string(x[row].numpy(), precision=4, threshold=6, separator=", ")
            found = f"{self.name}.rate is {rates[row]:.4g} at t = {float(t[row]):.4g}, x = {point}"
            if rates[row] < 0:
                raise ValueError(f"{found}. A rate must not be negative.")
            raise ValueError(
                f"{found}, and the limit is {MOST_JUMPS:,} jumps over the horizon. State many "
                "small jumps as a diffusion."
            )
