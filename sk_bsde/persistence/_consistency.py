"""Whether a state that was read from a file has the types and shapes of one that a fit leaves."""

import dataclasses
import types
import typing
from typing import Any

import numpy as np

from ..diagnosis._summary import PilotSummary
from ..diagnosis._survey import BLIND_SPOTS, Survey
from ..training._schedules import Progress
from ..utils._typing import Array
from ._state import FitState

# Steps are counted in int32 inside the graph.
_MOST_STEPS = 2**31 - 1
_Shapes = list[tuple[list[Array], tuple[int, ...]]]


def check_state(state: FitState) -> int:
    """Return the dimension, which the size of the file then bounds."""
    _check_type("snapshot", state, FitState)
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
    _check_summary(state.summary, d)
    _check_progress(state.training.progress)
    if polish:
        _require(state.conventions.residual_network, "its version has no polish")
        _check_progress(polish.training.progress)
        n_rows, own_steps = (
            len(polish.training.progress.history["loss"]),
            state.training.progress.step,
        )
        in_range = all(0 <= step <= own_steps for step in polish.follows)
        _require(len(polish.follows) == n_rows and in_range, "the order of its history is unknown")
    _require(polish or not (state.result and state.result.polished), "its polish is missing")
    return d


def _check_summary(summary: PilotSummary, d: int) -> None:
    envelope, nodes = summary.envelope, len(summary.envelope.centre)
    _check_shapes(
        [
            ([summary.x_mean, summary.x_std], (d,)),
            ([summary.level, summary.slope], (4,)),
            ([summary.square_trend], (3,)),
            ([summary.jitter], (2, d) if summary.jitter.size else (0,)),
            ([envelope.centre, envelope.width, envelope.low, envelope.high], (nodes, d)),
            ([envelope.shell], (nodes, 2)),
        ]
    )
    _require(nodes > 1, "its pilot paths are empty")
    _require(summary.payoff in ("smooth", "kinked", "rough"), "its kind of payoff is unknown")
    scales = np.r_[summary.y_scale, summary.path_scale, summary.prior_scale, summary.x_std]
    _require(np.all(scales > 0), "a scale is not positive")
    _require(summary.sign in (-1, 0, 1), "the sign of its solution is unknown")
    if summary.survey:
        _check_survey(summary.survey, d)
    if summary.wider:
        _check_summary(summary.wider, d)


def _check_survey(survey: Survey, d: int) -> None:
    _require(survey.drifts.ndim == 3 and survey.drifts.shape[1], "its tilts have no blocks")
    _check_shapes([([survey.tails], (4, d))])
    _require(0 < survey.layer <= 1 and survey.absolute_payoff >= 0, "a scale is not positive")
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


def _check_type(name: str, value: Any, kind: Any) -> None:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind is object or (origin is types.UnionType and value is None):
        return
    if origin is types.UnionType:
        return _check_type(name, value, arguments[0])
    if dataclasses.is_dataclass(kind) or typing.is_typeddict(kind):
        fields = value if isinstance(value, dict) else vars(value)
        for field, field_kind in typing.get_type_hints(kind).items():
            _check_type(field, fields[field], field_kind)
        return
    if kind == Array:
        valid = isinstance(value, np.ndarray) and value.dtype.kind == "f"
    else:
        is_whole_float = kind is float and type(value) is int and abs(value) < 2**53
        valid = is_whole_float or type(value) is (origin or kind)
    _require(valid, f"{name} is of the wrong type, {type(value).__name__}")
    if origin in (list, dict):
        for item in value.values() if origin is dict else value:
            _check_type(name, item, arguments[-1])
