"""A grid that grows, in arrays of a fixed size that end in repeats of the last time."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._jax.code import kernel
from .._jax.tracing import EitherArray, is_traced
from .._model.bridge import bisect
from .._model.brownian import map_keys
from .._model.grid import locate
from .._model.levy import Increment
from .._runtime.chunks import padded
from .._runtime.control import namespace, repeat, to_numpy

Counts = Int[Array, " capacity"]  # into how many equal parts to cut each step; 0 for the padding
Parents = Int[Array, " capacity+1"]  # for each point, the last grid's point at or before it


class Grid(NamedTuple):
    ts: Float[Array, " capacity+1"]
    steps: Int[Array, ""]
    increments: Increment  # with a path axis first

    @property
    def used(self) -> EitherArray:
        return np.arange(len(self.ts) - 1) < self.steps

    def widened(self, capacity: int) -> "Grid":
        increments = jax.tree.map(lambda x: padded(x, capacity, axis=1), self.increments)
        return Grid(padded(self.ts, capacity + 1, "edge"), self.steps, increments)

    def unpadded(self) -> "Grid":
        """Return the grid without its padding. Its number of steps must be concrete."""
        steps = int(self.steps)
        increments = jax.tree.map(lambda x: x[:, :steps], self.increments)
        return Grid(self.ts[: steps + 1], self.steps, increments)

    def calm(self, ts: np.ndarray) -> "Grid":
        """Return a grid of other times, for the same paths without noise."""
        steps = len(ts) - 1
        increments = jax.tree.map(lambda x: padded(x[:, :1], steps, axis=1), self.increments)
        return Grid(ts, np.int32(steps), increments)  # pyright: ignore[reportArgumentType]


def with_step_lengths(ts: np.ndarray, lengths: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return times through the `kept` ones, with steps of about those lengths between the `ts`."""
    elapsed = np.r_[0, np.cumsum(np.diff(ts) / lengths)]  # in such steps
    knots = np.unique(kept)
    counts = np.interp(knots, ts, elapsed)
    pieces = [
        np.r_[start, np.interp(np.linspace(a, b, int(np.ceil(b - a)) + 1)[1:-1], elapsed, ts)]
        for start, a, b in zip(knots, counts, counts[1:], strict=False)
    ]
    return np.unique(np.concatenate([*pieces, knots[-1:]]).astype(kept.dtype))


def subdivide(
    grid: Grid, counts: Counts, keys: PRNGKeyArray | None, shares: EitherArray = None
) -> tuple[Grid, Parents]:
    """Return the finer grid, and the parents of its points.

    With noise a step is cut in two at most, at its middle or at that share of it.
    """
    xp = namespace(grid.ts, counts)
    shares = xp.full(len(counts), 0.5, grid.ts.dtype) if shares is None else shares
    ends = xp.cumsum(counts, dtype=np.int32)
    steps = ends[-1]
    numbers = xp.arange(len(grid.ts), dtype=np.int32)
    parents = xp.minimum(_ends_passed(ends, len(numbers)), len(counts) - 1)
    lengths = xp.diff(grid.ts) * (2 * shares) / xp.maximum(counts, 1).astype(grid.ts.dtype)
    within = (numbers - (ends - counts)[parents]).astype(grid.ts.dtype)
    used = numbers < steps
    ts = xp.where(used, grid.ts[parents] + within * lengths[parents], grid.ts[-1])
    parents = xp.where(used, parents, grid.steps)
    increments = grid.increments
    if keys is not None:
        increments = to_numpy(_halved(keys, grid, counts, shares, parents[:-1], steps))
    return Grid(ts, steps, increments), parents


def _ends_passed(ends: Counts, size: int) -> Parents:
    """Return how many of the `ends` are at or before each number up to `size`."""
    if is_traced(ends):  # where a search would be a loop
        return jnp.cumsum(jnp.zeros(size, np.int32).at[ends].add(1, mode="drop"), dtype=np.int32)
    return cast(Array, np.searchsorted(ends, np.arange(size), side="right").astype(np.int32))


@kernel
def _halved(
    keys: PRNGKeyArray, grid: Grid, counts: Counts, shares: Array, parents: Array, steps: Array
) -> Increment:
    second = (parents == jnp.roll(parents, 1)).at[0].set(False)
    which = jnp.where(counts[parents] == 2, 1 + second, 0)
    used = jnp.arange(len(parents)) < steps
    hs = jnp.diff(grid.ts)

    def choose(*options: Array) -> Array:
        chosen = jnp.stack(options)[which, parents]
        return jnp.where(used.reshape(-1, *[1] * (chosen.ndim - 1)), chosen, 0)

    def one_path(key: PRNGKeyArray, whole: Increment) -> Increment:
        # Each cut adds steps, so their number names a stream that no other cut uses.
        return jax.tree.map(choose, whole, *bisect(jr.fold_in(key, steps), hs, shares, whole))

    return map_keys(one_path, keys, grid.increments)


def through(grid: Grid, times: Array, keys: PRNGKeyArray | None) -> Grid:
    """Add the times that lie between grid points, for which there must be room."""
    xp = namespace(grid.ts, times)
    times = to_numpy(times)

    def missing(grid: Grid) -> Bool[Array, " times"]:
        ts = xp.asarray(grid.ts)
        off = ~locate(ts, xp.asarray(times))[1] & (times > ts[0]) & (times < ts[-1])
        return off & (grid.steps + xp.cumsum(off) < len(ts))

    def add(grid: Grid) -> tuple[Grid, Array]:  # one in each step
        ts = xp.asarray(grid.ts)
        wanted = xp.sort(xp.where(missing(grid), times, np.inf))
        first = xp.searchsorted(wanted, ts[:-1], side="right")
        time = xp.append(wanted, np.inf)[first].astype(ts.dtype)
        cut = time < ts[1:]
        shares = xp.where(cut, time - ts[:-1], 0.5) / xp.where(cut, xp.diff(ts), 1)
        grid = subdivide(grid, (grid.used * (1 + cut)).astype(np.int32), keys, shares)[0]
        return grid, missing(grid).any()

    return repeat(add, grid)
