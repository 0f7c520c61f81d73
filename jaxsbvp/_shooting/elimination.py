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
from jaxtyping import Array, Float, Int

from . import blocks
from .blocks import Matrix, Vector, matmul, matvec, rmatvec
from .mesh import Mesh
from .system import at, put

Vectors = Float[Array, "points d lanes"]
Matrices = Float[Array, "points d d lanes"]


class Bases(NamedTuple):
    """The factors that belong to each shooting point, in scaled variables."""

    S: Matrices
    P: Matrices
    E: Matrices  # what `v_k` adds to the conditions


class Factors(NamedTuple):
    G: Matrices
    bases: Bases
    closing: Matrix  # the inverse of the final C
    unit: Vector


def factorise(
    mesh: Mesh,
    G: Matrices,
    B: Float[Array, "anchors d d lanes"],
    anchors: Int[Array, " anchors"],
    unit: Vector,
    storage: Bases,
) -> Factors:
    """Factorise, writing over `storage`. `G[n]` belongs to the segment that ends at point n."""
    # One slot per grid point that is an anchor, and a last one of zeros for all the others.
    slot = jnp.full(len(G), len(anchors)).at[anchors].set(jnp.arange(len(anchors)))
    B = jnp.zeros((len(B) + 1, *B.shape[1:]), B.dtype).at[slot[anchors]].add(B * unit[None, None])
    rescale = unit[None] / unit[:, None]

    def extend(_: Array, n: Array, carry: Any) -> Any:
        bases, old = carry
        S, P = blocks.graph_basis(matmul(at(G, n) * rescale, old[0]))
        B_n = at(B, at(slot, n))
        C = matmul(old[1], S) + matmul(B_n, P)
        bases = put(bases, n, Bases(S, P, B_n - matmul(C, blocks.transpose(P))))
        return bases, blocks.where(at(mesh.nodes, n), (P, C), old)

    bases, (_, C) = mesh.forward(extend, (storage, (blocks.identity(unit), B[slot[0]])))
    return Factors(G, bases, blocks.inverse(C), unit)


def solve(
    mesh: Mesh, factors: Factors, r: Vectors, b: Vector, scratch: Vectors, out: Vectors
) -> tuple[Vectors, Vectors]:
    """Write `x` over `out`, with zero at the stops that are not nodes. Returns both buffers."""
    vs, z = eliminate(mesh, factors, r, b, scratch)
    return vs, substitute(mesh, factors, vs, z, out)


def eliminate(
    mesh: Mesh, factors: Factors, r: Vectors, b: Vector, scratch: Vectors
) -> tuple[Vectors, Vector]:
    """The first half of `solve`: every `v_k`, written over `scratch`, and the last `z`."""
    G, bases, closing, unit = factors

    def advance(_: Array, n: Array, carry: Any) -> Any:
        vs, (p, c) = carry
        _, P, E = at(bases, n)
        v = (matvec(at(G, n), p) + at(r, n)) / unit
        new = (unit * (v - matvec(P, rmatvec(P, v))), c + matvec(E, v))
        return put(vs, n, v), blocks.where(at(mesh.nodes, n), new, (p, c))

    vs, (_, c) = mesh.forward(advance, (scratch, (jnp.zeros_like(b), b)))
    return vs, -matvec(closing, c)


def substitute(mesh: Mesh, factors: Factors, vs: Vectors, z: Vector, out: Vectors) -> Vectors:
    """The second half. Any `z` gives an `x` that meets the continuity equations."""
    _, bases, _, unit = factors

    def retreat(_: Array, n: Array, carry: Any) -> Any:
        xs, z = carry
        (S, P, _), v, is_node = at(bases, n), at(vs, n), at(mesh.nodes, n)
        u = z - rmatvec(P, v)
        x = blocks.where(is_node, unit * (matvec(P, u) + v), 0)
        return put(xs, n, x), blocks.where(is_node, matvec(S, u), z)

    xs, z = mesh.backward(retreat, (out, z))
    return put(xs, 0, unit * z)


def solve_transposed(mesh: Mesh, factors: Factors, x_bar: Vectors) -> tuple[Vectors, Vector]:
    """The transpose of the map from `(r, b)` to `x`, on the same factors."""
    G, bases, closing, unit = factors

    def substitute(_: Array, n: Array, carry: Any) -> Any:
        vs, z = carry
        (S, P, _), x = at(bases, n), unit * at(x_bar, n)
        u = rmatvec(S, z) + rmatvec(P, x)
        return put(vs, n, x - matvec(P, u)), blocks.where(at(mesh.nodes, n), u, z)

    vs, z = mesh.forward(substitute, (jnp.zeros_like(x_bar), unit * x_bar[0]))
    b_bar = -rmatvec(closing, z)

    def eliminate(_: Array, n: Array, carry: Any) -> Any:
        rs, p = carry
        _, P, E = at(bases, n)
        r = (at(vs, n) + rmatvec(E, b_bar) + p - matvec(P, rmatvec(P, p))) / unit
        return put(rs, n, r), blocks.where(at(mesh.nodes, n), unit * rmatvec(at(G, n), r), p)

    r_bar, _ = mesh.backward(eliminate, (jnp.zeros_like(x_bar), jnp.zeros_like(unit)))
    return r_bar, b_bar
