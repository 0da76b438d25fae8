"""The estimator interface of the methods without networks."""

import copy
import re
import textwrap
from typing import Any, Self, TypeVar

from sklearn.exceptions import ConvergenceWarning

from ..._utils import Array, Stopwatch, collecting, resolve_seed, runs_tensorflow, warn
from ...diagnosis._structure import warn_of_callbacks
from ...diagnosis._study import Study
from ...equations._base import as_equation
from ...evaluation._score import score
from ...fitting._report import untrained_report
from ...fitting.untrained._method import Method
from ...persistence._fingerprint import Fingerprint
from ...persistence._state import FitState
from ...persistence._versions import latest_version
from ...training._schedules import Progress
from ...training._trainer import TrainingState
from .._estimator import Solver

_SHARED = """\
tol : float, default=0.01
    Largest error at (0, x0) that counts as converged, relative to the value there; or, if that
    is small because larger parts cancel, to the solution's spread.
max_time : float or None, default=None
    Seconds for `fit`. A fit that meets this limit does not repeat exactly. Settings that would
    take longer, or over an hour if it is None, are refused.
dtype : {"float32", "float64"}, default="float32"
random_state : int, RandomState, Generator or None, default=None
verbose : bool or int, default=False
    Whether to show a progress bar.

Attributes
----------
y0_, z0_ : float and ndarray of shape (d,)
    u and Du at (0, x0).
y0_error_ : float
    A 95 % bound on the error of `y0_`. It is infinite where the method cannot work.
y0_bounds_ : (float, float)
    The 95 % interval for u(0, x0).
converged_ : bool
    Whether there is a bound within `tol`. If not, `fit` gave a ``ConvergenceWarning``.
interrupted_ : bool
    Whether Ctrl-C cut the fit short.
equation_ : Equation
    A copy of the equation that was solved."""

_Class = TypeVar("_Class", bound=type)
_Method = TypeVar("_Method", bound=Method)


def with_shared_doc(cls: _Class) -> _Class:
    if cls.__doc__ and (found := re.search(r"( *)\{shared\}", cls.__doc__)):
        cls.__doc__ = cls.__doc__.replace(found[0], textwrap.indent(_SHARED, found[1]))
    return cls


class ClassicalSolver(Solver[_Method]):
    """One that trains no network."""

    _method_type: type[_Method]

    @runs_tensorflow
    def fit(self, equation: Any, y: None = None) -> Self:
        """Solve an equation, and bound the error at (0, x0).

        A fit that fails leaves an earlier one in place.

        Parameters
        ----------
        equation : Equation, or a list of one
        y : None
            Ignored; scikit-learn's tools pass it.

        Returns
        -------
        self

        Warns
        -----
        sklearn.exceptions.ConvergenceWarning
            If the bound is wider than `tol`, or the method cannot work on this equation.
        """
        name, params, watch = type(self).__name__, self.get_params(deep=False), Stopwatch()
        settings: Any = self._settings_type.read(params)
        settings.check()
        equation = self._supported(copy.deepcopy(as_equation(equation)))
        study = settings.make_study(equation, resolve_seed(settings.random_state))
        warn_of_callbacks(study.problem)
        method = self._method_type(settings, study)
        result = method.fit(name, watch)
        measured = study.seed, Fingerprint.take(study), study.diagnosis
        untrained = TrainingState(Progress(), {}, {}, {})
        state = FitState(latest_version(), params, *measured, untrained, result)
        study.forget_paths()
        method.restore(state)
        self._adopt(equation, state, method)
        if result.interrupted:
            warn("The fit was interrupted; its samples so far are kept.")
        if result.record and result.record.failure:
            warn(f"{name} did not converge: {result.record.failure}", ConvergenceWarning)
        return self

    def _make_graphs(self, settings: Any, study: Study, state: FitState) -> _Method:
        return self._method_type(settings, study)

    @runs_tensorflow
    def predict(self, t: Any, x: Any) -> Any:
        """Evaluate u.

        Parameters
        ----------
        t : float or array-like of shape (n,)
            Times in [0, T].
        x : array-like of shape (d,) or (n, d)
            For d = 1, a flat array is n points.

        Returns
        -------
        float or ndarray of shape (n,)

        Warns
        -----
        UserWarning
            If a simulation cannot reach `tol` at the points, or a regression has no paths there.
        """
        points = self._points(t, x)
        return points.shaped(self._live().evaluate(points.t, points.x, 0))

    @runs_tensorflow
    def predict_gradient(self, t: Any, x: Any) -> Array:
        """Evaluate Du, of shape (d,) or (n, d). The arguments are those of `predict`."""
        points = self._points(t, x)
        return points.shaped(self._live().evaluate(points.t, points.x, 1))

    def _values(self, t: Array, x: Array) -> Array:
        with collecting():
            return self._live().evaluate(t, x, 0)

    @runs_tensorflow
    def _score_of(self, predict: Any, equation: Any) -> float:
        method, equation = self._live(), self._to_score_on(equation)
        sampler = method.sampler
        if equation is not self.equation_:
            sampler = method.settings.reopen(equation, self._fit_state, is_same=False).sampler
            if equation.reference is None and self._fit_state.fingerprint.differences(
                sampler.problem
            ):
                raise ValueError("To score on another equation, it needs a reference.")
        with collecting():
            return score(predict, equation, sampler, lambda: method)

    @runs_tensorflow
    def report(self) -> str:
        """Return a short text on the fit: u(0, x0), the parts of its bound, and what was chosen."""
        return untrained_report(type(self).__name__, self._fit_state, self._live().describe())
