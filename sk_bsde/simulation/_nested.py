"""Nested Monte Carlo (Warin, 2018).

Where a particle dies, u is the mean over further particles. At the last depth g stands in for it.
Each depth also raises the numbers of particles at all the others, so that the gap between two
depths shows the bias that their noise causes. The shallower one reuses the deeper one's particles.
"""

import math

import tensorflow as tf

from .._utils import Tensor
from ._lifetimes import Lifetimes
from ._scheme import group_means, in_groups


def particles(depth: int) -> list[int]:
    """The antithetic pairs at each nesting, from the outermost, whose noise counts most."""
    return [4**depth, *(2**k for k in reversed(range(depth - 1)))][:depth]


class Nested(Lifetimes):
    has_pairs = True

    def term(self, level: int, t: Tensor, x: Tensor, with_z: bool) -> Tensor:
        def driver(t: Tensor, x: Tensor) -> Tensor:
            fine, coarse = self._nested(particles(level), particles(max(level - 1, 0)), t, x)
            f = self.legs.driver(t, x, fine)[:, None]
            return f - self._mean_driver(t, x, coarse) if level else f

        return self._samples(t, x, with_z, driver, pays=not level)[0]

    def cost(self, level: int) -> float:
        counts = [2.0 * count for count in particles(level)]
        return sum(self.law.chance_of_deaths(k) * math.prod(counts[:k]) for k in range(level + 1))

    def _nested(
        self, counts: list[int], fewer: list[int], t: Tensor, x: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The estimate (n, c) with these counts, and those (n, k, c) that it holds with `fewer`."""
        legs = self.legs

        def guess() -> Tensor:
            return legs.guess(t, x)[:, : None if legs.reads_z else 1]

        if not counts:
            return (value := guess()), value[:, None]

        def drivers(t: Tensor, x: Tensor) -> Tensor:
            fine, coarse = self._nested(counts[1:], fewer[1:], t, x)
            return self._driver_over(t, x, tf.stack([fine, coarse[:, 0]], axis=1))

        # A point's particles come in blocks, each of which fits in a chunk.
        group = (fewer or counts)[0]
        block = min(group, 2 ** int(math.log2(legs.chunk)))

        def means(t: Tensor, x: Tensor) -> list[Tensor]:
            return [group_means(s, block) for s in self._samples(t, x, legs.reads_z, drivers, 2)]

        def blocks(t: Tensor, x: Tensor) -> list[Tensor]:
            return self._fanned_out(means, t, x, block)

        fine, coarse = self._fanned_out(blocks, t, x, counts[0] // block)
        fine = group_means(fine, counts[0] // block)
        if not fewer:
            return fine, guess()[:, None]
        return fine, in_groups(group_means(coarse, group // block), counts[0] // group)
