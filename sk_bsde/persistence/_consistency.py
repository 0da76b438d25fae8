"""Whether a state that was read from a file has the shapes and sizes of one that a fit leaves."""

from typing import Any

import numpy as np

from .._utils import Array
from ..approximations._parts import KINDS, LINEAR, Parts
from ..diagnosis._diagnosis import Diagnosis
from ..diagnosis._scales import Scales
from ..diagnosis._survey import BLIND_SPOTS, Survey
from ..training._schedules import Progress
from ._fingerprint import N_PASSES
from ._state import FitState

# Steps are counted in int32 inside the graph.
_MOST_STEPS = 2**31 - 1
# Far beyond any equation that can be trained on, and they bound what loading allocates.
_MOST_GRID_STEPS, _MOST_NUMBERS = 100_000, 20_000_000


def check_state(state: FitState) -> int:
    """Return the dimension, which the size of the file then bounds."""
    fingerprint, polish = state.fingerprint, state.polish
    n, d = fingerprint.x.shape
    _shaped((n,), fingerprint.t, fingerprint.u, fingerprint.values["f"], fingerprint.values["g"])
    _shaped((n, d), fingerprint.du, fingerprint.values["mu"], fingerprint.values["sigma"])
    _shaped((d,), fingerprint.values["x0"])
    if state.result:
        _shaped((d,), state.result.z0, state.result.correction.gradient)
        _shaped((state.result.correction.later.size,), state.result.correction.later)
    if state.result and state.result.bounds is not None:
        _shaped((2,), state.result.bounds)
    _require(min(n, d) > 0, "its pilot paths are empty")
    _require(0 <= state.seed < 2**63, "its seed is out of range")
    _require(0 <= fingerprint.n_passes <= N_PASSES, "its fingerprint is too large")
    _check_diagnosis(state.diagnosis, d)
    _check_progress(state.training.progress)
    if polish:
        _require(state.conventions.features, "its version has no polish")
        _check_progress(polish.training.progress)
        n_rows = len(polish.training.progress.history["loss"])
        own_steps = state.training.progress.step
        in_range = all(0 <= step <= own_steps for step in polish.follows)
        _require(len(polish.follows) == n_rows and in_range, "the order of its history is unknown")
    _require(polish or not (state.result and state.result.polished), "its polish is missing")
    return d


def _check_diagnosis(diagnosis: Diagnosis, d: int) -> None:
    for scales in filter(None, (diagnosis, diagnosis.wider)):
        _check_scales(scales, d)
    _check_survey(diagnosis.survey, d)
    if diagnosis.parts:
        _check_parts(diagnosis.parts, d, len(diagnosis.kinks_of("g")))
    if levels := diagnosis.levels:
        _shaped((len(levels.values), levels.coordinates.size), levels.values)
        _require(np.isin(levels.coordinates, np.arange(d)).all(), "a level's coordinate is unknown")
        _require(levels.coordinates.ndim == 1 and len(levels.values) > 1, "its levels are empty")
    calendar, process = diagnosis.structure.calendar, diagnosis.structure.process
    breakpoints = diagnosis.structure.condition_breakpoints
    for t in (calendar.dates, calendar.knots, calendar.cells, breakpoints):
        _require(t.ndim == 1 and np.all(np.diff(t) > 0), "its times are not sorted")
    _shaped(calendar.knots.shape, calendar.readings)
    box = diagnosis.structure.box
    _shaped((2, d) if box.size else (0, 0), box)
    _shaped((len(diagnosis.starts), d), diagnosis.starts)
    _shaped((d,), *vars(process.coordinates).values() if process.coordinates else ())
    steps = (calendar.least_steps, process.least_steps)
    sizes = [abs(kink.size) for kink in diagnosis.kinks]
    _require(0 < min(steps) <= max(steps) <= _MOST_GRID_STEPS, "its count of steps is out of range")
    sizes.append(len(calendar.cells) * d * (process.kind == "tabulated"))
    _require(
        max(sum(sizes[:-1]), sizes[-1]) <= _MOST_NUMBERS, "its kinks or its table are too large"
    )


def _check_scales(scales: Scales, d: int) -> None:
    envelope, nodes = scales.envelope, len(scales.envelope.centre)
    _shaped((d,), scales.x_mean, scales.x_std)
    _shaped((4,), scales.level, scales.slope)
    _shaped((3,), scales.square_trend)
    _shaped((2, d) if scales.jitter.size else (0,), scales.jitter)
    _shaped((nodes, d), envelope.centre, envelope.width, envelope.low, envelope.high)
    _shaped((nodes, 2), envelope.shell)
    _require(nodes > 1, "its pilot paths are empty")
    _require(scales.payoff in ("smooth", "kinked", "rough"), "its kind of payoff is unknown")
    units = np.r_[scales.y_scale, scales.path_scale, scales.prior_scale, scales.x_std]
    _require(np.all(units > 0), "a scale is not positive")
    _require(scales.sign in (-1, 0, 1), "the sign of its solution is unknown")


def _check_survey(survey: Survey, d: int) -> None:
    _require(
        survey.drifts.ndim == 3 and survey.drifts.shape[1], "its importance drifts have no blocks"
    )
    _shaped((4, d), survey.tails)
    _require(
        0 < survey.terminal_layer <= 1 and survey.absolute_payoff >= 0, "a scale is not positive"
    )
    _require(0 < survey.lifetime <= 1, "the lifetime of its paths is out of range")
    _require(survey.blind_spot in ("", *BLIND_SPOTS), "its blind spot is unknown")
    quadratic = survey.linear_quadratic
    for curves in filter(None, [survey.variation, quadratic.curves if quadratic else None]):
        _shaped((curves.edges.size - 1, 4, curves.factors.shape[-1]), curves.factors)
    if quadratic:
        _shaped((d,), quadratic.centre)
        _shaped((quadratic.curves.size, d + 1, d + 1), quadratic.forms)


def _check_parts(parts: Parts, d: int, n_kinks: int) -> None:
    n, n_slots, rivals = parts.offsets.size, parts.windows.shape[-1], parts.rivals
    _shaped((n,), parts.offsets)
    _shaped((d, n), parts.forms)
    _shaped((n, n_slots), parts.windows)
    _shaped((n, n_slots, len(parts.kinds)), parts.slopes)
    _shaped((n, len(parts.kinds)), parts.shifts)
    _shaped((n, parts.traits.shape[-1]), parts.traits)
    in_order = [kind for kind in KINDS for _ in range(parts.kinds.count(kind))]
    _require(list(parts.kinds) == in_order and LINEAR in in_order, "its parts' kinds are unknown")
    _require(np.isin(parts.windows, np.arange(-1, n)).all(), "a part's neighbour is unknown")
    if rivals:
        _shaped((2, n), rivals.scores, rivals.noises)
        _shaped((n, n), rivals.correlations)
        _require(0 <= rivals.kink < n_kinks, "the kink of its parts is unknown")


def _shaped(shape: tuple[int, ...], *arrays: Array) -> None:
    for array in arrays:
        _require(array.shape == shape, f"an array has shape {array.shape}, not {shape}")


def _check_progress(progress: Progress) -> None:
    _require(
        0 <= progress.round_start <= progress.step <= progress.round_end
        and 0 <= progress.noise_offset <= _MOST_STEPS - progress.step,
        "its count of steps is out of range",
    )
    lengths = set(map(len, dict[str, Any](progress.history).values()))
    _require(len(lengths) == 1, "the columns of its history differ in length")


def _require(condition: Any, cause: str) -> None:
    if not condition:
        raise ValueError(cause)
