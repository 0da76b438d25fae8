"""Parameter values to plain data and back."""

import os
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import stats

from .._utils import Array

# Stands for a value that holds code, which the user must pass to `load` again.
EXTERNAL = object()
_UNIVARIATE = {
    name: law
    for name, law in vars(stats).items()
    if isinstance(law, stats.rv_continuous | stats.rv_discrete)
}
_FROZEN_NORMAL = type(stats.multivariate_normal(0.0))
# SciPy's newer laws that have a public class, with their parameters.
_VARIABLES = {"Normal": ("mu", "sigma"), "Uniform": ("a", "b"), "Binomial": ("n", "p")}


def _from_axes(factor: Array) -> Any:
    sizes = np.linalg.norm(factor, axis=0)
    return stats.Covariance.from_eigendecomposition((sizes**2, factor / np.where(sizes, sizes, 1)))


# Each kind of Covariance turns the same normals into other draws. These rebuild one from the matrix
# by which it multiplies them.
_COVARIANCES = {
    "CovViaDiagonal": lambda factor: stats.Covariance.from_diagonal(np.diag(factor) ** 2),
    "CovViaCholesky": stats.Covariance.from_cholesky,
    "CovViaPrecision": lambda factor: stats.Covariance.from_precision(
        np.linalg.inv(factor @ factor.T)
    ),
    "CovViaEigendecomposition": _from_axes,
}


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
        return _encode_normal(value)
    for name, parameters in _VARIABLES.items():
        if type(value).__module__.startswith("scipy.") and isinstance(
            value, getattr(stats, name, ())
        ):
            return {"$variable": name, "args": [encode(getattr(value, p)) for p in parameters]}
    law_name = getattr(getattr(value, "dist", None), "name", None)
    if law_name in _UNIVARIATE and type(value.dist) is type(_UNIVARIATE[law_name]):
        keywords = {name: encode(item) for name, item in value.kwds.items()}
        return {"$law": law_name, "args": encode(list(value.args)), "keywords": keywords}
    return {"$external": True}


def _encode_normal(law: Any) -> dict[str, Any]:
    saved, kind = {"$normal": [law.mean, np.asarray(law.cov)]}, type(law.cov_object).__name__
    if kind == "CovViaPSD":
        return saved
    if kind not in _COVARIANCES:
        return {"$external": True}
    return saved | {"kind": kind, "factor": law.cov_object.colorize(np.eye(law.dim)).T}


def _decode_normal(saved: dict[str, Any]) -> Any:
    mean, cov = saved["$normal"]
    # SciPy would blow a scalar up to a matrix.
    if not np.shape(saved.get("factor", cov)) == np.shape(cov) == (len(mean),) * 2:
        raise ValueError("a normal law's covariance does not fit its mean")
    if "kind" in saved:
        cov = _COVARIANCES[saved["kind"]](saved["factor"])
    return stats.multivariate_normal(mean, cov, allow_singular=True)


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$tuple" in value:
        return tuple(decode(value["$tuple"]))
    if "$normal" in value:
        return _decode_normal(value)
    if "$variable" in value:
        keywords = dict(zip(_VARIABLES[value["$variable"]], decode(value["args"]), strict=True))
        return getattr(stats, value["$variable"])(**keywords)
    if "$law" in value:
        keywords = {name: decode(item) for name, item in value["keywords"].items()}
        return _UNIVARIATE[value["$law"]](*decode(value["args"]), **keywords)
    return EXTERNAL


def can_save(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(can_save, value))
    saved = encode(value)
    return not (isinstance(saved, dict) and "$external" in saved)
