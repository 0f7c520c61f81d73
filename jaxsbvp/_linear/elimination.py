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
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.kernel import fold
from . import blocks
from .blocks import Matrices, Matrix, Vector, Vectors, at, matmul, matvec, put, rmatvec
from .mesh import Mesh


class Factors(NamedTuple):
    """`G[n]` belongs to the segment that ends at slot n. The rest are in scaled variables."""

    G: Matrices
    S: Matrices
    P: Matrices
    E: Matrices  # what `v_k` adds to the conditions
    closing: Matrix  # the inverse of the final C
    unit: Vector


def factorise(
    mesh: Mesh, G: Matrices, B: Float[Array, "anchors d d lanes"], unit: Vector
) -> Factors:
    anchors, anchor_at = mesh.slots.anchors, mesh.slots.anchor_at

    # Anchors at one slot are summed, and a last block of zeros serves the slots without any.
    def gather(j: Array, sums: Array) -> Array:
        first = at(anchor_at, at(anchors, j))
        return put(sums, first, at(sums, first) + at(B, j) * unit[None])

    B = fold(None, len(B), gather, jnp.zeros((len(B) + 1, *B.shape[1:]), B.dtype))
    rescale, identity = unit[None] / unit[:, None], blocks.identity(unit)

    def extend(_: Array, n: Array, carry: Any) -> Any:
        bases, old = carry
        S, P = blocks.graph_basis(matmul(blocks.settled(at(G, n) * rescale), old[0]))
        B_n = blocks.settled(at(B, at(anchor_at, n)))
        C = blocks.settled(matmul(old[1], S) + matmul(B_n, P))
        bases = put(bases, n, (S, P, B_n - matmul(C, blocks.transpose(P))))
        return bases, blocks.where(at(mesh.nodes, n), (P, C), old)

    blank = (jnp.zeros_like(G),) * 3
    (S, P, E), (_, C) = mesh.forward(extend, (blank, (identity, at(B, anchor_at[0]))))
    return Factors(G, S, P, E, blocks.solve_dense(C, identity), unit)


def eliminate(mesh: Mesh, factors: Factors, r: Vectors, b: Vector) -> tuple[Vectors, Vector]:
    """The first half of a solve: every `v_k`, and the last `z`."""
    per_unit = 1 / factors.unit

    def advance(_: Array, n: Array, carry: Any) -> Any:
        vs, (p, c) = carry
        G, P, E = blocks.settled(at((factors.G, factors.P, factors.E), n))
        v = blocks.settled((matvec(G, p) + at(r, n)) * per_unit)
        new = (factors.unit * (v - matvec(P, rmatvec(P, v))), c + matvec(E, v))
        return put(vs, n, v), blocks.where(at(mesh.nodes, n), new, (p, c))

    vs, (_, c) = mesh.forward(advance, (jnp.zeros_like(r), (jnp.zeros_like(b), b)))
    return vs, -matvec(factors.closing, c)


def substitute(mesh: Mesh, factors: Factors, vs: Vectors, z: Vector) -> Vectors:
    """The second half: `x`, with zero off the shooting points. Any `z` meets continuity."""

    def retreat(_: Array, n: Array, carry: Any) -> Any:
        xs, z = carry
        S, P, v, is_node = blocks.settled(at((factors.S, factors.P, vs, mesh.nodes), n))
        u = blocks.settled(z - rmatvec(P, v))
        x = blocks.where(is_node, factors.unit * (matvec(P, u) + v), 0)
        return put(xs, n, x), blocks.where(is_node, matvec(S, u), z)

    xs, z = mesh.backward(retreat, (jnp.zeros_like(vs), z))
    return put(xs, 0, factors.unit * z)


def solve_transposed(mesh: Mesh, factors: Factors, x_bar: Vectors) -> tuple[Vectors, Vector]:
    """The transpose of the map from `(r, b)` to `x`, on the same factors."""
    unit = factors.unit

    def substitute(_: Array, n: Array, carry: Any) -> Any:
        vs, z = carry
        S, P, x = blocks.settled(at((factors.S, factors.P, x_bar), n))
        u = blocks.settled(rmatvec(S, z) + rmatvec(P, unit * x))
        return put(vs, n, unit * x - matvec(P, u)), blocks.where(at(mesh.nodes, n), u, z)

    vs, z = mesh.forward(substitute, (jnp.zeros_like(x_bar), unit * x_bar[0]))
    b_bar = -rmatvec(factors.closing, z)

    def eliminate(_: Array, n: Array, carry: Any) -> Any:
        rs, p = carry
        G, P, E, v = blocks.settled(at((factors.G, factors.P, factors.E, vs), n))
        r = blocks.settled((v + rmatvec(E, b_bar) + p - matvec(P, rmatvec(P, p))) / unit)
        return put(rs, n, r), blocks.where(at(mesh.nodes, n), unit * rmatvec(G, r), p)

    return mesh.backward(eliminate, (jnp.zeros_like(vs), jnp.zeros_like(unit)))[0], b_bar
