"""Whether a fit goes on from a checkpoint or from the last fit, and whether it may."""

from pathlib import Path
from typing import Any, NamedTuple

from .._utils import Params, collecting
from ..diagnosis._study import Study
from ..equations._base import Equation
from ..legacy._keys import OLD_VERSIONS
from ..persistence._content import same_value
from ..persistence._solver_file import SolverFile
from ..persistence._state import FitState
from ..persistence._values import can_save, decode, encode
from ..problem._problem import Problem
from ._settings import Settings

# These may change between a checkpoint and the fit that resumes it.
FREE_ON_RESUME = {"checkpoint", "max_time", "polish", "prior", "refine", "tol", "verbose"}
FREE_ON_RESUME |= {"callback", "warm_start"}
# A warm start may change these too: the weights, their scaling and the optimiser stay valid.
FREE_ON_WARM_START = FREE_ON_RESUME | {"batch_size", "chunk_size", "n_inner", "validation_size"}
FREE_ON_WARM_START |= {"learning_rate", "learning_rate_schedule", "max_iter", "random_state"}


class LastFit(NamedTuple):
    """What a fitted solver holds."""

    state: FitState
    equation: Equation
    # None if its graphs have not been built in this process.
    problem: Problem | None


def earlier_work(solver_name: str, settings: Settings, last: LastFit | None) -> FitState | None:
    """The state that training goes on from, if any: with a result for a warm start, else none."""
    last, path = last if settings.warm_start else None, settings.checkpoint
    if path is None or not Path(path).exists():
        return last.state if last else None
    file = SolverFile.read(path)
    if file.solver != solver_name:
        raise ValueError(f"The checkpoint {str(path)!r} is of a {file.solver}; name another file.")
    stored = file.state
    if not settings.warm_start:
        # A finished fit resumes at its own end, and so gives its result again.
        stored.result = None
    if last is None:
        return stored
    held = last.state
    study = settings.read(held.params).reopen(last.equation, stored)
    changed = stored.fingerprint.differences(study.problem)
    _refuse_changes(stored, held.params, study, FREE_ON_WARM_START, path, changed)
    return stored if stored.n_steps > held.n_steps else held


def study_going_on(
    settings: Settings, params: Params, equation: Equation, earlier: FitState, last: LastFit | None
) -> tuple[Study, bool]:
    """The stored study; or a new one and True, if a warm start finds other constants.

    It refuses any other change of the equation, or of a parameter that the earlier work rests on.
    """
    study, free = (
        settings.reopen(equation, earlier),
        FREE_ON_WARM_START if earlier.result else FREE_ON_RESUME,
    )
    changed = earlier.fingerprint.differences(study.problem)
    if not (changed and last and earlier.result):
        _refuse_changes(earlier, params, study, free, settings.checkpoint, changed)
        return study, False
    with collecting():
        known = last.problem or settings.read(last.state.params).make_problem(last.equation)
    # All is measured again, so the region may move with the constants.
    changed = study.problem.differences_in_form(known)
    _refuse_changes(earlier, params, study, free | {"region"}, settings.checkpoint, changed)
    without_guesses = earlier.diagnosis.structure.without_guesses
    return settings.make_study(equation, earlier.seed, without_guesses), True


def _has_changed(name: str, value: Any, earlier: FitState, study: Study) -> bool:
    known = earlier.params.get(name, value)
    # The default of Deep BSDE was 20, which is what None gives a fit of those versions.
    if name == "n_steps" and value is None and known == 20 and earlier.version in OLD_VERSIONS:
        return False
    # As a file would give them back, since one of them may come from a file.
    alike = same_value(decode(encode(value)), decode(encode(known)))
    # Files of the first release do not say which kind of Covariance a normal law had.
    if name == "region" and (not can_save(value) or (not alike and hasattr(value, "cov_object"))):
        return not study.has_same_starts()
    # What else holds code is a parameter of a user's subclass, which training does not read.
    return not alike


def _refuse_changes(
    earlier: FitState,
    params: Params,
    study: Study,
    free: set[str],
    checkpoint: object,
    changed: list[str],
) -> None:
    """`changed` has the members of the equation that did."""
    bound = (name for name in params if name not in free)
    changed = changed + [name for name in bound if _has_changed(name, params[name], earlier, study)]
    if not changed:
        return
    if earlier.result is None:
        source = f"The checkpoint {str(checkpoint)!r} cannot be resumed"
        remedy = "Remove it, or name another file"
    else:
        source, remedy = "warm_start cannot go on from the last fit", "Set warm_start=False"
    raise ValueError(f"{source}, as {', '.join(changed)} changed. {remedy} to start afresh.")
