"""The forward step that versions 1 and 2 chose."""

import dataclasses
import math

import numpy as np
import tensorflow as tf

from .._utils import Array, Tensor, check_choice
from ..problem._coefficients import Coefficients
from ..problem._problem import Problem
from ..processes._base import Process
from ..processes._recognition import ProcessChoice, make_process
from ..tracing._program import Program
from ._coordinates import measure_kinds
from ._operations import is_affine
from ._points import probe_points

_MOST_TABLE_NUMBERS = 20_000_000
_MOST_STIFFNESS, _FIRST_STEPS, _MOST_STEPS, _TRIAL_PATHS = 0.4, 16, 4096, 32


def named_process(c: Coefficients) -> ProcessChoice:
    check_choice(
        "process", c.equation.process, [None, "brownian", "geometric", "ornstein_uhlenbeck"]
    )
    return ProcessChoice(c.equation.process or "euler")


def recognised_process(problem: Problem, depends_on_time: bool) -> ProcessChoice:
    c = problem
    if c.equation.process is not None:
        return named_process(c)
    affine_mu, affine_sigma = (is_affine(Program(one, *c.point_specs)) for one in (c.mu, c.sigma))
    t, x = map(c.tensor, probe_points(c.equation, c.dtype))
    if affine_mu and affine_sigma and np.all(np.isinf(np.broadcast_arrays(*c.equation.domain))):
        for kind in () if depends_on_time else ("brownian", "geometric", "ornstein_uhlenbeck"):
            if _fits(make_process(problem, ProcessChoice(kind)), t, x):
                return ProcessChoice(kind)
        is_small = len(c.calendar.cells) * c.d * (c.m if c.full else 1) <= _MOST_TABLE_NUMBERS
        if is_small and _fits_table(c, c.calendar.cells):
            return ProcessChoice("tabulated")
    kinds, floors_lead = measure_kinds(c), False
    if c.sigma_numbers and 0 < kinds.has_floor.sum() < c.d:
        rows = c.sigma(t, x).numpy()[:, kinds.has_floor]
        products = np.abs(rows @ rows.swapaxes(1, 2))
        floors_lead = np.allclose(products.sum(axis=2), np.einsum("nkk->nk", products), 1e-4, 0)
    choice = ProcessChoice("exponential", kinds, affine_mu, floors_lead)
    return dataclasses.replace(
        choice, least_steps=_least_steps(make_process(problem, choice), kinds.rate)
    )


def _fits(process: Process, t: Tensor, x: Tensor) -> bool:
    c = process.problem
    actual = c.mu(t, x), c.sigma(t, x)
    terms = np.abs(process.assumed(t[:1], 0 * x[:1])[0]) + np.abs(x) / c.T
    noise = c.noise_sizes(actual[1])
    sizes = np.max(np.abs(actual[0]) + 0.01 * terms, axis=0), noise[:, None] if c.full else noise
    return all(
        np.allclose(found, assumed, rtol=1e-4, atol=1e-4 * size)
        for found, assumed, size in zip(actual, process.assumed(t, x), sizes, strict=True)
    )


def _fits_table(c: Coefficients, edges: Array) -> bool:
    t = c.tensor((edges[1:] + edges[:-1]) / 2)
    unit = np.where(c.x0 == 0, 1.0, np.abs(c.x0))
    other = unit * np.random.default_rng(0).uniform(0.5, 2, c.d)

    def at(point: Array) -> tuple[Array, Array]:
        x = c.tensor(np.tile(point, (len(t), 1)))
        sigma = np.broadcast_to(c.sigma(t, x), (*x.shape, c.m) if c.full else x.shape)
        mu = np.broadcast_to(c.mu(t, x), x.shape)
        return mu.astype(np.float64), sigma.reshape(*x.shape, -1).astype(np.float64)

    (pull, at_zero), (mu, sigma), (other_mu, other_sigma) = map(at, (0 * unit, unit, other))
    rate = (mu - pull) / unit
    in_logs = sigma.any(axis=(0, 2)) & ~at_zero.any(axis=(0, 2)) & ~pull.any(axis=0)
    sigma = sigma / np.where(in_logs, unit, 1)[:, None]
    noise = np.linalg.norm(sigma, axis=2)
    strongest = noise.argmax(axis=0), np.arange(c.d)
    directions = sigma[strongest] / (noise[strongest][:, None] + 1e-300)
    assumed = (noise * np.where(in_logs, other, 1))[..., None] * directions
    slack = 1e-5 * np.max(np.abs(pull) + np.abs(mu), axis=0)
    fits = np.all(np.abs(pull + rate * other - other_mu) <= slack) and np.all(
        np.abs(assumed - other_sigma) <= 1e-5 * np.abs(other_sigma).max(axis=(0, 2))[:, None]
    )
    rate = np.where(in_logs, 0, rate)
    # Under different rates, correlated noises would change their correlation within a step.
    one_rate = np.all(np.ptp(rate, axis=1) <= 1e-5 * np.abs(rate).max())
    return bool(fits and (one_rate or not c.full))


def _least_steps(process: Process, rate: Array) -> int:
    n_steps = _FIRST_STEPS
    while (needed := n_steps * _stiffness(process, rate, n_steps) / _MOST_STIFFNESS) > n_steps:
        if n_steps >= _MOST_STEPS:
            raise ValueError(f"mu is too stiff: its paths need more than {_MOST_STEPS} steps to T.")
        n_steps = min(
            max(2 * n_steps, 2 ** math.ceil(math.log2(min(needed, 8 * n_steps)))), _MOST_STEPS
        )
    return max(1, math.ceil(needed))


@np.errstate(all="ignore")
def _stiffness(process: Process, rate: Array, n_steps: int) -> float:
    """The largest over the coordinates, for the part of the drift that a step holds fixed."""
    c, rng = process.problem, np.random.default_rng(0)
    dt, x = c.tensor(c.T / n_steps), c.tensor(np.tile(c.x0, (_TRIAL_PATHS, 1)))
    sums = np.zeros((2, c.d))
    for i in range(n_steps):
        t, normals = c.times(i * dt, x), c.tensor(rng.standard_normal((_TRIAL_PATHS, c.m)))
        moved = process.step(t, x, dt, tf.sqrt(dt) * normals)
        change = np.asarray(c.mu(t, moved) - c.mu(t, x) - rate * (moved - x))
        squares = np.square([change * c.T / n_steps, moved - x], dtype=np.float64)
        # What is not finite is the pilot's to report.
        sums += np.where(np.isfinite(squares).all(axis=0), squares, 0).sum(axis=1)
        x = moved
    return float(np.sqrt(np.nan_to_num(sums[0] / sums[1], posinf=0)).max())
