"""Measure how often the warning of far points is missing, and how often it is needless.

    python examples/benchmarks/reach.py

A result is off if it misses by over 1 % of |u| there, or of |u(0, x0)| if that is larger.
"""

import warnings

import numpy as np
import pandas as pd

from sk_bsde import FixedPointSolver, solve
from sk_bsde import equations as eq

EQUATIONS = [
    eq.HJB(d=1),
    eq.HJB(d=30),
    eq.BlackScholesBarenblatt(d=1),
    eq.BlackScholesBarenblatt(d=10),
    eq.OscillatingSquare(d=3),
    eq.QuadraticGradient(d=10),
    eq.ReactionDiffusion(d=10),
    eq.Burgers(d=5),
]
# Of the way from x0 to where a path ends, at any time.
STRETCHES = np.tile([0.0, 0.3, 1.0, 2.0, 4.0], 6)


def trials(solver, rng):
    equation = solver.equation_
    ends = solver.sample_paths(len(STRETCHES)).x[:, -1]
    for stretch, end in zip(STRETCHES, ends, strict=True):
        t, x = equation.T * rng.uniform(-0.2, 0.95, 1).clip(0), equation.x0[None]
        x = x + stretch * (end - x)
        with warnings.catch_warnings(record=True, action="always") as caught:
            value = solver.predict(t, x)[0]
        truth = equation.reference(t, x)[0]
        error = abs(value - truth) / max(abs(truth), abs(equation.reference_y0))
        yield {"error": error, "warned": any("far from" in str(w.message) for w in caught)}


def main():
    rows = []
    for seed, equation in enumerate(EQUATIONS):
        for solver in (
            solve(equation, random_state=seed),
            FixedPointSolver(polish=False, random_state=seed).fit(equation),
        ):
            rows += trials(solver, np.random.default_rng(seed))
    table = pd.DataFrame(rows)
    is_off, warned = table["error"] > 0.01, table["warned"]
    print(f"missing at {(is_off & ~warned).sum()} of the {is_off.sum()} points that are off")
    print(f"the worst of those is off by {table['error'][~warned].max():.1e}")
    print(f"needless at {(~is_off & warned).sum()} of the {(~is_off).sum()} others")


if __name__ == "__main__":
    main()
