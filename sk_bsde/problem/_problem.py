"""An equation made ready to solve."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .._utils import Array, Field, Key, Tensor, value_and_gradient
from ..equations._base import Equation
from ..equations._features import FEATURES, check_members, features_of, stated_members
from ..equations.terms._hessian import reads_others
from ..equations.terms._stated import driver_in_hessian
from ..tracing._program import Program, Regularity
from ._calendar import Calendar, as_dates
from ._coefficients import Coefficients
from ._horizon import Horizon
from ._probe import probe_points, probe_scalar_function
from .conditions._base import FARTHEST
from .conditions._conditions import Conditions
from .reads._reads import Reads, Seen


class Problem(Coefficients):
    """L u + f(t, x, u, Du) = 0 and u(T, .) = g, with its features and the user's prior.

    It answers for the `residual` of a candidate u, the driver's `linearise`, its `conditions`, its
    `reads` of u at other points, and its `features`. The diagnosis sets its `calendar`. `f` alone
    takes u to be the same at all the points that are read, and `g` has the events of T in it.
    """

    calendar: Calendar

    def __init__(
        self,
        equation: Equation,
        dtype: Any = "float32",
        prior: Callable[..., Any] | None = None,
        keeps_float64: bool = True,
    ) -> None:
        super().__init__(equation, dtype, keeps_float64)
        self.features, self.has_prior = features_of(equation), prior is not None
        check_members(members := stated_members(equation), equation.T)
        self._members = {
            name: self.user_function(name, member) if callable(member) else member
            for name, member in (members | {"prior": prior}).items()
        }
        self._probe_members()

    def _probe_members(self) -> None:
        self.conditions = Conditions(self, self._members)
        self.reads = Reads(self, self.conditions, self._members["jumps"])
        if self.reads:
            self.other_coefficients = {"reads": self._outline_of_reads}
        self._programs: dict[str, Program] = {}
        if self.has_prior:
            points = list(probe_points(self.equation, self.dtype))
            probe_scalar_function("prior", self.functions["prior"], points)

    def _outline_of_reads(self, t: Tensor, x: Tensor) -> Tensor:
        return tf.concat(list(self.reads.outline(t, x).values()), axis=1)

    def call_back(self, reasons: Iterable[Sequence[str]]) -> bool:
        """Give up the traces of some functions, each (name, why). Return whether any changed."""
        traced = {name: one for name, one in self.functions.items() if not one.why_called_back}
        changed = [traced[name].call_back(why) for name, why in reasons if name in traced]
        if any(changed):
            self._probe()
            self._probe_members()
        return any(changed)

    def adopt(self, reference_noise: Array, horizon: Horizon | None = None) -> None:
        """Put in force what the diagnosis has measured first, since all else depends on it."""
        if reference_noise.size and self.hessian:
            self.hessian.reference = reference_noise
        if self.hessian or self.is_stationary:
            self.horizon = horizon if self.is_stationary else None
            self._probe()
            self._probe_members()

    def objection(self, x: Array) -> str:
        """Why no fit can be trusted, as the explored points x show. Empty if one can."""
        t, entries = self.calendar.random_times(len(x)), self.hessian.entries
        can_be_tried = entries and self.functions["f"].untraced
        if can_be_tried and reads_others(driver_in_hessian(self.equation), entries, t, x):
            return (
                "f reads entries of d2u where paths go that it ignores near x0, and they were "
                "not computed. Let it read them everywhere, if only with a tiny factor."
            )
        return self.conditions.objection(x)

    def differences_in_form(self, other: "Problem") -> list[str]:
        """The members that differ in more than their numbers."""
        own, others = ({n: f.outline for n, f in one.functions.items()} for one in (self, other))
        changed = [
            f"the form of {name}" for name in own | others if own.get(name) != others.get(name)
        ]
        return ["d"] if self.d != other.d else changed

    def residual(
        self,
        t: Tensor,
        x: Tensor,
        u: Tensor,
        du: Tensor,
        operator: Tensor,
        seen: Seen | None = None,
    ) -> Tensor:
        """R = L u + f(t, x, u, Du) + the jumps' terms, which is zero for the solution.

        `operator` is the parabolic operator L u = du/dt + mu . Du + Tr(sigma sigma^T D^2 u) / 2.
        `du` has the entries of the Hessian that f reads after Du, and `seen` has u at the other
        points that the equation reads.
        """
        return operator + (self.reads.terms(t, x, u, du, seen) if seen else self.f(t, x, u, du))

    def reference_slopes(self, t: Tensor, x: Tensor) -> Tensor:
        """The part of f's slopes in the Hessian's entries that takes the reference noise back."""
        ones = tf.ones([tf.shape(x)[0], self.d + self.hessian.size], x.dtype)
        slopes = value_and_gradient(lambda du: self.less_reference(0 * t, t, x, du), ones)[1]
        return slopes[:, self.d :]

    def driver_at(self, field: Field, t: Tensor, x: Tensor, key: Key) -> Tensor:
        """A sample of all of the residual but L u, for the solution `field`."""
        return self.reads.terms(t, x, *field(t, x), self.reads.seen_once(field, t, x, key))

    def feature_values(self, t: Tensor, x: Tensor) -> dict[str, Array]:
        """Each member of the problem's features: its values (n, k) at the points, or its dates."""
        values = {name: part.numpy() for name, part in self.reads.outline(t, x).items()}
        values |= self.conditions.events.outline(t, x)
        if self.hessian:
            level = np.abs(np.nan_to_num(self.g(x))) + 1
            entries = [np.cos(i + 2 * j) / (1 + (i != j) * self.d) for i, j in self.hessian.entries]
            du = level[:, None] * np.r_[np.ones(self.d), entries]
            tried = (self.f(t, x, self.tensor(level), self.tensor(k * du)) for k in (0.1, -0.1))
            values["d2u"] = np.column_stack(list(tried))
        for feature in (feature for feature in FEATURES if feature.name in self.features):
            for name in feature.functions:
                member = self._members[name]
                found = self.tensor(member(t, x) if callable(member) else member or 0).numpy()
                columns = np.minimum(found, FARTHEST).reshape(-1, *found.shape[1:] or [1])
                values[name] = np.zeros((len(t), 1), columns.dtype) + columns
            values |= {name: as_dates(self, name, self._members[name]) for name in feature.times}
        return values

    def prior(self, t: Tensor, x: Tensor) -> Tensor:
        # Formulas such as Black-Scholes divide by the time left; float32 still resolves 1e-5 of T.
        latest = 0.0 if self.is_stationary else self.T * (1 - 1e-5)
        return self.per_row(self.functions["prior"](tf.minimum(t, latest), x), x)

    def function(self, name: str) -> Callable[..., Tensor]:
        """mu, sigma, f, g, the prior or a condition's own function, in its canonical shape."""
        conditions = {condition.name: condition.function for condition in self.conditions}
        events = {term.name: term.on_level for term in self.conditions.events.terms}
        return conditions.get(name) or events.get(name) or getattr(self, name)

    def program(self, name: str) -> Program:
        """The operations of `function(name)`, with all its arguments as the variables."""
        if name not in self._programs:
            t, x = self.point_specs
            with_level = [t, tf.TensorSpec([None, self.d + 1], self.dtype)]
            of_events = {term.name: with_level for term in self.conditions.events.terms}
            specs = ({"g": [x], "f": [t, x, t, x]} | of_events).get(name, [t, x])
            self._programs[name] = Program(self.function(name), *specs).depending_on(
                *range(len(specs))
            )
        return self._programs[name]

    def regularity(self, name: str) -> Regularity:
        """In x, as the function's operations show it."""
        return self.program(name).depending_on(-1).regularity

    @property
    def driver_reads_u(self) -> bool:
        """By its code: u may decide a branch, and so leave no gradient."""
        return not self.program("f").depending_on(2).is_constant

    @property
    def driver_reads_du(self) -> bool:
        return not self.program("f").depending_on(3).is_constant

    @property
    def is_linear(self) -> bool:
        """Whether f is local, and affine in u and Du. By its code: values may hide a kink."""
        is_local = not (self.reads or self.hessian)
        return is_local and self.program("f").depending_on(2, 3).is_affine
