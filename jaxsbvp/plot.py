"""Pictures of solutions, ensembles, convergence studies and fits.

Each function draws on `ax`, or on a new figure, and returns the axes. Matplotlib comes with the
`plot` extra.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from . import Ensemble, Fit, Problem, Solution

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("jaxsbvp.plot needs Matplotlib: run `pip install matplotlib`.") from error

__all__ = ["convergence", "ensemble", "fit", "solution"]

Component = int | Callable[[Any], Any]


def solution(
    solution: Solution,
    problem: Problem | None = None,
    *,
    component: Component = 0,
    label: str = "solution",
    ax: Axes | None = None,
) -> Axes:
    """One path with its shooting points, and with `problem` the times of its conditions.

    `component` indexes the flattened state (taking the real part), or is a function of `ys`.
    """
    if solution.nodes.ndim != 1:
        raise ValueError("Got a batch. Plot one path, solutions[k], or use plot.ensemble.")
    if not solution.success:
        raise ValueError(f"A failed path has no values to plot. {solution}")
    ax, ts, nodes = _axes(ax), np.asarray(solution.ts), np.asarray(solution.nodes)
    values = _select(solution.ys, component, len(ts))
    (line,) = ax.plot(ts, values, linewidth=1.2, label=label)
    points = f"{nodes.sum()} shooting points"
    ax.plot(
        ts[nodes],
        values[nodes],
        "o",
        markersize=4,
        color=line.get_color(),
        mfc="white",
        label=points,
    )
    if problem is not None:
        times = problem.boundary.points()
        for i, t in enumerate(ts[[0, -1]] if times is None else np.asarray(times)):
            ax.axvline(t, color="0.5", linestyle=":", zorder=0, label=None if i else "conditions")
    return _finish(ax, "t", _name(component))


def ensemble(
    ensemble: Ensemble | Solution,
    *,
    component: Component = 0,
    paths: int | Solution = 5,
    ax: Axes | None = None,
) -> Axes:
    """The mean, a band of two standard deviations, and a few paths.

    Args:
        ensemble: A batch `Solution`, or an `Ensemble` of values on the grid.
        component: As for `solution`. For an `Ensemble`, a function may only select.
        paths: How many paths to draw, of those that were kept, or a batch to draw them from.
        ax: Where to draw.
    """
    ts = np.atleast_2d(ensemble.ts)[0]

    def rows(values: Any) -> np.ndarray:
        count = len(jax.tree.leaves(values)[0])
        each = (jax.tree.map(lambda x, k=k: x[k], values) for k in range(count))
        return np.array([_select(y, component, len(ts)) for y in each])

    def solved(batch: Solution) -> Any:
        if batch.nodes.ndim != 2 or not batch.success.any():
            raise ValueError("plot.ensemble needs a batch with a solved path.")
        return jax.tree.map(lambda y: np.asarray(y)[np.asarray(batch.success)], batch.ys)

    if isinstance(ensemble, Solution):
        kept = solved(ensemble)
        mean, spread = (values := rows(kept)).mean(0), values.std(0)
    else:
        kept, mean = ensemble.values, _select(ensemble.mean, component, len(ts))
        spread = np.sqrt(_select(ensemble.variance, component, len(ts)))
    few = solved(paths) if isinstance(paths, Solution) else jax.tree.map(lambda x: x[:paths], kept)

    ax = _axes(ax)
    (line,) = ax.plot(ts, mean, linewidth=2, label="mean", zorder=3)
    band = (mean - 2 * spread, mean + 2 * spread)
    ax.fill_between(ts, *band, color=line.get_color(), alpha=0.2, linewidth=0, label="± 2 s.d.")
    for i, values in enumerate([] if few is None else rows(few)):
        ax.plot(ts, values, color="0.35", linewidth=0.6, label=None if i else "paths")
    return _finish(ax, "t", _name(component))


def convergence(
    step_sizes: Any, errors: Any, *, label: str = "error", ax: Axes | None = None
) -> Axes:
    """Errors against step sizes on log axes, with the slope fitted by least squares."""
    hs, errors = np.asarray(step_sizes, float), np.asarray(errors, float)
    if hs.shape != errors.shape or hs.size < 2 or not np.all((hs > 0) & (errors > 0)):
        raise ValueError("Give at least two positive step sizes, and a positive error for each.")
    slope, intercept = np.polyfit(np.log(hs), np.log(errors), 1)
    ax = _axes(ax)
    (marks,) = ax.loglog(hs, errors, "o", label=f"{label}, slope {slope:.2f}")
    ax.loglog(hs, np.exp(intercept) * hs**slope, "--", linewidth=1, color=marks.get_color())
    ax.tick_params(which="minor", labelbottom=False)
    return _finish(ax, "step size", "error")


def fit(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The loss at each step, with a mark where paths failed."""
    ax, steps, failed = _axes(ax), np.arange(len(fit.losses)), fit.failed > 0
    ax.plot(steps, fit.losses, label="loss")
    if failed.any():
        ax.plot(steps[failed], fit.losses[failed], "x", color="C3", label="some paths failed")
    if not (fit.losses <= 0).any():
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _finish(ax, "step", "loss")


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(6.4, 3.8), layout="constrained")[1] if ax is None else ax


def _finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.legend()
    return ax


def _name(component: Component) -> str:
    return "value" if callable(component) else f"y[{component}]"


def _select(ys: Any, component: Component, points: int) -> np.ndarray:
    leaves = [np.asarray(y) for y in jax.tree.leaves(component(ys) if callable(component) else ys)]
    if any(y.shape[:1] != (points,) for y in leaves):
        raise ValueError(
            "Only values on the grid can be drawn against time. Observe `solution.ys`."
        )
    flat = np.real(np.concatenate([y.reshape(points, -1) for y in leaves], axis=1))
    index = 0 if callable(component) else component
    if not -flat.shape[1] <= index < flat.shape[1]:
        raise ValueError(f"There is no component {index}: the state has {flat.shape[1]}.")
    return flat[:, index]
