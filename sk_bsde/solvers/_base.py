"""The estimator interface of every solver."""

import copy
import os
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import tensorflow as tf
from sklearn.exceptions import ConvergenceWarning

from .._utils import (
    Array,
    Key,
    Params,
    Stopwatch,
    Stream,
    as_finite_array,
    check_choice,
    check_flag,
    check_integer,
    is_keras_optimizer,
    outside_graphs,
    runs_tensorflow,
    warn,
)
from ..diagnosis._study import Study
from ..equations._base import Equation, as_equation
from ..equations._features import as_times
from ..evaluation._paths import paths_at
from ..evaluation._results import Estimate, Paths, Sensitivity
from ..evaluation._score import score
from ..evaluation.bounds._newton import NewtonEstimator
from ..fitting._fit import Fit
from ..fitting._graphs import DEFAULT_N_EVAL, FitGraphs
from ..fitting._report import report
from ..fitting._resume import LastFit
from ..fitting._sensitivity import sensitivity
from ..fitting._settings import Settings
from ..persistence._state import FitState
from ..tracing._program import Regularity
from ._estimator import Derived, Solver


class BaseSolver(Solver[FitGraphs]):
    """One that trains a network."""

    _settings_type: type[Settings]
    # For the pickles, and the users' subclasses, that are older than the parameter.
    callback: Callable[[dict[str, Any]], Any] | None = None

    def __sklearn_clone__(self) -> Self:
        """A Keras optimiser is shared: a fit never changes it, and a deep copy may fail."""
        if not is_keras_optimizer(optimizer := vars(self).get("optimizer")):
            return super().__sklearn_clone__()
        named = object.__new__(type(self))
        named.__dict__.update(vars(self), optimizer="adam")
        return named.__sklearn_clone__().set_params(optimizer=optimizer)

    @runs_tensorflow
    def fit(self, equation: Any, y: None = None) -> Self:
        """Solve an equation, and check the result.

        Ctrl-C stops training and leaves the estimator fitted with its best weights; a second one
        aborts. A fit that fails or is aborted leaves an earlier one in place.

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
            If the result fails its check, or the audit disagrees.
        """
        return self._fit_studied(equation, Stopwatch())

    def _fit_studied(self, equation: Any, watch: Stopwatch, study: Study | None = None) -> Self:
        """`solve` passes the study by which it chose this solver."""
        name, params = type(self).__name__, self.get_params(deep=False)
        settings = self._settings_type.read(params)
        settings.check()
        defaults = settings.read(type(self)().get_params())
        equation = self._supported(equation if study else copy.deepcopy(as_equation(equation)))
        last = None
        if self.__sklearn_is_fitted__():
            last = LastFit(
                self._fit_state, self.equation_, self._graphs.problem if self._graphs else None
            )
        fit = Fit(name, params, settings, defaults, equation, watch)
        state, graphs, failure, _ = fit.run(last, study)
        self._adopt(equation, state, graphs)
        if self.interrupted_:
            warn("Training was interrupted; its best weights are kept.")
        elif settings.checkpoint is not None:
            self.save(settings.checkpoint)
        if fit.callback.error:
            raise fit.callback.error
        graphs.solution.warn_of_fixed_coordinates()
        if failure:
            warn(f"{name} did not converge: {failure}", ConvergenceWarning)
        return self

    def _adopt(self, equation: Equation, state: FitState, graphs: FitGraphs | None = None) -> None:
        super()._adopt(equation, state, graphs)
        self.history_, self.n_iter_ = state.history(), state.n_steps
        self.n_parameters_ = self._result().n_parameters

    def _make_graphs(self, settings: Settings, study: Study, state: FitState) -> FitGraphs:
        return FitGraphs(settings, study, state.conventions)

    def _adopt_state(self, state: dict[str, Any]) -> None:
        super()._adopt_state(state)
        if self.__sklearn_is_fitted__():
            self.history_ = self._fit_state.history() | state.get("history_", {})

    @Derived
    @runs_tensorflow
    def solution_error_(self) -> float:
        return self._live().solution_error

    def __dir__(self) -> list[str]:
        """A notebook's display reads all that is listed, and must not start a simulation."""
        # scikit-learn's own list reads each name too.
        names = set(object.__dir__(self)) - {"solution_error_"}
        return [name for name in names if hasattr(self, name)]

    @runs_tensorflow
    def predict(self, t: Any, x: Any) -> Any:
        """Evaluate u.

        Inside a `tf.function`, a `prior` or another equation's functions, it takes and gives
        tensors. It then gives NaN for a time outside [0, T].

        Parameters
        ----------
        t : float or array-like of shape (n,)
            Times in [0, T]. With ``T=np.inf`` they are ignored.
        x : array-like of shape (d,) or (n, d)
            For d = 1, a flat array is n points.

        Returns
        -------
        float or ndarray of shape (n,)

        Warns
        -----
        UserWarning
            For points far from the paths that the solver was trained on, unless a short simulation
            from them confirms the result.
        """
        return self._evaluate(t, x, 0)

    @runs_tensorflow
    def predict_gradient(self, t: Any, x: Any) -> Array:
        """Evaluate Du, of shape (d,) or (n, d). The arguments are those of `predict`."""
        return self._evaluate(t, x, 1)

    @runs_tensorflow
    def predict_time_derivative(self, t: Any, x: Any) -> Any:
        """Evaluate du/dt, with the arguments and the shapes of `predict`."""
        points, graphs = self._points(t, x), self._live()
        graphs.warn_if_off(points.t, points.x)
        return points.shaped(graphs.portable.time_derivative(points.t, points.x))

    @runs_tensorflow
    def predict_hessian(self, t: Any, x: Any) -> Array:
        """Evaluate the Hessian of u, of shape (d, d) or (n, d, d), with the arguments of `predict`.

        Warns
        -----
        UserWarning
            If the fitted u keeps a kink of g or of the prior, whose curvature is then missing.
        """
        hessian = self._evaluate(t, x, 2)
        if self._live().solution.network.regularity is Regularity.KINKS:
            warn(
                "This fit keeps the kinks of g, of the prior or of its activation before T, and "
                "its Hessian lacks their curvature. Fit with polish=True, or DeepGalerkinSolver."
            )
        return hessian

    @runs_tensorflow
    def predict_exercise(self, t: Any, x: Any) -> Any:
        """Return True where stopping is best, with the arguments of `predict`.

        It is False at other times than the `exercise_times`, and beyond a barrier.
        """
        points, solution = self._points(t, x), self._live().solution
        exercises = solution.exercises(points.t, points.x)
        self._live().warn_if_off(points.t, points.x)
        return bool(exercises[0]) if points.single else exercises

    def _evaluate(self, t: Any, x: Any, order: int) -> Any:
        if not tf.executing_eagerly() and any(map(tf.is_tensor, tf.nest.flatten([t, x]))):
            return self._live().portable.in_graph(t, x, order)
        with outside_graphs():
            points, solution = self._points(t, x), self._live().solution
            self._live().warn_if_off(points.t, points.x, order)
            if order:
                solution.warn_of_fixed_coordinates()
            return points.shaped(solution.evaluate(points.t, points.x, order))

    @runs_tensorflow
    def estimate(
        self,
        t: Any,
        x: Any,
        n_eval: float | None = None,
        method: str = "second_order",
        random_state: Any = None,
    ) -> Estimate:
        """Refine u and Du at given points by Monte Carlo, with error bars.

        Parameters
        ----------
        t, x
            As for `predict`. The cost is that of a separate simulation for each point.
        n_eval : int, optional
            Samples for each point: by default up to 10,000, or 100,000 for "fixed_point". Of
            more than ten points, each stops by default once its bound is about `y0_error_`.
        method : {"second_order", "fixed_point"}, default="second_order"
            "second_order" takes one Newton step from the fitted solution, and its error is
            quadratic in the network's. "fixed_point" is the paper's post-processing, whose error
            is linear in it.
        random_state : int, optional
            By default the fit's own, so that a call repeats.

        Returns
        -------
        Estimate
        """
        points = self._points(t, x)
        check_choice("method", method, DEFAULT_N_EVAL)
        if method == "fixed_point" and self._live().problem.features:
            features = " or ".join(sorted(self._live().problem.features))
            raise ValueError(f"method='fixed_point' knows no {features}; use 'second_order'.")
        if isinstance(n_eval, float) and n_eval.is_integer():
            n_eval = int(n_eval)
        check_integer("n_eval", n_eval, 2, optional=True)
        n_paths = None if n_eval is None else int(n_eval)
        return self._live().estimate(
            points, n_paths, method, self._seed(random_state), self.y0_error_
        )

    @runs_tensorflow
    def sensitivity(self, name: str, t: Any = 0.0, x: Any = None) -> Sensitivity:
        """Differentiate u in a parameter of the equation, with no new fit.

        Parameters
        ----------
        name : str
            A key of the equation's `params`, or an argument of its constructor that is one real
            number, such as "T".
        t, x
            As for `predict`. The cost is that of a separate simulation for each point. By default
            x is x0, which moves with the parameter if it depends on it.

        Returns
        -------
        Sensitivity
        """
        graphs = self._live()
        points = self._points(t, graphs.problem.x0 if x is None else x)
        found = sensitivity(graphs, self._fit_state, name, points, at_x0=x is None)
        if not self.converged_:
            warn("The fit did not converge, so neither this value nor its bound can be trusted.")
        return found

    def _values(self, t: Array, x: Array) -> Array:
        return self._live().solution.value(t, x)

    @runs_tensorflow
    def _score_of(self, predict: Any, equation: Any) -> float:
        graphs = self._live()
        if (equation := self._to_score_on(equation)) is self.equation_:
            return score(predict, equation, graphs.sampler, lambda: graphs.checker.sharper)
        state = self._fit_state
        sampler = graphs.settings.reopen(equation, state, is_same=False).sampler
        if sampler.problem.features and equation.reference is None:
            if state.fingerprint.differences(sampler.problem):
                raise ValueError(
                    f"An equation with {' and '.join(sorted(sampler.problem.features))} needs a "
                    "reference to score on, unless it is the one that was fitted."
                )
            return score(predict, equation, graphs.sampler, lambda: graphs.checker.sharper)
        newton = NewtonEstimator(sampler, state.diagnosis, graphs.solution.field)
        return score(predict, equation, sampler, lambda: newton)

    @runs_tensorflow
    def sample_paths(
        self,
        n_paths: int = 100,
        random_state: Any = None,
        *,
        times: Any = None,
        controlled: bool = False,
    ) -> Paths:
        """Simulate X, with Y and Du along it.

        By default they are on the scheme's own grid, as it computes them. With `times` or
        `controlled` they are those of `predict` and `predict_gradient`.

        Parameters
        ----------
        n_paths : int, default=100
        random_state : int, optional
            By default the fit's own, so that a call repeats.
        times : array-like of shape (k,), optional
            Increasing times in [0, T]. Paths start at t = 0 whatever the first is, and take the
            steps in between that they need.
        controlled : bool, default=False
            Whether X follows the optimal control, which adds df/d(Du) to mu, and 2 df/d(d2u) to
            sigma sigma^T.

        Returns
        -------
        Paths
        """
        graphs, seed = self._live(), self._seed(random_state)
        check_integer("n_paths", n_paths)
        check_flag("controlled", controlled)
        # Where an event leads may depend on the solution.
        problem = graphs.problem
        if times is None and not (controlled or problem.conditions.events or problem.hessian):
            return graphs.sample_paths(int(n_paths), seed)
        times = graphs.loss.grid.times if times is None else as_finite_array("times", times)
        if times.ndim > 1 or not times.size or np.any(np.diff(np.ravel(times)) <= 0):
            raise ValueError("times must be a flat list of one or more times, which increase.")
        last = max(problem.T, times.max()) if problem.is_stationary else problem.T
        times, key = as_times("times", times, last), Key.of(seed, Stream.PATHS)
        return paths_at(graphs.sampler, graphs.solution, times, int(n_paths), key, controlled)

    @runs_tensorflow
    def report(self) -> str:
        """Return a short text on the fit.

        It has u(0, x0), the parts of its bound, the audit, what was measured of the equation, what
        was switched on for it, and where the time went.
        """
        graphs = self._live()
        return report(type(self).__name__, graphs.study.diagnosis, self._fit_state, graphs.solution)

    @runs_tensorflow
    def export(self, folder: str | os.PathLike[str]) -> None:
        """Write a TensorFlow SavedModel, which runs without this package.

        ``tf.saved_model.load(folder)`` has ``value(t, x)`` and ``gradient(t, x)``, on float64 of
        shapes (n,) and (n, d). They agree with `predict` and `predict_gradient`, but give no
        warnings, and NaN for a time outside [0, T].

        Raises
        ------
        ValueError
            If u is built on a function that could not be traced.
        """
        self._live().portable.export(folder)


class PolishableSolver(BaseSolver):
    """A method of the paper, which the residual loss may follow."""

    # For the pickles, and the users' subclasses, that are older than the parameters.
    polish: bool | str = "auto"
    activation: Any = None

    def _unpolished_unless_in(self, overrides: Params) -> Self:
        """Not through the constructor, which in such a subclass does not take it."""
        if "polish" not in overrides:
            self.polish = False
        return self
