"""The part of the equation that reads u at other points of the same time."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import tensorflow as tf

from ..._utils import Field, Key, Tensor, dot, finite_or_zero
from ...equations._features import named_terms, reads_u_at
from ...equations.terms._stated import reading_driver
from .._coefficients import Coefficients, Linearisation, slopes_of
from .._probe import probe_points
from .._reader import Reader, evaluate, is_felt, slopes_in_values
from ..conditions._conditions import Conditions, Places
from ._jumps import JumpTerm

# Seconds of the shortest fit for each jump of a path, on two cores.
_SECONDS_PER_JUMP = 4e-3


class Seen(NamedTuple):
    """u at the K points that are read: first by f, and then where jumps land, at these `rates`."""

    values: Tensor
    rates: Tensor


class Moves(NamedTuple):
    """J jumps that each of n paths may take: (n, J, d), and then (n, J) or (n, J, 2)."""

    targets: Tensor
    rates: Tensor
    is_possible: Tensor
    # Of the marks that were drawn: see `Drawn`.
    ratios: Tensor
    tallies: Tensor


class Reads:
    """It is false if the equation has no jumps, and f takes no `u_at`."""

    def __init__(self, c: Coefficients, conditions: Conditions, jumps: object) -> None:
        self._coefficients, self._conditions = c, conditions
        points = list(probe_points(c.equation, c.dtype))
        terms, has_walls = named_terms("jumps", jumps), conditions.always_watches
        self.jumps = [JumpTerm(c, one, name, points, has_walls) for name, one in terms]
        self.driver = None
        if reads_u_at(c.equation):
            sample = list(c.functions["f"].sample)
            self.driver = Reader(
                c, "f", "u_at", reading_driver(c.equation, c.hessian.entries), sample
            )
        self.n_by_driver = self.driver.size if self.driver else 0
        self.size = self.n_by_driver + sum(term.marks.size for term in self.jumps)
        self.is_random = any(term.marks.is_random for term in self.jumps)
        # In evaluations of u and Du.
        self.cost = self.size / 4

    def __bool__(self) -> bool:
        return self.size > 0

    def at(self, t: Tensor, x: Tensor, key: Key) -> tuple[Places, Tensor]:
        """The places that are read, and the rates of the jumps to them."""
        points, rates = [self.driver.points(t, x)] if self.driver else [], [x[:, :0]]
        for i, term in enumerate(self.jumps):
            is_out = functools.partial(self._lands_out, term, t, x)
            marks, weights = term.marks.rule(tf.shape(x)[0], key.fold(i), is_out)
            rate = term.rate(t, x)[:, None]
            # A move need not make sense where it never happens.
            points.append(
                tf.where(rate[..., None] == 0, x[:, None], term.move_by_each(t, x, marks))
            )
            rates.append(rate * weights)
        return self._conditions.places(t, x, tf.concat(points, axis=1)), tf.concat(rates, axis=1)

    def _lands_out(self, term: JumpTerm, t: Tensor, x: Tensor, marks: Tensor) -> Tensor:
        return self._conditions.places(t, x, term.move_by_each(t, x, marks)).is_given > 0

    def key_for(self, t: Tensor) -> Key:
        """For a batch whose times are random, and so tell it from others."""
        ends = tf.stack([tf.reduce_sum(t[:1]), tf.reduce_sum(t[-1:])]) / self._coefficients.T
        return Key(tf.cast(ends * 1e6, tf.int64))

    def seen(
        self, u: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor, key: Key | None = None
    ) -> Seen | None:
        """`u` takes points (n, K, d). None if nothing is read."""
        if not self:
            return None
        places, rates = self.at(t, x, self.key_for(t) if key is None else key)
        return Seen(places.filled(u(t, places.points)), rates)

    def seen_in(self, field: Field, t: Tensor, x: Tensor, key: Key | None = None) -> Seen | None:
        return self.seen(evaluate(field), t, x, key)

    def seen_once(self, field: Field, t: Tensor, x: Tensor, key: Key) -> Seen | None:
        """On one mark for each kind of jump. For a problem with no walls and no `u_at`."""
        if not self:
            return None
        landed, rates, *_ = self.moves(None, t, x, key)
        return Seen(evaluate(field)(t, landed), rates)

    def terms(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor, seen: Seen | None) -> Tensor:
        """f + the sum over jumps of rate E[u(t, move) - u]. With nothing `seen`, u is level."""
        if seen is None:
            return self._coefficients.f(t, x, u, du)
        own, landed = seen.values[:, : self.n_by_driver], seen.values[:, self.n_by_driver :]
        c, driver = self._coefficients, self.driver
        f = self.reading_f(t, x, u, du, own) if driver else c.f(t, x, u, du)
        return f + dot(seen.rates, landed - u[:, None]) if self.jumps else f

    def reading_f(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor, values: Tensor) -> Tensor:
        """`Coefficients.f`, with these values of u at the points that it reads."""
        assert self.driver
        c = self._coefficients
        du = c.with_entries(x, du)
        return c.less_reference(self.driver.value(t, x, u, du, values), t, x, du)

    def _by_driver(self, field: Field, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The points that f reads, and u there."""
        assert self.driver
        points = self.driver.points(t, x)
        places = self._conditions.places(t, x, points)
        return points, places.filled(evaluate(field)(t, places.points))

    def linearise(self, field: Field, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Linearisation:
        """Its `rate` is for a change of u that is the same at all the points that f reads."""
        if not self.driver:
            return self._coefficients.linearise(t, x, u, du)
        gaps = self._by_driver(field, t, x)[1] - u[:, None]
        return slopes_of(lambda u, du: self.reading_f(t, x, u, du, u[:, None] + gaps), u, du)

    def moves(
        self,
        field: Field | None,
        t: Tensor,
        x: Tensor,
        key: Key,
        explores: bool = False,
        tilt: Tensor = None,
    ) -> Moves:
        """The jumps of the equation linearised at `field`.

        The rate of that to a point which f reads is df/d(u there), and may be negative; with no
        `field` there is none. If it `explores`, one is possible if it would be under another u.
        """
        found = []
        for i, term in enumerate(self.jumps):
            rate = tf.nn.relu(finite_or_zero(term.rate(t, x)))
            target, *rest = term.draw(t, x, key.fold(i), tilt)
            found.append(Moves(*(part[:, None] for part in (target, rate, rate > 0, *rest))))
        if self.driver and field:
            (u, du), (points, values) = field(t, x), self._by_driver(field, t, x)
            f = functools.partial(self.reading_f, t, x, u, du)
            is_open = (rates := slopes_in_values(f, values)) != 0
            possible = is_open | is_felt(f, values, key.fold(-1)) if explores else is_open
            tallies = tf.stack([tf.zeros_like(rates)] * 2, axis=2)
            found.append(Moves(points, rates, possible, tf.ones_like(rates), tallies))
        return Moves(*(tf.concat(parts, axis=1) for parts in zip(*found, strict=True)))

    def on_paths(self, t: Tensor, x: Tensor, key: Key) -> Iterator[tuple[str, Tensor]]:
        """The values that must be finite wherever paths go, by the name of the user's member."""
        for term in self.jumps:
            yield f"{term.name}.rate", term.rate(t, x)
            term.check_rates(t, x)
            yield f"{term.name}.move", term.draw(t, x, key)[0]

    def outline(self, t: Tensor, x: Tensor) -> dict[str, Tensor]:
        """Columns that change with any of their functions and laws, by the feature's name."""
        c, n = self._coefficients, tf.shape(x)[0]
        found: dict[str, Tensor] = {}
        for term in self.jumps:
            marks = tf.tile(c.tensor(term.marks.law.typical)[None], [n, 1, 1])
            landed = term.move_by_each(t, x, marks) - x[:, None]
            columns = [term.rate(t, x)[:, None], tf.reduce_sum(landed, 2), tf.norm(landed, axis=2)]
            found["jumps"] = tf.concat([found.get("jumps", x[:, :0]), *columns], axis=1)
        if self.driver:
            found["u_at"] = self.driver.outline(t, x)
        return found

    def usual_count(self) -> float:
        """The jumps of a path, at the rates of (0, x0)."""
        c = self._coefficients
        return c.T * sum(float(term.rate(*c.origin())[0]) for term in self.jumps)

    def tilt_variance(self) -> float:
        """A tilt of this variance, common to a path's marks, about doubles that of their sum.

        It is small for rare jumps, whose tails are those of a single mark.
        """
        count = self.usual_count() if self.is_random else 0.0
        return count / (1 + count) ** 2

    def least_seconds(self) -> dict[str, float]:
        count = self.usual_count()
        return {f"{count:,.0f} jumps on a path": _SECONDS_PER_JUMP * count}

    def table_error(self, seen: Seen, u: Tensor) -> Tensor:
        """The standard error of the jumps' term at each point, where draws stand for a law."""
        variance, first, gains = 0 * u, 0, seen.values[:, self.n_by_driver :] - u[:, None]
        for term in self.jumps:
            columns = slice(first, first := first + term.marks.size)
            if n_draws := term.marks.law.n_draws:
                rates, squares = seen.rates[:, columns], gains[:, columns] ** 2
                variance += tf.reduce_sum(rates, 1) * dot(rates, squares) / n_draws
        return tf.sqrt(variance)
