"""Between the trees that versions 1 and 2 store, and the tree of version 3."""

from typing import Any

import numpy as np

OLD_VERSIONS = (1, 2)

_SURVEY_KEYS = {
    "tilts": "drifts",
    "is_steered": "is_controlled",
    "guide": "linear_quadratic",
    "events": "variation",
    "gross": "absolute_payoff",
    "layer": "terminal_layer",
}
# For each part of the old tree, by its key there: the old keys that version 3 renamed.
_RENAMED = {
    "snapshot": {"profile": "diagnosis", "outcome": "result"},
    "profile": {},
    "survey": _SURVEY_KEYS,
    "polish": {},
    "training": {},
    "progress": {"rooms": "shortfalls"},
    "outcome": {"surface": "weights", "anchor": "correction"},
    "anchor": {},
    "fingerprint": {},
    "wider": {},
}


def _added(version: int, d: int) -> dict[str, dict[str, Any]]:
    """For each part: the keys that this version lacks, with what they stand for in it."""
    nothing = np.zeros(0)
    # `OldStudy` replaces it, once the equation is at hand.
    structure = {
        "callbacks": [],
        "calendar": {
            "dates": nothing,
            "knots": np.arange(2.0),
            "readings": np.arange(2.0),
            "cells": np.arange(2.0),
            "least_steps": 1,
        },
        "process": {
            "kind": "euler",
            "coordinates": None,
            "has_affine_drift": False,
            "floors_lead": False,
            "least_steps": 1,
        },
        "condition_breakpoints": nothing,
        "payoff_regularity": 0,
        "prior_regularity": 0,
        "without_guesses": False,
        "box": np.zeros((0, 0)),
        "reference_noise": np.zeros((0, 0)),
        "horizon": None,
    }
    added: dict[str, dict[str, Any]] = {
        "profile": {
            "structure": structure,
            "has_region": False,
            "starts": np.zeros((0, d)),
            "kinks": [],
            "usable_functions": [],
            "clipped_fraction": 0.0,
            "objection": "",
            "parts": None,
            "levels": None,
        },
        "survey": {"lifetime": 1.0},
        "outcome": {"record": None},
        "anchor": {"later": nothing, "later_error": np.inf},
        "fingerprint": {"n_passes": 0},
    }
    if version == 1:
        survey = {
            "drifts": np.zeros((0, 1, 1)),
            "blind_spot": "",
            "is_controlled": False,
            "linear_quadratic": None,
            "variation": None,
            "tails": np.zeros((4, d)),
            "spans_decades": False,
            "absolute_payoff": 0.0,
            "cancelled": np.inf,
            "terminal_layer": 1.0,
        } | added["survey"]
        added["profile"] |= {"sign": 0, "survey": survey, "wider": None}
        added["outcome"] |= {"polished": False, "bounds": None}
        added["snapshot"] = {"polish": None}
    return added


def upgrade_tree(tree: dict[str, Any], version: int) -> dict[str, Any]:
    added = _added(version, len(tree["profile"]["x_mean"]))

    def upgrade(part: str, old: Any) -> Any:
        if part not in _RENAMED or old is None:
            return old
        new = {_RENAMED[part].get(key, key): upgrade(key, value) for key, value in old.items()}
        return new | added.get(part, {})

    return upgrade("snapshot", tree | {"seed": int(tree["seed"])})


def downgrade_tree(tree: dict[str, Any], version: int) -> dict[str, Any]:
    """A fit keeps its version, and is written with that version's keys."""
    added = _added(version, 1)

    def downgrade(part: str, new: Any) -> Any:
        if part not in _RENAMED or new is None:
            return new
        old_keys = {key: old for old, key in _RENAMED[part].items()}
        kept = {old_keys.get(k, k): v for k, v in new.items() if k not in added.get(part, {})}
        old = {key: downgrade(key, value) for key, value in kept.items()}
        return old | {"survey": None, "wider": None} if part == "wider" else old

    return downgrade("snapshot", tree)


def upgrade_pickle(entries: dict[str, Any]) -> None:
    """Pickles of version 1 state no version, have a place for graphs, and hide `interrupted_`."""
    entries.setdefault("_format_version", 1)
    entries.pop("_model", None)
    if "_interrupted" in entries:
        entries["interrupted_"] = entries.pop("_interrupted")
