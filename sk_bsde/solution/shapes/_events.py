"""The kinks and steps that an event leaves in u, which noise smooths before its date."""

import numpy as np
import tensorflow as tf

from ..._utils import Tensor
from ...approximations._mollified import Mollified
from ...diagnosis._diagnosis import Diagnosis
from ...diagnosis._pilot import PilotPaths
from ...networks._jets import Jet, concat
from ...networks._weights import Weights
from ...problem._problem import Problem

# The most that are followed before one date.
_MOST_FRONTS = 4
# For each front: its shift, its sharpness, and the multiples of its bump, step and ramp.
_FRONT_OUTPUTS = 5
# Where a choice turns on u, the width over the horizon is at least this many spreads of u.
_CHOICE_WIDTH = 0.3
# A front that is more standard deviations away than this counts as this far.
_OUT_OF_REACH = 30.0


class _Kinks:
    """The inner quantities h(t, x, level) of one event's kinks, where u has that level."""

    def __init__(self, problem: Problem, diagnosis: Diagnosis, weights: Weights, name: str) -> None:
        self._problem, self._diagnosis = problem, diagnosis
        self._kinks = kinks = diagnosis.kinks_of(name)
        self._mollified = Mollified(problem.program(name), kinks)
        # For each: the width over the horizon; 1 if noise moves it; and dh/du, in spreads of u.
        self._laws = [
            weights.add(f"features.{name}.{k}", np.ones((3, kink.size)), trainable=False)
            for k, kink in enumerate(kinks)
        ]
        self._fronts = [k for k in reversed(range(len(kinks))) if not kinks[k].is_extreme]
        self.size = sum(kinks[k].size for k in self._fronts)

    def _states(self, x: Tensor, level: float = 0.0) -> Tensor:
        diagnosis = self._diagnosis
        return tf.concat([x, 0 * x[:, :1] + (diagnosis.y_mean + level * diagnosis.y_scale)], 1)

    def heights(self, t: Tensor, x: Tensor, until: Tensor) -> Tensor:
        """(n, size), outermost first, in units of their noise over the horizon."""
        widths = [law[0] * tf.sqrt(until) for law in self._laws]
        inner = self._mollified([t, self._states(x)], [0 * w for w in widths], widths)[1]
        return tf.concat(
            [inner[k] * (self._laws[k][1] / self._laws[k][0]) for k in self._fronts], 1
        )

    def traits(self) -> Tensor:
        """(2, size): whether each is a front, and the slope of its height in the scaled u."""
        return tf.concat([self._laws[k][1:] for k in self._fronts], axis=1)

    def measure(self, pilot: PilotPaths) -> None:
        problem, rng = self._problem, np.random.default_rng(0)
        x = problem.tensor(pilot.x[1:, :128].reshape(-1, problem.d))
        t = problem.tensor(np.linspace(0, problem.T, len(x)))
        dw = problem.tensor(0.1 * problem.T**0.5 * rng.standard_normal((len(x), problem.m)))
        nudged = x + problem.diffuse(problem.sigma(t, x), dw)
        found = (
            self._mollified.inner(t, s)
            for s in (self._states(x), self._states(nudged), self._states(x, 1.0))
        )
        for law, *inner in zip(self._laws, *found, strict=True):
            h, moved, raised = np.nan_to_num(np.array(inner, np.float64), posinf=0, neginf=0)
            slope = (raised - h).mean(axis=0)
            width = np.hypot(10 * (moved - h).std(axis=0), _CHOICE_WIDTH * slope)
            is_front = width > 1e-4 * np.abs(h).mean(axis=0)
            width = np.where(is_front, width, 1e-3 * h.std(axis=0) + 1e-12)
            law.assign(problem.tensor([width, is_front, is_front * slope / width]))


class EventFronts:
    """Adds c . (w bump, step, w ramp)(h / w) for each kink h = 0 of the next date's events.

    w is the root of the time until that date. The network gives c, and moves and widens h.
    """

    def __init__(self, problem: Problem, diagnosis: Diagnosis, weights: Weights) -> None:
        self._events = events = problem.conditions.events
        self._kinks = {
            i: _Kinks(problem, diagnosis, weights, term.name)
            for i, term in enumerate(events.terms)
            if any(not kink.is_extreme for kink in diagnosis.kinks_of(term.name))
        }
        counts = [
            sum(self._kinks[i].size for i in one if i in self._kinks) for one in events.combinations
        ]
        self.n_columns = min(max(counts, default=0), _MOST_FRONTS)
        self.n_outputs = _FRONT_OUTPUTS * self.n_columns

    def _of_next_date(self, t: Tensor, by_event: dict[int, Tensor]) -> Tensor:
        """From columns (n, ..., size) for each event, the first few of those that come next."""
        coming, result, k = self._events.coming(t), 0.0, self.n_columns
        for number, combination in enumerate(self._events.combinations):
            if parts := [by_event[i] for i in combination if i in by_event]:
                own = tf.concat([*parts, *[0 * parts[0][..., :1]] * k], axis=-1)[..., :k]
                is_next = tf.reshape(coming == number, [-1] + [1] * (own.shape.rank - 1))
                result = tf.where(is_next, own, result)
        return result

    def columns(self, t: Tensor, x: Tensor, until: Tensor) -> Tensor:
        heights = self._of_next_date(t, {i: k.heights(t, x, until) for i, k in self._kinks.items()})
        return _OUT_OF_REACH * tf.tanh(heights / _OUT_OF_REACH)

    def __call__(self, t: Tensor, until: Jet, u: Jet, heights: Jet, outputs: Jet) -> Jet:
        k, traits = self.n_columns, {i: one.traits()[None] for i, one in self._kinks.items()}
        is_front, slope = tf.split(self._of_next_date(t, traits), 2, axis=1)
        shift, sharpness, *multiples = (outputs[i * k : (i + 1) * k] for i in range(_FRONT_OUTPUTS))
        width = until.power(0.5)
        distance = (heights + u * slope + shift) * sharpness.exp() * until.power(-0.5)
        bump, step, ramp = distance.normal_shapes()
        # Less their means over both sides, which the network can add by itself.
        shapes = [bump * width, step - 0.5, (ramp - distance * 0.5) * width]
        return u + (concat(multiples) * concat([shape * is_front for shape in shapes])).total()

    def measure(self, pilot: PilotPaths) -> None:
        for kinks in self._kinks.values():
            kinks.measure(pilot)
