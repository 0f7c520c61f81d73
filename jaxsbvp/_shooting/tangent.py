"""The linear boundary value problem for a tangent, and its transpose.

    x[n + 1] = A[n] x[n] + rho[n],        sum_j B[j] x[anchors[j]] + beta = 0

Either is two passes over the grid, with the block elimination in between.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from . import blocks, elimination
from .blocks import Vector, matmul, matvec, rmatvec
from .elimination import Bases, Factors, Matrices, Vectors
from .mesh import Mesh, make_mesh
from .scaling import measure_scales
from .system import at, put

Steps = Float[Array, "steps d lanes"]


def solve_linearised(
    A: Float[Array, "steps d d lanes"],
    B: Float[Array, "anchors d d lanes"],
    anchors: Int[Array, " anchors"],
    nodes: Bool[Array, "points lanes"],
    active: Bool[Array, " lanes"],
    ys: Vectors,
    rho: Steps,
    beta: Vector,
) -> Vectors:
    """Solve for `x`, differentiably and transposably. `ys` only sets the scales."""
    mesh = make_mesh(nodes, active)
    frozen_A, frozen_B, ys = jax.lax.stop_gradient((A, B, ys))
    factors = _factorise(mesh, frozen_A, frozen_B, anchors, ys)

    def pack(rho: Steps, beta: Vector) -> Vectors:
        return jnp.concatenate([rho, beta[None]])

    def operator(x: Vectors) -> Vectors:
        conditions = jax.vmap(matvec)(B, x[anchors]).sum(0)
        return pack(x[1:] - jax.vmap(matvec)(A, x[:-1]), -conditions)

    return jax.lax.custom_linear_solve(
        operator,
        pack(rho, beta),
        lambda _, rhs: _solve(mesh, frozen_A, factors, rhs),
        lambda _, x_bar: _solve_transposed(mesh, frozen_A, factors, x_bar),
    )


def _factorise(mesh: Mesh, A: Array, B: Array, anchors: Array, ys: Vectors) -> Factors:
    identity = blocks.identity(ys[0])

    def stretch(begin: Array, n: Array, carry: Any) -> Any:
        G, J, seen = carry
        J = jax.lax.fori_loop(begin, n, lambda k, J: matmul(at(A, k), J), J)
        is_node = at(mesh.nodes, n)
        larger = (jnp.maximum(seen[0], jnp.abs(at(ys, n))), jnp.maximum(seen[1], jnp.abs(J)))
        seen = blocks.where(is_node | at(mesh.lookouts, n), larger, seen)
        return put(G, n, J), blocks.where(is_node, identity, J), seen

    empty: Matrices = jnp.zeros((len(ys), *identity.shape), ys.dtype)
    G, _, seen = mesh.forward(stretch, (empty, identity, (jnp.abs(ys[0]), identity)))
    unit = measure_scales(*seen).unit
    return elimination.factorise(mesh, G, B, anchors, unit, Bases(empty, empty, empty))


def _solve(mesh: Mesh, A: Array, factors: Factors, rhs: Vectors) -> Vectors:
    """`rhs` holds `rho`, then `beta` in its last row."""
    zeros = jnp.zeros_like(rhs)

    def advance(k: Array, x: Vector) -> Vector:
        return matvec(at(A, k), x) + at(rhs, k)

    def respond(begin: Array, n: Array, carry: Any) -> Any:
        r, x = carry
        x = jax.lax.fori_loop(begin, n, advance, x)
        return put(r, n, x), blocks.where(~at(mesh.nodes, n), x, 0)

    r, _ = mesh.forward(respond, (zeros, zeros[0]))
    _, starts = elimination.solve(mesh, factors, r, rhs[-1], zeros, zeros)

    def fill(x: Vector, k: Array) -> tuple[Vector, Vector]:
        x = blocks.where(at(mesh.nodes, k), at(starts, k), x)
        return advance(k, x), x

    return jax.lax.scan(fill, zeros[0], jnp.arange(len(rhs)))[1]


def _solve_transposed(mesh: Mesh, A: Array, factors: Factors, x_bar: Vectors) -> Vectors:
    zeros = jnp.zeros_like(x_bar)

    def retreat(k: Array, adjoint: Vector) -> Vector:
        return rmatvec(at(A, k), adjoint) + at(x_bar, k)

    def gather(begin: Array, n: Array, carry: Any) -> Any:
        starts_bar, adjoint = carry
        starts_bar = put(starts_bar, n, adjoint)
        adjoint = blocks.where(~at(mesh.nodes, n), adjoint, 0)
        return starts_bar, jax.lax.fori_loop(
            0, n - begin, lambda i, a: retreat(n - 1 - i, a), adjoint
        )

    starts_bar, adjoint = mesh.backward(gather, (zeros, x_bar[-1]))
    r_bar, beta_bar = elimination.solve_transposed(mesh, factors, put(starts_bar, 0, adjoint))

    def fill(adjoint: Vector, k: Array) -> tuple[Vector, Vector]:
        adjoint = blocks.where(at(mesh.nodes, k + 1), at(r_bar, k + 1), adjoint)
        return retreat(k, adjoint), adjoint

    # The extra last turn reads clamped rows. It only makes room for `beta`, and its carry is
    # dropped by the next turn, since the last grid point is always a node.
    rho_bar = jax.lax.scan(fill, zeros[0], jnp.arange(len(x_bar)), reverse=True)[1]
    return put(rho_bar, len(x_bar) - 1, beta_bar)
