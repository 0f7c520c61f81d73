"""Pictures of solutions, fields, ensembles, posteriors, rare events, branches, studies and fits.

Each function draws on `ax`, or on a new figure, and returns the axes. Matplotlib comes with the
`plot` extra.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from . import Branch, Ensemble, Fit, Posterior, Probability, Problem, Solution
from ._rare.result import main_ways

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import LogLocator, MaxNLocator
    from matplotlib.typing import ColorType
except ImportError as error:
    raise ImportError("jaxsbvp.plot needs Matplotlib: run `pip install matplotlib`.") from error

__all__ = [
    "branch",
    "convergence",
    "ensemble",
    "field",
    "fit",
    "posterior",
    "probability",
    "solution",
    "summary",
]

Component = int | Callable[[PyTree], ArrayLike]


def solution(
    solution: Solution,
    problem: Problem | None = None,
    *,
    component: Component = 0,
    label: str = "solution",
    ax: Axes | None = None,
) -> Axes:
    """Draw one path with its shooting points, and with `problem` the times of its conditions.

    `component` indexes the flattened state (taking the real part), or is a function of `ys`.
    A path that failed is drawn as its closest iterate, `last`.
    """
    if solution.nodes.ndim != 1:
        raise ValueError("Got a batch. Plot one path, solutions[k], or use plot.ensemble.")
    ts = np.asarray(solution.ts)
    nodes = np.asarray(solution.nodes)
    values = _select(solution.ys if solution.success else solution.last, component, len(ts))
    label, style = (
        (label, "-") if solution.success else (f"{label} (failed: closest iterate)", "--")
    )
    ax = _axes(ax)
    (line,) = ax.plot(ts, values, style, linewidth=1.2, label=label)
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


def field(
    solution: Solution, component: Component | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a large state as an image over time and space.

    Args:
        solution: One path. If it failed, its closest iterate is drawn.
        component: Which field: a number, which counts the arrays of the state, or the rows of its
            one array. Or a function of `ys` that returns a line for each time. The default is
            the whole of a vector, the first array of several, and the middle row of a plate.
            Complex values are drawn by their real parts.
        ax: Where to draw.
    """
    if solution.nodes.ndim != 1:
        raise ValueError("Got a batch. Plot one path, solutions[k].")
    ts = np.asarray(solution.ts)
    values = _line_of(solution.ys if solution.success else solution.last, component, len(ts))
    ax = _axes(ax)
    # A field that takes both signs gets white at zero.
    reach = np.abs(values).max()
    is_signed = min(values.max(), -values.min()) > 0.1 * reach
    colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if is_signed else {}
    points = np.arange(values.shape[1])
    image = ax.pcolormesh(ts, points, values.T, shading="nearest", rasterized=True, **colours)
    ax.figure.colorbar(image, ax=ax, label="y" if component is None else _name(component))
    ax.set(
        xlabel="t", ylabel="point", title=None if solution.success else "failed: closest iterate"
    )
    return ax


def _line_of(ys: PyTree, component: Component | None, points: int) -> np.ndarray:
    """Return the values along one line in space, with time first."""
    chosen = component(ys) if callable(component) else ys
    fields = [np.real(np.asarray(y)) for y in jax.tree.leaves(chosen)]
    if any(y.shape[:1] != (points,) for y in fields):
        raise ValueError("`component` must return an array with time first, such as ys[:, 3].")
    if isinstance(component, int) and len(fields) == 1 and fields[0].ndim > 2:
        fields = list(np.moveaxis(fields[0], 1 + np.argmin(fields[0].shape[1:]), 0))
    index = component if isinstance(component, int) else 0
    if not -len(fields) <= index < len(fields):
        raise ValueError(f"There is no field {index}: the state has {len(fields)}.")
    values = fields[index]
    while values.ndim > 2:
        axis = 1 + np.argmin(values.shape[1:])
        values = values.take((values.shape[axis] - 1) // 2, axis)
    return values.reshape(points, -1)


def probability(result: Probability, *, component: Component = 0, ax: Axes | None = None) -> Axes:
    """Draw the few likeliest paths to an event, each with its share of the chance.

    `component` is as for `solution`.
    """
    if not result.likeliest:
        raise ValueError(f"There is no path to draw. {result.message}")
    ax = _axes(ax)
    shown, rest = main_ways(result)
    for path, share in ((result.likeliest[k], result.shares[k]) for k in shown):
        ts = np.asarray(path.ts)
        values = _select(path.ys, component, len(ts))
        ax.plot(ts, values, linewidth=0.8 + 2 * share, label=f"{share:.1%} of the chance")
    others = f", with {rest:.0%} in other ways" if rest else ""
    ax.set_title(f"P = {result.value:.2e} ± {result.stderr:.1e}{others}")
    return _finish(ax, "t", _name(component))


def ensemble(
    ensemble: Ensemble | Solution,
    *,
    component: Component = 0,
    paths: int | Solution = 5,
    ax: Axes | None = None,
) -> Axes:
    """Draw the mean, a few paths, and any quantiles, or else two standard deviations.

    Args:
        ensemble: A batch `Solution`, or an `Ensemble` of values on the grid.
        component: As for `solution`. For an `Ensemble`, a function may only select.
        paths: How many paths to draw, of those that were kept, or a batch to draw them from.
        ax: Where to draw.
    """
    ts = np.atleast_2d(ensemble.ts)[0]

    def rows(values: PyTree) -> np.ndarray:
        count = len(jax.tree.leaves(values)[0])
        each = (jax.tree.map(lambda x, k=k: x[k], values) for k in range(count))
        return np.array([_select(y, component, len(ts)) for y in each])

    def solved(batch: Solution) -> PyTree:
        if batch.nodes.ndim != 2 or not batch.success.any():
            raise ValueError("plot.ensemble needs a batch with a solved path.")
        return jax.tree.map(lambda y: np.asarray(y)[np.asarray(batch.success)], batch.ys)

    if isinstance(ensemble, Solution):
        kept = solved(ensemble)
        mean, spread = (values := rows(kept)).mean(0), values.std(0)
    else:
        kept = ensemble.values
        mean = _select(ensemble.mean, component, len(ts))
        spread = np.sqrt(_select(ensemble.variance, component, len(ts)))
    few = solved(paths) if isinstance(paths, Solution) else jax.tree.map(lambda x: x[:paths], kept)

    ax = _axes(ax)
    (line,) = ax.plot(ts, mean, linewidth=2, label="mean", zorder=3)
    if isinstance(ensemble, Ensemble) and ensemble.probabilities is not None:
        _draw_quantiles(ax, ts, ensemble.probabilities, rows(ensemble.quantiles), line.get_color())
    else:
        _band(ax, ts, mean - 2 * spread, mean + 2 * spread, line.get_color(), "± 2 s.d.")
    for i, values in enumerate([] if few is None else rows(few)):
        ax.plot(ts, values, color="0.35", linewidth=0.6, label=None if i else "paths")
    return _finish(ax, "t", _name(component))


def _band(
    ax: Axes, ts: ArrayLike, low: ArrayLike, high: ArrayLike, color: ColorType, label: str
) -> None:
    ax.fill_between(ts, low, high, color=color, alpha=0.2, linewidth=0, label=label)


def _draw_quantiles(
    ax: Axes, ts: ArrayLike, probabilities: np.ndarray, rows: np.ndarray, color: ColorType
) -> None:
    """Bands between the outer ones, working inwards, and a line for one that is left."""
    order = list(np.argsort(probabilities))
    while len(order) > 1:
        low = order.pop(0)
        high = order.pop()
        label = f"{100 * probabilities[low]:g}% to {100 * probabilities[high]:g}%"
        _band(ax, ts, rows[low], rows[high], color, label)
    for k in order:
        ax.plot(ts, rows[k], "--", color=color, linewidth=1, label=f"{100 * probabilities[k]:g}%")


def summary(result: Ensemble, *, ax: Axes | None = None) -> Axes:
    """Any `Ensemble`: its first leaf that is on the grid, or else each number's spread."""
    means = jax.tree.leaves_with_path(result.mean)
    for i, (_, mean) in enumerate(means):
        if np.shape(mean)[:1] == result.ts.shape:
            return ensemble(result, component=lambda x, i=i: jax.tree.leaves(x)[i], ax=ax)

    def flat(tree: PyTree, *leading: int) -> np.ndarray:
        return np.concatenate([np.real(x).reshape(*leading, -1) for x in jax.tree.leaves(tree)], -1)

    ax = _axes(ax)
    mean = flat(result.mean)
    places = np.arange(len(mean))
    ax.errorbar(places, mean, 2 * np.sqrt(flat(result.variance)), fmt="o", label="mean ± 2 s.d.")
    if result.probabilities is not None:
        for p, row in zip(
            result.probabilities, flat(result.quantiles, len(result.probabilities)), strict=True
        ):
            ax.plot(places, row, "_", markersize=16, label=f"{100 * p:g}%")
    if len(mean) <= 12:
        names = [
            f"{jax.tree_util.keystr(k)}{list(i) or ''}"
            for k, x in means
            for i in np.ndindex(np.shape(x))
        ]
        ax.set_xticks(places, names)
    return _finish(ax, "observable", "value")


def posterior(
    posterior: Posterior,
    *,
    component: Component | None = None,
    paths: int = 5,
    ax: Axes | None = None,
) -> Axes:
    """Draw the mean, the central 95% band, a few paths drawn by weight, and the data.

    Args:
        posterior: From `condition`.
        component: As for `solution`. The default is the first number that was observed. The data
            are drawn with that, or with a component of a state that was observed whole.
        paths: How many paths to draw.
        ax: Where to draw.
    """
    data = posterior.observations
    solutions = posterior.solutions
    if not solutions.success.any():
        raise ValueError("plot.posterior needs a solved path.")
    column = 0 if component is None else component if data.observe is None else None
    if component is None:
        component = 0 if data.observe is None else jax.vmap(data.observe)
    ts = np.asarray(solutions.ts)
    weights = np.exp(np.asarray(posterior.log_weights, float))
    kept = np.flatnonzero(weights > 0)
    ys = jax.tree.map(lambda y: y[kept], solutions.ys)
    weights = weights[kept] / weights.sum()
    by_time = jax.tree.map(
        lambda y: np.reshape(y, (-1, *y.shape[2:])),
        jax.vmap(component)(ys) if callable(component) else ys,
    )
    values = _select(by_time, 0 if callable(component) else component, len(kept) * len(ts)).reshape(
        len(kept), -1
    )

    ax = _axes(ax)
    # That of the state itself may be known exactly.
    mean = weights @ values if callable(component) else _select(posterior.mean, component, len(ts))
    (line,) = ax.plot(ts, mean, linewidth=1.5, label="mean", zorder=3)
    low, high = np.quantile(values, [0.025, 0.975], axis=0, weights=weights, method="inverted_cdf")
    _band(ax, ts, low, high, line.get_color(), "95% band")
    for i, k in enumerate(
        np.random.default_rng(0).choice(len(kept), paths, p=weights / weights.sum())
    ):
        ax.plot(ts, values[k], color="0.35", linewidth=0.6, label=None if i else "paths")
    if isinstance(column, int) and data.log_density is None:
        seen, sigma = (
            np.reshape(x, (len(data.times), -1))[:, column]
            for x in np.broadcast_arrays(data.values, data.sigma)
        )
        ax.errorbar(
            data.times,
            seen,
            2 * np.abs(sigma),
            fmt="o",
            color="C3",
            markersize=3.5,
            label="data",
            zorder=4,
        )
    return _finish(ax, "t", _name(component))


def branch(
    branch: Branch,
    measure: Callable[[Solution], Array | float] | None = None,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the diagram of a branch against its parameter, with folds and branch points marked.

    Args:
        branch: From `follow`. Draw several on one `ax` to see how they meet.
        measure: A number from each `Solution`. The default is the largest size of `y[0]`.
        label: For the legend.
        ax: Where to draw.
    """

    def largest(solution: Solution) -> float:
        return np.abs(_select(solution.ys, 0, len(solution.ts))).max()

    ax = _axes(ax)
    heights = np.array([float((measure or largest)(solution)) for solution in branch])
    ax.plot(branch.values, heights, linewidth=1.5, label=label)
    taken = ax.get_legend_handles_labels()[1]
    for name, kind, marker in (("fold", "fold", "o"), ("branch point", "crossing", "s")):
        if places := branch._places(kind):
            style = {"color": "black", "mfc": "white", "markersize": 5, "zorder": 3}
            label = None if name in taken else name
            ax.plot(branch.values[places], heights[places], marker, label=label, **style)
    return _finish(ax, "parameter", "measure" if measure else "max |y[0]|")


def convergence(
    step_sizes: ArrayLike | Sequence[float],
    errors: ArrayLike | Sequence[float],
    *,
    label: str = "error",
    ax: Axes | None = None,
) -> Axes:
    """Errors against step sizes on log axes, with the slope fitted by least squares."""
    hs = np.asarray(step_sizes, float)
    errors = np.asarray(errors, float)
    if hs.shape != errors.shape or hs.size < 2 or not np.all((hs > 0) & (errors > 0)):
        raise ValueError("Give at least two positive step sizes, and a positive error for each.")
    slope, intercept = np.polyfit(np.log(hs), np.log(errors), 1)
    ax = _axes(ax)
    (marks,) = ax.loglog(hs, errors, "o", label=f"{label}, slope {slope:.2f}")
    ax.loglog(hs, np.exp(intercept) * hs**slope, "--", linewidth=1, color=marks.get_color())
    # A range of less than a decade or two would otherwise get one label at most.
    decades = np.log10(ax.get_xlim()[1] / ax.get_xlim()[0])
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2.5 else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.tick_params(which="minor", labelbottom=False)
    return _finish(ax, "step size", "error")


def fit(fit: Fit, *, component: int = 0, ax: Axes | None = None) -> Axes:
    """Draw the data, the smoothed path with its 95% band, and below them the residuals.

    Several records share the axes. With a `log_density` the data may be in other units than
    `observe(y)`, so they get a scale of their own, and there are no residuals. A fit by a loss
    shows that loss at each step instead, with a mark where paths failed.

    Args:
        fit: From `calibrate`.
        component: Which of the numbers in a reading to draw.
        ax: Where to draw.
    """
    records = fit._smoothed
    if not records:
        return _losses(fit, ax)
    width = records[0].mean.shape[1]
    if not -width <= component < width:
        raise ValueError(f"There is no component {component}: a reading has {width}.")
    ax = _axes(ax)
    is_gaussian = all(record.residuals is not None for record in records)
    for_data = ax if is_gaussian else ax.twinx()
    for_residuals = _strip_below(ax) if is_gaussian else None
    for k, record in enumerate(records):
        line, dots = ("C0", "C3") if len(records) == 1 else (f"C{k}", f"C{k}")
        hidden = "_" if k else ""  # which keeps a label out of the legend
        mean = record.mean[:, component]
        reach = 1.96 * record.spread[:, component]
        ax.plot(record.nodes, mean, color=line, linewidth=1.5, label=hidden + "smoothed")
        _band(ax, record.nodes, mean - reach, mean + reach, line, hidden + "95% band")
        column = component if record.values.shape[1] == width else 0
        style = {"color": dots, "markersize": 6 if len(record.times) < 300 else 2}
        for_data.plot(record.times, record.values[:, column], ".", label=hidden + "data", **style)
        if for_residuals is not None and record.residuals is not None:
            residuals = record.residuals.reshape(len(record.times), -1)[:, component]
            for_residuals.plot(record.times, residuals, ".", **style)
    if is_gaussian:
        return _finish(ax, "", "value")
    for_data.set_ylabel("data (dots)")
    return _finish(ax, "t", "observe(y)", margin=0.15)


def _strip_below(ax: Axes) -> Axes:
    strip = ax.inset_axes((0, -0.36, 1, 0.3), sharex=ax)
    strip.axhspan(-1.96, 1.96, color="0.92", zorder=0)
    strip.set(xlabel="t", ylabel="residual")
    ax.tick_params(labelbottom=False)
    return strip


def _losses(fit: Fit, ax: Axes | None) -> Axes:
    ax = _axes(ax)
    steps = np.arange(len(fit.losses))
    failed = fit.failed > 0
    ax.plot(steps, fit.losses, label="loss")
    if failed.any():
        ax.plot(steps[failed], fit.losses[failed], "x", color="C3", label="some paths failed")
    if not (fit.losses <= 0).any():
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _finish(ax, "step", "loss")


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(6.4, 3.8), layout="constrained")[1] if ax is None else ax


def _finish(ax: Axes, xlabel: str, ylabel: str, margin: float = 0.0) -> Axes:
    """Matplotlib keeps a legend off lines, but not off bands. So then it goes beside the axes."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if ax.collections:
        ax.legend(loc="upper left", bbox_to_anchor=(1 + margin, 1), frameon=False)
    elif ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _name(component: Component) -> str:
    return "value" if callable(component) else f"y[{component}]"


def _select(ys: PyTree, component: Component, points: int) -> np.ndarray:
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
