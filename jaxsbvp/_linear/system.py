"""The linear problem of multiple shooting, and the interface of its solvers.

With `x[k]` the unknown at node k, and `x[j]` those at the condition points, the problem is

    x[k] = G[k] x[k - 1] + r[k],        sum_j B[j] x[j] + b = 0.

Rows are stored at the slot of node k. `orthogonal` solves the problem from its blocks. A
`LinearSolver` solves it with a node at every grid point, and hides whether there are blocks at all.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float

from . import blocks
from .blocks import Flags, Lanes, Matrices, Matrix, Vector, Vectors, at
from .mesh import Mesh, Totals, summarise_rows

Conditions = Float[Array, "times d d lanes"]


class Determinant(NamedTuple):
    log: Lanes  # of its size
    sign: Lanes
    by_node: Float[Array, "nodes lanes"] | None = None  # terms that sum to `log`

    @classmethod
    def one(cls, like: Lanes) -> "Determinant":
        return cls(jnp.zeros_like(like), jnp.ones_like(like))

    def terms(self, nodes: int) -> Float[Array, "nodes lanes"]:
        """Return `by_node`, or if that was not kept, all of `log` at the first node."""
        whole = jnp.pad(self.log[None], ((0, nodes - 1), (0, 0)))
        return whole if self.by_node is None else self.by_node


class LinearSystem(NamedTuple):
    """The matrix of that problem, as dense blocks."""

    G: Matrices
    B: Conditions

    def weights(self, mesh: Mesh) -> Matrix:
        """Return how much each condition reads of each component, at all its points together."""

        def measure(j: Array) -> Totals:
            return Totals(jnp.abs(at(self.B, j)))

        zero = Totals(jnp.zeros_like(self.B[0]))
        return summarise_rows(len(self.B), measure, zero, mesh.masked).sums

    def growth_at(self, n: Array) -> Lanes:
        """Return how much the segment that ends at slot `n` amplifies."""
        return blocks.growth(at(self.G, n))

    def reading(self, mesh: Mesh, size_at: Callable[[Array], Vector]) -> tuple[Vector, Flags]:
        """Bound the conditions, for states of those sizes by slot.

        Also returns whether they read the first state alone.
        """

        def measure(j: Array) -> Totals:
            n = at(mesh.slots.condition_points, j)
            weights = blocks.settled(jnp.abs(at(self.B, j)))
            past_the_start = jnp.where(n == 0, 0, blocks.total(blocks.total(weights)))
            return Totals((blocks.matvec(weights, size_at(n)), past_the_start))

        zero = jnp.zeros_like(self.B[0, 0])
        totals = summarise_rows(len(self.B), measure, Totals((zero, zero[0])), mesh.masked)
        bound, past_the_start = totals.sums
        return bound, past_the_start == 0


class LinearSolver(Protocol):
    """The problem with a node at every grid point, ready for any right-hand side.

    That has a row for each step, which holds `r` of the step's end, and then `b`.
    """

    def solve(self, rhs: Vectors) -> Vectors:
        """Return `x` at every grid point."""
        ...

    def solve_transposed(self, x_bar: Vectors) -> Vectors:
        """Apply the transpose of the map from the right-hand side to `x`."""
        ...
