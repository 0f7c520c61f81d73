"""Lay a problem and its observations out in short segments, with a node at each observation."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._flatten.callbacks import explained
from .._flatten.pose import require_problem
from .._model.args import Normal
from .._model.boundary import Initial
from .._model.grid import locate, require_within
from .._model.problem import Problem
from .._runtime.arrays import as_array, concrete, floats_to_arrays
from .._runtime.capture import Captured, capture
from .._solving.draw import require_enough
from .._solving.method import Method, Setup, set_up
from .observations import Observations

_LONGEST_SEGMENT = 10  # in steps, over which a flow that the grid resolves grows little


class Stretch(NamedTuple):
    """A part of the record that is independent of the rest. Steps of length 0 fill it up."""

    ts: Float[Array, "segments steps"]
    hs: Float[Array, "segments steps"]
    values: Float[Array, "nodes p"]  # 0 where nothing was seen
    sigma: Float[Array, "nodes p"]
    seen: Bool[Array, "nodes p"]
    guess: Float[Array, "nodes d"]
    start: Float[Array, " d"]  # the state observed at its start, unless it is the first
    is_first: Bool[Array, ""]


class Record(eqx.Module):
    setup: Setup
    observe: Captured  # of the flat state
    stretches: Stretch  # along a leading axis
    anchors: Int[Array, " anchors"]  # the nodes that the conditions read
    places: Int[Array, " steps"]  # of the grid's steps, among those of all the segments
    nodes: Bool[Array, " points"]
    initial_value: bool = eqx.field(static=True)

    @property
    def priors(self) -> int:
        """The numbers in `Normal` leaves, which follow the flat state as constants."""
        return sum(math.prod(x.shape) for x in self.setup.sources)  # pyright: ignore


def lay_out(
    problem: Problem, observations: Any, ts: Array, guess: Any, args: PyTree, method: Method
) -> Record:
    require_problem(problem)
    if not isinstance(observations, Observations):
        raise TypeError(
            f"Expected Observations(times, values), but got {type(observations).__name__}."
        )
    grid = _grid_through(ts, observations.times)
    setup = set_up(problem, as_array(grid), guess, args, method)
    _check(setup)
    observe, count = _capture(setup, observations), len(observations.times)
    sigma = jnp.abs(jnp.broadcast_to(observations.sigma, observations.values.shape))
    values, sigma = (
        x.reshape(count, -1).astype(setup.guess.dtype) for x in (observations.values, sigma)
    )
    order = np.argsort(observations.times, kind="stable")
    points = np.asarray(locate(grid, observations.times[order])[0])
    anchors = _anchor_points(problem, setup, grid)
    initial_value = isinstance(problem.boundary, Initial)

    # Where the whole state is known, what follows owes nothing to what went before.
    edges = [0, len(grid) - 1]
    if initial_value and not setup.sources and len(np.unique(points)) == count:
        edges = np.unique([*edges, *points[_pins_the_state(observations)[order]]]).tolist()
    spans = list(zip(edges[:-1], edges[1:], strict=True))
    members = np.split(np.arange(count), np.searchsorted(points, edges[1:-1], side="right"))
    nodes = [_nodes(span, points[own], anchors) for span, own in zip(spans, members, strict=True)]
    most = max(map(len, nodes))
    table = np.array([np.pad(x, (0, most - len(x)), "edge") for x in nodes])
    rows = np.full(table.shape, -1)  # of the observation at each node
    for k, own in enumerate(members):
        repeats = own - np.searchsorted(points, points[own])
        rows[k, np.searchsorted(table[k], points[own]) + repeats] = order[own]

    steps = table[:, :-1, None] + np.arange(np.diff(table).max())
    inside, steps = steps < table[:, 1:, None], np.minimum(steps, len(grid) - 2)
    seen = (rows >= 0)[..., None] & ~jnp.isnan(values[rows])
    before = order[np.clip(np.searchsorted(points, table[:, 0]), 0, count - 1)]
    times = grid.astype(setup.guess.dtype)
    stretches = Stretch(
        as_array(times[steps]),
        as_array(np.where(inside, np.diff(times)[steps], 0)),
        jnp.where(seen, values[rows], 0),
        jnp.where(seen, sigma[rows], 0),
        jnp.asarray(seen),
        jnp.asarray(setup.guess)[0, table],
        values[before] if len(spans) > 1 else jnp.zeros((1, setup.guess.shape[2]), values.dtype),
        as_array(np.arange(len(spans)) == 0),
    )
    at_nodes = np.array([0, most - 1]) if initial_value else np.searchsorted(table[0], anchors)
    marks = np.isin(np.arange(len(grid)), table)
    return Record(setup, observe, stretches, at_nodes, np.flatnonzero(inside), marks, initial_value)  # pyright: ignore


def _grid_through(ts: Array, times: np.ndarray) -> np.ndarray:
    grid = concrete(ts)
    if grid is None:
        raise ValueError(
            "The observation times are added to the grid, so it must not be traced. Build it "
            "outside jit."
        )
    require_within(grid, times, "The observation time")
    new = np.unique(times[~locate(grid, times)[1]].astype(grid.dtype))
    # Times that differ by rounding would make a step that no noise can cross.
    new = new[np.diff(new, prepend=-np.inf) > 8 * np.finfo(grid.dtype).eps * np.abs(grid).max()]
    return np.sort(np.concatenate([grid, new]))


def _check(setup: Setup) -> None:
    if not all(isinstance(x, Normal) for x in setup.sources):
        raise ValueError(
            "There is one trajectory, so PerPath has no meaning. Use Normal for a prior."
        )
    require_enough(setup, 1)
    if setup.levy:
        raise ValueError(
            f"{setup.stepper_name} needs Levy areas, which are not conditioned. Use R3() or "
            "Euler()."
        )


def _capture(setup: Setup, observations: Observations) -> Captured:
    layout, fn = setup.model.layout, floats_to_arrays(observations.observe)

    def observe(z: Array) -> Array:
        y = layout.unpack(z)[0]
        leaves = jax.tree.leaves(y if fn is None else fn(y))
        return jnp.concatenate([jnp.ravel(x) * np.ones((), z.dtype) for x in leaves])

    with explained("`observe`", "observe(y), for one state"):
        captured = capture(
            observe, jax.ShapeDtypeStruct((layout.size,), setup.guess.dtype), guard=0
        )
    shape = observations.values.shape[1:]
    if captured.shapes.size != math.prod(shape) or captured.shapes.dtype.kind == "c":
        raise ValueError(
            f"Each row of `values` has shape {shape}, but the model gives {captured.shapes.size} "
            f"number(s) of type {captured.shapes.dtype}. Pass `observe`, a function from the state "
            "to the real array that was measured, such as lambda y: y[0]."
        )
    return captured


def _anchor_points(problem: Problem, setup: Setup, grid: np.ndarray) -> np.ndarray:
    """As `find_anchors`, but known now, even under `jit`."""
    times, ends, layout = problem.boundary.points(), [0, len(grid) - 1], setup.model.layout
    if times is not None and (times := concrete(times)) is None:
        raise ValueError("The conditions' times must not be traced. Give them as a list.")
    points = ends if times is None else locate(grid, times)[0].tolist()
    return np.array(points + ends * (layout.size > layout.state.size))


def _pins_the_state(observations: Observations) -> np.ndarray:
    values, sigma = concrete(observations.values), concrete(observations.sigma)
    if observations.observe is not None or sigma is None or values is None:
        return np.zeros(len(observations.times), bool)
    return (
        ((np.broadcast_to(sigma, values.shape) == 0) & ~np.isnan(values))
        .reshape(len(values), -1)
        .all(1)
    )


def _nodes(span: tuple[int, int], observed: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """The grid index of each node. One that is observed twice has two."""
    fixed = np.unique([*span, *observed, *anchors[(anchors > span[0]) & (anchors < span[1])]])
    parts = -(-np.diff(fixed) // _LONGEST_SEGMENT)
    inner = [
        a + (b - a) * np.arange(1, n) // n
        for a, b, n in zip(fixed, fixed[1:], parts, strict=False)
        if n > 1
    ]
    return np.sort(np.concatenate([fixed, *inner, observed[1:][np.diff(observed) == 0]]))
