r"""Paths of the equation linearised around a fitted solution: one Newton step, by Monte Carlo.

For any adapted rate a and drift b, with X moved by mu + b and D = exp(int a),

    u = E[ D_T g(X_T) + int D (f - a u - b . Du) dt ].

With a = df/du and b = df/d(Du) the integrand is stationary in (u, Du), so using the fitted
solution there leaves an error quadratic in its own. Holding a and b fixed within each step keeps
the identity exact, and only the trapezoid rule, of second order, depends on the step.
"""

import tensorflow as tf

from .._random import Key
from .._tensors import Graph, dot, finite_or_zero, loop
from .._typing import Field, Tensor
from ..simulation._simulator import Simulator
from ..simulation._summary import PilotSummary

N_CONTROLS = 3
# Share of the past that the running estimates of curvature keep at each step.
_MEMORY = 0.7

State = dict[str, Tensor]


class LinearisedPaths:
    def __init__(self, simulator: Simulator, summary: PilotSummary, field: Field) -> None:
        self.simulator, self.summary, self.field = simulator, summary, field
        # Where g is not smooth, u varies fastest near T, and the steps crowd there.
        self.grading = 1.0 if summary.payoff == "smooth" else 1.5
        # Called several times in one graph, and traced once.
        self._node, self._advance = Graph(self._evaluate), Graph(self._step)

    def _evaluate(self, t: Tensor, x: Tensor) -> State:
        u, du = self.field(t, x)
        f, rate, drift = self.simulator.linearise(t, x, u, du)
        node = {"t": t, "x": x, "u": u, "du": du, "f": f, "z": self.simulator.project(t, x, du)}
        node["rate"] = tf.zeros_like(u) if rate is None else rate
        return node if drift is None else node | {"drift": drift}

    def _observe(self, state: State, dz: Tensor, dw: Tensor, dt: Tensor) -> tuple[State, State]:
        """Second-order noises of a step, and updated secant estimates of their coefficients.

        The coefficients are parts of dz/dW: its mean diagonal, its diagonal, and its part along z.
        """
        z, squares, products = state["z"], tf.square(dw), dz * dw
        length = tf.norm(z, axis=1)
        along, dz_along = (tf.math.divide_no_nan(dot(z, v), length) for v in (dw, dz))
        seen = {
            "pooled_sum": tf.stack([tf.reduce_sum(products, axis=1), dz_along * along], axis=1),
            "pooled_norm": tf.stack([tf.reduce_sum(squares, axis=1), tf.square(along)], axis=1),
            "diagonal_sum": products,
            "diagonal_norm": squares,
        }
        means = tf.stack([self.simulator.m * dt, tf.sign(length) * dt], axis=1)
        noises = {"pooled": seen["pooled_norm"] - means, "diagonal": squares - dt[:, None]}
        return noises, {k: v + _MEMORY * state[k] if k in state else v for k, v in seen.items()}

    def _controls(self, state: State, noises: State, dt: Tensor) -> Tensor:
        """Zero-mean guesses, from past steps only, of the noise that z . dW leaves behind."""
        ridge = 0.1 * dt[:, None] + 1e-30
        pooled, diagonal = (
            state[f"{kind}_sum"] / (state[f"{kind}_norm"] + ridge) * noises[kind]
            for kind in ("pooled", "diagonal")
        )
        return 0.5 * tf.concat([pooled, tf.reduce_sum(diagonal, axis=1, keepdims=True)], axis=1)

    def _step(self, state: State, t: Tensor, dw: Tensor) -> State:
        process, dt, drift = self.simulator.process, tf.nn.relu(t - state["t"]), state.get("drift")
        node = self._node(t, process.step(state["t"], state["x"], dt[:, None], dw, drift))
        before, after = (
            state["f"] - state["rate"] * state["u"],
            node["f"] - state["rate"] * node["u"],
        )
        if drift is not None:
            before -= dot(drift, state["du"])
            after -= dot(process.carry(drift, state["x"], node["x"]), node["du"])
        half_growth = tf.exp(0.5 * state["rate"] * dt)
        midway = state["discount"] * half_growth
        discount = midway * half_growth
        gain = 0.5 * dt * (state["discount"] * before + discount * after)
        noises, secants = self._observe(state, node["z"] - state["z"], dw, dt)
        sums = {
            "discount": discount,
            "total": state["total"] + gain - midway * dot(state["z"], dw),
            "controls": state["controls"] + midway[:, None] * self._controls(state, noises, dt),
        }
        return node | secants | sums

    def simulate(self, t: Tensor, x: Tensor, n_steps: Tensor, key: Key) -> State:
        """One path from each row, on a grid of `n_steps` (even) and on every other node of it.

        "fine" and "coarse" hold the sample minus the fitted u, then the control variates;
        "fine_slope" and "coarse_slope" the first step's Malliavin weight; "visit_t", "visit_x"
        and "visit_discount" one node of each path.
        """
        simulator, n = self.simulator, tf.shape(x)[0]

        def time(i: Tensor) -> Tensor:
            left = 1 - tf.cast(i, x.dtype) / tf.cast(n_steps, x.dtype)
            return simulator.T - (simulator.T - t) * left**self.grading

        def increment(i: Tensor) -> Tensor:
            dt = tf.nn.relu(time(i + 1) - time(i))
            return tf.sqrt(dt[:, None]) * simulator.normal(key.fold(i + 1), n)

        # A step thrown away gives the first one an estimate of curvature.
        first, dt = self._node(t, x), time(1) - t
        trial_dw = tf.sqrt(tf.nn.relu(dt[:, None])) * simulator.normal(key.fold(0), n)
        trial_x = simulator.process.step(t, x, dt[:, None], trial_dw)
        trial_z = simulator.project(t, trial_x, self.field(t + dt, trial_x)[1])
        first = first | self._observe(first, trial_z - first["z"], trial_dw, dt)[1]
        first |= {
            "discount": tf.ones_like(t),
            "total": tf.zeros_like(t),
            "controls": tf.zeros([n, N_CONTROLS], x.dtype),
        }

        def two_steps(i: Tensor, states: tuple[State, State, State]) -> tuple[State, State, State]:
            fine, coarse, visit = states
            early, late = increment(2 * i), increment(2 * i + 1)
            fine = self._advance(fine, time(2 * i + 1), early)
            chosen = tf.equal(tf.range(n) % (n_steps // 2), i)
            visit = {
                name: tf.where(chosen[:, None] if name == "x" else chosen, fine[name], old)
                for name, old in visit.items()
            }
            fine = self._advance(fine, time(2 * i + 2), late)
            return fine, self._advance(coarse, time(2 * i + 2), early + late), visit

        visit = {name: first[name] for name in ("t", "x", "discount")}
        fine, coarse, visit = loop(n_steps // 2, two_steps, (first, first, visit))

        def outcome(state: State) -> Tensor:
            sample = state["discount"] * simulator.g(state["x"]) - first["u"] + state["total"]
            return tf.concat([sample[:, None], state["controls"]], axis=1)

        early = increment(tf.constant(0))
        return {f"visit_{name}": value for name, value in visit.items()} | {
            "u": first["u"],
            "fine": outcome(fine),
            "coarse": outcome(coarse),
            "fine_slope": early / dt[:, None],
            "coarse_slope": (early + increment(tf.constant(1))) / (time(2) - t)[:, None],
        }

    def curvature(
        self, t: Tensor, x: Tensor, discount: Tensor, u_error: Tensor, z_error: Tensor
    ) -> Tensor:
        """The mean of what linearising f misses, if u and z are off by the given amounts.

        The direction of the error in Du is unknown: the worst of a few is taken.
        """
        simulator = self.simulator
        u, du = self.field(t, x)
        centre, misses = simulator.f(t, x, u, du), []
        random = tf.random.stateless_normal(tf.shape(x), [0, 0], dtype=x.dtype) / self.summary.x_std
        for direction in (du, -du, random):
            length = tf.norm(simulator.project(t, x, direction), axis=1, keepdims=True)
            shift = z_error * tf.math.divide_no_nan(direction, length)
            above = simulator.f(t, x, u + u_error, du + shift)
            below = simulator.f(t, x, u - u_error, du - shift)
            miss = finite_or_zero(tf.abs(0.5 * (above + below) - centre))
            misses.append(tf.reduce_mean(discount * miss))
        return tf.reduce_max(misses)
