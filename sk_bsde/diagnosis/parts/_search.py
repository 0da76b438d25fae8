"""From an equation's functions to its `Parts`. They shape the network, and not the residual."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..._utils import Array, Tensor
from ...approximations._mollified import Kink
from ...approximations._parts import BREAK, EXPONENT, LINEAR, POWER, WAVE, Parts
from ...problem._problem import Problem
from ...tracing._forms import Forms, read_forms
from .._pilot import PilotPaths
from ._basis import FEWEST_PARTS, Basis, choose_basis
from ._kinked import KinkedParts
from ._need import leaves_level_sets
from ._profiles import Profiles, find_windows

# The search takes d^3 operations, and beyond this the residual loss is too slow to use its result.
_MOST_DIMENSIONS = 400
# For each function: its arguments that count as x, and the highest degree that needs no parts.
# Quadratic costs on an affine process have a solution that the plain network holds.
_READ = {"g": ([0], 2), "f": ([1, 3], 2), "mu": ([1], 1), "sigma": ([1], 1)}
# Parts share one scale unless their spreads or their means differ by more than this factor.
_UNLIKE = 5.0
_MOST_WAVES, _MOST_PATHS = 2, 2048


class _Local(NamedTuple):
    """One local form of each part. `slopes` (parts, k) are in the first k slots."""

    kind: str
    slopes: Array
    shifts: Array


def find_parts(problem: Problem, pilot: PilotPaths, kinks: Sequence[Kink]) -> Parts | None:
    """`kinks` are those of g."""
    if not FEWEST_PARTS <= problem.d <= _MOST_DIMENSIONS or problem.conditions.bend_u:
        return None
    if problem.reads or problem.hessian:
        return None
    try:
        with np.errstate(all="ignore"):
            return _search(problem, pilot, kinks)
    # The search calls the functions where no path goes, and takes derivatives that they may lack.
    except (LookupError, np.linalg.LinAlgError, tf.errors.InvalidArgumentError):
        return None


def _search(problem: Problem, pilot: PilotPaths, kinks: Sequence[Kink]) -> Parts | None:
    paths = pilot.x[1::3, :_MOST_PATHS]
    paths = paths[:, np.isfinite(paths).all(axis=(0, 2))]
    x = paths.reshape(-1, problem.d)
    centre, spread = x.mean(axis=0, dtype=np.float64), x.std(axis=0, dtype=np.float64)
    spread = np.where(spread > 1e-5 * np.abs(centre), spread, 1)
    families = list(_families(problem, centre, spread))
    if not (families and (basis := choose_basis(families, spread))):
        return None
    basis = _standardised(basis, (x - centre) / spread)
    forms = basis.slopes / spread[:, None]
    profiles = Profiles(problem, forms, basis.offsets - centre @ forms)
    kinked = KinkedParts(problem, kinks, profiles, problem.tensor(paths[-1]))
    if not (kinked.followed or leaves_level_sets(problem, paths[-1], spread)):
        return None
    return _describe(families, basis, profiles, kinked)


def _families(problem: Problem, centre: Array, spread: Array) -> Iterator[Forms]:
    """In standard units. f is read with Du = x, so that a bound on each control counts too."""

    def arguments(name: str, z: Array) -> list[Tensor]:
        x = problem.tensor(centre + spread * z)
        t = problem.times(problem.T / 2, x)
        return {"g": [x], "f": [t, x, 0 * t + 1, x]}.get(name, [t, x])

    for name, (variables, degree) in _READ.items():
        if not problem.functions[name].why_called_back:
            program = problem.program(name).depending_on(*variables)
            yield from read_forms(program, functools.partial(arguments, name), problem.d, degree)


def _standardised(basis: Basis, z: Array) -> Basis:
    """With a mean of zero and a spread of one at the points z: over all parts, or else in each."""
    slopes = basis.slopes * (np.abs(basis.slopes) > 1e-4 * np.abs(basis.slopes).max(axis=0))
    y = z @ slopes + basis.offsets
    means, scales = y.mean(axis=0), y.std(axis=0) + 1e-6 * np.abs(y).max() + 1e-30
    if max(scales.max(), means.std()) < _UNLIKE * scales.min():
        means, scales = 0 * means + y.mean(), 0 * scales + y.std()
    return Basis(
        slopes / scales, (basis.offsets - means) / scales, basis.multiples * scales[:, None]
    )


def _describe(
    families: Sequence[Forms], basis: Basis, profiles: Profiles, kinked: KinkedParts
) -> Parts:
    operations = np.hstack([[family.operation] * len(family.offsets) for family in families])
    shifts = np.hstack([family.offsets for family in families]) - basis.offsets @ basis.multiples

    def read_by(*names: str) -> tuple[Array, Array]:
        """Those forms, as y @ slopes + shifts."""
        chosen = np.isin(operations, names) & basis.multiples.any(axis=0)
        return basis.multiples[:, chosen], shifts[chosen]

    couplings = profiles.couplings(through_g=not kinked.has_extreme)
    windows, zeros = find_windows(couplings), 0 * basis.offsets
    n_slots = windows.shape[1]
    local = [_Local(LINEAR, (windows >= 0) * slot, zeros) for slot in np.eye(n_slots)]
    if not kinked.followed and profiles.are_steep():
        local.append(_Local(POWER, 1 + zeros[:, None], zeros))
    local += (waves := list(_waves(windows, *read_by("Sin", "Cos"))))
    local += (breaks := [_Local(BREAK, own[:, None], at) for own, at in kinked.breaks])
    exponents, levels = read_by("Exp", "Softmax", "LogSoftmax")
    if len(levels) >= FEWEST_PARTS and not kinked.rivals:
        own = np.abs(exponents).argmax(axis=1)
        local.append(_Local(EXPONENT, np.take_along_axis(exponents, own[:, None], 1), levels[own]))

    marks = [np.take_along_axis(couplings, windows, 1) * (windows >= 0)]
    marks += [np.c_[own, at * own.any(axis=1)] for _, own, at in breaks]
    marks += [np.abs(wave.slopes) for wave in waves if n_slots == 1]
    slopes = [np.pad(own, [(0, 0), (0, n_slots - own.shape[1])]) for _, own, _ in local]
    return Parts(
        profiles.forms,
        profiles.offsets,
        windows.astype(float),
        kinds=tuple(one.kind for one in local),
        slopes=np.stack(slopes, axis=2),
        shifts=np.stack([one.shifts for one in local], axis=1),
        traits=profiles.traits(marks),
        followed_kinks=kinked.followed,
        rivals=kinked.rivals,
    )


def _waves(windows: Array, slopes: Array, shifts: Array) -> Iterator[_Local]:
    """The angles that each part in a window leads, as far as they lie in that window."""
    n, is_there = len(windows), windows >= 0
    # A difference of two parts is led by the one that is added.
    leaders = np.argmax(np.abs(slopes) + 0.01 * slopes, axis=0)
    # The last row is that of a missing neighbour.
    led = np.full((n + 1, _MOST_WAVES), -1)
    for part in range(n):
        own = np.flatnonzero(leaders == part)
        seen = slopes[windows[part]][:, own].T * is_there[part]
        seen = np.round(seen / (np.abs(seen).max(initial=0) or 1), 2) + 0
        distinct = np.sort(np.unique(seen, return_index=True, axis=0)[1])[:_MOST_WAVES]
        led[part, : len(distinct)] = own[distinct]
    for angles in led[windows].reshape(n, -1).T:
        if (is_led := angles >= 0).any():
            within = slopes[windows, angles[:, None]] * is_there
            yield _Local(WAVE, within * is_led[:, None], shifts[angles] * is_led)
