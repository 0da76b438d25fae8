"""Pilot paths: a first simulation that checks every value it computes."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .._random import Key
from .._tensors import finite_or_zero, value_and_gradient
from .._typing import Array, Tensor
from ._probe import n_probe_rows, probe_payoff_and_driver
from ._processes import check_process
from ._region import Start
from ._simulator import Simulator
from ._time_grid import uniform_grid

# Enough nodes for the cubics in time that are fitted to them, and few enough to run eagerly.
PILOT_STEPS = 16
# At most, a spread is measured to about 1 %; at least, to 3 %, or to 9 % under a large full sigma.
_MOST_PATHS, _FEWEST_PATHS, _FEWEST_PATHS_FULL = 4096, 512, 64
# Within those limits the states take 16 MB in float32, and one step's full sigmas 80 MB.
_STATE_NUMBERS, _SIGMA_NUMBERS = 4_000_000, 20_000_000
# A wrong process is wrong on most paths, so a few reveal it.
_PROCESS_CHECK_PATHS = 256
_STATE_ADVICE = (
    "If it takes a root or a logarithm of a state that a step or the region made negative, "
    "guard it, as in tf.sqrt(tf.maximum(x, 0.0))."
)


class PilotPaths(NamedTuple):
    """Paths on a uniform grid: `t` is (k,), `x` (k, n, d) and `g` (k, n)."""

    t: Array
    x: Array
    g: Array


def run_pilot(
    simulator: Simulator, key: Key, n_steps: int = PILOT_STEPS, start: Start | None = None
) -> PilotPaths:
    """Simulate eagerly; raise a ValueError that names any non-finite coefficient and its point."""
    n = int(np.clip(_STATE_NUMBERS // ((n_steps + 1) * simulator.d), _FEWEST_PATHS, _MOST_PATHS))
    if simulator.full:
        n = int(np.clip(_SIGMA_NUMBERS // (simulator.d * simulator.m), _FEWEST_PATHS_FULL, n))
    grid = uniform_grid(simulator, n_steps)
    x = (start or simulator.start).draw(key.fold(0), n)
    states, payoffs = [], []
    for i, now in enumerate(grid.nodes):
        t = simulator.times(now, x)
        require_finite("mu", simulator.mu(t, x), t, x)
        require_finite("sigma", simulator.sigma(t, x), t, x)
        if simulator.process.exact:
            check_process(simulator.process, t[:_PROCESS_CHECK_PATHS], x[:_PROCESS_CHECK_PATHS])
        if simulator.has_prior:
            require_finite("prior", simulator.prior(t, x), t, x)
        states.append(x.numpy())
        payoffs.append(simulator.g(x).numpy())
        if i < n_steps:
            dt = simulator.tensor(grid.steps[i])
            x = simulator.process.step(t, x, dt, simulator.normal(key.fold(i + 1), n) * tf.sqrt(dt))
            require_finite("The forward process", x, t, states[-1], "Raise n_steps, or rescale x.")
    require_finite("g", payoffs[-1], t, x)
    pilot = PilotPaths(grid.nodes, np.stack(states), np.stack(payoffs))
    _check_driver(simulator, pilot)
    # The extremes of g reveal mixed rows that points near x0 hide, as out of the money.
    rows = np.argsort(payoffs[-1])[np.linspace(0, n - 1, n_probe_rows(simulator.d)).astype(int)]
    probe_payoff_and_driver(simulator.equation, t.numpy()[rows] / 2, states[-1][rows])
    return pilot


def _check_driver(simulator: Simulator, pilot: PilotPaths) -> None:
    """f may be singular at some (u, Du); it is at fault only where two guesses both fail."""
    for now, states in zip(pilot.t, pilot.x, strict=True):
        x = simulator.tensor(states)
        t = simulator.times(now, x)
        level = simulator.times(np.abs(pilot.g[-1]).mean() or 1.0, x)
        value = simulator.f(t, x, level, tf.ones_like(x) / simulator.d)
        if not np.isfinite(value).all():
            u, du = map(finite_or_zero, value_and_gradient(simulator.g, x))
            value = tf.where(tf.math.is_finite(value), value, simulator.f(t, x, u, du))
            require_finite("f", value, t, x)


def require_finite(
    name: str, values: Tensor, t: Tensor, x: Tensor, advice: str = _STATE_ADVICE
) -> None:
    values, x = np.asarray(values), np.asarray(x)
    if np.isfinite(values).all():
        return
    index = tuple(np.argwhere(~np.isfinite(np.atleast_1d(values)))[0])
    row = index[0] if values.shape[:1] == x.shape[:1] else 0
    point = np.array2string(x[row], precision=4, threshold=6, edgeitems=2, separator=", ")
    raise ValueError(
        f"{name} returned a non-finite value ({np.atleast_1d(values)[index]}) at "
        f"t = {float(t[row]):.4g}, x = {point} (smallest coordinate {x[row].min():.4g}). {advice}"
    )
