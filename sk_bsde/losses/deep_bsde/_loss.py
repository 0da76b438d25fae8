"""The Deep BSDE scheme: step Y forward from Y0, and minimise E[(Y_T - g(X_T))^2]."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..._utils import Array, Graph, Key, Stream, Tensor, dot, loop, scan
from ...diagnosis._study import Study
from ...networks._stack import Architecture, make_stack
from ...networks._weights import Weights
from ...sampling._region import Point
from ...solution.ansatzes._choice import STIFF_STEPS
from ...solution.ansatzes._network import SolutionNetwork
from ...solution.ansatzes._plain import Inputs, PlainAnsatz
from ...solution.ansatzes._shaped import ShapedAnsatz
from .._base import Loss, flatten_paths, for_each_path
from ._jumps import gains_by_jumps
from ._milstein import MilsteinTerms
from ._paths import Batch, around_guess, has_stiff_reaction, scheme_grid, steered_paths
from ._regression import RegressionLoss, Targets, misfit
from ._step import Carried, Hedge, Step

# Each is drawn about four times in a period of the regression; paths never get too few to vary.
_REGRESSION_POINTS, _FEWEST_REGRESSION_PATHS = 6144, 64
# Y0 is one weight, yet may have to travel several spreads within the first steps.
_Y0_REACH = 4.0
# Steered paths are costly one by one, and are drawn for a whole period of training.
_POOL_PATHS = 1024
# The guess of u that steers them is fitted to this many nodes of each.
_GUESS_NODES = 5
# A start at Riccati's solution is nearly right, and the usual rate would throw it away.
_RICCATI_PACE = 0.02


class Rollout(NamedTuple):
    """Y at the N + 1 nodes, and Du and any bias of f at the first N."""

    y: Tensor
    du: Tensor
    bias: Tensor


class DeepBSDELoss(Loss):
    network: SolutionNetwork

    # Less than usual, since the regression follows.
    training_fraction = 0.6
    has_test_pool = False

    def __init__(
        self,
        study: Study,
        network: SolutionNetwork,
        architecture: Architecture,
        hidden: Sequence[int],
        n_steps: int | None,
        ansatz: type[PlainAnsatz],
        feed_y: bool,
        milstein: bool,
    ) -> None:
        super().__init__(study, network)
        self.grid = scheme_grid(study.sampler, network, n_steps)
        problem, diagnosis = self.problem, self.diagnosis
        self.weights = Weights.seeded(problem.dtype, self.seed)
        self.architecture = architecture
        self.n_steps = n_steps = self.grid.n_steps
        self.feed_y = feed_y and architecture.takes_y
        self.recurrent = self.feed_y or architecture.n_lstm_layers > 0
        inputs = Inputs(
            time=not architecture.per_step,
            payoff=architecture.takes_g,
            time_span=max(n_steps - 1, 1) / n_steps,
            # As in the original code; at Xavier's size a quadratic driver overflows at once.
            gradient_unit=1 / problem.d,
        )
        self.ansatz = head = ansatz(problem, diagnosis, self.weights, "scheme", inputs)

        # From a single point Y0 is a number, and so is Z0 where each step has its own network.
        # Under jumps the network for Y0 also gives their sizes, at all times.
        self.one_start = isinstance(self.start, Point) and not (head.form or problem.reads)
        self.free_z0 = self.one_start and architecture.per_step
        self.y0_unit = _Y0_REACH * diagnosis.y_scale if ansatz.starts_at_guess else 1.0
        if self.one_start:
            self.y0_offset = self.weights.add(
                "y0", (self._initial_y0() - diagnosis.y_mean) / self.y0_unit
            )
        else:
            second = head.sibling if isinstance(head, ShapedAnsatz) else ansatz
            self.start_network = SolutionNetwork(problem, diagnosis, self.weights, hidden, second)
        self.milstein = (
            MilsteinTerms(problem, diagnosis, self.weights, self.grid) if milstein else None
        )
        self.corrects_bias = bool(self.milstein and self.milstein.corrects_bias)
        # On steered paths most of df/d(Du) is in the drift.
        self.corrects_bias &= not (head.form and diagnosis.survey.is_controlled)
        n_outputs = head.n_gradient_outputs + MilsteinTerms.n_outputs * milstein
        if self.free_z0:
            # As small as a bias of the output layer, which it stands for.
            self.z0 = self.weights.normal("z0", (n_outputs,), 0.1 * head.output_gain)
        sizes = [head.n_inputs + self.feed_y, *hidden, n_outputs]
        copies = n_steps - self.free_z0 if architecture.per_step else None
        self.z_network = make_stack(
            self.weights, "z", architecture, sizes, copies, head.output_gain, head.input_spread
        )

        is_steered = head.form and not problem.reads
        self._points = self.collocation(self.start_network.field) if is_steered else None
        if head.form and diagnosis.survey.linear_quadratic:
            self.pace = _RICCATI_PACE
        self._n_fresh_paths = max(_FEWEST_REGRESSION_PATHS, _REGRESSION_POINTS // n_steps)
        if head.form:  # points on one path have much the same noise
            self._n_fresh_paths = max(self._n_fresh_paths, _REGRESSION_POINTS // STIFF_STEPS)
        # The test loss and the regression share it, and it is traced once.
        self._fresh_paths = Graph(self._roll_out_afresh)

    @property
    def rows_per_sample(self) -> int:
        return self.n_steps

    def begin(self, stored: dict[str, Array] | None) -> None:
        if form := self.ansatz.form:
            return form.start_from(self.study) if stored is None else form.restore(stored)

    def _initial_y0(self) -> float:
        if self.diagnosis.trust_prior:
            return float(self.problem.prior(*self.problem.origin())[0])
        return self.diagnosis.y0_guess if self.ansatz.starts_at_guess else self.diagnosis.y_mean

    def _start_value(self, x: Tensor) -> Tensor:
        if self.one_start:
            return self.problem.times(self.diagnosis.y_mean + self.y0_unit * self.y0_offset, x)
        return self.start_network.value(self.problem.times(0.0, x), x)

    def _by_step(self, rows: Tensor, n: Any) -> Tensor:
        return tf.reshape(rows, [self.n_steps, n, *rows.shape[1:]])

    def _all_outputs(self, inputs: Tensor, n: int, training: bool) -> Tensor:
        """The outputs of all steps at once, for a network that needs neither Y nor a state."""
        if not self.architecture.per_step:
            return self.z_network(inputs, training)
        outputs = self.z_network(self._by_step(inputs, n)[int(self.free_z0) :], training)
        if self.free_z0:
            outputs = tf.concat([tf.tile(self.z0[None, None], [1, n, 1]), outputs], axis=0)
        return tf.reshape(outputs, [self.n_steps * n, outputs.shape[2]])

    def _hedge(self, outputs: Tensor, rows: Step) -> Hedge:
        if self.milstein:
            sizes = [self.ansatz.n_gradient_outputs, self.milstein.n_outputs]
            outputs, extras = tf.split(outputs, sizes, axis=1)
        du = self.ansatz.gradient(outputs, rows)
        gain = dot(du, rows["noise"])
        hedge = self.milstein(extras, du, gain, rows) if self.milstein else Hedge(du=du, gain=gain)
        if "by_jumps" in rows:
            hedge["gain"] += rows["by_jumps"]
        return hedge

    def _steps(self, x: Tensor, dw: Tensor, steering: Any, training: bool) -> Step:
        """One row for each of the N steps of each path."""
        problem, n, dt = self.problem, x.shape[1], for_each_path(self.grid.steps, x)
        t, states = flatten_paths(self.grid.nodes[:-1], x[:-1])
        dw = tf.reshape(dw, [-1, problem.m])
        rows: Step = {
            **self.ansatz.encode(t, states),
            "t": t,
            "x": states,
            "dt": dt,
            "noise": problem.diffuse(problem.sigma(t, states), dw),
            "excess": tf.square(dw) - dt[:, None],
            "revision": for_each_path(np.append(0, self.grid.steps[:-1] / 2), x),
        }
        if problem.reads:
            rows["by_jumps"] = gains_by_jumps(self.sampler, self.start_network, self.grid, x, dw)
        if steering:
            rows["pull"] = pull = tf.reshape(steering.pull, [-1, problem.d])
            rows["last_pull"] = tf.pad(pull[:-n], [(n, 0), (0, 0)])
        if steering and tf.is_tensor(steering.u):
            rows["guess"] = tf.reshape(steering.u[:-1], [-1])
            rows["rate"] = tf.reshape(steering.rate[:-1], [-1])
        if self.milstein:
            rows["bias_unit"] = for_each_path(self.milstein.bias_units, x)
        if not self.recurrent:
            rows = {**rows, **self._hedge(self._all_outputs(rows["inputs"], n, training), rows)}
        return rows

    def _f(self, t: Tensor, now: Step, y: Tensor, du: Tensor) -> Tensor:
        if "guess" not in now:
            return self.problem.f(t, now["x"], y, du)
        return self.problem.f(t, now["x"], now["guess"], du) + now["rate"] * (y - now["guess"])

    def _driver(self, now: Step, y: Tensor, hedge: Hedge) -> tuple[Tensor, Tensor]:
        """f for the step that begins, and for the one that ends."""
        calendar, du = self.problem.calendar, hedge["du"]
        f = ending = self._f(now["t"], now, y, du)
        if self.milstein and calendar.dates.size:
            ending = self._f(tf.nn.relu(calendar.just_before(now["t"])), now, y, du)
        if "pull" in now:
            f, ending = f - dot(du, now["pull"]), ending - dot(du, now["last_pull"])
        if not self.corrects_bias:
            return f, ending
        bias = tf.stop_gradient(hedge["bias"])
        return f - bias, ending - bias

    def _all_at_once(self, rows: Step, y0: Tensor) -> tuple[Carried, Carried]:
        """What a scan of `_advance` gives, if f ignores u."""
        n = y0.shape[0]
        f, ending = (self._by_step(v, n) for v in self._driver(rows, 0 * rows["t"], rows))
        dt, gain, revision = (
            self._by_step(v, n) for v in (rows["dt"], rows["gain"], rows["revision"])
        )
        moves = gain - dt * f
        revised = revision * (ending - tf.pad(f[:-1], [(1, 0), (0, 0)])) * bool(self.milstein)
        next_y = y0 + tf.cumsum(moves - revised)
        return Carried(f=f[-1], next_y=next_y[-1]), Carried(y=next_y - moves)

    def _advance(self, carried: Carried, now: Step) -> Carried:
        y, result = carried["next_y"], Carried()
        hedge: Hedge = now
        if self.recurrent:
            inputs = now["inputs"]
            if self.feed_y:
                inputs = tf.concat([inputs, self.ansatz.scale_y(y)[:, None]], axis=1)
            outputs, state = self.z_network.step(inputs, carried["lstm_state"])
            hedge = self._hedge(outputs, now)
            result = {**hedge, "lstm_state": state}
        f, ending = self._driver(now, y, hedge)
        if self.milstein:
            y -= now["revision"] * (ending - carried["f"])
        return {**result, "y": y, "f": f, "next_y": y - now["dt"] * f + hedge["gain"]}

    def rollout(self, x: Tensor, dw: Tensor, training: bool = False, steering: Any = ()) -> Rollout:
        """In training, Y and Du may be left out before T."""
        problem, n = self.problem, x.shape[1]
        rows = self._steps(x, dw, steering, training)
        steps = tf.nest.map_structure(lambda values: self._by_step(values, n), rows)

        y0 = tf.ensure_shape(self._start_value(x[0]), [n])
        zero = tf.zeros_like(y0)
        first = Carried(y=y0, f=zero, next_y=y0)
        if self.recurrent:
            first["lstm_state"] = self.z_network.initial_state(n)
            first["du"], first["gain"] = tf.zeros_like(x[0]), zero
            if self.corrects_bias:
                first["bias"] = zero
        needs_all = self.corrects_bias or steering or problem.reads or not training
        wanted = ("y", "du", "bias") if needs_all else ()
        if self.recurrent or problem.driver_reads_u:
            last, kept = scan(self._advance, steps, first, [k for k in wanted if k in first])
        else:
            last, kept = self._all_at_once(rows, y0)
        hedges: Hedge = kept if self.recurrent else steps
        final = last["next_y"]
        if self.milstein:
            last_du = last["du"] if self.recurrent else steps["du"][-1]
            end = problem.calendar.just_before(problem.times(problem.T, x[-1]))
            now: Any = {"x": x[-1]}
            if steering and tf.is_tensor(steering.u):
                now |= {"guess": steering.u[-1], "rate": steering.rate[-1]}
            f = self._f(end, now, final, last_du)
            if steering:
                f -= dot(last_du, steering.pull[-1])
            if self.corrects_bias:
                # At T the last hedge is half a step behind.
                f += tf.stop_gradient(hedges["bias"][-1])
            final -= self.grid.steps[-1].item() / 2 * (f - last["f"])
        y = tf.concat([kept["y"], final[None]], axis=0) if wanted else final[None]
        return Rollout(y, hedges.get("du"), hedges.get("bias"))

    def draw(self, key: Key, pool: Any, n: int) -> Batch:
        if not self._points:
            return Batch(*self.sampler.paths(key, n, self.grid, self.start, explores=True))
        rows = key.indices(n, _POOL_PATHS)
        batch = tf.nest.map_structure(lambda part: tf.gather(part, rows, axis=1), pool)
        x = tf.ensure_shape(batch.x, [self.n_steps + 1, n, self.problem.d])
        return self._with_guess(batch._replace(x=x))

    def _with_guess(self, batch: Batch) -> Batch:
        is_needed = has_stiff_reaction(self)
        return around_guess(self, self.start_network.field, batch) if is_needed else batch

    def draw_pool(self, key: Key) -> Any:
        return self._steered(key, _POOL_PATHS) if self._points else ()

    def _steered(self, key: Key, n: int) -> Batch:
        assert self._points
        return steered_paths(self, self._points, key, n)

    def _misses(self, batch: Batch, rollout: Rollout) -> Tensor:
        misses = self.problem.g(batch.x[-1]) - rollout.y[-1]
        if not (steering := batch.steering):
            return misses
        # Stepping forward undoes the discount, and so inflates an early error.
        return misses * tf.reduce_min(steering.weight * steering.discount, axis=0)

    def value(self, batch: Batch, training: bool) -> Tensor:
        rollout, paths = self.rollout(batch.x, batch.dw, training, batch.steering), batch.x
        loss = tf.reduce_mean(tf.square(self._misses(batch, rollout)))
        if training and self.milstein and self.corrects_bias:
            loss += self.milstein.bias_loss(paths, *rollout)
        if training and (batch.steering or self.problem.reads):
            nodes, owners = np.indices(paths.shape[:2])
            rows = np.flatnonzero((nodes + owners) % max(1, self.n_steps // _GUESS_NODES) == 0)
            table = (tf.gather(tf.stop_gradient(v), rows) for v in self._targets(batch, rollout))
            loss += misfit(self.start_network, Targets(*table))
        return loss

    def _roll_out_afresh(self, key: Key) -> tuple[Batch, Rollout]:
        n = self._n_fresh_paths
        batch = self._with_guess(self._steered(key, n)) if self._points else self.draw(key, (), n)
        return batch, self.rollout(batch.x, batch.dw, steering=batch.steering)._replace(bias=())

    def test_value(self, pool: Any, n: int, batch_size: int) -> Tensor:
        key, size = self.key(Stream.VALIDATION), self._n_fresh_paths

        def add(i: Tensor, total: Tensor) -> Tensor:
            misses = self._misses(*self._fresh_paths(key.fold(i)))[: n - i * size]
            return total + dot(misses, misses)

        return loop(-(-n // size), add, self.problem.tensor(0.0)) / n

    def y0(self) -> Tensor:
        return self._start_value(self.problem.origin()[1])[0]

    def own_start(self) -> tuple[Tensor, Tensor]:
        start = Point(self.problem.tensor(self.problem.x0))
        # Nothing at t = 0 depends on the noise, so any key serves.
        rollout = self.rollout(*self.sampler.paths(self.key(Stream.PATHS), 1, self.grid, start))
        return rollout.y[0, 0], rollout.du[0, 0]

    def trajectories(self, key: Key, n: int) -> tuple[Tensor, Tensor, Tensor]:
        x, dw = self.sampler.paths(key, n, self.grid)
        y, du, _ = self.rollout(x, dw)
        # The scheme has no Z at T; the solution's network supplies it.
        last = self.network(self.problem.times(self.problem.T, x[-1]), x[-1])[1]
        return x, y, tf.concat([du, last[None]], axis=0)

    def _targets(self, batch: Batch, rollout: Rollout) -> Targets:
        """For u and z at each node.

        Y plus what its path finally misses g by has the right conditional mean even where Y
        itself has drifted. Nothing is known of z at T.
        """
        problem, (x, _, steering), (y, du, _) = self.problem, batch, rollout
        misses = (problem.g(x[-1]) - y[-1]) * (steering.discount if steering else 1)
        t, states = flatten_paths(self.grid.nodes, x)
        du = tf.reshape(tf.concat([du, du[-1:]], axis=0), tf.shape(states))
        return Targets(
            t,
            states,
            u=tf.reshape(y + misses, [-1]),
            z=problem.project(t, states, du),
            z_known=for_each_path(np.append(np.ones(self.n_steps), 0), x),
            weight=tf.reshape(steering.weight, [-1]) if steering else tf.ones_like(t),
        )

    def _regression_data(self, key: Key) -> Targets:
        table, n = self._targets(*self._fresh_paths(key)), self._n_fresh_paths
        # The start is asked for most, and lies on the edge of the data. Copies give it a twentieth
        # more of the rows, or a fifth if it is a whole region.
        extra = self.n_steps // (5 if self.diagnosis.has_region else 20)
        return Targets(*(tf.concat([rows] + extra * [rows[:n]], 0) for rows in table))

    def regression(self) -> RegressionLoss:
        data, is_guided = self._regression_data, self.ansatz.starts_at_guess
        regression = RegressionLoss(self.study, self.network, data, is_guided)
        regression.pace = self.pace
        return regression
