"""What every solver is, with or without a network: a fitted state that can be stored."""

import os
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np
from sklearn.exceptions import NotFittedError

from .._utils import (
    Array,
    EquationEstimator,
    Params,
    Points,
    as_points,
    outside_graphs,
    resolve_seed,
    runs_tensorflow,
    tracing_lock,
    warn,
)
from ..diagnosis._study import Study
from ..equations._base import Equation, as_equation
from ..equations._features import features_of
from ..fitting._settings import StudySettings
from ..persistence._layout import pop_from_pickle, to_pickle
from ..persistence._solver_file import SolverFile
from ..persistence._state import FitResult, FitState
from ._registry import refusal

# What answers `predict`. It has the `problem`, and can `restore` a state.
_Graphs = TypeVar("_Graphs", bound=Any)
_Value = TypeVar("_Value")


def _warn_of_changes(names: list[str]) -> None:
    if names:
        warn(
            f"The equation's {', '.join(names)} changed after the fit, perhaps through a global "
            "variable, so results may be wrong. Undo the change, or fit again."
        )


class Derived(Generic[_Value]):
    """A fitted attribute that follows from the fit's state, so that older pickles have it too.

    Unlike a property it can be set, as a user's subclass may already do under the same name.
    """

    def __init__(self, compute: Callable[[Any], _Value]) -> None:
        self._compute = compute

    def __get__(self, solver: Any, owner: type | None = None) -> _Value:
        return cast(_Value, self) if solver is None else self._compute(solver)


class Solver(EquationEstimator, Generic[_Graphs]):
    """A method supplies its constructor, and the settings that say what follows from it."""

    _settings_type: type[StudySettings]
    _supported_features: frozenset[str]
    # What graphs are built from, if `equation_` or a parameter has a class whose globals are live.
    _as_pickled: tuple[Equation, Params] | None = None

    def _store_parameters(self, arguments: dict[str, Any]) -> None:
        """Keep each of a constructor's arguments under its name, as scikit-learn asks."""
        for name, value in arguments.items():
            if value is not self:
                setattr(self, name, value)

    def _supported(self, equation: Equation) -> Equation:
        if not (features := features_of(equation)) <= self._supported_features:
            raise refusal(type(self).__name__, self._supported_features, features)
        return equation

    def _adopt(self, equation: Equation, state: FitState, graphs: _Graphs | None = None) -> None:
        """Graphs that are not given are built when first needed."""
        result = state.result
        assert result is not None
        if graphs:
            graphs.problem.freeze()
        self._fit_state, self._graphs, self.interrupted_ = state, graphs, result.interrupted
        self.equation_, self._as_pickled = equation, None
        self.y0_, self.z0_ = result.y0, result.z0.copy()
        self.y0_error_, self.converged_ = result.y0_error, result.converged

    def _result(self) -> FitResult:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet. Call fit(equation) first."
            )
        assert self._fit_state.result is not None
        return self._fit_state.result

    @Derived
    def polished_(self) -> bool:
        return self._result().polished

    @Derived
    def y0_bounds_(self) -> tuple[float, float]:
        return self._result().interval

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fit_state")

    @outside_graphs()
    def _live(self) -> _Graphs:
        self._result()
        if self._graphs is None:
            with tracing_lock:
                self._graphs = self._graphs or self._rebuild_graphs()
        functions = self._graphs.problem.functions
        _warn_of_changes([name for name, function in functions.items() if function.has_changed()])
        return self._graphs

    @runs_tensorflow
    def _rebuild_graphs(self) -> _Graphs:
        state = self._fit_state
        equation, params = self._as_pickled or (self.equation_, state.params)
        settings = self._settings_type.read(params)
        graphs = self._make_graphs(settings, settings.reopen(equation, state), state)
        _warn_of_changes(state.fingerprint.differences(graphs.problem))
        graphs.restore(state)
        graphs.problem.freeze()
        return graphs

    def _make_graphs(self, settings: Any, study: Study, state: FitState) -> _Graphs:
        raise NotImplementedError

    def _points(self, t: Any, x: Any) -> Points:
        if not (problem := self._live().problem).is_stationary:
            return as_points(t, x, problem.d, problem.T)
        points = as_points(t, x, problem.d, np.inf)
        return points._replace(t=np.zeros(len(points.t)))

    def _seed(self, random_state: Any) -> int:
        return self._fit_state.seed if random_state is None else resolve_seed(random_state)

    def score(self, equation: Any = None, y: None = None) -> float:
        """Return minus the relative root-mean-square error of u on fresh paths.

        Parameters
        ----------
        equation : Equation or a list of one, optional
            By default the one that was fitted. The error is taken against its reference, or
            against Monte Carlo estimates if it has none.
        y : None
            Ignored; scikit-learn's tools pass it.
        """
        return self._score_of(self._values, equation)

    def _values(self, t: Array, x: Array) -> Array:
        """u at valid points, with no warning."""
        raise NotImplementedError

    def _score_of(self, predict: Any, equation: Any) -> float:
        raise NotImplementedError

    def _to_score_on(self, equation: Any) -> Equation:
        equation = self.equation_ if equation is None else as_equation(equation)
        if (equation.d, equation.T) != (self.equation_.d, self.equation_.T):
            raise ValueError(
                f"The solver was fitted to {self.equation_!r}, and cannot be scored on "
                f"{equation!r}: d or T differs."
            )
        return equation

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted solver to one file, atomically. `sk_bsde.load` reads it."""
        self._live()
        params = self.get_params(deep=False)
        SolverFile(type(self).__name__, params, self.equation_, self._fit_state).write(path)

    def _portable_state(self) -> dict[str, Any]:
        attributes = super()._portable_state()
        if self.__sklearn_is_fitted__():
            del attributes["_graphs"]
            attributes.pop("_as_pickled", None)
            attributes |= to_pickle(attributes.pop("_fit_state"))
        return attributes

    def _adopt_state(self, state: dict[str, Any]) -> None:
        if fit_state := pop_from_pickle(state):
            self._fit_state, self._graphs = fit_state, None
        super()._adopt_state(state)

    def _note_frozen_twin(self, twin: Self) -> None:
        if self.__sklearn_is_fitted__():
            self._as_pickled = twin.equation_, twin._fit_state.params
