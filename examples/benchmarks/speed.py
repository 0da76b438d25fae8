"""Measure speed and memory. Run it on an idle machine.

    python examples/benchmarks/speed.py [part ...]

The parts are steps, estimates, scaling, memory and parallel. They use public names
only, so they also run on another version of the package.
"""

import resource
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

import sk_bsde
from sk_bsde import DeepBSDERegressor, FixedPointSolver, IndependentRuns, equations
from sk_bsde.equations import HJB

warnings.simplefilter("ignore")


def timed(function, *arguments):
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def step_cost(solver, equation):
    """Milliseconds of a step with its share of upkeep, after the first period; and peak memory."""
    history = solver.set_params(random_state=0).fit(equation).history_
    each = np.diff(history["time"]) / np.diff(history["iteration"])
    return 1e3 * np.median(each), peak_gigabytes()


def steps():
    for kind in (DeepBSDERegressor, FixedPointSolver):
        print(f"{kind.__name__} on HJB: {step_cost(kind(max_iter=800), HJB())[0]:.1f} ms a step")


def on_paths(solver, n):
    paths = solver.sample_paths(n)
    nodes = np.arange(n) * (len(paths.t) - 1) // n
    return paths.t[nodes], paths.x[np.arange(n), nodes]


def estimates():
    for kind in (DeepBSDERegressor, FixedPointSolver):
        for equation in (HJB(), equations.BlackScholesBarenblatt()):
            solver = kind(random_state=0).fit(equation)
            t, x = on_paths(solver, 100)
            started = time.perf_counter()
            found = solver.estimate(t, x)
            seconds, truth = time.perf_counter() - started, equation.reference(t, x)
            print(
                f"{kind.__name__} on {type(equation).__name__}, 100 points: {seconds:.1f} s, "
                f"median bound {np.median(found.error / truth):.1e}, "
                f"{np.sum(np.abs(found.value - truth) <= found.error)} within"
            )


def evaluation_cost(method, n):
    solver = sk_bsde.DeepGalerkinSolver(max_iter=10, random_state=0).fit(HJB(d=10))
    t, x = (np.repeat(part, n // 100, axis=0) for part in on_paths(solver, 100))
    getattr(solver, method)(t[:20], x[:20])
    return 1e3 * timed(getattr(solver, method), t, x), peak_gigabytes()


def scaling():
    galerkin, backward = sk_bsde.DeepGalerkinSolver, sk_bsde.DeepBackwardSolver

    def bermudan(d, n_dates):
        return equations.BermudanMaxCall(d=d, n_dates=n_dates)

    studies = {
        "Deep BSDE, d": lambda k: (DeepBSDERegressor(max_iter=300), HJB(d=100 * k)),
        "Deep BSDE, n_steps": lambda k: (DeepBSDERegressor(n_steps=20 * k, max_iter=300), HJB()),
        "fixed point, n_inner": lambda k: (FixedPointSolver(n_inner=16 * k, max_iter=300), HJB()),
        "Deep Galerkin, d": lambda k: (galerkin(batch_size=500, max_iter=30), HJB(d=20 * k)),
        "Deep Galerkin, points": lambda k: (galerkin(batch_size=2000 * k, max_iter=30), HJB(d=10)),
        "Deep Backward, d": lambda k: (backward(batch_size=500, max_iter=45), bermudan(5 * k, 9)),
        "Deep Backward, dates": lambda k: (backward(max_iter=45 * k), bermudan(5, 9 * k)),
    }
    jobs = {name: [(step_cost, *make(k)) for k in (1, 10)] for name, make in studies.items()}
    for method, n in (("predict", 100_000), ("estimate", 100)):
        jobs[f"{method}, points"] = [(evaluation_cost, method, n * k) for k in (1, 10)]
    for name, sizes in jobs.items():
        usual, tenfold = (in_fresh_process(*job) for job in sizes)
        print(
            f"{name} times ten: {usual[0]:.1f} -> {tenfold[0]:.1f} ms, "
            f"{usual[1]:.2f} -> {tenfold[1]:.2f} GB",
            flush=True,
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


def papers_step():
    # Points go through one at a time, so a small batch has the peak of a full one.
    FixedPointSolver.paper(batch_size=4, validation_size=4, max_iter=1).fit(HJB())
    return f"paper's fixed point, n_inner = 10,000, d = 100: peak {peak_gigabytes():.2f} GB"


def memory():
    for measure in (papers_step, large_evaluations):
        print(in_fresh_process(measure), flush=True)


def parallel():
    def eight_fits(n_jobs):
        solver = FixedPointSolver(max_iter=100, random_state=0)
        return timed(IndependentRuns(solver, 8, n_jobs).fit, HJB(d=5))

    one, two, again = eight_fits(1), eight_fits(2), eight_fits(2)
    print(
        f"eight small fits: {one:.0f} s; with n_jobs=2, {two:.0f} s ({one / two:.2f} times), and "
        f"{again:.0f} s ({one / again:.2f} times) once the workers have started"
    )


if __name__ == "__main__":
    parts = {f.__name__: f for f in (steps, estimates, scaling, memory, parallel)}
    chosen = sys.argv[1:] or list(parts)
    if len(chosen) == 1:
        parts[chosen[0]]()
    else:
        # Each starts small, since a child inherits its parent's peak memory. A child of
        # multiprocessing would, as it ends, wait five minutes for joblib's idle workers.
        for name in chosen:
            subprocess.run([sys.executable, __file__, name], check=True)
