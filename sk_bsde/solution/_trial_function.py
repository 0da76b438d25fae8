"""What the losses, the checks and the fitted solution need of a network for u."""

import numpy as np

from .._utils import Array, Graph, Tensor, value_and_gradient
from ..diagnosis._diagnosis import Diagnosis
from ..diagnosis._study import Study
from ..networks._weights import Weights
from ..problem._calendar import just_after
from ..problem._operator import with_parabolic_operator
from ..problem._problem import Problem
from ..problem._reader import evaluate
from ..tracing._program import Regularity


class TrialFunction:
    """A function (t, x) -> u with trainable `weights`. Its methods take and give tensors."""

    # Whether it equals g at T whatever the weights, and whether its Du is the gradient of its u.
    ends_at_payoff, has_own_gradient = False, True
    # How smooth u is before T. Only a continuous Du gives a residual with all the curvature.
    regularity: Regularity
    # The cost of one residual, in evaluations of u and Du.
    residual_cost: float
    # The numbers that a hidden layer holds for each point, or a few more.
    layer_size = 128
    # The times before T at which its weights change, so that u may be discontinuous.
    interval_ends: Array = np.zeros(0)
    # Whether on a date it gives the value of waiting. Just before, it is that or the obstacle.
    waits_on_dates = False

    def __init__(self, problem: Problem, diagnosis: Diagnosis, weights: Weights) -> None:
        self.problem, self.diagnosis, self.weights = problem, diagnosis, weights
        # For the callers that need no gradient in the weights: it is traced once for them all.
        self.field = Graph(self)
        # The runtime drops Du from it, which is cheaper than a second trace.
        self.value_alone = Graph(self._from_field)
        # All that f takes: Du is followed by the entries of the Hessian that it reads.
        self.full_field = Graph(self._with_entries) if problem.hessian else self.field

    def _with_entries(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.with_parabolic_operator(t, x)[:2]

    def _from_field(self, t: Tensor, x: Tensor) -> Tensor:
        return self.field(t, x)[0]

    def curvature(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The entries of the Hessian that f reads, and the stated f's slopes in them."""
        problem, (u, du) = self.problem, self.full_field(t, x)
        slopes: Tensor = problem.reads.linearise(self.full_field, t, x, u, du).drift
        return du[:, problem.d :], slopes[:, problem.d :] - problem.reference_slopes(t, x)

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        raise NotImplementedError

    def __call__(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """u and Du."""
        return value_and_gradient(lambda x: self.value(t, x), x)

    def with_parabolic_operator(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """u, the `du` of `full_field`, and L u."""
        return with_parabolic_operator(self.problem, self.value, t, x)

    def residual(self, t: Tensor, x: Tensor) -> Tensor:
        """The times must be random, if a mean over marks is."""
        seen = self.problem.reads.seen(self.values_at, t, x)
        return self.problem.residual(t, x, *self.with_parabolic_operator(t, x), seen)

    def values_at(self, t: Tensor, points: Tensor) -> Tensor:
        """u (n, K), at K points (n, K, d) for each time."""
        return evaluate(self.field)(t, points)

    def waiting(self, t: Tensor, x: Tensor) -> Tensor:
        """What a path gets that is not stopped on the date t: its events, and then u."""
        conditions = self.problem.conditions
        places = conditions.places_after(t, x)
        values = evaluate(self.field)(just_after(t, self.problem.T), places.points)
        return conditions.events.value(t, x, places.filled(values))

    def start_from(self, study: Study) -> None:
        """Measure what a new fit starts from."""

    def restore(self, stored: dict[str, Array]) -> None:
        self.weights.restore(stored)

    def borrow(self, weights: dict[str, Array]) -> None:
        """Take the weights of an equation whose constants differ slightly."""
        self.weights.restore(weights)
