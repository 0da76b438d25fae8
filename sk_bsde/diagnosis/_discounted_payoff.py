"""Each path's payoff, with f replaced by c + r u for c = f(t, x, 0, 0) and r = df/du there."""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import special

from .._utils import Array, Tensor, finite_or_zero
from ..problem._problem import Problem
from ..sampling._sampler import Sampler
from ._pilot import PilotPaths, over_step

# The largest log D, which keeps the products finite in float64.
_MOST_GROWTH = 200


class DiscountedPayoff(NamedTuple):
    """D_T g(X_T) + int D c dt, with D = exp(int r dt); the same for |g| and |c|; and D_T."""

    value: Array
    absolute: Array
    discount: Array

    @classmethod
    def along(cls, sampler: Sampler, paths: PilotPaths) -> "DiscountedPayoff":
        problem = sampler.problem

        def source_and_rate(x: Tensor, now: float) -> Array:
            t = problem.times(now, x)
            source, rate, _ = problem.linearise(t, x, 0 * t, tf.zeros_like(x))
            return np.array([finite_or_zero(source), 0 * t if rate is None else rate], np.float64)

        n_steps = len(paths.t) - 1
        growth, value, absolute = np.zeros((3, paths.g.shape[1]))
        for i in range(n_steps):
            at = functools.partial(source_and_rate, problem.tensor(paths.x[i : i + 2].mean(axis=0)))
            source, rate = over_step(sampler, n_steps, i, at) * problem.T / n_steps
            flow = source * np.exp(growth) * special.exprel(np.minimum(rate, _MOST_GROWTH))
            growth = np.minimum(growth + rate, _MOST_GROWTH)
            value, absolute = value + flow, absolute + np.abs(flow)
        last = np.exp(growth) * np.nan_to_num(paths.g[-1], posinf=0, neginf=0)
        return cls(value + last, absolute + np.abs(last), np.exp(growth))


def is_about_linear(problem: Problem, paths: PilotPaths) -> bool:
    """Whether the discount to T, for any u up to g, is within a factor e of that at zero."""
    x, rates = problem.tensor(paths.x[-1]), []
    t = problem.times(problem.T / 2, x)
    for fraction in (0.0, 0.5, 1.0):
        rate = problem.linearise(t, x, problem.tensor(fraction * paths.g[-1]), tf.zeros_like(x))[1]
        rates.append(0 * t if rate is None else rate)
    return bool(problem.T * np.ptp(rates, axis=0).max() < 1)
