"""Draw the manual's picture from the log of run.py, and peers.csv.

python examples/benchmarks/time_against_error.py build/benchmarks doc/time_against_error.png
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

TITLES = {
    "Allen-Cahn": "Allen-Cahn, d = 100",
    "basket": "Basket call, d = 5",
    "max-call": "Bermudan max-call, d = 5",
}


def our_points(folder):
    fits = pd.read_json(folder / "fits.jsonl", lines=True)
    fits = fits[fits["part"].isin(["each_solver", "time_against_error"])]
    # An error below that of the reference cannot be told.
    fits = fits.assign(error=fits[["error", "slack"]].max(axis=1))
    points = fits.groupby("case", as_index=False)[["seconds", "error"]].median()
    names = points["case"].str.split(", ")
    return points.assign(problem=names.str[0], method=names.str[1]).sort_values("seconds")


def main(folder, picture):
    ours, peers = our_points(folder), pd.read_csv(Path(__file__).with_name("peers.csv"))
    styles = {method: f"C{i}o-" for i, method in enumerate(sorted(set(ours["method"])))}
    styles |= {method: f"k{'s^vDx'[i]}--" for i, method in enumerate(peers["method"].unique())}
    points, lines = pd.concat([ours, peers]), {}
    shared = {"sharex": True, "sharey": True}
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained", **shared)
    for ax, (problem, title) in zip(axes, TITLES.items(), strict=True):
        for method, rows in points[points["problem"] == problem].groupby("method", sort=False):
            (lines[method],) = ax.loglog(rows["seconds"], rows["error"], styles[method], ms=5)
        ax.set(title=title, xlabel="seconds")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("relative error of u(0, x0)")
    figure.legend(map(lines.get, styles), styles, loc="outside right center", fontsize="small")
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
