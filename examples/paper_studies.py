"""Repeat the paper's studies, with its own settings.

    python examples/paper_studies.py [time_steps nonlinearity maturity schemes n_eval] [--full]

The default size takes minutes. --full is the paper's, and takes days on two cores; finished fits
are cached in the output folder, so it can be stopped and resumed.
"""

import argparse
import functools
import os
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from sk_bsde import DeepBSDERegressor, FixedPointSolver, GridSearch
from sk_bsde.equations import NonLipschitzTerminal, OscillatingSquare
from sk_bsde.metrics import integral_y_error, integral_z_error
from sk_bsde.plotting import plot_search

ERRORS = {
    "y0_error": "y0_error",
    "integral_y_error": functools.partial(integral_y_error, n_paths=50),
    "integral_z_error": functools.partial(integral_z_error, n_paths=50, include_terminal=False),
}


def postprocessed(n_eval, solver, equation):
    value = solver.estimate(0, equation.x0, n_eval, "fixed_point").value
    return -abs(value / equation.reference_y0 - 1)


def studies(full):
    """For each study: the solver, the grid, the equation, and the scorers."""
    if full:
        deep, fixed, networks = DeepBSDERegressor.paper(), FixedPointSolver.paper(), [*"abcdefghij"]
        steps, strengths = [20, 40, 60, 80, 100, 150, 200], [0.1, 0.5, 1.0, 2.0, 3.0]
        maturities, steps_a_year = [0.5, 1.0, 1.5, 2.0, 2.5, 3.0], 100
    else:
        deep = DeepBSDERegressor.paper(max_iter=500, batch_size=64, n_steps=10)
        fixed = FixedPointSolver.paper(
            max_iter=500, batch_size=32, n_inner=100, validation_size=128
        )
        networks, steps, strengths, maturities, steps_a_year = (
            [*"bfj"],
            [5, 20],
            [0.1, 1.0],
            [0.5, 2.0],
            10,
        )
    by_maturity = [
        {
            "equation__T": [maturity],
            "n_steps": [round(steps_a_year * maturity)],
            "network": networks,
        }
        for maturity in maturities
    ]
    n_evals = {
        f"n_eval={n}": functools.partial(postprocessed, n) for n in (10**3, 10**4, 10**5, 10**6)
    }
    rough, waves = NonLipschitzTerminal(), OscillatingSquare()
    return {
        "time_steps": (deep, {"n_steps": steps, "network": networks}, rough, ERRORS),
        "nonlinearity": (deep, {"equation__r": strengths, "network": networks}, waves, ERRORS),
        "maturity": (deep, by_maturity, waves, ERRORS),
        "schemes": (fixed, {"scheme": ["A", "B", "C", "Cbis"]}, rough, ERRORS),
        "n_eval": (fixed, {"scheme": ["C"]}, waves, {"network": "y0_error"} | n_evals),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(studies(False)))
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--output", type=Path, default=Path("build/studies"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    quick = os.environ.get("SK_BSDE_QUICK")
    for name in options.names:
        solver, grid, equation, scoring = studies(options.full)[name]
        solver.set_params(random_state=0, **{"max_iter": 10} if quick else {})
        n_runs = 5 if options.full else 2
        search = GridSearch(
            solver, grid, n_runs, scoring, -1, memory=options.output / "cache", verbose=True
        )
        table = pd.DataFrame(search.fit(equation).results_)
        table.to_csv(options.output / f"{name}.csv", index=False)
        shown = table.filter(regex="^(param_|mean_)")
        print(shown.to_string(index=False, float_format="{:.2g}".format))
        size = (3.5 * len(scoring), 3.6)
        figure, axes = plt.subplots(
            1, len(scoring), figsize=size, layout="constrained", sharey=name == "n_eval"
        )
        for ax, score in zip(axes, scoring, strict=True):
            plot_search(search, ax, score=score)
        figure.savefig(options.output / f"{name}.png")


if __name__ == "__main__":
    main()
