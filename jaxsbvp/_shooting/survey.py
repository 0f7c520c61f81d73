"""The default rule for the shooting points, on a sweep that restarts from the guess at each tile.

Joining the tiles' Jacobians shows where a segment would grow too much. It also linearises those
segments about the guess all along their length, which is the first step of a global method. So
it is the shape of a guess that picks the solution, even if its components disagree, as when a
slope is left at zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._jax.code import kernel
from .._jax.fusion import fused
from .._linear import blocks
from .._linear.blocks import Lanes, Matrices, Matrix, Vector, Vectors, at, put
from .._linear.mesh import Mesh
from .sweep import Linearisation

# A mode that decays and grows back leaves no trace in a segment's Jacobian, yet it amplifies what
# is rounded in between. The tiles' own growths show it. Their product overstates the growth of
# modes that take turns, so it is allowed far more than a segment is.
_MOST_REGROWTH = 100.0


class Survey(NamedTuple):
    nodes: Bool[Array, "slots lanes"]
    linearisation: Linearisation  # for those nodes
    steep: Bool[Array, " lanes"]  # whether one tile alone grows too much


def allowed_growth(limit: Array, begin: Array, end: Array, steps: Array | int) -> Lanes:
    """Return how much a segment from grid point `begin` may have grown by `end`, and go on.

    It is cut early if it would pass the limit before the next index with more trailing zeros.
    The paths of a batch then share most of their points.
    """
    ahead = jnp.minimum(end & -end, steps - end)
    behind = end - begin
    # At an even rate, growth over `behind + ahead` steps is that over `behind` to the power
    # `1 + ahead / behind`. The roots stand in for that power, in two bands: the power 3/4 is exact
    # at a ratio of 3, and from a ratio of 16 on the growth ahead is negligible.
    root = jnp.sqrt(limit)
    late = jnp.where(behind < 16 * ahead, root * jnp.sqrt(root), limit)
    return jnp.where(behind < 3 * ahead, root, late)


class _Segment(NamedTuple):
    """The segment that is being put together from tiles."""

    J: Matrix
    shift: Vector  # by which its linearised flow misses the guess
    begin: Int[Array, " lanes"]  # the grid index of its start
    regrowth: Lanes  # the most that its last tiles amplify, counted from any one of them on


class _Surveying(NamedTuple):
    G: Matrices
    r: Vectors
    nodes: Bool[Array, "slots lanes"]
    segment: _Segment
    was_cut: Bool[Array, " lanes"]  # at the start of the next tile
    before: Int[Array, ""]  # the slot at which that tile starts
    gap: Vector
    reach: Matrix
    steep: Bool[Array, " lanes"]


@kernel
@fused
def survey(tiles: Mesh, sweep: Linearisation, limit: Array) -> Survey:
    """Place the nodes. `sweep` is the linearisation on `tiles`, with a node after every tile."""
    steps = at(tiles.slots.points, tiles.slots.last)
    zero = jnp.zeros_like(sweep.b)
    identity = blocks.identity(zero)

    def empty_segment(point: Array) -> _Segment:
        begin = jnp.full(zero.shape[1:], point)
        return _Segment(J=identity, shift=zero, begin=begin, regrowth=zero[0])

    def along(strip: Mesh, rows: tuple[Matrices, Vectors], _: None) -> tuple[tuple, tuple]:
        slots = strip.slots
        tile_jacobians, jumps = rows

        def join(n: Array, is_real: Array | bool, old: _Surveying) -> _Surveying:
            A, jump = at(rows, n)
            first = at(slots.points, old.before)
            end = at(slots.points, n)
            is_end = at(strip.nodes, n)[0] & is_real  # of a tile
            single = end - first == 1

            alone = blocks.settled(blocks.growth(A))
            longer = _Segment(
                blocks.matmul(A, old.segment.J),
                blocks.matvec(A, old.segment.shift) + jump,
                old.segment.begin,
                jnp.maximum(old.segment.regrowth, 1) * alone,
            )
            fresh = _Segment(A, jump, jnp.full_like(longer.begin, first), alone)
            together = blocks.settled(blocks.growth(longer.J))
            # A tile that takes its segment far past the limit, or overflows, starts a new one.
            apart = is_end & ~(together <= jnp.where(single, limit * limit, limit))
            segment, growth = blocks.settled(
                blocks.where(apart, (fresh, alone), (longer, together))
            )

            cut = ~(growth <= allowed_growth(limit, segment.begin, end, steps)) | apart & single
            cut |= segment.regrowth > jnp.maximum(limit, _MOST_REGROWTH)
            cut = is_end & (cut | at(slots.forced, n) | at(slots.seams, n))
            restarted = empty_segment(end)
            onward = blocks.where(cut, restarted, segment)
            return _Surveying(
                G=put(old.G, n, segment.J),
                r=put(old.r, n, segment.shift),
                nodes=put(put(old.nodes, old.before, old.was_cut | apart), n, cut),
                segment=blocks.where(is_end, onward, old.segment),
                was_cut=blocks.where(is_end, cut, old.was_cut),
                before=jnp.where(is_end, n, old.before),
                gap=jnp.where(is_end, jnp.maximum(old.gap, jnp.abs(segment.shift)), old.gap),
                reach=jnp.where(is_end, jnp.maximum(old.reach, jnp.abs(segment.J)), old.reach),
                steep=old.steep | is_end & ~single & ~(alone <= limit * limit),
            )

        no = jnp.zeros_like(strip.nodes[0])
        initial = _Surveying(
            G=jnp.zeros_like(tile_jacobians),
            r=jnp.zeros_like(jumps),
            nodes=jnp.zeros_like(strip.nodes),
            segment=empty_segment(slots.points[0]),
            was_cut=~no,
            before=jnp.zeros((), np.int32),
            gap=zero,
            reach=identity,
            steep=no,
        )
        end = strip.scan(join, initial)
        return (end.G, end.r, end.nodes), (end.gap, end.reach, end.steep)

    (G, r, nodes), by_strip = tiles.side_by_side(along, (sweep.jacobian.G, sweep.r))
    gap, reach, steep = map(blocks.largest, by_strip)
    peak = jnp.maximum(sweep.peak, gap)
    spread = jnp.maximum(sweep.spread, gap)
    jacobian = sweep.jacobian._replace(G=G)
    return Survey(nodes, Linearisation(jacobian, r, sweep.b, gap, peak, spread, reach), steep)
