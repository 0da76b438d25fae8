"""Whether a fit goes on from a checkpoint or from the last fit, and whether it may."""

from pathlib import Path
from typing import Any, NamedTuple

from .._utils import Params
from .._utils._warnings import collecting
from ..diagnosis._study import Study
from ..equations._base import Equation
from ..persistence._content import same_value
from ..persistence._solver_file import SolverFile
from ..persistence._state import FitState
from ..persistence._values import can_save, decode, encode
from ..problem._problem import Problem
from ._settings import Settings

# These may change between a checkpoint and the fit that resumes it.
FREE_ON_RESUME = {"checkpoint", "max_time", "polish", "prior", "refine", "tol", "verbose"}
FREE_ON_RESUME |= {"warm_start"}
# A warm start may change these too: the weights, their scaling and the optimiser stay valid.
FREE_ON_WARM_START = FREE_ON_RESUME | {"batch_size", "chunk_size", "n_inner", "validation_size"}
FREE_ON_WARM_START |= {"learning_rate", "learning_rate_schedule", "max_iter", "random_state"}


# Among them, it stands for the constants of the equation.
_EQUATION = "the equation"


class LastFit(NamedTuple):
    """What a fitted solver holds."""

    state: FitState
    equation: Equation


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
    _refuse_changes(stored, held.params, study, FREE_ON_WARM_START, path)
    return stored if stored.n_steps > held.n_steps else held


def have_constants_changed(
    settings: Settings, last: LastFit | None, earlier: FitState, problem: Problem
) -> bool:
    """Whether a warm start goes on to other numbers. If more than those changed, it is refused."""
    if not (last and earlier.result and earlier.fingerprint.differences(problem)):
        return False
    with collecting():
        known = settings.read(last.state.params).make_problem(last.equation)
    if changed := problem.differences_in_form(known):
        raise ValueError(
            f"warm_start cannot go on from the last fit, as {', '.join(changed)} changed in more "
            "than its constants. Set warm_start=False to start afresh."
        )
    return True


def check_move(earlier: FitState, params: Params, study: Study) -> None:
    """As all is measured again for other constants, the region may move with them."""
    _refuse_changes(earlier, params, study, FREE_ON_WARM_START | {"region", _EQUATION}, None)


def check_continuation(earlier: FitState, params: Params, study: Study) -> None:
    """Refuse to go on if the equation changed, or a parameter that the earlier work rests on."""
    free = FREE_ON_RESUME if earlier.result is None else FREE_ON_WARM_START
    _refuse_changes(earlier, params, study, free, params["checkpoint"])


def _has_changed(name: str, value: Any, earlier: FitState, study: Study) -> bool:
    known = earlier.params.get(name, value)
    # As a file would give them back, since one of them may come from a file.
    alike = same_value(decode(encode(value)), decode(encode(known)))
    # Files of the first release do not say which kind of Covariance a normal law had.
    if name == "region" and (not can_save(value) or (not alike and hasattr(value, "cov_object"))):
        return not study.has_same_starts()
    # What else holds code is a parameter of a user's subclass, which training does not read.
    return not alike


def _refuse_changes(
    earlier: FitState, params: Params, study: Study, free: set[str], checkpoint: object
) -> None:
    changed = [] if _EQUATION in free else earlier.fingerprint.differences(study.problem)
    bound = (name for name in params if name not in free)
    changed += [name for name in bound if _has_changed(name, params[name], earlier, study)]
    if not changed:
        return
    if earlier.result is None:
        source = f"The checkpoint {str(checkpoint)!r} cannot be resumed"
        remedy = "Remove it, or name another file"
    else:
        source, remedy = "warm_start cannot go on from the last fit", "Set warm_start=False"
    raise ValueError(f"{source}, as {', '.join(changed)} changed. {remedy} to start afresh.")
