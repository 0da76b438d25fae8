"""Parameter values to plain data and back."""

import os
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import stats

# Stands for a value that holds code, which the user must pass to `load` again.
EXTERNAL = object()
_UNIVARIATE = {
    name: law
    for name, law in vars(stats).items()
    if isinstance(law, stats.rv_continuous | stats.rv_discrete)
}
_FROZEN_NORMAL = type(stats.multivariate_normal(0.0))


def encode(value: Any) -> Any:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, tf.DType):
        return value.name
    if isinstance(value, np.dtype) or value is np.float32 or value is np.float64 or value is float:
        return np.dtype(value).name
    if isinstance(value, np.random.RandomState | np.random.Generator):
        # Its one draw is in the file as the seed.
        return None
    if isinstance(value, tuple):
        return {"$tuple": [encode(item) for item in value]}
    if isinstance(value, list):
        return [encode(item) for item in value]
    if hasattr(value, "__array__"):
        return np.asarray(value)
    if isinstance(value, _FROZEN_NORMAL):
        return {"$normal": [value.mean, np.asarray(value.cov)]}
    law_name = getattr(getattr(value, "dist", None), "name", None)
    if law_name in _UNIVARIATE and type(value.dist) is type(_UNIVARIATE[law_name]):
        keywords = {name: encode(item) for name, item in value.kwds.items()}
        return {"$law": law_name, "args": encode(list(value.args)), "keywords": keywords}
    return {"$external": True}


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$tuple" in value:
        return tuple(decode(value["$tuple"]))
    if "$normal" in value:
        return stats.multivariate_normal(*value["$normal"], allow_singular=True)
    if "$law" in value:
        keywords = {name: decode(item) for name, item in value["keywords"].items()}
        return _UNIVARIATE[value["$law"]](*decode(value["args"]), **keywords)
    return EXTERNAL


def can_save(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(can_save, value))
    saved = encode(value)
    return not (isinstance(saved, dict) and "$external" in saved)
