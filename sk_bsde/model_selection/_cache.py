"""Keeps finished fits on disk, so that a killed sweep resumes."""

from typing import Any

import joblib

from .._utils import Array, Key, Stream, dumps, resolve_seed, runs_tensorflow
from .._version import __version__
from ..diagnosis._pilot import run_pilot
from ..equations._base import Equation
from ..persistence._content import digest
from ..persistence._fingerprint import Fingerprint
from ..sampling._sampler import Sampler
from ..solvers._estimator import Solver
from ._trial import Trial, fit_once

# A region and a prior enter by their values.
_NOT_IN_KEY = {"prior", "region", "verbose"}
# These may hold the user's code, and enter by their pickles.
_PICKLED = ("activation", "callback", "network", "optimizer", "regressor")


def _fresh_seed() -> int:
    return resolve_seed(None)


def remembered_seed(memory: joblib.Memory) -> int:
    """A sweep with no random_state draws one once, or it could never find its fits again."""
    return memory.cache(_fresh_seed)()


def _fit_under(key: str, solver: Any, equation: Equation) -> Trial:
    return fit_once(solver, equation)


def _values_of(sampler: Sampler) -> list[dict[str, Array] | Array]:
    pilot = run_pilot(sampler, Key.of(0, Stream.PILOT))
    fingerprint = Fingerprint.take_densely(sampler.problem, pilot)
    return [fingerprint.values, pilot.x[0], pilot.g[-1]]


@runs_tensorflow
def fit_cached(memory: joblib.Memory, solver: Solver[Any], equation: Equation) -> Trial:
    """Functions enter the key by their values, which an edit changes and a restart does not."""
    params = solver.get_params()
    settings = solver._settings_type.read(params)
    settings.check()
    values = _values_of(settings.make_study(equation, 0).sampler)
    code = dumps([params.pop(name, None) for name in _PICKLED])
    chosen = {name: value for name, value in params.items() if name not in _NOT_IN_KEY}
    constants = digest(
        [chosen, equation.get_params()], lambda code: getattr(code, "__name__", None)
    )
    names = __version__, type(solver).__name__, type(equation).__name__
    key = joblib.hash((names, constants, values, code))
    trial = memory.cache(_fit_under, ignore=["solver", "equation"])(key, solver, equation)
    # The reference's values are no part of the key, so scoring must use today's.
    trial.solver.equation_ = equation
    return trial
