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

from .._jax.hints import settled
from .._jax.loops import fold
from . import blocks, tree
from .blocks import Lanes, Matrices, Matrix, Vector, Vectors, at, matmul, matvec, put, rmatvec
from .mesh import Mesh
from .staircase import dense_determinant
from .system import Conditions, Determinant, LinearSystem
from .walk import Heading, steer


class Bases(NamedTuple):
    """The factors of each segment, by slot, in variables that are scaled by `unit`."""

    S: Matrices
    P: Matrices
    E: Float[Array, "slots rows d lanes"]  # what `v_k` adds to `c`


class Orthogonal(NamedTuple):
    """The factors of a shooting system."""

    system: LinearSystem
    bases: Bases
    levels: tuple[tree.Joins, ...]
    closing: Matrix  # the whole grid's C
    inverse: Matrix  # of that
    unit: Vector

    @classmethod
    def factorise(cls, mesh: Mesh, system: LinearSystem, unit: Vector) -> "Orthogonal":
        bases, fronts = _factorise_strips(mesh, system, unit)
        levels, closing = tree.factorise(_spans(fronts))
        inverse = blocks.solve_dense(closing, blocks.identity(unit))
        return cls(system, bases, levels, closing, inverse, unit)

    def solve(self, mesh: Mesh, r: Vectors, b: Vector) -> Vectors:
        return _substitute(mesh, self, *_eliminate(mesh, self, r, b))

    def walk(self, mesh: Mesh, r: Vectors, b: Vector, last: Heading) -> tuple[Vectors, Heading]:
        """Solve, but take only a stride in the direction that the conditions determine worst."""
        eliminated, z = _eliminate(mesh, self, r, b)

        # The tree's bases may jump from one iterate to the next, and those of a strip do not.
        def in_first_strip(z: Vector) -> Vector:
            return tree.descend(self.levels, [jnp.zeros_like(x) for x in eliminated.gaps], z)[0]

        z, heading = steer(z, self.inverse, mesh.sizes, last, in_first_strip)
        return _substitute(mesh, self, eliminated, z), heading

    def solve_transposed(self, mesh: Mesh, x_bar: Vectors) -> tuple[Vectors, Vector]:
        return _solve_transposed(mesh, self, x_bar)

    def log_determinant(self, mesh: Mesh) -> Determinant:
        """Return the determinant, from `x_0 = unit * A z` and the conditions `C z`.

        Simple shooting's matrix is `C A^-1 / unit`. Each segment multiplies `A` by its triangular
        `S`, and each join of the tree by a factor whose determinant is that of `[K, N]`.
        """
        diagonals = jnp.diagonal(self.bases.S[1:], axis1=1, axis2=2).swapaxes(1, 2)
        divisors = jnp.where(mesh.nodes[1:, None], diagonals, 1)
        divisors = jnp.concatenate([divisors.reshape(-1, divisors.shape[2]), self.unit])
        log, sign, _ = dense_determinant(self.closing)
        log -= jnp.log(jnp.abs(divisors)).sum(0)
        sign *= jnp.sign(divisors).prod(0)
        if self.levels:
            joins = [jnp.concatenate([x.closing_gap, x.basis], axis=2) for x in self.levels]
            logs, signs, _ = jax.vmap(dense_determinant)(jnp.concatenate(joins))
            log -= logs.sum(0)
            sign *= signs.prod(0)
        return Determinant(log, sign)

    def sensitivity(self, mesh: Mesh, b: Vector) -> Lanes:
        """Return the root mean square response of `x / unit`, to errors of the sizes `b`."""
        moved = self.inverse * b[None]
        return jnp.sqrt(blocks.total(blocks.total(moved * moved)) / mesh.sizes.astype(b.dtype))


class Eliminated(NamedTuple):
    """A right-hand side, after the first half of a solve."""

    vs: Vectors
    gaps: list[Array]  # between the spans, at each level of the tree


class _Front(NamedTuple):
    """How far the elimination of a strip has come: `P` and `C`, or `p` and `c`."""

    last: Array
    riders: Array


def _factorise_strips(mesh: Mesh, system: LinearSystem, unit: Vector) -> tuple[Bases, _Front]:
    B = _by_condition_slot(mesh, system.B, unit)
    rescale = unit[None] / unit[:, None]
    identity = blocks.identity(unit)
    several = mesh.slots.strips.count > 1

    def riding(conditions: Matrix, first_state: Matrix) -> Array:
        return jnp.concatenate([conditions, first_state]) if several else conditions

    def along(strip: Mesh, G: Matrices, is_first: Array) -> tuple[Bases, _Front]:
        condition_at = strip.slots.condition_at

        def extend(_: Array, n: Array, carry: tuple[Bases, _Front]) -> tuple[Bases, _Front]:
            bases, old = carry
            S, P = blocks.graph_basis(matmul(settled(at(G, n) * rescale), old.last))
            B_n = riding(settled(at(B, at(condition_at, n))), jnp.zeros_like(identity))
            C = settled(matmul(old.riders, S) + matmul(B_n, P))
            E = B_n - matmul(C, blocks.transpose(P))
            front = blocks.where(at(strip.nodes, n), _Front(P, C), old)
            return put(bases, n, Bases(S, P, E)), front

        # A condition point at a seam counts in the strip before it.
        opening = at(B, jnp.where(is_first, condition_at[0], len(B) - 1))
        front = _Front(identity, riding(opening, identity))
        no_effects = jnp.zeros((len(G), *front.riders.shape), G.dtype)
        blank = Bases(jnp.zeros_like(G), jnp.zeros_like(G), no_effects)
        return strip.forward(extend, (blank, front))

    return mesh.side_by_side(along, system.G, _is_first(mesh))


def _eliminate(mesh: Mesh, factors: Orthogonal, r: Vectors, b: Vector) -> tuple[Eliminated, Vector]:
    """Do the first half of a solve, and find the `z` that meets the conditions."""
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

    vs, fronts = mesh.side_by_side(along, (factors.system.G, factors.bases, r))
    gaps, z = _close(factors, fronts, b)
    return Eliminated(vs, gaps), z


def _substitute(mesh: Mesh, factors: Orthogonal, eliminated: Eliminated, z: Vector) -> Vectors:
    """Do the second half, which gives `x`, with zero off the nodes. Any `z` meets continuity."""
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


def _solve_transposed(mesh: Mesh, factors: Orthogonal, x_bar: Vectors) -> tuple[Vectors, Vector]:
    """Transpose the map from `(r, b)` to `x`, by the same passes in the opposite order."""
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
    return mesh.side_by_side(uneliminate, (factors.system.G, factors.bases, vs), fronts)[0], b_bar


def _close(factors: Orthogonal, fronts: _Front, b: Vector) -> tuple[list[Array], Vector]:
    gaps, c = tree.climb(factors.levels, _spans(fronts))
    return gaps, -matvec(factors.inverse, c + b)


def _spans(fronts: _Front) -> tree.Span:
    d = fronts.last.shape[1]
    return tree.Span(fronts.riders[:, d:], fronts.last, fronts.riders[:, :d])


def _is_first(mesh: Mesh) -> np.ndarray:
    return np.arange(mesh.slots.strips.count) == 0


def _by_condition_slot(mesh: Mesh, B: Conditions, unit: Vector) -> Array:
    """Scale the conditions, and sum those at one slot. A last block of zeros serves the others."""
    condition_points = mesh.slots.condition_points
    condition_at = mesh.slots.condition_at
    zeros = jnp.zeros((len(B) + 1, *B.shape[1:]), B.dtype)
    if mesh.masked:
        return zeros.at[condition_at[condition_points]].add(B * unit[None, None])

    def include(j: Array, sums: Array) -> Array:
        place = at(condition_at, at(condition_points, j))
        return put(sums, place, at(sums, place) + at(B, j) * unit[None])

    return fold(len(B), include, zeros)
