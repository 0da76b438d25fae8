"""The derivative of u in a parameter, by differences of the check on common random numbers.

The check gives u = v + E[correction] for any v near u, up to second order. So with a v for each of
the equations at -h, 0, h and 2 h, and samples U of that sum on the same noise,

    du/dp = E[U(h) - U(-h)] / (2 h) - E[U(2 h) - 3 U(h) + 3 U(0) - U(-h)] / (6 h) + O(h^3).

The second term is taken from few paths, and so counts in the bound too. The nearer each v is to its
own u, the less noise there is; the mean does not depend on it.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._utils import Array, Key
from .bounds._monte_carlo import CommonSamples, MonteCarlo, paths_to_reach

# Paths are added until two standard errors are this fraction of the value, or this many
# evaluations of the network are spent on each side.
_AIM, _MOST_EFFORT = 3e-4, 400_000
_FIRST_PATHS = 256
# A difference is noisy if its aim needs this many times that effort.
_NOISY = 10
# A few paths carry much of a difference, so its standard error is itself uncertain.
_STANDARD_ERRORS = 2.5
# The third difference corrects the value if it is this many standard errors from zero.
_CLEAR = 5


class Side(NamedTuple):
    """One of the equations: its estimator, and the point on it."""

    estimator: MonteCarlo
    t: float
    x: Array

    @property
    def fitted(self) -> float:
        return self.estimator.at_point(self.t, self.x)[0]

    def samples(self, n: int, key: Key, with_biases: bool = False) -> CommonSamples:
        start = np.full(n, self.t), np.tile(self.x, (n, 1))
        return self.estimator.common_samples(*start, key, with_biases)


def _change_of_remainder(sides: Mapping[int, Side], samples: Mapping[int, CommonSamples]) -> float:
    """From -h to h, for the second-order term N(e) that the check leaves of a network's error e.

    N is a quadratic form, so |N(e + c) - N(e - c)| <= 4 sqrt(N(e) N(c)). Besides, N itself changes
    with the parameter, and may change its sign.
    """

    def remainder(k: int, errors: Array) -> float:
        return sides[k].estimator.remainder_of(errors, samples[k].visit, sides[k].t)

    mean, half = ((samples[1].errors + sign * samples[-1].errors) / 2 for sign in (1, -1))
    below, centre, above = (remainder(k, mean) for k in (-1, 0, 1))
    own = abs(above - below) + abs(above + below - 2 * centre)
    return 4 * math.sqrt(max(above, below) * remainder(1, half)) + own


def is_noisy(above: Side, below: Side, key: Key) -> bool:
    changes = (
        above.samples(_FIRST_PATHS // 2, key).values - below.samples(_FIRST_PATHS // 2, key).values
    )
    needed = paths_to_reach(_AIM * abs(changes.mean()), changes.var(), 0)
    return bool(changes.any() and needed * above.estimator.rough_path_cost > _NOISY * _MOST_EFFORT)


@np.errstate(all="ignore")
def central_difference(sides: Mapping[int, Side], step: float, key: Key) -> tuple[float, float]:
    """The derivative and its 95 % bound, from the equations at -1, 0, 1 and 2 times `step`."""
    estimator = sides[0].estimator
    n, most = min(_FIRST_PATHS, estimator.chunk), _MOST_EFFORT / estimator.rough_path_cost
    first = {k: side.samples(n, key.fold(0), abs(k) == 1) for k, side in sides.items()}
    third = first[2].values - 3 * (first[1].values - first[0].values) - first[-1].values
    # The base's network alone may cause noise in it, and only what stands out of that counts.
    size, its_noise = abs(third.mean()) / 3, third.std() / math.sqrt(n) / 3
    truncation = third.mean() / 3 * (size > _CLEAR * its_noise)
    lasting = max(size - its_noise, 0) + _change_of_remainder(sides, first)
    lasting += estimator.rounding_at(sides[0].t, sides[0].x)
    pairs = [(first[1], first[-1])]
    while np.isfinite(changes := np.hstack([a.values - b.values for a, b in pairs])).all():
        bias = (
            lasting + np.abs(np.hstack([a.biases - b.biases for a, b in pairs]).mean(axis=1)).sum()
        )
        aim = max(_AIM * abs(changes.mean()), lasting / 2, 1e-300)
        missing = min(paths_to_reach(aim, changes.var(), 0), most) - len(changes)
        if missing < n / 2:
            noise = _STANDARD_ERRORS * changes.std(ddof=1) / math.sqrt(len(changes))
            return float((changes.mean() - truncation) / (2 * step)), float(
                (noise + bias) / (2 * step)
            )
        more = int(min(missing, estimator.chunk)), key.fold(len(changes))
        pairs.append((sides[1].samples(*more), sides[-1].samples(*more)))
    return math.nan, math.inf
