"""The noise that a driver in the Hessian gives paths near x0, if u is taken to be g."""

import numpy as np

from ..._utils import Array, finite_or_zero, value_and_gradient
from ...problem._hessian import NO_NOISE
from ...problem._problem import Problem

_N_POINTS = 128
# A curvature of this fraction of g's size is added and subtracted, for a g that has none.
_TIE_BREAK = 1e-4
# The least variance that is kept of what is needed, and of what sigma states.
_LEAST_VARIANCE = 0.04
# With no noise at the start, a coordinate moves by this fraction of its size over the horizon.
_DEFAULT_SPREAD = 0.3


@np.errstate(all="ignore")
def measure_reference_noise(problem: Problem) -> Array:
    """The rows of `HessianTerm.reference`, for a problem that has none yet."""
    hessian, x0 = problem.hessian, problem.x0
    if not hessian:
        return NO_NOISE
    rng, sizes = np.random.default_rng(0), np.where(x0 == 0, 1.0, np.abs(x0))
    states = x0 + sizes * rng.uniform(-0.3, 0.4, (_N_POINTS, problem.d))
    x = problem.into_domain(problem.tensor(states))
    t = problem.tensor(rng.uniform(0, problem.T, _N_POINTS))
    u, du = map(finite_or_zero, value_and_gradient(problem.g, x))
    start = problem.with_entries(x, du).numpy()
    if np.isfinite(problem.f(t, x, u, problem.tensor(start))).mean() < 0.5:
        raise ValueError(
            "f is not finite at u = g, from which training starts. If f divides by an entry of "
            "d2u, g must have a curvature there, of the sign that u's has."
        )
    read, n = list(hessian.coordinates), len(hessian.coordinates)
    nudge = np.zeros(start.shape[1])
    nudge[problem.d :][:n] = _TIE_BREAK * (np.abs(u).mean() or 1.0) / sizes[read] ** 2
    slopes = [problem.linearise(t, x, u, problem.tensor(start + k * nudge)).drift for k in (1, -1)]
    added = np.sum(np.array(slopes), axis=0)[:, problem.d :][:, :n]
    stated = problem.noise_of_each(problem.sigma(t, x), x).numpy()[:, read] ** 2
    needed = np.maximum(np.nan_to_num(stated + added), 0)
    reference, typical, given = hessian.reference.copy(), np.median(needed, 0), np.median(stated, 0)
    typical = np.maximum(np.where(typical > 0, typical, needed.mean(0)), _LEAST_VARIANCE * given)
    typical = np.where(typical > 0, typical, (_DEFAULT_SPREAD * sizes[read]) ** 2 / problem.T)
    if problem.full:
        own = np.maximum(typical - given, _LEAST_VARIANCE * typical)
    else:
        reference[0, read] = np.where(given > 0, np.sqrt(typical / given), 1)
        own = np.where(given > 0, 0, typical)
    in_proportion = _power(np.abs(states[:, read]), needed) * (x0[read] != 0) > 1
    reference[1, read] = np.where(in_proportion, 0, np.sqrt(own))
    reference[2, read] = np.where(in_proportion, np.sqrt(own) / x0[read], 0)
    return reference


def _power(x: Array, y: Array) -> Array:
    """For each column, the p of the best fit y = c x^p."""
    x, y = (np.log(part + 1e-30) for part in (x, y))
    x -= x.mean(axis=0)
    return np.sum(x * y, axis=0) / np.sum(x * x, axis=0)
