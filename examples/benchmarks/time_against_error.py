"""Draw the manual's picture from the log of `run.py time_against_error stopping`, and peers.csv.

python examples/benchmarks/time_against_error.py build/benchmarks doc/time_against_error.png
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

TITLES = {
    "HJB": "HJB, d = 100",
    "basket": "Basket call, d = 5",
    "max-call": "Bermudan max-call, d = 5",
}
COLOURS = {"Deep BSDE": "C0", "fixed point": "C1", "solve": "C2"}


def our_points(folder):
    fits = pd.read_json(folder / "fits.jsonl", lines=True)
    fits.loc[fits["case"] == "max-call, d = 5", ["part", "case"]] = (
        "time_against_error",
        "max-call, solve",
    )
    fits = fits[fits["part"] == "time_against_error"]
    # An error below that of the reference cannot be told.
    fits = fits.assign(error=fits[["error", "slack"]].max(axis=1))
    points = fits.groupby("case", as_index=False)[["seconds", "error", "steps"]].median()
    names = points["case"].str.split(", ")
    return points.assign(problem=names.str[0], method=names.str[1]).sort_values("steps")


def main(folder, picture):
    peers = pd.read_csv(Path(__file__).with_name("peers.csv"))
    points = pd.concat([our_points(folder), peers])
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), sharey=True, layout="constrained")
    for ax, (problem, title) in zip(axes, TITLES.items(), strict=True):
        styles = iter(["ks--", "k^:"])
        for method, rows in points[points["problem"] == problem].groupby("method", sort=False):
            style = f"{COLOURS[method]}o-" if method in COLOURS else next(styles)
            ax.loglog(rows["seconds"], rows["error"], style, label=method, markersize=4)
        ax.set(title=title, xlabel="seconds")
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small")
    axes[0].set_ylabel("relative error of u(0, x0)")
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
