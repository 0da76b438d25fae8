"""A first guess of u from the pilot paths: level(t) + slope(t) * g(x)."""

import numpy as np
from numpy.polynomial.polynomial import polyvander

from .._utils import Array, Tensor, finite_or_zero, value_and_gradient
from ..sampling._sampler import Sampler
from ._pilot import PilotPaths, over_step

# The degree in time. A cubic can follow a turn or two of u; the network mends the rest.
_DEGREE = 3
# A ridge, in variances of u, that keeps the slope where g hardly varies.
_RIDGE = 0.01
# The regression has blown up if its standard deviation or its mean is this many spreads of u.
_TAME_SPREAD, _TAME_MEAN = 10, 1000
# Collinear terms are dropped at a level that float32 paths cannot resolve.
_RCOND = 1e-5


def source_over_step(
    sampler: Sampler, pilot: PilotPaths, node: int, x: Tensor, u: Tensor, du: Tensor
) -> Array:
    """f at a node; or its mean over the step up to it, if it varies sharply in time."""
    problem = sampler.problem

    def at(now: float) -> Array:
        return finite_or_zero(problem.f(problem.times(now, x), x, u, du)).numpy()

    if not problem.calendar.varies_sharply:
        return at(pilot.t[node])
    return over_step(sampler, len(pilot.t) - 1, max(node - 1, 0), at)


def _backward_values(sampler: Sampler, pilot: PilotPaths, use_g: bool, scale: float) -> Array:
    """g(X_T) plus the integral of f, with u regressed on g at each node, going back from T."""
    problem = sampler.problem
    values, slope = [pilot.g[-1].astype(np.float64)], float(use_g)
    for i in range(len(pilot.t) - 1, 0, -1):
        x = problem.tensor(pilot.x[i])
        u, du = np.full(len(x), values[-1].mean()), 0 * x
        if use_g:
            centred = pilot.g[i] - pilot.g[i].mean(dtype=np.float64)
            ridge = _RIDGE * scale**2
            slope = (np.mean(centred * values[-1]) + ridge * slope) / (centred.var() + ridge)
            u = u + slope * centred
            du = slope * finite_or_zero(value_and_gradient(problem.g, x)[1])
        source = source_over_step(sampler, pilot, i, x, problem.tensor(u), du)
        values.append(values[-1] + (pilot.t[i] - pilot.t[i - 1]) * source)
    return np.array(values[::-1])


def first_guess(
    sampler: Sampler, pilot: PilotPaths, payoff: str, mean: float, scale: float
) -> tuple[Array, Array, float]:
    """The polynomials `level` and `slope`, for g and u less `mean` and over `scale`; and Y0."""
    with np.errstate(all="ignore"):
        values = (_backward_values(sampler, pilot, payoff != "rough", scale) - mean) / scale
        tame = np.all(values.std(axis=1) < _TAME_SPREAD) and np.all(
            np.abs(values.mean(axis=1)) < _TAME_MEAN
        )
    if not tame:
        # A stiff or singular driver has upset the explicit steps.
        values = np.broadcast_to((pilot.g[-1] - mean) / scale, values.shape)
    # u is smooth before T, so a kinked g must have left the guess by t = 0.
    lowest = {"smooth": 0, "kinked": 1, "rough": _DEGREE + 1}[payoff]
    powers = np.repeat(polyvander(pilot.t / sampler.problem.T, _DEGREE), values.shape[1], axis=0)
    design = np.hstack([powers, powers[:, lowest:] * (pilot.g.reshape(-1, 1) - mean) / scale])
    solution = np.linalg.lstsq(design.astype(np.float64), values.ravel(), rcond=_RCOND)[0]
    level, slope = np.split(solution, [_DEGREE + 1])
    return level, np.pad(slope, (lowest, 0)), mean + scale * float(values[0].mean())
