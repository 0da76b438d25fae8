"""An equation's coefficients in one dtype and in canonical shapes."""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from .._utils import Array, Tensor, finite_or_zero, frozen_copy, hessian_rows, value_and_gradient
from .._utils.graphs._graph import Graph
from ..equations._base import Equation, check_geometry
from ..equations._features import driver_asks_for
from ..equations.terms._hessian import Entries, entries_read
from ..equations.terms._stated import driver_in_hessian, local_driver, terminal_condition
from ..tracing._user_function import UserFunction
from ._hessian import HessianTerm
from ._horizon import Horizon
from ._probe import as_tensor, probe_equation, probe_points

NO_BOX = np.zeros((0, 0))
# Beyond the `box`, mu and f fade over this fraction of its width.
_FADE = 0.1


class Linearisation(NamedTuple):
    """f + rate (u' - u) + drift . (Du' - Du) is the driver to first order about (u, Du).

    So a correction of u is discounted by `rate`, along paths that have `drift` added to mu.
    """

    f: Tensor
    # df/du (n,), and df/d(du) in the shape of du. Each is None if f ignores that argument.
    rate: Tensor | None
    drift: Tensor | None


class Coefficients:
    """Probes an equation once, then evaluates it without further checks.

    Whether sigma is diagonal or full is settled by the probe, so a batch of exactly d rows
    cannot be mistaken for a matrix.
    """

    def __init__(self, equation: Equation, dtype: Any, keeps_float64: bool) -> None:
        self.equation, self._keeps_float64 = equation, keeps_float64
        # For `sensitivity`, which runs its code again, when a loop's variable may have moved on.
        self.frozen_equation = equation
        self.dtype = tf.as_dtype(dtype)
        # The relative error of a result of a few operations, each of which adds half an eps.
        self.rounding = 8 * float(np.finfo(self.dtype.as_numpy_dtype).eps)
        self.box = NO_BOX
        # By the name that the user knows. `Problem` adds the prior and the features' functions.
        self.functions: dict[str, UserFunction] = {}
        # Further functions of (t, x) whose changes in time the paths must follow.
        self.other_coefficients: dict[str, Callable[[Tensor, Tensor], Tensor]] = {}
        check_geometry(equation)
        self.is_stationary = bool(equation.T == np.inf)
        # The diagnosis measures it, if the problem is stationary. Until then T is 1.
        self.horizon: Horizon | None = None
        entries: Entries = ()
        if driver_asks_for(equation, "d2u"):
            entries = entries_read(driver_in_hessian(equation), *probe_points(equation, tf.float64))
        self.hessian = HessianTerm(entries, int(equation.d))
        self.user_function("mu", equation.mu)
        self.user_function("sigma", equation.sigma)
        self.user_function("f", local_driver(equation, entries))
        self.user_function("g", terminal_condition(equation))
        self._probe()

    def _probe(self) -> None:
        equation = self.equation
        self._sigma_rank, self._stated_m = probe_equation(
            equation, self.functions, self.dtype, self.hessian.size
        )
        self.d, self.T = int(equation.d), float(equation.T)
        if self.is_stationary:
            self.T = self.horizon.scale if self.horizon else 1.0
        self.x0 = np.asarray(equation.x0, np.float64)
        self._domain = tuple(np.asarray(bound, np.float64) for bound in equation.domain)
        self._trace_anew()
        self._entries_of_payoff = Graph(self._read_entries_of_payoff)
        self.full = self._stated_m is not None
        has_own_noises = self.full and bool(self.hessian)
        self.m = (self._stated_m or self.d) + self.d * has_own_noises
        # What sigma adds to the memory of each row.
        self.sigma_numbers = self.d * self.m if self._sigma_rank == 3 or has_own_noises else 0

    def confine(self, box: Array) -> None:
        """Let mu and f fade beyond these corners, where paths explode and nothing is paid."""
        if box.size or self.box.size:
            self.box = box
            self._trace_anew()

    def _trace_anew(self) -> None:
        """A graph serves one shape, and du comes without and with the entries of the Hessian."""
        self._linearised = [Graph(self._linearise) for _ in range(2)]

    def user_function(
        self, name: str, function: Callable[..., Any], slopes_in: Iterable[int] | None = None
    ) -> UserFunction:
        known = self.functions.setdefault(name, UserFunction(function, self._keeps_float64))
        known.slopes_in = None if slopes_in is None else list(slopes_in)
        return known

    def freeze(self) -> None:
        """Once a fit is made or loaded. Graphs that are traced later must see the same numbers."""
        for function in self.functions.values():
            function.freeze()
        with contextlib.suppress(Exception):  # not all that a function reads can be copied
            self.frozen_equation = frozen_copy(self.equation)

    @property
    def point_specs(self) -> tuple[tf.TensorSpec, tf.TensorSpec]:
        """Those of t and of x, for any number of rows."""
        return tf.TensorSpec([None], self.dtype), tf.TensorSpec([None, self.d], self.dtype)

    def tensor(self, values: Any) -> Tensor:
        return as_tensor(values, self.dtype)

    def times(self, t: Any, x: Tensor) -> Tensor:
        """One time for each row of x."""
        return tf.broadcast_to(self.tensor(t), tf.shape(x)[:1])

    def origin(self) -> tuple[Tensor, Tensor]:
        """(0, x0), as one row."""
        return self.tensor([0.0]), self.tensor(self.x0[None])

    def mu(self, t: Tensor, x: Tensor) -> Tensor:
        mu = self.tensor(self.functions["mu"](t, x))
        return mu * self._in_box(x)[:, None] if self.box.size else mu

    def _in_box(self, x: Tensor) -> Tensor:
        low, high = self.box
        beyond = (tf.nn.relu(x - high) + tf.nn.relu(low - x)) * (1 / (_FADE * (high - low)))
        return tf.exp(-tf.reduce_sum(tf.square(beyond), axis=1))

    def sigma(self, t: Tensor, x: Tensor) -> Tensor:
        """With the reference noise of a driver in the Hessian."""
        sigma = self._stated_sigma(t, x)
        return self.hessian.with_reference(sigma, x, self.full) if self.hessian else sigma

    def _stated_sigma(self, t: Tensor, x: Tensor) -> Tensor:
        sigma = self.tensor(self.functions["sigma"](t, x))
        if self.full:
            return tf.ensure_shape(sigma, [None, self.d, self._stated_m][3 - self._sigma_rank :])
        return sigma

    def f(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
        du = self.with_entries(x, du)
        f = self.less_reference(self.per_row(self.functions["f"](t, x, u, du), x), t, x, du)
        return f * self._in_box(x) if self.box.size else f

    def less_reference(self, f: Tensor, t: Tensor, x: Tensor, du: Tensor) -> Tensor:
        """The stated driver, less what `sigma` has taken over from it."""
        if not self.hessian:
            return f
        stated = self._stated_sigma(t, x)
        return f - self.hessian.moved_to_sigma(stated, x, self.full, du[:, self.d :])

    def with_entries(self, x: Tensor, du: Tensor) -> Tensor:
        """du, followed by the entries of the Hessian that f reads: g's, if it has none."""
        if not self.hessian or du.shape[1] != self.d:
            return du
        return tf.concat([du, tf.stop_gradient(self._entries_of_payoff(tf.stop_gradient(x)))], 1)

    def _read_entries_of_payoff(self, x: Tensor) -> Tensor:
        try:
            with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
                tape.watch(x)
                gradient = value_and_gradient(self.g, x)[1]
            return finite_or_zero(hessian_rows(tape, gradient, x, self.hessian.entries)[0])
        except LookupError:  # g uses an operation that has no gradient
            return tf.zeros([tf.shape(x)[0], self.hessian.size], x.dtype)

    def payoff_and_slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        try:
            return value_and_gradient(self.g, x)
        except LookupError:  # g uses an operation that has no gradient
            return self.g(x), tf.zeros_like(x)

    def g(self, x: Tensor) -> Tensor:
        return self.per_row(self.functions["g"](x), x)

    def per_row(self, result: Any, x: Tensor) -> Tensor:
        """Bring a constant, an (n, 1) or an (n,) result to shape (n,)."""
        result = self.tensor(result)
        if result.shape.rank == 1:
            return result
        return tf.broadcast_to(tf.reshape(result, [-1]), tf.shape(x)[:1])

    def into_domain(self, x: Tensor) -> Tensor:
        low, high = self._domain
        if np.all(np.isinf(low) & np.isinf(high)):
            return x
        return tf.minimum(tf.maximum(x, self.tensor(low)), self.tensor(high))

    def noise_of_each(self, sigma: Tensor, x: Tensor) -> Tensor:
        """The size of each coordinate's noise, of the shape of x."""
        sizes = tf.norm(sigma, axis=-1) if self.full else tf.abs(sigma)
        return tf.ensure_shape(tf.broadcast_to(sizes, tf.shape(x)), x.shape)

    def diffuse(self, sigma: Tensor, dw: Tensor) -> Tensor:
        """sigma dW, of shape (n, d)."""
        if not self.full:
            return tf.ensure_shape(sigma * dw, dw.shape)
        if sigma.shape.rank == 2:
            return tf.matmul(dw, sigma, transpose_b=True)
        return tf.reduce_sum(sigma * dw[:, None, :], axis=2)

    def noise_sizes(self, sigma: Tensor) -> Array:
        """The largest size of each coordinate's noise over the rows, of shape (d,)."""
        sizes = np.linalg.norm(sigma, axis=-1) if self.full else np.abs(sigma)
        return np.broadcast_to(np.atleast_2d(sizes).max(axis=0), (self.d,))

    def project(self, t: Tensor, x: Tensor, du: Tensor) -> Tensor:
        """z = sigma^T Du, of shape (n, m)."""
        sigma = self.sigma(t, x)
        if not self.full:
            return tf.ensure_shape(sigma * du, du.shape)
        if sigma.shape.rank == 2:
            return tf.matmul(du, sigma)
        return tf.reduce_sum(sigma * du[:, :, None], axis=1)

    def noise_of_slopes(self, sigma: Tensor) -> Callable[[Tensor], Tensor]:
        """What turns gradients (n, d, k) into sigma^T times them. A diagonal sigma is (n, d)."""
        if self.full:
            return lambda slopes: tf.matmul(sigma, slopes, transpose_a=True)
        return lambda slopes: sigma[:, :, None] * slopes

    def unproject(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        """The shortest Du with sigma^T Du = z; sigma may be singular or rectangular."""
        sigma = self.sigma(t, x)
        if not self.full:
            return tf.math.divide_no_nan(z, sigma)
        return tf.linalg.matvec(_shortest_inverse(sigma, self.rounding), z)

    def linearise(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Linearisation:
        if not tf.executing_eagerly():
            return self._linearise(t, x, u, du)
        return self._linearised[du.shape[1] > self.d](t, x, u, du)

    def _linearise(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Linearisation:
        return slopes_of(lambda u, du: self.f(t, x, u, du), u, du)


def slopes_of(f: Callable[[Tensor, Tensor], Tensor], u: Tensor, du: Tensor) -> Linearisation:
    # Fresh tensors, so that the tape cannot see how du was computed from u.
    u, du = tf.identity(u), tf.identity(du)
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch([u, du])
        value = f(u, du)
    rate, drift = (
        None if slope is None else finite_or_zero(tf.ensure_shape(slope, argument.shape))
        for slope, argument in zip(tape.gradient(value, [u, du]), [u, du], strict=True)
    )
    return Linearisation(value, rate, drift)


def _shortest_inverse(sigma: Tensor, rounding: float) -> Tensor:
    """The pseudo-inverse of sigma^T, with a rank that does not depend on the units of x.

    `tf.linalg.pinv` cuts relative to the largest direction, and so drops a rate beside a price.
    """
    exact = tf.cast(tf.stop_gradient(sigma), tf.float64)
    lengths = tf.norm(exact, axis=-1, keepdims=True)
    rows = tf.math.divide_no_nan(exact, lengths)
    if sigma.shape[-1] == 1:
        # A GPU refuses the SVD of one column when TensorFlow's operations are deterministic.
        sizes = tf.norm(rows, axis=-2)
        left, right = tf.math.divide_no_nan(rows, sizes[..., None]), tf.ones_like(sizes[..., None])
    else:
        sizes, left, right = tf.linalg.svd(rows)
    kept = tf.cast(sizes > rounding * sizes[..., :1], tf.float64)[..., None, :]
    scaled = left * tf.math.divide_no_nan(kept, sizes[..., None, :])
    inverse = tf.math.divide_no_nan(tf.matmul(scaled, right, transpose_b=True), lengths)
    # Of all the solutions, the shortest is the one in the range of sigma.
    span = tf.linalg.qr(lengths * left)[0] * kept
    return tf.cast(span @ tf.matmul(span, inverse, transpose_a=True), sigma.dtype)
