"""The default rule for the shooting points, on a sweep that restarts from the guess at each tile.

Joining the tiles' Jacobians shows where a segment would grow too much. It also linearises those
segments about the guess all along their length, which is the first step of a global method. So
it is the shape of a guess that picks the solution, even if its components disagree, as when a
slope is left at zero.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._linear import blocks
from .._linear.blocks import Lanes, Vectors, at, put
from .._linear.mesh import Mesh
from .._runtime.kernel import by_platform, kernel
from .sweep import Linearisation


class Survey(NamedTuple):
    nodes: Bool[Array, "slots lanes"]
    linearisation: Linearisation  # for those nodes
    steep: Bool[Array, " lanes"]  # whether one tile alone grows too much


def allowed_growth(limit: Array, begin: Array, end: Array, steps: Array | int) -> Lanes:
    """How much a segment from grid point `begin` may have grown by `end`, and still go on.

    It is cut early if it would pass the limit before the next index with more trailing zeros.
    The paths of a batch then share most of their points.
    """
    ahead, behind = jnp.minimum(end & -end, steps - end), end - begin
    root = jnp.sqrt(limit)
    late = jnp.where(behind < 16 * ahead, root * jnp.sqrt(root), limit)
    return jnp.where(behind < 3 * ahead, root, late)


@kernel
def survey(tiles: Mesh, sweep: Linearisation, starts: Vectors, limit: Array) -> Survey:
    slots, identity = tiles.slots, blocks.identity(starts[0])
    steps, zero = at(slots.points, slots.last), jnp.zeros_like(starts[0])

    def join(_: Array, n: Array, carry: Any) -> Any:
        buffers, (J, shift, begin, was_cut), before, (gap, reach), steep = carry
        A, jump = at((sweep.G, sweep.r), n)
        first, end, is_end = at(slots.points, before), at(slots.points, n), at(tiles.nodes, n)[0]
        product, moved = blocks.matmul(A, J), blocks.matvec(A, shift) + jump
        together, alone = blocks.settled((blocks.growth(product), blocks.growth(A)))
        # A tile that takes its segment far past the limit, or overflows, starts a new one.
        single = end - first == 1
        apart = is_end & ~(together <= jnp.where(single, limit * limit, limit))
        fresh = (A, jump, jnp.full_like(begin, first), alone)
        new = blocks.settled(blocks.where(apart, fresh, (product, moved, begin, together)))
        cut = ~(new[3] <= allowed_growth(limit, new[2], end, steps)) | apart & single
        cut = blocks.settled(is_end & (cut | at(slots.forced, n)))
        G, r, nodes = buffers
        nodes = put(put(nodes, before, was_cut | apart), n, cut)
        onward = blocks.where(cut, (identity, zero, jnp.full_like(begin, end)), new[:3])
        return (
            (*put((G, r), n, new[:2]), nodes),
            blocks.where(by_platform(np.True_, is_end), (*onward, cut), (J, shift, begin, was_cut)),
            jnp.where(is_end, n, before),
            (jnp.maximum(gap, jnp.abs(new[1])), jnp.maximum(reach, jnp.abs(new[0]))),
            steep | is_end & ~single & ~(alone <= limit * limit),
        )

    no = jnp.zeros_like(tiles.nodes[0])
    blank = tuple(map(jnp.zeros_like, (sweep.G, sweep.r, tiles.nodes)))
    running = (identity, zero, jnp.zeros(no.shape, steps.dtype), ~no)
    initial = (blank, running, jnp.zeros_like(steps), (zero, identity), no)
    (G, r, nodes), _, _, (gap, reach), steep = tiles.forward(join, initial)
    peak = jnp.maximum(sweep.peak, gap)
    return Survey(nodes, Linearisation(G, r, sweep.B, sweep.b, gap, peak, reach), steep)
