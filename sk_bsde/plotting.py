"""Plots of fitted solvers and sweeps. Each draws on ``ax``, or makes it, and returns it.

A plot of two panels takes a pair. ``axes`` is another name for ``ax``.

Matplotlib comes with the ``plot`` extra.
"""

import contextlib
import functools
import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ._utils import Array, as_points, check_choice, check_integer, ignoring, runs_tensorflow
from .evaluation._reach import FAR_FROM_PATHS
from .evaluation._score import fresh_paths
from .metrics import _true_gradient, _true_value, errors_over_time

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("sk_bsde.plotting needs Matplotlib: pip install matplotlib") from error

__all__ = ["plot_errors", "plot_learning_curve", "plot_paths", "plot_search", "plot_slice"]

_REFERENCE_STYLE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}


def _takes_axes_too(plot: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(plot)
    def either(*arguments: Any, axes: Any = None, **keywords: Any) -> Any:
        if axes is not None and (len(arguments) > 1 or "ax" in keywords):
            raise TypeError(f"{plot.__name__}() got both ax and axes, which mean the same.")
        return plot(*arguments, **keywords | ({} if axes is None else {"ax": axes}))

    return either


def _one(ax: Axes | None) -> Axes:
    if np.size(np.asarray(ax, object)) != 1:
        raise ValueError("This plot has one panel: pass ax as one Axes.")
    return plt.subplots(layout="constrained")[1] if ax is None else np.asarray(ax, object).item()


def _two(ax: Sequence[Axes] | None) -> Any:
    if ax is None:
        return plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")[1]
    if np.shape(np.asarray(ax, object)) != (2,):
        raise ValueError("This plot has two panels: pass ax as a pair, from plt.subplots(1, 2).")
    return ax


def _legend(ax: Axes) -> None:
    """One entry for each label."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if entries:
        ax.legend(entries.values(), entries.keys())


def _check_coordinate(coordinate: int, d: int) -> None:
    check_integer("coordinate", coordinate, 0)
    if coordinate >= d:
        raise ValueError(f"coordinate must be below d = {d}; got {coordinate}.")


@_takes_axes_too
def plot_learning_curve(
    solver: Any, ax: Sequence[Axes] | None = None, *, label: str | None = None
) -> Any:
    """Plot the test loss and Y0 against the gradient step, and the checked result with its bound.

    A loss that can be negative is drawn by its size. Returns the two axes.
    """
    check_is_fitted(solver)
    axes, history = _two(ax), solver.history_
    (loss_ax, y0_ax), steps = axes, history["iteration"]
    polished, losses = history["polished"], np.abs(history["loss"])
    (own,) = loss_ax.semilogy(steps[~polished], losses[~polished], marker=".", label=label)
    if polished.any():
        # Another loss, so not the same curve.
        loss_ax.plot(steps[polished], losses[polished], "x:", color=own.get_color(), label="polish")
    loss_ax.set(
        xlabel="gradient step", ylabel="|test loss|" if np.any(history["loss"] < 0) else "test loss"
    )
    (line,) = y0_ax.plot(steps, history["y0"], marker=".", label=label or "in training")
    bound = solver.y0_error_ if np.isfinite(solver.y0_error_) else None
    checked = None if label else "checked"
    style = {"fmt": "D", "mfc": "white", "capsize": 4, "color": line.get_color(), "label": checked}
    y0_ax.errorbar(solver.n_iter_, solver.y0_, bound, **style)
    if solver.equation_.reference_y0 is not None:
        y0_ax.axhline(solver.equation_.reference_y0, label="reference", **_REFERENCE_STYLE)
    y0_ax.set(xlabel="gradient step", ylabel="$Y_0$")
    y0_ax.ticklabel_format(axis="y", useOffset=False)
    _legend(loss_ax)
    _legend(y0_ax)
    return axes


@_takes_axes_too
def plot_paths(
    solver: Any, ax: Sequence[Axes] | None = None, *, n_paths: int = 5, coordinate: int = 0
) -> Any:
    """Plot Y and one coordinate of Du along `sample_paths`, beside the reference if there is one.

    Returns the two axes.
    """
    paths, equation = solver.sample_paths(n_paths), solver.equation_
    _check_coordinate(coordinate, equation.d)
    axes = _two(ax)
    for x, y, z in zip(paths.x, paths.y, paths.z, strict=True):
        axes[0].plot(paths.t, y)
        axes[1].plot(paths.t, z[:, coordinate])
        if equation.reference is not None:
            slope = _true_gradient(equation, paths.t, x)[:, coordinate]
            truths = _true_value(equation, paths.t, x), slope
            for panel, truth in zip(axes, truths, strict=True):
                panel.plot(paths.t, truth, label="reference", **_REFERENCE_STYLE)
    axes[0].set(xlabel="$t$", ylabel="$Y_t$")
    axes[1].set(xlabel="$t$", ylabel=f"$D_{{{coordinate}}} u(t, X_t)$")
    _legend(axes[0])
    return axes


@_takes_axes_too
def plot_errors(
    solver: Any,
    ax: Sequence[Axes] | None = None,
    *,
    quantiles: tuple[float, float] = (0.05, 0.95),
    n_paths: int = 200,
    label: str | None = None,
) -> Any:
    """Plot the mean errors of u and Du against time, with a band between two quantiles over paths.

    Needs a reference. Returns the two axes.
    """
    errors, axes = errors_over_time(solver, n_paths=n_paths, n_steps=50), _two(ax)
    for panel, values, name in zip(
        axes, (errors.y, errors.z), ("error of $u$", "norm of the error of $Du$"), strict=True
    ):
        (line,) = panel.semilogy(errors.t, values.mean(axis=0), label=label)
        band = np.quantile(values, quantiles, axis=0)
        panel.fill_between(errors.t, *band, color=line.get_color(), alpha=0.15, linewidth=0)
        panel.set(xlabel="$t$", ylabel=name)
    _legend(axes[0])
    return axes


@runs_tensorflow
def _visited_range(solver: Any, t: float, coordinate: int) -> tuple[Array, float, float]:
    """A typical point at time t, and the range of one coordinate there."""
    inner = getattr(solver, "estimators_", [getattr(solver, "best_estimator_", solver)])[0]
    sampler = inner._live().sampler
    paths = fresh_paths(sampler, 500, 20)
    states = paths[int(np.clip(round(20 * t / sampler.problem.T), 0, 20))]
    if sampler.problem.is_stationary:
        states = paths.reshape(-1, sampler.problem.d)
    # In high dimension the mean of the paths is a place that none of them visits.
    distance = np.sum((states - states.mean(axis=0)) ** 2, axis=1)
    median = states[np.argsort(distance)[len(states) // 2]]
    typical = median if sampler.problem.d > 3 else states.mean(axis=0)
    values = states[:, coordinate] if np.ptp(states[:, coordinate]) > 0 else paths[1, :, coordinate]
    levels = [0, 1] if inner._live().study.diagnosis.has_region and t == 0 else [0.01, 0.99]
    return typical, *np.quantile(values, levels)


@_takes_axes_too
def plot_slice(
    solver: Any,
    ax: Axes | None = None,
    *,
    t: float = 0.0,
    coordinate: int = 0,
    gradient: bool = False,
    x: Any = None,
    limits: tuple[float, float] | None = None,
    label: str = "solver",
) -> Axes:
    """Plot u, or its derivative, along one coordinate, beside the reference if there is one.

    Parameters
    ----------
    solver : fitted solver or meta-estimator
    ax : Axes, optional
    t : float, default=0.0
    coordinate : int, default=0
    gradient : bool, default=False
        Whether to plot the derivative along the coordinate.
    x : array-like of shape (d,), optional
        The point that the slice passes through. By default a typical one at time `t`.
    limits : (float, float), optional
        By default the range of the paths at time `t`; at t = 0 that is the region.
    label : str, default="solver"

    Returns
    -------
    Axes
    """
    check_is_fitted(solver)
    equation = solver.equation_
    _check_coordinate(coordinate, equation.d)
    typical, *visited = _visited_range(solver, t, coordinate)
    through = as_points(t, typical if x is None else x, equation.d, equation.T).x[0]
    points, times = np.tile(through.astype(np.float64), (201, 1)), np.full(201, float(t))
    low, high = visited if limits is None else limits
    points[:, coordinate] = along = np.linspace(low, high, 201)
    with ignoring(FAR_FROM_PATHS) if x is None and limits is None else contextlib.nullcontext():
        values = (solver.predict_gradient if gradient else solver.predict)(t, points)
    ax, column = _one(ax), np.s_[:, coordinate] if gradient else np.s_[:]
    ax.plot(along, values[column], linewidth=2, label=label)
    if equation.reference is not None:
        truth = (_true_gradient if gradient else _true_value)(equation, times, points)[column]
        ax.plot(along, truth, label="reference", **_REFERENCE_STYLE)
    name = f"D_{{{coordinate}}} u" if gradient else "u"
    ax.set(xlabel=f"$x_{{{coordinate}}}$", ylabel=f"${name}({t:g}, x)$")
    _legend(ax)
    return ax


@_takes_axes_too
def plot_search(
    search: Any, ax: Axes | None = None, *, param: str | None = None, score: str | None = None
) -> Axes:
    """Plot a sweep's mean result against one parameter, with bars from the worst run to the best.

    Parameters
    ----------
    search : fitted GridSearch
    ax : Axes, optional
    param : str, optional
        The key on the horizontal axis; by default the first. The other keys make separate lines.
    score : str, optional
        By default the first. If all scores are negative, they are drawn as errors on a
        logarithmic axis.

    Returns
    -------
    Axes
    """
    check_is_fitted(search)
    results = search.results_
    keys = [name.removeprefix("param_") for name in results if name.startswith("param_")]
    scores = [name.removeprefix("rank_") for name in results if name.startswith("rank_")]
    param, score = param or next(iter(keys), ""), score or scores[0]
    check_choice("param", param, keys)
    check_choice("score", score, scores)
    runs = np.column_stack(
        [c for name, c in results.items() if re.fullmatch(rf"run\d+_{re.escape(score)}", name)]
    )
    as_error = not np.any(runs >= 0)
    runs = -runs if as_error else runs
    values = [getattr(value, "__name__", value) for value in results[f"param_{param}"]]
    numeric = all(isinstance(value, numbers.Real) for value in values)
    names = list(dict.fromkeys(map(str, values)))
    places = np.array(values if numeric else [names.index(str(value)) for value in values], float)
    # A key that only follows the horizontal one makes no lines of its own.
    pairs = {key: set(zip(map(str, results[f"param_{key}"]), places, strict=True)) for key in keys}
    others = [key for key in keys if len(pairs[key]) > len(names)]
    lines = np.array([", ".join(f"{k}={p.get(k)}" for k in others) for p in results["params"]])

    ax, labels = _one(ax), list(dict.fromkeys(lines))
    for number, label in enumerate(labels):
        rows = np.flatnonzero(lines == label)
        rows = rows[np.argsort(places[rows])]
        mean = runs[rows].mean(axis=1)
        shift = 0.08 * (number - (len(labels) - 1) / 2) * (not numeric)
        bars = np.abs([mean - runs[rows].min(axis=1), runs[rows].max(axis=1) - mean])
        style: Any = {"fmt": "o-" if numeric else "o", "capsize": 3, "label": label or None}
        ax.errorbar(places[rows] + shift, mean, bars, **style)
    if not numeric:
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if sum(map(len, names)) > 40 else {}
        ax.set_xticks(range(len(names)), names, **slant)
    name = (
        "relative error of u" if as_error and score == "score" and search.scoring is None else score
    )
    ax.set(xlabel=param, ylabel=name, yscale="log" if as_error else "linear")
    _legend(ax)
    return ax
