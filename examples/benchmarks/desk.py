"""Measure refits and sensitivities. Run it on an idle machine.

    python examples/benchmarks/desk.py [part ...]

The parts are fixed_cost, refits, sweep, greeks and memory. Each run starts a fresh process.
"""

import sys
import time

import numpy as np
import psutil
from scipy import special, stats
from speed import in_fresh_process, timed
from stopping import down_and_out_call
from truths import lognormal_option

from sk_bsde import DeepBSDERegressor, DeepGalerkinSolver, FixedPointSolver, FunctionEquation, solve
from sk_bsde.equations import HJB

SEEDS = range(3)
MARKET = {"vol": 0.2, "rate": 0.05}


def call_payoff(x, strike):
    return np.maximum(np.mean(x, axis=1) - strike, 0)


def put_payoff(x, strike):
    return np.maximum(strike - x[:, 0], 0)


def option(d=1, g=call_payoff, **conditions):
    return FunctionEquation(
        x0=[100.0] * d,
        T=1.0,
        params=MARKET | {"strike": 100.0, "level": 90.0},
        mu=lambda t, x, rate: rate * x,
        sigma=lambda t, x, vol: vol * x,
        f=lambda t, x, u, du, rate: -rate * u,
        g=g,
        **conditions,
    )


def call_price(vol, rate, T=1.0, spot=100.0, **_):
    return np.exp(-rate * T) * lognormal_option(spot * np.exp(rate * T), 100.0, vol**2 * T)


def basket_price(vol, rate, T=1.0, strike=100.0, **_):
    """The same Sobol points at each call, so that differences are sharp."""
    normals = special.ndtri(stats.qmc.Sobol(5, seed=0).random(2**21).clip(1e-12))
    ends = 100 * np.exp((rate - vol**2 / 2) * T + vol * T**0.5 * normals)
    return np.exp(-rate * T) * call_payoff(ends, strike).mean()


def knock_out_price(vol, rate, T, level):
    return down_and_out_call(100.0, 100.0, level, rate, 0.0, vol, T)


def american_price(vol, rate, T, **_):
    """Richardson's limit of two binomial trees, whose last step is Black-Scholes."""

    def tree(n):
        dt = T / n
        up, spots = np.exp(vol * dt**0.5), 100 * np.exp(vol * dt**0.5 * np.arange(1 - n, n, 2))
        p, discount = (np.exp(rate * dt) - 1 / up) / (up - 1 / up), np.exp(-rate * dt)
        values = discount * lognormal_option(spots / discount, 100.0, vol**2 * dt, put=True)
        while len(values) > 1:
            values, spots = np.maximum(values, 100 - spots), spots[1:] / up
            values = discount * (p * values[1:] + (1 - p) * values[:-1])
        return values[0]

    return 2 * tree(8000) - tree(4000)


OPTIONS = {
    "call": (option, call_price),
    "basket": (lambda: option(5), basket_price),
    "down-and-out call": (
        lambda: option(barrier=lambda t, x, level: x[:, 0] - level),
        knock_out_price,
    ),
    "American put": (
        lambda: option(g=put_payoff, obstacle=lambda t, x, strike: put_payoff(x, strike)),
        american_price,
    ),
}


def two_short_fits(kind, name, seed):
    first, second = (
        (HJB(), HJB(lam=1.1)) if name == "HJB" else (option(), option().set_params(vol=0.21))
    )
    return [
        timed(kind(max_iter=1, random_state=seed + i).fit, e) for i, e in enumerate((first, second))
    ]


def fixed_cost():
    kinds = [DeepBSDERegressor, FixedPointSolver, DeepGalerkinSolver]
    for kind, name in [*((kind, "HJB") for kind in kinds), (DeepGalerkinSolver, "call")]:
        cold, warm = np.median([in_fresh_process(two_short_fits, kind, name, s) for s in SEEDS], 0)
        print(f"{kind.__name__}(max_iter=1), {name}: first {cold:.1f} s, second {warm:.1f} s")


def five_moves(seed):
    equation, solver, rows = option(), DeepGalerkinSolver(warm_start=True, random_state=seed), []
    for factor in 1.01 ** np.arange(6):
        market = {name: factor * value for name, value in MARKET.items()}
        seconds = timed(solver.fit, equation.set_params(x0=[100 * factor], **market))
        truth = call_price(**market, spot=100 * factor)
        rows.append([seconds, abs(solver.y0_ / truth - 1), solver.y0_error_ / truth])
    return rows


def refits():
    runs = np.array([in_fresh_process(five_moves, seed) for seed in SEEDS])
    seconds, errors, bounds = runs[:, 1:].reshape(-1, 3).T
    print(
        f"call: cold {np.median(runs[:, 0, 0]):.1f} s; after a move {np.median(seconds):.1f} s "
        f"(most {seconds.max():.1f}), worst error {errors.max():.1e}, worst bound "
        f"{bounds.max():.1e}, {np.sum(errors <= bounds)} of {len(errors)} within"
    )


def twelve_strikes(warm_start, seed):
    solver, rows = DeepGalerkinSolver(warm_start=warm_start, random_state=seed), []
    for strike in np.arange(90.0, 114.0, 2.0):
        seconds = timed(solver.fit, option(5).set_params(strike=strike))
        rows.append([seconds, solver.y0_error_ / solver.y0_])
    return np.array(rows).T


def sweep():
    for warm_start in (False, True):
        runs = np.array([in_fresh_process(twelve_strikes, warm_start, seed) for seed in SEEDS[:2]])
        print(
            f"twelve strikes, warm_start={warm_start}: {runs[:, 0].sum(axis=1).mean():.0f} s, the "
            f"first {runs[:, 0, 0].mean():.1f} s, worst bound {runs[:, 1].max():.1e}"
        )


def sensitivities(name, parameters, seed):
    solver, rows = solve(OPTIONS[name][0](), random_state=seed), []
    for parameter in parameters:
        started = time.perf_counter()
        found = solver.sensitivity(parameter)
        rows.append([found.value, found.error, time.perf_counter() - started])
    return rows


def greeks():
    for name, (_, price) in OPTIONS.items():
        point = MARKET | {"T": 1.0, "level": 90.0}
        parameters = list(point)[: 4 if price is knock_out_price else 3]
        runs = np.array([in_fresh_process(sensitivities, name, parameters, s) for s in SEEDS])
        for parameter, (values, bounds, seconds) in zip(
            parameters, runs.transpose(1, 2, 0), strict=True
        ):
            step = 2e-3 * point[parameter]
            up, down = (price(**point | {parameter: point[parameter] + h}) for h in (step, -step))
            errors = np.abs(values - (truth := (up - down) / (2 * step)))
            print(
                f"{name}, {parameter}: worst error {errors.max() / abs(truth):.1e}, bound "
                f"{np.median(bounds) / abs(truth):.1e}, {np.sum(errors <= bounds)} of "
                f"{len(errors)} within, {np.median(seconds):.1f} s",
                flush=True,
            )


def many_forms():
    sizes = []
    for number in range(200):
        layers = (4 + number // 20, 4)
        FixedPointSolver(max_iter=1, hidden_layer_sizes=layers).fit(HJB(d=1 + number % 20))
        sizes.append(psutil.Process().memory_info().rss / 1e9)
    return np.reshape(sizes, (8, 25)).max(axis=1).round(2)


def memory():
    print("200 fits of different forms; most GB in each 25:", in_fresh_process(many_forms))


if __name__ == "__main__":
    parts = {f.__name__: f for f in (fixed_cost, refits, sweep, greeks, memory)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
