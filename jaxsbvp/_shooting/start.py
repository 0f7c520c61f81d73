"""Turn a strategy into the values to start from, the equations and the shooting points."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._jax.capture import Captured
from .._jax.code import bookkeeping, kernel
from .._jax.fusion import fused
from .._linear import blocks
from .._linear.blocks import Flags, Lanes, Vectors, at
from .._linear.mesh import Mesh, Slots, Strips, Totals, make_mesh, summarise_rows
from .newton import Limits, NewtonState, first_iterate
from .segmentation import GrowthBound, growth_limit
from .strategies import DONE, SHORT, Need, Packed, from_row, unpack
from .system import Paths, System

Nodes = Bool[Array, "slots lanes"]


class Kept(NamedTuple):
    """The last iterates that were worth keeping, and their shooting points."""

    starts: Vectors
    nodes: Nodes


class TryStart(NamedTuple):
    starts: Vectors
    noise: Lanes  # these three are as in `Equations`
    homotopy: Lanes
    detached: Bool[Array, ""]
    limits: Limits


@bookkeeping
@fused
def start(
    row: Array,
    strips: Strips,
    packed: Packed,
    guess: Vectors,
    kept: Kept | None,
    max_steps: Array,
    box: Array | None,
) -> TryStart:
    """Return what a try with the strategy `row` starts from. A first try has nothing `kept`."""
    strategy = from_row(row)
    progress = unpack(packed)
    continuation = progress.continuation.begun(strategy)

    def magnitude(n: Array | int) -> Totals:
        return Totals(maxima=jnp.abs(at(guess, n)))

    starts = guess
    if kept is not None:
        size = summarise_rows(len(guess), magnitude, magnitude(0), strips.masked).maxima
        pattern = np.cos(1 + np.arange(guess.shape[1]) ** 2).astype(guess.dtype)[:, None]
        disturbance = strategy.jitter * pattern * jnp.where(size > 0, size, 1)
        resumes = (strategy.resume | continuation.resumes(strategy)) & progress.resumable
        starts = blocks.where(resumes, kept.starts, strategy.scale * guess + disturbance[None])

    steps = jnp.minimum(strategy.limits.max_steps, max_steps - progress.steps)
    limits = strategy.limits._replace(max_steps=steps, box=box)
    return TryStart(
        limits.inside(starts),
        noise=jnp.where(strategy.raises_noise, continuation.level, 1),
        homotopy=jnp.where(strategy.releases_dynamics, 1 - continuation.level, 0),
        detached=jnp.asarray(strategy.detached),
        limits=limits,
    )


@bookkeeping
@fused
def tile_mesh(
    row: Array, slots: Slots, tile: Array, rule: GrowthBound, active: Flags
) -> tuple[Mesh, Array]:
    """Return the mesh with a node after every tile, and the most that a segment may grow."""
    strategy = from_row(row)
    tile = jnp.where(strategy.tiled, tile, 1)
    ends = (slots.points % tile == 0) & _in_use(slots) | slots.forced | slots.seams
    ends = jnp.broadcast_to(ends[:, None], (len(ends), len(active)))
    always_cut = slots._replace(strips=dataclasses.replace(slots.strips, cut="always"))
    return make_mesh(always_cut, ends, active), growth_limit(rule, row.dtype, strategy.denser)


@bookkeeping
@fused
def with_tiles(mesh: Mesh, tile: Array, active: Flags, wanted: Array) -> Mesh:
    """Return the mesh with a further node after every tile and at every seam, if that is wanted."""
    ends = ((mesh.slots.points % tile == 0) & _in_use(mesh.slots) | mesh.slots.seams) & wanted
    return make_mesh(mesh.slots, mesh.nodes | ends[:, None], active)


@kernel
def place_by_rule(
    rule: Captured, row: Array, system: System, paths: Paths, starts: Vectors
) -> Nodes:
    """Return the points that a segmentation other than the default asks for."""
    return jax.vmap(rule, (None, -1, -1, None), -1)(system, paths, starts, from_row(row).denser)


@bookkeeping
@fused
def begin(
    row: Array,
    slots: Slots,
    placed: Nodes,
    kept: Kept | None,
    starts: Vectors,
    guess: Vectors,
    active: Flags,
    steep: Flags,
) -> tuple[Mesh, Nodes, NewtonState]:
    """Return the mesh of the try, the shooting points to report, and the first iterate."""
    strategy = from_row(row)
    used = _in_use(slots)

    def even(pieces: Array | int) -> Nodes:
        length = -(-at(slots.points, slots.last) // pieces)
        return ((slots.points % length == 0) & used)[:, None]

    if slots.strips.cut != "never":  # a further shooting point does the default rule no harm
        placed = placed | slots.seams[:, None]
    nodes = placed & strategy.placed
    if kept is not None:
        nodes |= kept.nodes & strategy.denser
    nodes = nodes & used[:, None] | even(strategy.pieces) | slots.forced[:, None]

    # A path whose segments must be shorter than a tile is left to the next strategy.
    active &= ~steep | (strategy.following[Need.STEEP] == DONE)
    mesh = make_mesh(slots, nodes, active)
    walk = None if kept is None else strategy.limits.walk
    # A derivative needs short segments even where the solve did not.
    reported = nodes | strategy.detached & even(SHORT)
    return mesh, reported, first_iterate(mesh, starts, guess, active, walk)


def _in_use(slots: Slots) -> Bool[Array, " slots"]:
    return jnp.arange(len(slots.points), dtype=np.int32) <= slots.last
