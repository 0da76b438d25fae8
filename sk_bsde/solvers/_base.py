"""The estimator interface of every solver."""

import copy
import os
import time
import warnings
from pathlib import Path
from typing import Any, Self

from sklearn.exceptions import ConvergenceWarning, NotFittedError

from .._estimator import EquationEstimator
from .._random import resolve_seed
from .._typing import Array, Params
from .._validation import Points, as_points, check_choice, check_integer
from ..equations._base import Equation, as_equation
from ..evaluation._results import Estimate, Paths
from ..evaluation._score import score
from ..persistence._fingerprint import Fingerprint
from ..persistence._layout import pop_from_pickle, to_pickle
from ..persistence._solver_file import SolverFile
from ..persistence._state import FitState
from ..persistence._values import same_value
from ..simulation._simulator import Simulator
from ..simulation._summary import PilotSummary
from ..training._trainer import Trainer
from ._graphs import FitGraphs
from ._memory import check_memory
from ._rounds import Rounds
from ._settings import Settings

_DEFAULT_N_EVAL = {"second_order": 10_000, "fixed_point": 100_000}
# These may change between a checkpoint and the fit that resumes it.
_FREE_ON_RESUME = {"checkpoint", "max_time", "prior", "refine", "tol", "verbose", "warm_start"}
# A warm start may change these too: the weights, their scaling and the optimiser stay valid.
_FREE_ON_WARM_START = _FREE_ON_RESUME | {
    "batch_size",
    "chunk_size",
    "learning_rate",
    "learning_rate_schedule",
    "max_iter",
    "n_inner",
    "random_state",
    "validation_size",
}


class BaseSolver(EquationEstimator):
    """A method supplies its constructor, and the `Settings` that say what follows from it."""

    _settings_type: type[Settings]

    def fit(self, equation: Any, y: None = None) -> Self:
        """Solve an equation, and check the result.

        Ctrl-C stops training and leaves the estimator fitted with its best weights. A fit that
        fails leaves an earlier one in place.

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
            If the result fails its check.
        """
        started, params = time.perf_counter(), self.get_params(deep=False)
        settings = self._settings_type.read(params)
        settings.check()
        equation = copy.deepcopy(as_equation(equation))
        seed, earlier = resolve_seed(settings.random_state), self._earlier_work(settings)
        seed = earlier.state.seed if earlier else seed
        simulator = settings.make_simulator(equation, seed)
        check_memory(settings, settings.read(type(self)().get_params()), simulator)
        if earlier:
            self._check_continuation(earlier, params, simulator)
            fingerprint, summary = earlier.state.fingerprint, earlier.state.summary
        else:
            summary, pilot = PilotSummary.measure(simulator, seed)
            fingerprint = Fingerprint.take(simulator, pilot, summary.y_scale)
            del pilot

        graphs = FitGraphs(settings, simulator, summary, seed)
        trainer = Trainer(
            graphs.loss,
            batch_size=settings.batch_size,
            validation_size=settings.validation_size,
            learning_rate=settings.learning_rate,
            optimizer=settings.optimizer,
            schedule=settings.learning_rate_schedule,
            state=copy.deepcopy(earlier.state.training) if earlier else None,
        )
        if earlier is None or earlier.state.result is not None:
            first_round = settings.first_round * (2 if simulator.has_region else 1)
            trainer.begin_round(settings.max_iter or first_round)

        path = settings.checkpoint
        save = (
            None
            if path is None
            else lambda state: SolverFile(type(self).__name__, params, equation, state).write(path)
        )
        state = FitState(params, seed, fingerprint, summary, trainer.state)
        state, verdict = Rounds(graphs, trainer, state, started, save).run()
        self._adopt(equation, state, graphs)
        if self._interrupted:
            warnings.warn("Training was interrupted; its best weights are kept.", stacklevel=2)
        elif save:
            save(state)
        if verdict.failure:
            warnings.warn(
                f"{type(self).__name__} did not converge: {verdict.failure}. Try a larger "
                f"max_iter or max_time, {settings.advice}.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def _earlier_work(self, settings: Settings) -> SolverFile | None:
        """The checkpoint or the fit that training goes on from, if any."""
        held = self._as_file() if settings.warm_start and self.__sklearn_is_fitted__() else None
        path = settings.checkpoint
        if path is None or not Path(path).exists():
            return held
        stored = SolverFile.read(path)
        if not settings.warm_start:
            # A finished fit resumes at its own end, and so gives its result again.
            stored.state.result = None
        if stored.solver != type(self).__name__:
            raise ValueError(
                f"The checkpoint {str(path)!r} is of a {stored.solver}; name another file."
            )
        if held is None:
            return stored
        self._check_continuation(
            stored, self._fit_state.params, self._live().simulator, _FREE_ON_WARM_START
        )
        return stored if stored.state.training.progress.step > self.n_iter_ else held

    def _check_continuation(
        self,
        earlier: SolverFile,
        params: Params,
        simulator: Simulator,
        free: set[str] | None = None,
    ) -> None:
        resuming = earlier.state.result is None
        free = free or (_FREE_ON_RESUME if resuming else _FREE_ON_WARM_START)
        changed = earlier.state.fingerprint.differences(simulator) + [
            name
            for name, value in params.items()
            if name not in free and not same_value(value, earlier.state.params[name])
        ]
        if changed:
            source, remedy = (
                (
                    f"The checkpoint {str(self.get_params()['checkpoint'])!r} cannot be resumed",
                    "Remove it, or name another file",
                )
                if resuming
                else ("warm_start cannot go on from the last fit", "Set warm_start=False")
            )
            raise ValueError(
                f"{source}, as {', '.join(changed)} changed. {remedy} to start afresh."
            )

    def _adopt(self, equation: Equation, state: FitState, graphs: FitGraphs | None = None) -> None:
        result = state.result
        assert result is not None
        self._fit_state, self._graphs, self._interrupted = state, graphs, result.interrupted
        self.equation_ = equation
        self.y0_, self.z0_ = result.y0, result.z0.copy()
        self.y0_error_, self.converged_ = result.y0_error, result.converged
        self.history_, self.n_iter_ = state.history(), state.training.progress.step
        self.n_parameters_ = result.n_parameters

    def _as_file(self) -> SolverFile:
        params = self.get_params(deep=False)
        return SolverFile(type(self).__name__, params, self.equation_, self._fit_state)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fit_state")

    def _live(self) -> FitGraphs:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet. Call fit(equation) first."
            )
        if self._graphs is None:
            state = self._fit_state
            settings = self._settings_type.read(state.params)
            simulator = settings.make_simulator(self.equation_, state.seed)
            graphs = FitGraphs(settings, simulator, state.summary, state.seed)
            graphs.restore(state)
            self._graphs = graphs
        return self._graphs

    def _points(self, t: Any, x: Any) -> Points:
        simulator = self._live().simulator
        return as_points(t, x, simulator.d, simulator.T)

    def _seed(self, random_state: Any) -> int:
        return self._fit_state.seed if random_state is None else resolve_seed(random_state)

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
            For points far from the paths that the solver was trained on.
        """
        points, solution = self._points(t, x), self._live().solution
        solution.warn_if_far(points.t, points.x)
        return points.shaped(solution.value(points.t, points.x))

    def predict_gradient(self, t: Any, x: Any) -> Array:
        """Evaluate Du, of shape (d,) or (n, d). The arguments are those of `predict`."""
        points, solution = self._points(t, x), self._live().solution
        solution.warn_if_far(points.t, points.x)
        return points.shaped(solution.gradient(points.t, points.x))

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
            Samples for each point: by default 10,000, or 100,000 for "fixed_point".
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
        check_choice("method", method, _DEFAULT_N_EVAL)
        n_eval = _DEFAULT_N_EVAL[method] if n_eval is None else n_eval
        if isinstance(n_eval, float) and n_eval.is_integer():
            n_eval = int(n_eval)
        check_integer("n_eval", n_eval, 2)
        return self._live().estimate(points, int(n_eval), method, self._seed(random_state))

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
        return self._score_of(self._live().solution.value, equation)

    def _score_of(self, predict: Any, equation: Any) -> float:
        graphs = self._live()
        equation = self.equation_ if equation is None else as_equation(equation)
        newton = graphs.newton
        if equation is not self.equation_:
            if (equation.d, equation.T) != (graphs.simulator.d, graphs.simulator.T):
                raise ValueError(
                    f"The solver was fitted to {self.equation_!r}, and cannot be scored on "
                    f"{equation!r}: d or T differs."
                )
            simulator = graphs.settings.make_simulator(equation, self._fit_state.seed)
            newton = type(newton)(simulator, self._fit_state.summary, graphs.solution.field)
        return score(predict, equation, newton)

    def sample_paths(self, n_paths: int = 100, random_state: Any = None) -> Paths:
        """Simulate X, with Y and Du along it as the scheme itself computes them.

        Parameters
        ----------
        n_paths : int, default=100
        random_state : int, optional
            By default the fit's own, so that a call repeats.

        Returns
        -------
        Paths
        """
        graphs = self._live()
        check_integer("n_paths", n_paths)
        return graphs.sample_paths(int(n_paths), self._seed(random_state))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted solver to one file, atomically. `sk_bsde.load` reads it."""
        self._live()
        self._as_file().write(path)

    def _portable_state(self) -> dict[str, Any]:
        attributes = super()._portable_state()
        if self.__sklearn_is_fitted__():
            del attributes["_graphs"]
            attributes |= to_pickle(attributes.pop("_fit_state"))
        return attributes

    def _adopt_state(self, state: dict[str, Any]) -> None:
        if fit_state := pop_from_pickle(state):
            self._fit_state, self._graphs = fit_state, None
        super()._adopt_state(state)
