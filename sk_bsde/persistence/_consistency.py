"""Whether a state that was read from a file has the shapes and sizes of one that a fit leaves."""

from typing import Any

import numpy as np

from ..diagnosis._diagnosis import Diagnosis
from ..diagnosis._scales import Scales
from ..diagnosis._survey import BLIND_SPOTS, Survey
from ..training._schedules import Progress
from ..utils._typing import Array
from ._fingerprint import N_PASSES
from ._state import FitState

# Steps are counted in int32 inside the graph.
_MOST_STEPS = 2**31 - 1
# Far beyond any equation that can be trained on, and they bound what loading allocates.
_MOST_GRID_STEPS, _MOST_NUMBERS = 100_000, 20_000_000
_Shapes = list[tuple[list[Array], tuple[int, ...]]]


def check_state(state: FitState) -> int:
    """Return the dimension, which the size of the file then bounds."""
    fingerprint, polish = state.fingerprint, state.polish
    n, d = fingerprint.x.shape
    shapes: _Shapes = [
        ([fingerprint.t, fingerprint.u, fingerprint.values["f"], fingerprint.values["g"]], (n,)),
        ([fingerprint.du, fingerprint.values["mu"], fingerprint.values["sigma"]], (n, d)),
        ([fingerprint.values["x0"]], (d,)),
    ]
    if state.result:
        shapes.append(([state.result.z0, state.result.correction.gradient], (d,)))
    if state.result and state.result.bounds is not None:
        shapes.append(([state.result.bounds], (2,)))
    _check_shapes(shapes)
    _require(min(n, d) > 0, "its pilot paths are empty")
    _require(0 <= state.seed < 2**63, "its seed is out of range")
    _require(0 <= fingerprint.n_passes <= N_PASSES, "its fingerprint is too large")
    _check_diagnosis(state.diagnosis, d)
    _check_progress(state.training.progress)
    if polish:
        _require(state.conventions.features, "its version has no polish")
        _check_progress(polish.training.progress)
        n_rows, own_steps = (
            len(polish.training.progress.history["loss"]),
            state.training.progress.step,
        )
        in_range = all(0 <= step <= own_steps for step in polish.follows)
        _require(len(polish.follows) == n_rows and in_range, "the order of its history is unknown")
    _require(polish or not (state.result and state.result.polished), "its polish is missing")
    return d


def _check_diagnosis(diagnosis: Diagnosis, d: int) -> None:
    for scales in filter(None, (diagnosis, diagnosis.wider)):
        _check_scales(scales, d)
    _check_survey(diagnosis.survey, d)
    calendar, process = diagnosis.structure.calendar, diagnosis.structure.process
    times = (
        calendar.dates,
        calendar.knots,
        calendar.cells,
        diagnosis.structure.condition_breakpoints,
    )
    _require(all(t.ndim == 1 and np.all(np.diff(t) > 0) for t in times), "its times are not sorted")
    _check_shapes(
        [
            ([calendar.readings], calendar.knots.shape),
            ([diagnosis.starts], (len(diagnosis.starts), d)),
        ]
    )
    if process.coordinates:
        _check_shapes([(list(vars(process.coordinates).values()), (d,))])
    steps, sizes = (
        (calendar.least_steps, process.least_steps),
        [abs(kink.size) for kink in diagnosis.kinks],
    )
    _require(0 < min(steps) <= max(steps) <= _MOST_GRID_STEPS, "its count of steps is out of range")
    sizes.append(len(calendar.cells) * d * (process.kind == "tabulated"))
    _require(
        max(sum(sizes[:-1]), sizes[-1]) <= _MOST_NUMBERS, "its kinks or its table are too large"
    )


def _check_scales(scales: Scales, d: int) -> None:
    envelope, nodes = scales.envelope, len(scales.envelope.centre)
    _check_shapes(
        [
            ([scales.x_mean, scales.x_std], (d,)),
            ([scales.level, scales.slope], (4,)),
            ([scales.square_trend], (3,)),
            ([scales.jitter], (2, d) if scales.jitter.size else (0,)),
            ([envelope.centre, envelope.width, envelope.low, envelope.high], (nodes, d)),
            ([envelope.shell], (nodes, 2)),
        ]
    )
    _require(nodes > 1, "its pilot paths are empty")
    _require(scales.payoff in ("smooth", "kinked", "rough"), "its kind of payoff is unknown")
    units = np.r_[scales.y_scale, scales.path_scale, scales.prior_scale, scales.x_std]
    _require(np.all(units > 0), "a scale is not positive")
    _require(scales.sign in (-1, 0, 1), "the sign of its solution is unknown")


def _check_survey(survey: Survey, d: int) -> None:
    _require(
        survey.drifts.ndim == 3 and survey.drifts.shape[1], "its importance drifts have no blocks"
    )
    _check_shapes([([survey.tails], (4, d))])
    _require(
        0 < survey.terminal_layer <= 1 and survey.absolute_payoff >= 0, "a scale is not positive"
    )
    _require(survey.blind_spot in ("", *BLIND_SPOTS), "its blind spot is unknown")
    for curves in filter(
        None,
        [survey.variation, survey.linear_quadratic.curves if survey.linear_quadratic else None],
    ):
        _check_shapes([([curves.factors], (curves.edges.size - 1, 4, curves.factors.shape[-1]))])
    if linear_quadratic := survey.linear_quadratic:
        _check_shapes(
            [
                ([linear_quadratic.centre], (d,)),
                ([linear_quadratic.forms], (linear_quadratic.curves.size, d + 1, d + 1)),
            ]
        )


def _check_shapes(shapes: _Shapes) -> None:
    for arrays, shape in shapes:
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
