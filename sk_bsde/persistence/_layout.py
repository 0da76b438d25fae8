"""The keys under which files and pickles hold a fit. They never follow a rename in the code."""

from typing import Any

from ..approximations._curves import Curves
from ..approximations._quadratic import Quadratic
from ..diagnosis._envelope import Envelope
from ..diagnosis._summary import PilotSummary
from ..diagnosis._survey import Survey
from ..evaluation.audit._audit import Audit
from ..solution._conventions import CONVENTIONS
from ..solution._fitted import StartCorrection
from ..training._schedules import Progress
from ..training._trainer import TrainingState
from ..utils._typing import Params
from ._archive import too_new
from ._fingerprint import Fingerprint
from ._state import FitRecord, FitResult, FitState, Polish


def _keys(unchanged: str, **stored_as: str) -> dict[str, str]:
    """Field name -> stored key."""
    return {name: name for name in unchanged.split()} | stored_as


_KEYS: dict[type, dict[str, str]] = {
    FitState: _keys(
        "seed fingerprint training polish",
        without_guesses="is_wary",
        summary="profile",
        result="outcome",
    ),
    Fingerprint: _keys("t x u du values"),
    PilotSummary: _keys(
        "x_mean x_std y_mean y_scale path_mean path_scale payoff level slope y0_guess "
        "square_trend prior_mean prior_scale trust_prior degenerate jitter envelope sign "
        "survey wider"
    ),
    Survey: _keys(
        "blind_spot tails spans_decades cancelled layer",
        drifts="tilts",
        is_controlled="is_steered",
        linear_quadratic="guide",
        variation="events",
        absolute_payoff="gross",
    ),
    Quadratic: _keys("centre forms curves"),
    Curves: _keys("edges factors"),
    Envelope: _keys("centre width low high shell"),
    TrainingState: _keys("progress latest best optimizer"),
    Progress: _keys(
        "step round_start round_end damping best_loss noise_offset history", shortfalls="rooms"
    ),
    FitResult: _keys(
        "y0 z0 y0_error converged n_parameters interrupted polished bounds record",
        weights="surface",
        correction="anchor",
    ),
    FitRecord: _keys("bound_parts network_y0 audit failure seconds"),
    Audit: _keys("reason low high n_paths", outcome="finding"),
    StartCorrection: _keys("value gradient"),
    Polish: _keys("training follows"),
}
# The keys that each version added, with what they stand for in earlier ones.
_ADDED: dict[int, dict[str, Any]] = {
    2: {
        "polish": None,
        "polished": False,
        "sign": 0,
        "survey": None,
        "wider": None,
        "bounds": None,
    },
    3: {"is_wary": False, "record": None},
}
_OPTIONAL = {"outcome", "polish", "survey", "wider", "guide", "events", "record"}
# The stored keys that hold one of those classes.
_PARTS: dict[str, type] = {
    "fingerprint": Fingerprint,
    "profile": PilotSummary,
    "wider": PilotSummary,
    "envelope": Envelope,
    "survey": Survey,
    "guide": Quadratic,
    "events": Curves,
    "curves": Curves,
    "training": TrainingState,
    "progress": Progress,
    "outcome": FitResult,
    "anchor": StartCorrection,
    "polish": Polish,
    "record": FitRecord,
    "audit": Audit,
}


def _absent_from(version: int) -> dict[str, Any]:
    return {key: value for v, keys in _ADDED.items() if v > version for key, value in keys.items()}


def to_tree(state: FitState) -> Any:
    """A fit's state as nested dicts, lists, numbers and arrays, with the keys of its version."""
    absent = _absent_from(state.version)

    def write(part: Any) -> Any:
        if type(part) not in _KEYS:
            return part
        keys = _KEYS[type(part)].items()
        return {key: write(getattr(part, name)) for name, key in keys if key not in absent}

    return write(state)


def _fields(kind: type, tree: Any, defaults: dict[str, Any]) -> dict[str, Any]:
    def read(key: str) -> Any:
        value = defaults[key] if key in defaults and key not in tree else tree[key]
        if key not in _PARTS or (key in _OPTIONAL and value is None):
            return value
        return _PARTS[key](**_fields(_PARTS[key], value, defaults))

    return {name: read(key) for name, key in _KEYS[kind].items()}


def from_tree(tree: Any, version: int, params: Params) -> FitState:
    """Files and pickles store the version and the parameters beside the tree, each in its way."""
    tree, defaults = tree | {"seed": int(tree["seed"])}, _absent_from(version)
    return FitState(version, params, **_fields(FitState, tree, defaults))


def to_pickle(state: FitState) -> dict[str, Any]:
    """The entries of a fitted solver's pickle. They name no private class."""
    return {
        "_snapshot": to_tree(state),
        "_fit_params": state.params,
        "_format_version": state.version,
    }


def pop_from_pickle(entries: dict[str, Any]) -> FitState | None:
    """Take the fit, if there is one, out of a solver's pickled attributes."""
    if "_snapshot" not in entries:
        return None
    # Pickles of the first release state no version, have a place for the graphs, and keep
    # `interrupted_` private.
    version = entries.pop("_format_version", 1)
    entries.pop("_model", None)
    if "_interrupted" in entries:
        entries["interrupted_"] = entries.pop("_interrupted")
    if version not in CONVENTIONS:
        raise too_new("The pickled solver", version)
    return from_tree(entries.pop("_snapshot"), version, entries.pop("_fit_params"))
