"""Du along directions that the noise does not reach, where no Malliavin weight can see it."""

import dataclasses
import math

import numpy as np
from scipy import linalg

from ..._utils import Array, Key
from ...sampling._sampler import Sampler
from .._results import Estimate
from ._monte_carlo import GRADIENT_SLACK, MonteCarlo

# A difference's step, in standard deviations of X_T: short for u, and long beside rounding.
_STEP = 0.02
# Common random numbers leave little noise, so a difference needs few paths.
_PATH_LIMITS = (64, 1024)


def _noiseless_directions(sampler: Sampler, t: float, x: Array) -> Array:
    """An orthonormal basis, in rows, of the vectors v with sigma^T v = 0."""
    problem = sampler.problem
    sigma = np.asarray(problem.sigma(problem.tensor([t]), problem.tensor(x[None])), np.float64)
    if not problem.full:
        (noiseless,) = np.nonzero(np.broadcast_to(sigma, (1, problem.d))[0] == 0)
        return (noiseless[:, None] == np.arange(problem.d)).astype(np.float64)
    sigma = sigma.reshape(problem.d, problem.m)
    # On rows of unit length, so that the rank does not depend on the units of x.
    lengths = np.linalg.norm(sigma, axis=1, keepdims=True)
    lengths[lengths == 0] = 1
    return np.linalg.qr(linalg.null_space((sigma / lengths).T, problem.rounding) / lengths)[0].T


def with_noiseless_directions(
    estimate: Estimate, estimator: MonteCarlo, t: float, x: Array, n_paths: int, key: Key
) -> Estimate:
    """Correct Du along them by differences of the correction of u."""
    sampler = estimator.sampler
    directions = _noiseless_directions(sampler, t, x)
    if levels := estimator.diagnosis.levels:
        mask = levels.mask(len(x))
        directions = linalg.orth((directions * ~mask).T).T
        estimate = dataclasses.replace(estimate, gradient=estimate.gradient * ~mask)
    if not (len(directions) and math.isfinite(estimate.error)):
        return estimate
    n = int(np.clip(n_paths // (2 * len(directions)), *_PATH_LIMITS))
    width, slopes = estimator.diagnosis.envelope.width[-1], []
    for direction in directions:
        step = direction * _STEP / np.max(np.abs(direction) / width)
        ends = np.clip([x + step, x - step], *sampler.problem.equation.domain)
        up, down = (estimator.rough_samples(np.array([t]), end[None], n, key)[1][0] for end in ends)
        slopes.append((up - down) / ((ends[0] - ends[1]) @ direction))
    correction = np.mean(slopes, axis=1) @ directions
    noise = np.sqrt(np.var(slopes, axis=1, ddof=1) / n @ directions**2)
    error = estimate.gradient_error + 2 * noise + GRADIENT_SLACK * np.abs(correction)
    known = np.isfinite(error)
    return dataclasses.replace(
        estimate,
        gradient=estimate.gradient + np.where(known, correction, 0),
        gradient_std_error=np.where(known, np.hypot(estimate.gradient_std_error, noise), np.inf),
        gradient_error=np.where(known, error, np.inf),
    )
