"""Measure speed and memory. Run it on an idle machine.

python examples/benchmarks/speed.py [rate] [scaling] [memory] [parallel]
"""

import gc
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import psutil
import tensorflow as tf

from sk_bsde import DeepBSDERegressor, FixedPointSolver, IndependentRuns
from sk_bsde._random import Stream
from sk_bsde.equations import HJB
from sk_bsde.simulation._summary import PilotSummary
from sk_bsde.solution._conventions import latest_conventions
from sk_bsde.training._trainer import Trainer

warnings.simplefilter("ignore")


def timed(function):
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def step_cost(solver, d, n_steps=5):
    """Median seconds of a gradient step, after tracing, and the process's peak memory."""
    settings = solver._settings_type.read(solver.get_params())
    conventions = latest_conventions()
    simulator = settings.make_simulator(HJB(d=d), 0, conventions)
    loss = settings.make_loss(simulator, PilotSummary.measure(simulator, 0)[0], 0, conventions)
    trainer = Trainer(
        loss,
        batch_size=settings.batch_size,
        validation_size=settings.validation_size,
        learning_rate=1e-4,
        optimizer=settings.optimizer,
    )
    pool, rates = loss.draw_pool(loss.key(Stream.POOL)), simulator.tensor([1e-4] * n_steps)
    times = [timed(lambda: trainer._steps(pool, tf.constant(0), rates)) for _ in range(4)]
    return np.median(times[1:]) / n_steps, peak_gigabytes()


def rate():
    matrix = tf.random.normal((2000, 2000))
    flops = 16e9 / np.median([timed(lambda: matrix @ matrix) for _ in range(7)])
    large, small = (step_cost(DeepBSDERegressor.paper(network="f"), d)[0] for d in (100, 10))
    print(f"float32 matrix product: {flops / 1e9:.0f} GFLOP/s")
    print(f"paper step, d = 100: {1e3 * large:.0f} ms, {14.6e9 / large / flops:.0%} of that rate")
    print(f"paper step, d = 10: {1e3 * small:.0f} ms")


def scaling():
    studies = {
        "n_steps": [(DeepBSDERegressor(n_steps=n), 100) for n in (20, 200)],
        "n_inner": [(FixedPointSolver(n_inner=n), 100) for n in (16, 160)],
        "d": [(DeepBSDERegressor(), d) for d in (100, 1000)],
    }
    for name, sizes in studies.items():
        usual, tenfold = (in_fresh_process(step_cost, *size) for size in sizes)
        print(
            f"ten times {name}: {1e3 * usual[0]:.0f} -> {1e3 * tenfold[0]:.0f} ms a step, "
            f"{usual[1]:.2f} -> {tenfold[1]:.2f} GB"
        )


def large_evaluations():
    solver, report = FixedPointSolver(max_iter=20).fit(HJB()), []
    points = np.random.default_rng(0).standard_normal((10**6, 100), np.float32)
    for name, work in {
        "a million points (0.4 GB of input)": lambda: solver.predict(0.5, points),
        "n_eval = 1e6": lambda: solver.estimate(0, np.zeros(100), 10**6, "fixed_point"),
    }.items():
        report.append(f"{name}, d = 100: {timed(work):.0f} s, peak {peak_gigabytes():.2f} GB")
    return "\n".join(report)


def fifty_fits():
    sizes = []
    for number in range(50):
        FixedPointSolver(max_iter=2).fit(HJB(d=2, lam=1 + number / 50))
        gc.collect()
        sizes.append(psutil.Process().memory_info().rss / 1e9)
    return "after 10, 20, ... 50 fits: " + ", ".join(f"{size:.2f}" for size in sizes[9::10]) + " GB"


def memory():
    # Points go through one at a time, so a small batch has the peak of a full one.
    peak = in_fresh_process(step_cost, FixedPointSolver.paper(batch_size=4), 100, 1)[1]
    print(f"paper's fixed point, n_inner = 10,000, d = 100: peak {peak:.2f} GB")
    print(in_fresh_process(large_evaluations))
    print(in_fresh_process(fifty_fits))


def parallel():
    def eight_fits(n_jobs):
        solver = FixedPointSolver(max_iter=100, random_state=0)
        return timed(lambda: IndependentRuns(solver, 8, n_jobs).fit(HJB(d=5)))

    one, two = eight_fits(1), eight_fits(2)
    print(f"eight small fits: {one:.0f} s, and {two:.0f} s with n_jobs=2 ({one / two:.2f} times)")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rate, scaling, memory, parallel)}
    for chosen in sys.argv[1:] or parts:
        # A child inherits its parent's peak memory, so the parent must stay small.
        in_fresh_process(parts[chosen])
