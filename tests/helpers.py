"""Equations with known solutions, and fits that several tests share."""

import copy
import functools
import warnings
from pathlib import Path

import numpy as np
import tensorflow as tf
from scipy import special

import sk_bsde
from sk_bsde import (
    DeepBackwardSolver,
    DeepBSDERegressor,
    DeepGalerkinSolver,
    FixedPointSolver,
    ForwardBackwardRegressor,
    FunctionEquation,
)
from sk_bsde._utils._random import Key
from sk_bsde.diagnosis._study import Study
from sk_bsde.equations import HJB
from sk_bsde.fitting._graphs import FitGraphs
from sk_bsde.persistence._versions import Conventions
from sk_bsde.problem._problem import Problem
from sk_bsde.sampling._sampler import Sampler
from sk_bsde.sampling._time_grid import TimeGrid
from sk_bsde.training._trainer import Trainer

PAPER_SOLVERS = [DeepBSDERegressor, FixedPointSolver, ForwardBackwardRegressor]
SOLVERS = [*PAPER_SOLVERS, DeepGalerkinSolver, DeepBackwardSolver]
# At 300 steps, half of the fixed-point fits rightly warn.
FITTED_STEPS = 1000
SAVED_FILES = Path(__file__).parent / "persistence" / "files"
KEY = Key(tf.constant([3, 4], tf.int64))


def saved(solver_class):
    """A solver of HJB(d=3) that costs no training."""
    return sk_bsde.load(min(SAVED_FILES.glob(f"{solver_class.__name__}-v*.skbsde")))


@functools.cache
def _fitted(solver_class):
    steps = {DeepGalerkinSolver: 10, DeepBackwardSolver: 30}.get(solver_class, FITTED_STEPS)
    return solver_class(max_iter=steps, random_state=0).fit(HJB(d=3))


def fitted(solver_class):
    return copy.copy(_fitted(solver_class))


def study_of(equation, dtype="float32", region=None, prior=None):
    return Study(Problem(equation, dtype, prior), region)


def sampler_of(equation, dtype="float32", region=None):
    return study_of(equation, dtype, region).sampler


def simulate(equation, n, n_steps, dtype="float64", region=None):
    """X and dW, with time on the first axis."""
    sampler = sampler_of(equation, dtype, region)
    return [part.numpy() for part in sampler.paths(KEY, n, sampler.grid(n_steps))]


def settings_of(solver):
    return solver._settings_type.read(solver.get_params())


def graphs_of(solver, equation):
    settings = settings_of(solver)
    return FitGraphs(settings, settings.make_study(equation, 0), Conventions())


def loss_of(solver, equation):
    return graphs_of(solver, equation).loss


def trained(solver, equation, n_steps):
    """The method's own result, with no check to mend it."""
    loss = loss_of(solver, equation)
    trainer = Trainer(loss, batch_size=solver.batch_size, validation_size=64, learning_rate=0.02)
    trainer.begin_round(n_steps)
    trainer.train()
    return loss


def quiet_fit(solver, equation):
    """For budgets too small to converge."""
    with warnings.catch_warnings(action="ignore"):
        return solver.fit(equation)


def assert_right(solver, truth, tolerance):
    assert abs(solver.y0_ - truth) <= 2 * solver.y0_error_ + 1e-5 * abs(truth)
    assert solver.y0_error_ < tolerance * abs(truth)


def black_scholes(t, spot, strike, rate, volatility):
    spread = volatility * np.sqrt(1 - t)
    d1 = (np.log(spot / strike) + rate * (1 - t)) / spread + spread / 2
    price = spot * special.ndtr(d1) - strike * np.exp(-rate * (1 - t)) * special.ndtr(d1 - spread)
    return price, special.ndtr(d1)


def call(strike=100.0, rate=0.05, volatility=0.2, **changes):
    members = {
        "x0": [strike],
        "T": 1.0,
        "mu": lambda t, x: rate * x,
        "sigma": lambda t, x: volatility * x,
        "f": lambda t, x, u, du: -rate * u,
        "g": lambda x: tf.nn.relu(x[:, 0] - strike),
        "reference": lambda t, x: black_scholes(t, x[:, 0], strike, rate, volatility)[0],
    }
    return FunctionEquation(**members | changes)


def heat(d=3, **changes):
    members = {
        "x0": np.ones(d),
        "T": 1.0,
        "mu": 0.0,
        "sigma": 1.0,
        "f": lambda t, x, u, du: 0.0,
        "g": lambda x: tf.reduce_sum(x**2, axis=1),
    }
    return FunctionEquation(**members | changes)


def wave(t, x):
    """u = exp((1 - t) / 2) cos(k . x) and its gradient, on tensors."""
    k = np.linspace(1.0, 0.5, x.shape[1])
    phase, size = tf.reduce_sum(x * k, axis=1), tf.exp((1 - t) / 2)
    return size * tf.cos(phase), -(size * tf.sin(phase))[:, None] * k


def manufactured(mu, sigma, process=None, full=False, x0=(0.8, 0.5)):
    """An equation that `wave` solves under any forward process, with a driver in u and Du."""
    k = np.linspace(1.0, 0.5, len(x0))

    def f(t, x, u, du):
        true_u, true_du = wave(t, x)
        noise = tf.cast(sigma(t, x), x.dtype) if callable(sigma) else tf.constant(sigma, x.dtype)
        loading = tf.reduce_sum(noise * k[:, None], axis=-2) if full else noise * k
        drift = mu(t, x) if callable(mu) else mu
        source = 0.5 * (1 + tf.reduce_sum(loading**2, axis=-1)) * true_u
        source -= tf.reduce_sum(drift * true_du, axis=1)
        return source + 0.3 * (u**2 - true_u**2 + tf.reduce_sum(du**2 - true_du**2, axis=1))

    return FunctionEquation(
        x0=x0,
        T=1.0,
        mu=mu,
        sigma=sigma,
        f=f,
        g=lambda x: wave(tf.ones_like(x[:, 0]), x)[0],
        reference=lambda t, x: wave(tf.constant(t), tf.constant(x))[0].numpy(),
        reference_gradient=lambda t, x: wave(tf.constant(t), tf.constant(x))[1].numpy(),
        process=process,
    )


ROOT = np.array([[0.5, 0.0], [0.3, 0.4]])
PROCESSES = {
    "brownian": manufactured(0.3, [0.7, 1.0]),
    "brownian full": manufactured(0.3, ROOT, full=True),
    "brownian wide": manufactured(0.0, [[0.5, 0.2, 0.1], [0.0, 0.4, 0.6]], full=True),
    "brownian singular": manufactured(0.1, [[0.6], [0.3]], full=True),
    "geometric": manufactured(lambda t, x: 0.1 * x, lambda t, x: 0.5 * x, "geometric"),
    "geometric full": manufactured(
        lambda t, x: 0.1 * x, lambda t, x: x[:, :, None] * ROOT, "geometric", full=True
    ),
    "ornstein-uhlenbeck": manufactured(
        lambda t, x: [1.5, 0.5] * (0.2 - x), [0.7, 1.0], "ornstein_uhlenbeck"
    ),
    "cir": manufactured(lambda t, x: 0.5 * (1 - x), lambda t, x: 0.4 * tf.sqrt(tf.nn.relu(x))),
    "euler full": manufactured(
        lambda t, x: 0.2 * tf.sin(x),
        lambda t, x: (1 + 0.3 * tf.cos(x))[:, :, None] * ROOT,
        full=True,
    ),
}


def use_uneven_grids(monkeypatch):
    """Every other step is three times as long."""

    def grid(sampler, n_steps):
        times = np.append(0, np.cumsum(np.resize([1.0, 3.0], n_steps)))
        return TimeGrid.through(sampler.problem, sampler.problem.T * (times / times[-1]))

    monkeypatch.setattr(Sampler, "grid", grid)


def priced(x0=(100.0,), g=lambda x, strike: np.maximum(x[:, 0] - strike, 0), more=None, **members):
    """An option whose numbers are `params`. By default it is the call of `call`."""
    return FunctionEquation(
        x0=x0,
        T=1.0,
        params={"vol": 0.2, "rate": 0.05, "strike": 100.0} | (more or {}),
        mu=lambda t, x, rate: rate * x,
        sigma=lambda t, x, vol: vol * x,
        f=lambda t, x, u, du, rate: -rate * u,
        g=g,
        **members,
    )


def call_price(spot=100.0, vol=0.2, rate=0.05, strike=100.0, T=1.0):
    return black_scholes(1 - T, spot, strike, rate, vol)[0]


def slope_of(function, name, value):
    return (function(**{name: value * 1.0001}) - function(**{name: value * 0.9999})) / (
        2e-4 * value
    )


@functools.cache
def _fitted_call():
    return sk_bsde.solve(priced(), random_state=0)


def fitted_call():
    return copy.copy(_fitted_call())


@functools.cache
def fitted_knock_out():
    equation = priced(more={"level": 85.0}, barrier=lambda t, x, level: x[:, 0] - level)
    return sk_bsde.solve(equation, max_iter=40, random_state=0)
