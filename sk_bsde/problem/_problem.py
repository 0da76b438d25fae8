"""An equation made ready to solve."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from ..equations._base import Equation
from ..equations._features import FEATURES, check_members, features_of, stated_members
from ..tracing._program import Program, Regularity
from ..utils._typing import Array, Tensor
from ._calendar import Calendar, as_dates
from ._coefficients import Coefficients
from ._probe import probe_points, probe_scalar_function
from ._smoothness import FEW_DIFFERENCES, is_continuous_in_t, is_smooth_in_x
from .conditions._base import FARTHEST
from .conditions._conditions import Conditions


class Problem(Coefficients):
    """The coefficients, with the user's prior, the breakpoints in time and the conditions."""

    calendar: Calendar
    # Points all over the range of the paths, and whether those start from a region.
    explored: Any
    has_region: bool

    def __init__(
        self,
        equation: Equation,
        dtype: Any,
        prior: Callable[..., Any] | None,
        vets: bool,
        without_guesses: bool,
    ) -> None:
        super().__init__(equation, dtype, vets, without_guesses)
        self._prior = None if prior is None else self.user_function("prior", prior)
        self.has_prior = prior is not None
        self.features, members = features_of(equation), stated_members(equation)
        check_members(members, self.T)
        self._members = {
            name: self.user_function(name, member) if callable(member) else member
            for name, member in members.items()
        }

    def probe_again(self) -> None:
        if any(function.why_called_back for function in self.functions.values()):
            self._probe()
        self.conditions = Conditions(self, self._members)
        if self._prior is not None:
            points = list(probe_points(self.equation, self.dtype))
            probe_scalar_function("prior", self._prior, points)

    def residual(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor, operator: Tensor) -> Tensor:
        """R = L u + f(t, x, u, Du), which is zero for the solution.

        `operator` is the parabolic operator L u = du/dt + mu . Du + Tr(sigma sigma^T D^2 u) / 2.
        """
        return operator + self.f(t, x, u, du)

    def feature_values(self, t: Tensor, x: Tensor) -> dict[str, Array]:
        """Each member of the problem's features: its values (n, k) at the points, or its dates."""
        values = {}
        for feature in (feature for feature in FEATURES if feature.name in self.features):
            for name in (feature.name, *feature.values):
                member = self._members[name]
                found = np.minimum(
                    self.tensor(member(t, x) if callable(member) else member or 0), FARTHEST
                )
                values[name] = np.zeros((len(t), 1), found.dtype) + found.reshape(
                    -1, *found.shape[1:] or [1]
                )
            values |= {name: as_dates(self, name, self._members[name]) for name in feature.times}
        return values

    def random_times(self, n: int) -> Array:
        """Always the same. They are even on the calendar's clock."""
        return self.calendar.time_at(np.random.default_rng(1).uniform(size=n))

    def prior(self, t: Tensor, x: Tensor) -> Tensor:
        assert self._prior is not None
        # Formulas such as Black-Scholes divide by the time left; float32 still resolves 1e-5 of T.
        return self.per_row(self._prior(tf.minimum(t, self.T * (1 - 1e-5)), x), x)

    @functools.cached_property
    def payoff_program(self) -> Program:
        return Program(self.g, self.rows_of_x)

    @property
    def payoff_regularity(self) -> Regularity:
        return self.payoff_program.regularity

    @functools.cached_property
    def driver_reads_u(self) -> bool:
        """By its code: u may decide a branch, and so leave no gradient."""
        numbers, rows = tf.TensorSpec([None], self.dtype), self.rows_of_x
        driver = Program(lambda t, x, du, u: self.f(t, x, u, du), numbers, rows, rows, numbers)
        return not driver.is_constant

    @functools.cached_property
    def prior_regularity(self) -> Regularity:
        if not self.has_prior:
            return Regularity.SMOOTH
        if self.prior_is_discontinuous:
            return Regularity.KINKS
        return Program(self.prior, tf.TensorSpec([None], self.dtype), self.rows_of_x).regularity

    @functools.cached_property
    def prior_is_discontinuous(self) -> bool:
        """In time."""
        if not self.vets:
            return False
        return not is_continuous_in_t(self, self.prior, self.explored.x[self.explored.is_usual])

    def is_smooth(self, name: str, x: Array, regularity: Regularity) -> bool:
        """Whether the residual can be built on this function, by its values near the points x.

        Not on a callback in many dimensions, whose second differences take too many calls.
        """
        function = self.functions[name]
        is_costly = function.why_called_back and self.d > FEW_DIFFERENCES
        if is_costly or (self.without_guesses and name != "barrier"):
            return False

        def summed(t: Tensor, x: Tensor) -> Tensor:
            if name == "barrier":
                return tf.reduce_sum(self.conditions.barrier.level(t, x), axis=1)
            return self.g(x) if name == "g" else self.per_row(function(t, x), x)

        # Just before T, a prior may come as near to g's kinks as it likes.
        last = 0.95 if name == "prior" else 1.0
        return is_smooth_in_x(self, summed, last * self.random_times(len(x)), x, regularity)
