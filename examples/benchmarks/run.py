"""Run the benchmark of the manual, or whole parts of cases.py, and write the tables as CSV.

    python examples/benchmarks/run.py --jobs 2
    python examples/benchmarks/run.py many stopping --seeds 5

Each finished fit is logged in the output folder and not repeated; remove the folder to start
afresh. Times are those of the whole machine only with --jobs 1.
"""

import argparse
import functools
import json
import math
import resource
import time
import warnings
from pathlib import Path

import pandas as pd
from cases import KINDS, PARTS, REFERENCE_ERROR, page
from sklearn.base import clone

from sk_bsde.model_selection._workers import run_all
from sk_bsde.training._trainer import Diverged

# An error is raised, so nothing is claimed.
DIVERGED = {"error": math.inf, "bound": math.inf, "slack": 0.0, "steps": 0, "more": {}}
DIVERGED |= {"converged": False, "polished": False}
PRICES = ("low", "value", "high")


def fit(part, case, seed, n_jobs):
    truth = case.equation.reference_y0
    which = {"part": part, "case": case.name, "seed": seed, "jobs": n_jobs}
    with warnings.catch_warnings(action="ignore"):
        started = time.perf_counter()
        try:
            if callable(case.solver):
                solver = case.solver(case.equation, random_state=seed)
            else:
                solver = clone(case.solver).set_params(random_state=seed).fit(case.equation)
        except Diverged:
            return which | DIVERGED | {"seconds": time.perf_counter() - started}
        seconds = time.perf_counter() - started
        more = {name: float(value) for name, value in case.measure(solver).items()}
    record = solver._result().record
    return which | {
        "error": abs(solver.y0_ / truth - 1),
        "bound": solver.y0_error_ / abs(truth),
        "slack": getattr(
            case.equation, "reference_slack", REFERENCE_ERROR.get(type(case.equation), 0.0)
        ),
        "converged": solver.converged_,
        "polished": solver.polished_,
        "audit": record.audit.outcome,
        "audit seconds": record.seconds["audit"],
        "seconds by stage": {stage: round(s, 1) for stage, s in record.seconds.items()},
        "made again": solver._fit_state.diagnosis.structure.without_guesses,
        "seconds": seconds,
        "steps": getattr(solver, "n_iter_", 0),
        "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        "more": more,
    }


def case_table(fits):
    rows = []
    for (part, case), runs in fits.groupby(["part", "case"]):
        more = pd.DataFrame(list(runs["more"])).median()
        rows.append(
            {
                "part": part,
                "case": case,
                "error": f"{runs['error'].median():.1e}",
                "worst": f"{runs['error'].max():.1e}",
                "bound": f"{runs['bound'].median():.1e}",
                "seconds": f"{runs['seconds'].median():.1f}",
                "converged": f"{runs['converged'].sum()} of {len(runs)}",
                "polished": runs["polished"].sum(),
                "other errors": "; ".join(
                    f"{name} {value:.6g}" if name in PRICES else f"{name} {value:.1e}"
                    for name, value in more.items()
                ),
            }
        )
    return pd.DataFrame(rows)


def summary(fits):
    """Accuracy and time of all fits, and the calibration of those that converged."""
    good = fits[fits["converged"]]
    bounds_off = (good["error"] - good["slack"]).clip(lower=0) / good["bound"]
    return {
        "fits": len(fits),
        "error": f"{fits['error'].median():.1e}",
        "worst error": f"{fits['error'].max():.1e}",
        "seconds": f"{fits['seconds'].median():.0f}",
        "most seconds": f"{fits['seconds'].max():.0f}",
        "converged": len(good),
        "truth within the bound": int((bounds_off <= 1).sum()),
        "most bounds off": f"{bounds_off.max():.1f}",
        "median bound / error": f"{(good['bound'] / good['error']).median():.1f}",
    }


def kind_table(fits):
    """A row for each kind of problem, for each solver on the common problems, and for all."""
    kinds = fits["part"].replace({part: kind for kind, part in KINDS.items()})
    kinds = kinds.where(fits["part"] != "each_solver", fits["case"].str.split(", ").str[-1])
    groups = [*fits.groupby(kinds, sort=False), ("all", fits)]
    return pd.DataFrame({"kind": kind} | summary(rows) for kind, rows in groups)


def audit_table(fits):
    fits = fits[fits["audit"].notna()]
    cost = fits["audit seconds"] / (fits["seconds"] / 10).clip(lower=1)
    outcomes = fits["audit"].value_counts().to_dict()
    return pd.DataFrame(
        [
            outcomes
            | {
                "made again": int(fits["made again"].sum()),
                "median seconds": f"{fits['audit seconds'].median():.2f}",
                "most seconds": f"{fits['audit seconds'].max():.2f}",
                "over a second and a tenth of the fit": int((cost > 1).sum()),
            }
        ]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--per-kind", type=int, default=3, help="cases of each kind, with no parts")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"))
    options = parser.parse_args()
    for part in set(options.parts) - set(PARTS):
        parser.error(f"unknown part {part!r}; choose from {', '.join(PARTS)}")

    options.output.mkdir(parents=True, exist_ok=True)
    log = options.output / "fits.jsonl"
    log.touch()
    records = [json.loads(line) for line in log.read_text().splitlines()]
    done = {(record["part"], record["case"], record["seed"]) for record in records}
    chosen = [(part, case) for part in options.parts for case in PARTS[part]]
    tasks = [
        functools.partial(fit, part, case, seed, options.jobs)
        for seed in range(options.seeds)
        for part, case in chosen or page(options.per_kind)
        if (part, case.name, seed) not in done
    ]
    for _, record in run_all(tasks, options.jobs, verbose=True):
        records.append(record)
        with log.open("a") as file:
            print(json.dumps(record), file=file)

    fits = pd.DataFrame(records)
    tables = {"cases": case_table(fits), "kinds": kind_table(fits), "audit": audit_table(fits)}
    for name, table in tables.items():
        table.to_csv(options.output / f"{name}.csv", index=False)
        print(f"\n{name}\n{table.to_string(index=False)}")


if __name__ == "__main__":
    main()
