"""Reflecting walls: paths are pushed back along the normal, and u has a given slope across them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..._utils import Array, Graph, Tensor, dot, finite_or_zero, value_and_gradient
from .._coefficients import Coefficients
from .._probe import probe_scalar_function, probe_walls
from ._base import FARTHEST, Condition

# Pushes in one step, beside two for each wall. A narrow corner takes many.
_MORE_PUSHES = 30
# Newton's steps towards a wall; a flat one needs one.
_PROJECTIONS = 4
# The search for walls goes this many times the size of x0 in each of several directions.
_REACHES, _N_DIRECTIONS, _HALVINGS = np.geomspace(1e-3, 1e3, 19), 16, 30
# A normal is tried by a difference over this fraction of the way, and may be off by this factor.
_STEP, _MOST_MISS = 1e-2, 5.0


class Pushed(NamedTuple):
    x: Tensor
    # The length of the pushes from each wall (n, k): the growth of its local time.
    local_time: Tensor


class Reflection(Condition):
    """It stops no path. One that is pushed over a length l is paid flux times l."""

    name = "reflecting_barrier"

    def __init__(self, c: Coefficients, members: Mapping[str, Any], points: list[Array]) -> None:
        super().__init__(c, members[self.name], "", None)
        self._flux, self.n_walls = members["flux"], 0
        self._graphs = {factor: Graph(self._pusher(factor)) for factor in (1, 2)}
        if callable(self._flux):
            probe_scalar_function("flux", self._flux, points)
        if self:
            self.n_walls = probe_walls(self.name, self._function, *points)
            self.require_inside("x0", c.origin()[1])
            self._require_normals()

    def function(self, t: Tensor, x: Tensor) -> Tensor:
        """The height above each wall, with a column for each wall."""
        return tf.reshape(self._coefficients.tensor(self._function(t, x)), [-1, self.n_walls])

    def heights(self, t: Tensor, x: Tensor) -> Tensor:
        heights = self.function(t, x)
        return tf.where(heights > FARTHEST, tf.cast(FARTHEST, x.dtype), heights)

    def flux(self, t: Tensor, x: Tensor) -> Tensor:
        flux = self._flux
        return self._coefficients.per_row(flux(t, x) if callable(flux) else flux or 0.0, x)

    def level(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.concat([self.heights(t, x), self.flux(t, x)[:, None]], axis=1)

    def payment(self, t: Tensor, x: Tensor) -> Tensor:
        """Roughly, what a path gets over the horizon if it starts on the nearest wall."""
        c = self._coefficients
        noise = tf.norm(c.project(t, x, self.normal(t, x, self.nearest(t, x))[1]), axis=1)
        return self.flux(t, x) * noise * c.T**0.5

    def on_paths(self, t: Tensor, x: Tensor) -> dict[str, Tensor]:
        return {self.name: self.heights(t, x), "flux": self.flux(t, x)}

    def nearest(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.argmin(tf.abs(self.heights(t, x)), axis=1)

    def normal(self, t: Tensor, x: Tensor, wall: Tensor) -> tuple[Tensor, Tensor]:
        """For each row's wall: the distance inside it, to first order; and the inward normal."""
        own = tf.one_hot(wall, self.n_walls, dtype=x.dtype)
        height, slope = value_and_gradient(lambda x: dot(self.heights(t, x), own), x)
        length = tf.norm(slope, axis=1)
        return finite_or_zero(height / length), finite_or_zero(slope / length[:, None])

    def onto_wall(self, t: Tensor, x: Tensor, wall: Tensor) -> Tensor:
        for _ in range(_PROJECTIONS):
            distance, normal = self.normal(t, x, wall)
            x -= distance[:, None] * normal
        return x

    def gap(self, t: Tensor, x: Tensor, du: Tensor, wall: Tensor) -> Tensor:
        """The flux less the outward slope of u, at points on those walls."""
        return self.flux(t, x) + dot(du[:, : self._coefficients.d], self.normal(t, x, wall)[1])

    def mirror(self, t: Tensor, x: Tensor) -> Pushed:
        """After a step. For a Brownian motion and a flat wall this has the exact law."""
        return self._push(2, t, x)

    def project(self, t: Tensor, x: Tensor) -> Pushed:
        """After a jump, which ends on the wall."""
        return self._push(1, t, x)

    def _push(self, factor: int, t: Tensor, x: Tensor) -> Pushed:
        if not self:
            return Pushed(x, x[:, :0])
        return (self._graphs[factor] if tf.executing_eagerly() else self._pusher(factor))(t, x)

    def _pusher(self, factor: int) -> Callable[[Tensor, Tensor], Pushed]:
        def push(t: Tensor, x: Tensor) -> Pushed:
            def from_lowest(_: Tensor, now: Pushed, heights: Tensor) -> tuple[Any, ...]:
                distance, normal = self.normal(t, now.x, wall := tf.argmin(heights, axis=1))
                length = factor * tf.nn.relu(-distance)[:, None]
                moved = tf.ensure_shape(now.x + length * normal, x.shape)
                total = now.local_time + length * tf.one_hot(wall, self.n_walls, dtype=x.dtype)
                # A point may be outside by less than its own rounding.
                has_moved = tf.reduce_any(moved != now.x) & tf.reduce_any(length > 0)
                return has_moved, Pushed(moved, total), self.heights(t, moved)

            first = self.heights(t, x)
            return tf.while_loop(
                lambda goes_on, _, heights: goes_on & tf.reduce_any(heights < 0),
                from_lowest,
                (tf.constant(True), Pushed(x, tf.zeros_like(first)), first),
                maximum_iterations=2 * self.n_walls + _MORE_PUSHES,
            )[1]

        return push

    def require_inside(self, name: str, x: Tensor) -> None:
        if not self:
            return
        t = self._coefficients.times(0.0, x)
        distance = self.normal(t, x, tf.argmin(heights := self.heights(t, x), axis=1))[0].numpy()
        is_on_wall = (distance != 0) & (-distance < 1e-6 * np.abs(x).max(axis=1))
        if not np.all((np.min(heights, axis=1) >= 0) | is_on_wall):
            raise ValueError(
                f"{name} lies outside the reflecting walls. reflecting_barrier(t, x) must be "
                "positive inside them, and zero on them."
            )

    def _require_normals(self) -> None:
        """Bisect segments from x0 to points outside. There the gradient must explain the change."""
        c, rng = self._coefficients, np.random.default_rng(0)
        ways = rng.standard_normal((_N_DIRECTIONS // 2, c.d)) * np.where(c.x0, np.abs(c.x0), 1)
        ways, t = np.vstack([ways, -ways]), c.tensor(np.zeros(_N_DIRECTIONS))

        def at(reach: Array) -> Tensor:
            return c.tensor(c.x0 + reach[:, None] * ways)

        def lowest(reach: Array) -> Array:
            return self.heights(t, at(reach)).numpy().min(axis=1)

        table = np.array([lowest(np.full(_N_DIRECTIONS, reach)) for reach in _REACHES])
        is_out = table <= 0
        outside, inside = _REACHES[is_out.argmax(axis=0)], np.zeros(_N_DIRECTIONS)
        step, crosses = _STEP * outside, is_out.any(axis=0)
        for _ in range(_HALVINGS):
            is_in = lowest(middle := (inside + outside) / 2) > 0
            inside, outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
        change = lowest(inside - step) - lowest(inside + step)
        slope = value_and_gradient(lambda x: tf.reduce_min(self.heights(t, x), 1), at(inside))[1]
        with np.errstate(all="ignore"):
            miss = np.abs(np.log(np.abs(2 * step * np.sum(slope * ways, axis=1) / change)))
        is_flat = np.all(table == table[0, 0]) and table[0, 0] < FARTHEST
        if is_flat or np.sum(crosses & ~(miss < np.log(_MOST_MISS))) > crosses.sum() / 2:
            raise ValueError(
                "reflecting_barrier has no normal: its gradient on the wall is zero, or is not "
                "finite. It must be like a distance, which is negative outside: 1 - x[:, 0], and "
                "not x[:, 0] < 1 or (1 - x[:, 0]) ** 3."
            )

    def check_reference(
        self, u: Callable[[Array], Array], t: Tensor, x: Tensor, tolerance: float
    ) -> None:
        hit = self.onto_wall(t, x, wall := self.nearest(t, x))
        normal, length = self.normal(t, hit, wall)[1].numpy(), np.std(x, axis=0).mean()
        on_wall, near, further = (u(hit.numpy() + k * 1e-3 * length * normal) for k in range(3))
        outward = (3 * on_wall - 4 * near + further) / (2e-3 * length)
        if (gap := np.median(np.abs(outward - self.flux(t, hit)))) * length > tolerance:
            raise ValueError(
                f"The reference misses the flux on the reflecting walls, by about {gap:.3g}. The "
                "flux is the derivative of u along the outward unit normal."
            )
