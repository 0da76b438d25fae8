r"""Paths of the equation linearised around a fitted solution: one Newton step, by Monte Carlo.

For any adapted rate a and drift b, with X moved by mu + b and D = exp(int a),

    u = E[ D_T g(X_T) + int D (f - a u - b . Du) dt ].

With a = df/du and b = df/d(Du) the integrand is stationary in (u, Du), so using the fitted
solution there leaves an error quadratic in its own. Holding a and b fixed within each step keeps
the identity exact, and only the trapezoid rule, of second order, depends on the step.
"""

from typing import NamedTuple, NotRequired, TypedDict

import numpy as np
import tensorflow as tf

from ..._utils import Array, Field, Graph, Key, Tensor, dot, finite_or_zero, loop
from ...diagnosis._diagnosis import Diagnosis
from ...sampling._importance import ImportanceDrifts, LogLikelihood
from ...sampling._sampler import Move, Sampler
from ...sampling._transitions import CHECKED_JUMPS, Transitions
from ._controls import N_CONTROLS, Secants, shapes, with_factors

# Under a kinked g, T - t falls like this power of the steps left. At 2 the first is too long.
_GRADING = 1.5
# A direction is off the noise if it has less than this fraction of the noise of a random one.
_LEAST_NOISE = 0.3


class _Node(TypedDict):
    """The fitted solution at a point of each path, and the driver linearised around it."""

    t: Tensor
    x: Tensor
    u: Tensor
    du: Tensor
    z: Tensor
    f: Tensor
    rate: Tensor
    # Absent if f ignores Du; a graph's loop cannot carry None.
    drift: NotRequired[Tensor]


class _Path(NamedTuple):
    """How far each path has come, and what it has summed on the way."""

    node: _Node
    secants: Secants
    w: Tensor
    discount: Tensor
    total: Tensor
    controls: Tensor


class Visit(NamedTuple):
    """One node of each path."""

    t: Tensor
    x: Tensor
    discount: Tensor


_Progress = tuple[_Path, _Path, Visit, LogLikelihood]


class Samples(NamedTuple):
    """What each path gives on the fine grid and on the coarse one."""

    # The fitted u at its start.
    u: Tensor
    # The sample minus the fitted u, then the control variates.
    fine: Tensor
    coarse: Tensor
    # The first step's Malliavin weight.
    fine_slope: Tensor
    coarse_slope: Tensor
    visit: Visit


class LinearisedPaths:
    def __init__(self, sampler: Sampler, diagnosis: Diagnosis, field: Field) -> None:
        self.sampler, self.problem = sampler, sampler.problem
        self.diagnosis, self.field = diagnosis, field
        self.importance = ImportanceDrifts(sampler.problem, diagnosis.survey.drifts)
        self._transitions = Transitions(sampler.problem, field, CHECKED_JUMPS)
        # Where g is not smooth, u varies fastest near T, and the steps crowd there.
        self.grading = 1.0 if diagnosis.payoff == "smooth" else _GRADING
        # Called several times in one graph, and traced once.
        self._node, self._advance = Graph(self._evaluate), Graph(self._step)

    def _evaluate(self, t: Tensor, x: Tensor, key: Key) -> _Node:
        (u, du), reads = self.field(t, x), self.problem.reads
        f, rate, drift = reads.linearise(self.field, t, x, u, du)
        if reads:
            f = reads.terms(t, x, u, du, reads.seen_in(self.field, t, x, key))
        z, rate = self.problem.project(t, x, du), tf.zeros_like(u) if rate is None else rate
        node = _Node(t=t, x=x, u=u, du=du, z=z, f=f, rate=rate)
        if drift is not None:
            node["drift"] = drift
        return node

    def _step(self, path: _Path, t: Tensor, dw: Tensor, key: Key) -> _Path:
        process, last = self.sampler.process, path.node
        dt, drift = tf.nn.relu(t - last["t"]), last.get("drift")
        node = self._node(t, self.sampler.advance(last["x"], Move(last["t"], dt, dw, drift)), key)
        f, calendar = node["f"], self.problem.calendar
        if calendar.dates.size:
            reads, point = self.problem.reads, (calendar.just_before(t), node["x"])
            f = reads.terms(*point, node["u"], node["du"], reads.seen_in(self.field, *point, key))
        before, after = last["f"] - last["rate"] * last["u"], f - last["rate"] * node["u"]
        if drift is not None:
            before -= dot(drift, last["du"])
            after -= dot(process.carry(drift, last["x"], node["x"]), node["du"])
        half_growth = tf.exp(0.5 * last["rate"] * dt)
        midway = path.discount * half_growth
        discount = midway * half_growth
        gain = 0.5 * dt * (path.discount * before + discount * after)
        z, scale = last["z"], self.diagnosis.y_scale
        seen = Secants.of_step(z, node["z"] - z, dw)
        controls = with_factors(
            midway[:, None] * shapes(path.secants, seen, z, path.w, dw, dt),
            last["t"],
            level=(last["u"] - self.diagnosis.y_mean) / scale,
            steepness=tf.norm(z, axis=1) * (self.problem.T**0.5 / scale),
        )
        total, controls = path.total + gain - midway * dot(z, dw), path.controls + controls
        return _Path(node, seen.after(path.secants), path.w + dw, discount, total, controls)

    def _jump(self, path: _Path, dt: Tensor, key: Key) -> _Path:
        """The driver has the jumps' mean effect on the fitted u, so their own is taken out."""
        if not self.problem.reads:
            return path
        t = path.node["t"]
        x, weight, _ = self._transitions.jump(t - dt / 2, path.node["x"], dt, key.fold(0))
        node, discount = self._node(t, x, key.fold(1)), path.discount * weight
        total = path.total + path.discount * path.node["u"] - discount * node["u"]
        return path._replace(node=node, discount=discount, total=total)

    def nodes(self, start: float, n_steps: int) -> Array:
        """For an even `n_steps`. Every other node makes a grid too, which has all the dates."""
        calendar = self.problem.calendar
        coarse = calendar.nodes(
            n_steps // 2 + int(np.sum(calendar.dates > start)), start, self.grading
        )
        return np.interp(np.arange(2 * len(coarse) - 1) / 2, np.arange(len(coarse)), coarse)

    def simulate(self, t: Tensor, x: Tensor, nodes: Tensor, key: Key, n_drawn: Tensor) -> Samples:
        """One path from each row, on the grid of `nodes` and on every other node of it.

        With no breakpoints to keep to, each row has that many steps from its own start. Rows beyond
        the first `n_drawn` mirror their noise.
        """
        problem, n, n_steps = self.problem, tf.shape(x)[0], tf.size(nodes) - 1

        def time(i: Tensor) -> Tensor:
            if problem.calendar.varies_sharply:
                return tf.maximum(t, nodes[i])
            left = 1 - tf.cast(i, x.dtype) / tf.cast(n_steps, x.dtype)
            return problem.T - (problem.T - t) * left**self.grading

        def normals(i: Tensor) -> Tensor:
            drawn = self.sampler.normal(key.fold(i), n_drawn)
            return tf.concat([drawn, -drawn[: n - n_drawn]], axis=0)

        def increments(
            i: Tensor, likelihood: LogLikelihood
        ) -> tuple[LogLikelihood, Tensor, Tensor]:
            """Those of the i-th pair of steps."""
            both = []
            for j in (2 * i, 2 * i + 1):
                dt = tf.nn.relu(time(j + 1) - time(j))
                dw = tf.sqrt(dt[:, None]) * normals(j + 1)
                likelihood, dw = self.importance.push(likelihood, time(j), dt, dw)
                both.append(dw)
            return likelihood, both[0], both[1]

        # A step thrown away gives the first one an estimate of curvature.
        start, dt = self._node(t, x, key.fold(-2)), time(1) - t
        trial_dw = tf.sqrt(tf.nn.relu(dt[:, None])) * normals(0)
        trial_x = self.sampler.advance(x, Move(t, dt, trial_dw))
        trial_z = problem.project(t, trial_x, self.field(t + dt, trial_x)[1])
        secants = Secants.of_step(start["z"], trial_z - start["z"], trial_dw)
        controls = tf.zeros([n, N_CONTROLS], x.dtype)
        first = _Path(
            start, secants, tf.zeros_like(trial_dw), tf.ones_like(t), tf.zeros_like(t), controls
        )

        def two_steps(i: Tensor, state: _Progress) -> _Progress:
            fine, coarse, visit, likelihood = state
            likelihood, early, late = increments(i, likelihood)
            marks, span = key.fold(-3).fold(i), tf.nn.relu(time(2 * i + 2) - time(2 * i))
            fine = self._advance(fine, time(2 * i + 1), early, marks.fold(0))
            fine = self._jump(fine, span, marks.fold(1))
            chosen = tf.equal(tf.range(n) % (n_steps // 2), i)
            visit = Visit(
                tf.where(chosen, fine.node["t"], visit.t),
                tf.where(chosen[:, None], fine.node["x"], visit.x),
                tf.where(chosen, fine.discount * self.importance.ratio(likelihood), visit.discount),
            )
            fine = self._advance(fine, time(2 * i + 2), late, marks.fold(2))
            coarse = self._advance(coarse, time(2 * i + 2), early + late, marks.fold(2))
            return fine, self._jump(coarse, span, marks.fold(1)), visit, likelihood

        visit = Visit(start["t"], start["x"], first.discount)
        first_likelihood = self.importance.draw(key.fold(-1), n)
        fine, coarse, visit, likelihood = loop(
            n_steps // 2, two_steps, (first, first, visit, first_likelihood)
        )

        def with_controls(path: _Path) -> Tensor:
            sample = path.discount * problem.g(path.node["x"]) - start["u"] + path.total
            columns = tf.concat([sample[:, None], path.controls], axis=1)
            return self.importance.ratio(likelihood)[:, None] * columns

        _, early, late = increments(tf.constant(0), first_likelihood)
        weights = early / dt[:, None], (early + late) / (time(2) - t)[:, None]
        return Samples(start["u"], with_controls(fine), with_controls(coarse), *weights, visit)

    def curvature(
        self, visit: Visit, fitted: tuple[Tensor, Tensor], errors: tuple[Tensor, ...]
    ) -> Tensor:
        """What linearising f misses, for the `errors` of u, of z, and of Du off the noise.

        The direction of the error in Du is unknown: the worst of a few is taken. The third error is
        over a standard deviation of x, in the coordinates that noise hardly moves.
        """
        problem, (t, x, discount) = self.problem, visit
        (u, du), (u_error, z_error, noiseless_error) = fitted, errors
        centre, misses = problem.f(t, x, u, du), []
        unit = self.diagnosis.x_std
        random = tf.random.stateless_normal(tf.shape(x), [0, 0], dtype=x.dtype)
        noise = problem.noise_of_each(problem.sigma(t, x), x) * problem.T**0.5
        lack_of_noise = tf.nn.relu(1 - noise / unit)

        def with_noise(scaled: Tensor) -> tuple[Tensor, Tensor]:
            direction = tf.math.l2_normalize(scaled, axis=1, epsilon=1e-30) / unit
            # Over all rows: in a single one the direction may hardly touch the noise.
            z = finite_or_zero(problem.project(t, x, direction))
            return direction, tf.sqrt(tf.reduce_mean(dot(z, z)))

        directions = [with_noise(scaled) for scaled in (du * unit, -du * unit, random)]
        # The error of z says nothing of a direction off the noise. The third error covers that.
        least = _LEAST_NOISE * self.diagnosis.survey.is_controlled * directions[-1][1]
        for direction, z_size in directions:
            shift = z_error * tf.math.divide_no_nan(direction, tf.maximum(z_size, least))
            shift += noiseless_error * lack_of_noise * direction
            above = problem.f(t, x, u + u_error, du + shift)
            below = problem.f(t, x, u - u_error, du - shift)
            miss = finite_or_zero(tf.abs(0.5 * (above + below) - centre))
            misses.append(tf.reduce_mean(discount * miss))
        return tf.reduce_max(misses)
