"""Orthogonal block elimination of the shooting system, in time linear in the segments.

With `G_k` the Jacobian of segment k and `B_k` that of the conditions at point k, the system is

    x_k = G_k x_{k-1} + r_k,        sum_k B_k x_k + b = 0.

The continuity equations up to point k leave d degrees of freedom `z_k`, kept as coordinates in
an orthonormal basis of all `(x_0, ..., x_k)`. One thin QR factorisation a segment extends it:

    [I; G_k P_{k-1}] = [S_k; P_k] R,    z_{k-1} = S_k (z_k - P_k' v_k),
    x_k = P_k (z_k - P_k' v_k) + v_k,   v_k = G_k (I - P_{k-1} P_{k-1}') v_{k-1} + r_k.

This is an LQ factorisation of the continuity rows. The conditions ride along as `C z + c`, at
any number of points, and give one d-by-d system at the end. No product of the `G_k` is formed,
which would be simple shooting again, and nothing is pivoted across blocks, which fails on
well-conditioned problems (S. J. Wright, SIAM J. Sci. Comput. 14, 1993).

Each strip is eliminated in this way, and `tree` joins the strips. For that it needs each one's
first state as a function of `z`, which rides along as d more rows of `C z + c`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.kernel import fold
from . import blocks, tree
from .blocks import Matrices, Matrix, Vector, Vectors, at, matmul, matvec, put, rmatvec, settled
from .mesh import Mesh

Conditions = Float[Array, "anchors d d lanes"]


class Bases(NamedTuple):
    """By slot, in variables that are scaled by `Factors.unit`."""

    S: Matrices
    P: Matrices
    E: Float[Array, "slots rows d lanes"]  # what `v_k` adds to `c`


class Factors(NamedTuple):
    G: Matrices  # `G[n]` belongs to the segment that ends at slot n
    bases: Bases
    levels: tuple[tree.Level, ...]
    closing: Matrix  # the inverse of the whole grid's C
    unit: Vector


class Eliminated(NamedTuple):
    """A right-hand side, after the first half of a solve."""

    vs: Vectors
    gaps: list[Array]  # between the spans, at each level of the tree


class _Front(NamedTuple):
    """How far the elimination of a strip has come: `P` and `C`, or `p` and `c`."""

    last: Array
    riders: Array


def factorise(mesh: Mesh, G: Matrices, B: Conditions, unit: Vector) -> Factors:
    B = _by_anchor_slot(mesh, B, unit)
    rescale = unit[None] / unit[:, None]
    identity = blocks.identity(unit)
    several = mesh.slots.strips.count > 1

    def riding(conditions: Matrix, first_state: Matrix) -> Array:
        return jnp.concatenate([conditions, first_state]) if several else conditions

    def along(strip: Mesh, G: Matrices, is_first: Array) -> tuple[Bases, _Front]:
        anchor_at = strip.slots.anchor_at

        def extend(_: Array, n: Array, carry: tuple[Bases, _Front]) -> tuple[Bases, _Front]:
            bases, old = carry
            S, P = blocks.graph_basis(matmul(settled(at(G, n) * rescale), old.last))
            B_n = riding(settled(at(B, at(anchor_at, n))), jnp.zeros_like(identity))
            C = settled(matmul(old.riders, S) + matmul(B_n, P))
            E = B_n - matmul(C, blocks.transpose(P))
            front = blocks.where(at(strip.nodes, n), _Front(P, C), old)
            return put(bases, n, Bases(S, P, E)), front

        # An anchor at a seam counts in the strip before it.
        opening = at(B, jnp.where(is_first, anchor_at[0], len(B) - 1))
        front = _Front(identity, riding(opening, identity))
        no_effects = jnp.zeros((len(G), *front.riders.shape), G.dtype)
        blank = Bases(jnp.zeros_like(G), jnp.zeros_like(G), no_effects)
        return strip.forward(extend, (blank, front))

    bases, fronts = mesh.side_by_side(along, G, _is_first(mesh))
    levels, C = tree.factorise(_spans(fronts))
    return Factors(G, bases, levels, blocks.solve_dense(C, identity), unit)


def eliminate(mesh: Mesh, factors: Factors, r: Vectors, b: Vector) -> tuple[Eliminated, Vector]:
    """The first half of a solve. Also returns the `z` that meets the conditions."""
    unit = factors.unit
    per_unit = 1 / unit

    def along(
        strip: Mesh, rows: tuple[Matrices, Bases, Vectors], _: None
    ) -> tuple[Vectors, _Front]:
        G, bases, r = rows

        def advance(_: Array, n: Array, carry: tuple[Vectors, _Front]) -> tuple[Vectors, _Front]:
            vs, old = carry
            G_n, P, E = settled(at((G, bases.P, bases.E), n))
            v = settled((matvec(G_n, unit * old.last) + at(r, n)) * per_unit)
            new = _Front(v - matvec(P, rmatvec(P, v)), old.riders + matvec(E, v))
            return put(vs, n, v), blocks.where(at(strip.nodes, n), new, old)

        front = _Front(jnp.zeros_like(b), jnp.zeros_like(bases.E[0, :, 0]))
        return strip.forward(advance, (jnp.zeros_like(r), front))

    vs, fronts = mesh.side_by_side(along, (factors.G, factors.bases, r))
    gaps, z = _close(factors, fronts, b)
    return Eliminated(vs, gaps), z


def substitute(mesh: Mesh, factors: Factors, eliminated: Eliminated, z: Vector) -> Vectors:
    """The second half: `x`, with zero off the nodes. Any `z` meets continuity."""
    unit = factors.unit

    def along(strip: Mesh, rows: tuple[Bases, Vectors], z: Vector) -> tuple[Vectors, None]:
        bases, vs = rows

        def retreat(_: Array, n: Array, carry: tuple[Vectors, Vector]) -> tuple[Vectors, Vector]:
            xs, z = carry
            S, P, v, is_node = settled(at((bases.S, bases.P, vs, strip.nodes), n))
            u = settled(z - rmatvec(P, v))
            x = blocks.where(is_node, unit * (matvec(P, u) + v), 0)
            return put(xs, n, x), blocks.where(is_node, matvec(S, u), z)

        xs, z = strip.backward(retreat, (jnp.zeros_like(vs), z))
        return put(xs, 0, unit * z), None

    zs = tree.descend(factors.levels, eliminated.gaps, z)
    return mesh.side_by_side(along, (factors.bases, eliminated.vs), zs)[0]


def solve_transposed(mesh: Mesh, factors: Factors, x_bar: Vectors) -> tuple[Vectors, Vector]:
    """The transpose of the map from `(r, b)` to `x`: the same passes, in the opposite order."""
    unit = factors.unit

    def unsubstitute(
        strip: Mesh, rows: tuple[Bases, Vectors], is_first: Array
    ) -> tuple[Vectors, Vector]:
        bases, x_bar = rows

        def advance(_: Array, n: Array, carry: tuple[Vectors, Vector]) -> tuple[Vectors, Vector]:
            vs, z = carry
            S, P, x = settled(at((bases.S, bases.P, x_bar), n))
            u = settled(rmatvec(S, z) + rmatvec(P, unit * x))
            return put(vs, n, unit * x - matvec(P, u)), blocks.where(at(strip.nodes, n), u, z)

        z = jnp.where(is_first, unit * x_bar[0], 0)
        return strip.forward(advance, (jnp.zeros_like(x_bar), z))

    def uneliminate(
        strip: Mesh, rows: tuple[Matrices, Bases, Vectors], front: _Front
    ) -> tuple[Vectors, None]:
        G, bases, vs = rows

        def retreat(_: Array, n: Array, carry: tuple[Vectors, Vector]) -> tuple[Vectors, Vector]:
            rs, p = carry
            G_n, P, E, v = settled(at((G, bases.P, bases.E, vs), n))
            r = settled((v + rmatvec(E, front.riders) + p - matvec(P, rmatvec(P, p))) / unit)
            return put(rs, n, r), blocks.where(at(strip.nodes, n), unit * rmatvec(G_n, r), p)

        return strip.backward(retreat, (jnp.zeros_like(vs), front.last))[0], None

    def through_tree(fronts: _Front, b: Vector) -> Array:
        return tree.descend(factors.levels, *_close(factors, fronts, b))

    vs, zs = mesh.side_by_side(unsubstitute, (factors.bases, x_bar), _is_first(mesh))
    like_riders = jnp.zeros((len(zs), *factors.bases.E[0, :, 0].shape), zs.dtype)
    fronts, b_bar = jax.linear_transpose(through_tree, _Front(zs, like_riders), unit)(zs)
    return mesh.side_by_side(uneliminate, (factors.G, factors.bases, vs), fronts)[0], b_bar


def _close(factors: Factors, fronts: _Front, b: Vector) -> tuple[list[Array], Vector]:
    gaps, c = tree.climb(factors.levels, _spans(fronts))
    return gaps, -matvec(factors.closing, c + b)


def _spans(fronts: _Front) -> tree.Span:
    d = fronts.last.shape[1]
    return tree.Span(fronts.riders[:, d:], fronts.last, fronts.riders[:, :d])


def _is_first(mesh: Mesh) -> np.ndarray:
    return np.arange(mesh.slots.strips.count) == 0


def _by_anchor_slot(mesh: Mesh, B: Conditions, unit: Vector) -> Array:
    """Scaled, with the anchors at one slot summed. A last block of zeros serves the other slots."""
    anchors = mesh.slots.anchors
    anchor_at = mesh.slots.anchor_at
    zeros = jnp.zeros((len(B) + 1, *B.shape[1:]), B.dtype)
    if mesh.masked:
        return zeros.at[anchor_at[anchors]].add(B * unit[None, None])

    def include(j: Array, sums: Array) -> Array:
        place = at(anchor_at, at(anchors, j))
        return put(sums, place, at(sums, place) + at(B, j) * unit[None])

    return fold(len(B), include, zeros)
