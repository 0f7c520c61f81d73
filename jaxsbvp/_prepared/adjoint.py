"""A gradient from Python, on the kernels that the solve has compiled.

The sweep and the linear solver are the solve's own. So an edit compiles little more than the
adjoint's pass over the grid, and its product with the derivatives in the inputs.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._jax.code import kernel
from .._jax.tracing import EitherArray
from .._linear.blocks import Flags, Vectors, put
from .._linear.mesh import Slots
from .._runtime.arrays import as_array
from .._runtime.chunks import padded, paths_first, store_rows, take
from .._runtime.control import namespace, to_numpy
from .._runtime.devices import in_threads
from .._shooting.start import Nodes
from .._shooting.system import Paths, System
from .._shooting.tangent import Solved, residuals_of
from .batch import at_slots, take_paths
from .rounds import in_chunks, in_place, on_the_device, runner, threads_for, where_it_is_worked_on
from .stages import Stage, Widths


class _Solutions(NamedTuple):
    """A batch of solutions and their cotangents, with the path axis first."""

    paths: Paths
    ys: Array
    nodes: Array
    ys_bar: Array


class _Chunk(NamedTuple):
    paths: Paths
    ys: Vectors
    ys_bar: Vectors
    starts: Vectors  # `ys`, at the slots
    nodes: Nodes
    active: Flags


def pull_back(
    widths: Widths,
    inputs: tuple[System, Paths],
    varies: PyTree,
    ys: Array,
    nodes: Array,
    success: Array,
    ys_bar: Array,
) -> list[Array]:
    """Return the cotangent of each input that `varies`. A failed path adds nothing to any."""
    system, paths = inputs
    system = to_numpy(jax.tree.map(as_array, system))
    batch = where_it_is_worked_on(_Solutions(paths, ys, nodes, ys_bar))
    wide = on_the_device(system._replace(ts=padded(system.ts, widths.points, "edge")))
    count = len(ys)

    def pull(run: Callable, stage: Stage, slots: Slots, rows: np.ndarray) -> tuple[PyTree, PyTree]:
        chunk = jax.device_put(in_place(_load, batch, rows, stage, slots, wide.ts))
        parts = (system, chunk.paths)
        varied, fixed = eqx.partition(parts, varies, is_leaf=lambda x: x is None)
        return run(wide, slots, chunk, varied, fixed)

    varied, _ = eqx.partition((system, paths), varies, is_leaf=lambda x: x is None)
    system_bar, paths_bar = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), varied)
    paths_bar = where_it_is_worked_on(paths_bar)
    waiting = np.asarray(success)
    for stage in widths.stages:
        slots = stage.make_slots(system.steps, system.condition_points, widths.tile)
        # A path that was retried may have nodes within the tiles of the first stage.
        fits = waiting & np.asarray(in_place(_fits, batch.nodes, slots)) if stage.tiled else waiting
        if fits.sum() < stage.least:
            continue
        waiting = waiting & ~fits
        chunks = in_chunks(np.flatnonzero(fits), stage.lanes, count)
        # A transposition sets a context of JAX's own, under which the solve's kernels would be
        # compiled again. A thread is free of it.
        threads = threads_for(chunks, parallel=True)
        parts = in_threads(
            partial(pull, runner(_pull, fits.sum(), stage.staged_after), stage, slots),
            chunks,
            threads,
            always=True,
        )
        for rows, (shared, own) in zip(chunks, parts, strict=True):
            system_bar = jax.tree.map(lambda total, x: total + np.asarray(x), system_bar, shared)
            paths_bar = in_place(_save, paths_bar, rows, own) if jax.tree.leaves(own) else paths_bar
    return jax.device_put(jax.tree.leaves((system_bar, paths_bar)))


def _fits(nodes: Array, slots: Slots) -> Bool[Array, " paths"]:
    """Return which paths have all their nodes at slots."""
    used = np.arange(len(slots.points)) <= slots.last
    return nodes.sum(1) == (nodes[:, slots.points] & used[None]).sum(1)


def _load(batch: _Solutions, rows: EitherArray, stage: Stage, slots: Slots, ts: Array) -> _Chunk:
    """Return those paths as a chunk. An idle lane copies the first, with no cotangent."""
    xp = namespace(batch, rows)
    active = rows < len(batch.ys)
    rows = xp.where(active, rows, rows[0])
    ys_bar = take(batch.ys_bar, rows, len(ts))
    return _Chunk(
        paths=take_paths(batch.paths, rows, ts),
        ys=take(batch.ys, rows, len(ts)),
        ys_bar=ys_bar if xp is np and active.all() else xp.where(active[None, None], ys_bar, 0),
        starts=at_slots(batch.ys, rows, stage, slots),
        nodes=at_slots(batch.nodes, rows, stage, slots)
        & (np.arange(stage.slots) <= slots.last)[:, None],
        active=active,
    )


def _pull(system: System, slots: Slots, chunk: _Chunk, varied: PyTree, fixed: PyTree) -> PyTree:
    solved = Solved(system, chunk.paths, chunk.ys)
    solver = system.solver.about(solved, slots, chunk.starts, chunk.nodes, chunk.active)
    rhs_bar = solver.solve_transposed(chunk.ys_bar)
    return _cotangents(varied, fixed, chunk.ys, rhs_bar)


@kernel
def _cotangents(varied: PyTree, fixed: PyTree, ys: Vectors, rhs_bar: Vectors) -> PyTree:
    """Carry the cotangent of the residuals back to the inputs, on the grid without its padding."""
    system, _ = eqx.combine(varied, fixed)
    points = len(system.ts)
    rhs_bar = put(rhs_bar[:points], points - 1, rhs_bar[-1])

    def unpadded(inputs: tuple[System, Paths]) -> tuple[System, Paths]:
        system, paths = inputs
        increments = jax.tree.map(lambda x: x[: points - 1], paths.increments)
        return system, paths._replace(increments=increments)

    residuals = partial(residuals_of, fixed=unpadded(fixed), ys=ys[:points])
    system_bar, paths_bar = jax.vjp(residuals, unpadded(varied))[1](rhs_bar)[0]
    return system_bar, jax.tree.map(paths_first, paths_bar)


def _save(paths_bar: Paths, rows: EitherArray, own: Paths) -> Paths:
    return jax.tree.map(lambda x, new: store_rows(x, rows, rows < len(x), new), paths_bar, own)
