"""A grid that grows, in arrays of a fixed size that end in repeats of the last time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._linear.blocks import at, put
from .._model.bridge import bisect
from .._model.brownian import map_keys
from .._model.grid import locate
from .._model.levy import Increment
from .._runtime.chunks import padded
from .._runtime.control import namespace, repeat, to_numpy
from .._runtime.kernel import fold, kernel
from .._runtime.lockstep import batch_max
from .._runtime.settings import on_accelerator
from .._runtime.types import EitherArray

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
        """Its number of steps must be concrete."""
        steps = int(self.steps)
        increments = jax.tree.map(lambda x: x[:, :steps], self.increments)
        return Grid(self.ts[: steps + 1], self.steps, increments)


def subdivide(
    grid: Grid, counts: Counts, keys: PRNGKeyArray | None, shares: EitherArray = None
) -> tuple[Grid, Parents]:
    """The finer grid, and the parents of its points.

    With noise a step is cut in two at most, at its middle or at that share of it.
    """
    xp = namespace(grid, counts)
    shares = xp.full(len(counts), 0.5, grid.ts.dtype) if shares is None else shares
    ts, steps, parents = to_numpy(_subdivide(grid.ts, grid.steps, counts, shares))
    increments = grid.increments
    if keys is not None:
        increments = to_numpy(_halved(keys, grid, counts, shares, parents[:-1], steps))
    return Grid(ts, steps, increments), parents


@kernel
def _subdivide(
    ts: Array, steps: Array, counts: Counts, shares: Array
) -> tuple[Array, ArrayLike, Parents]:
    if on_accelerator():
        return _subdivide_at_once(ts, steps, counts, shares)

    def cut(n: Array, carry: tuple) -> tuple:
        t, count, share = at((ts, counts, shares), n)
        out, done = carry
        h = (at(ts, n + 1) - t) * (2 * share) / count.astype(ts.dtype)

        def write(i: Array, out: tuple[Array, Parents]) -> tuple[Array, Parents]:
            return put(out, done + i, (t + i.astype(ts.dtype) * h, n))

        return jax.lax.fori_loop(np.int32(0), count, write, out), done + count

    blank = (jnp.full_like(ts, ts[-1]), jnp.full(len(ts), steps))
    (ts, parents), total = fold(batch_max(steps), cut, (blank, np.int32(0)))
    return ts, total, parents


def _subdivide_at_once(
    ts: Array, steps: Array, counts: Counts, shares: Array
) -> tuple[Array, Array, Array]:
    """The same without a loop, at a cost that follows the padded length and not the steps."""
    ends = jnp.cumsum(counts, dtype=np.int32)
    numbers = jnp.arange(len(ts), dtype=np.int32)
    parents = jnp.cumsum(jnp.zeros_like(numbers).at[ends].add(1, mode="drop"), dtype=np.int32)
    parents = jnp.minimum(parents, len(counts) - 1)
    lengths = jnp.diff(ts) * (2 * shares) / jnp.maximum(counts, 1).astype(ts.dtype)
    within = (numbers - (ends - counts)[parents]).astype(ts.dtype)
    used = numbers < ends[-1]
    finer = jnp.where(used, ts[parents] + within * lengths[parents], ts[-1])
    return finer, ends[-1], jnp.where(used, parents, steps)


@jax.jit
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
    xp = namespace(grid, times)
    times = to_numpy(times)

    def missing(grid: Grid) -> Bool[Array, " times"]:
        ts = xp.asarray(grid.ts)
        off = ~locate(ts, xp.asarray(times))[1] & (times > ts[0]) & (times < ts[-1])
        return off & (grid.steps + xp.cumsum(off) < len(ts))

    def add(grid: Grid) -> Grid:  # one in each step
        ts = xp.asarray(grid.ts)
        wanted = xp.sort(xp.where(missing(grid), times, np.inf))
        first = xp.searchsorted(wanted, ts[:-1], side="right")
        time = xp.append(wanted, np.inf)[first].astype(ts.dtype)
        cut = time < ts[1:]
        shares = xp.where(cut, time - ts[:-1], 0.5) / xp.where(cut, xp.diff(ts), 1)
        return subdivide(grid, (grid.used * (1 + cut)).astype(np.int32), keys, shares)[0]

    return repeat(lambda grid: missing(grid).any(), add, grid)
