"""Multilevel Picard iteration (E, Hutzenthaler, Jentzen and Kruse).

With M = `base` and a time s drawn between t and T, the iterates are

    U_0 = a few samples of g(X_T),
    U_n = the mean of M copies of U_(n-1), plus the mean of M samples of D_(n-1),
    D_n = (T - t) (f(U_n) - the mean of f over the copies of U_(n-1)), at (s, X_s).

The published scheme draws a new U_(n-1) in D_n. Taking the copies that U_n is made of costs
nothing, and cancels the first order of their noise.
"""

import tensorflow as tf

from .._utils import Tensor
from ..problem._calendar import MOMENT
from ._legs import Legs
from ._scheme import Scheme, group_means, in_groups


class Picard(Scheme):
    def __init__(self, legs: Legs, base: int) -> None:
        super().__init__(legs)
        self._base = base
        # The noise of each of the m entries of z adds to a driver that is not linear in them.
        is_noisy = legs.reads_z and not legs.problem.is_linear
        self._n_payoffs = 1 + is_noisy * (legs.problem.m // 4)

    def term(self, level: int, t: Tensor, x: Tensor, with_z: bool) -> Tensor:
        if not level:
            return self.legs.payoff(t, x, with_z)
        return self._fanned_out(
            lambda t, x: self._differences(level - 1, t, x, with_z), t, x, self._base
        )

    def cost(self, level: int) -> float:
        if not level:
            return 1.0
        iterate = float(self._n_payoffs)
        difference = 1 + 2 * iterate
        for _ in range(level - 1):
            iterate = self._base * (iterate + difference)
            difference = 1 + iterate
        return self._base * difference

    def _iterate(self, depth: int, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """U_n (rows, c), and the copies (rows, M, c) of U_(n-1). U_0 has none."""
        with_z, count = self.legs.reads_z, self._base if depth else self._n_payoffs

        def copies(t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
            if not depth:
                means = group_means(self.legs.payoff(t, x, with_z), count)
                return means, means[:, None][:, :0]
            earlier = in_groups(self._iterate(depth - 1, t, x)[0], count)
            change = self._differences(depth - 1, t, x, with_z)
            return tf.reduce_mean(earlier, axis=1) + change, earlier

        return self._fanned_out(copies, t, x, count)

    def _differences(self, depth: int, t: Tensor, x: Tensor, with_z: bool) -> Tensor:
        """The mean of D_n over each M rows, which have one point and stratified times."""
        legs, base = self.legs, self._base
        strata = legs.problem.tensor(range(base))
        shifts = legs.key().uniform([len(t) // base, base], t.dtype)
        q, left = tf.reshape((strata + shifts) / base, [-1]), legs.time_left(t)
        # Times that are denser near t keep the variance of the Malliavin weight finite.
        span, duration = (q * q * left, 2 * q * left) if with_z else (q * left, left)

        def driver(t: Tensor, x: Tensor) -> Tensor:
            iterate, earlier = self._iterate(depth, t, x)
            f = legs.driver(t, x, iterate)[:, None]
            return f - self._mean_driver(t, x, earlier) if depth else f

        # D_0 is all of f, and not a small difference, so an antithetic pair pays there.
        span = tf.maximum(span, MOMENT * left)
        (samples,) = legs.later(driver, t, x, span, with_z, is_pair=not depth)
        return group_means(duration[:, None] * samples, base)
