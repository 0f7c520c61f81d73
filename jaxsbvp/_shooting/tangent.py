"""The linear boundary value problem for a tangent, and its transpose.

    x[n + 1] = A[n] x[n] + rho[n],        sum_j B[j] x[points[j]] + beta = 0

`A[n]` is the Jacobian of step n along the solution. Either problem is two passes over the grid,
with a solve of the shooting system in between. A right-hand side holds `rho`, then `beta` in its
last row.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._jax.code import bookkeeping, kernel
from .._jax.fusion import fused
from .._jax.sharing import sharing
from .._jax.tracing import EitherArray, is_staging
from .._linear import blocks
from .._linear.blocks import Flags, Matrix, Parts, Vector, Vectors, at, put
from .._linear.mesh import Mesh, Slots, make_mesh
from .._linear.orthogonal import Orthogonal
from .._linear.scaling import measure_scales
from .newton import factorise
from .start import Nodes
from .steps import blank_rows, by_grid_point, longest_leg, take_steps
from .sweep import Equations, linearise
from .system import Paths, System


class Solved(NamedTuple):
    """A chunk of solutions, with what they solve."""

    system: System
    paths: Paths
    ys: Vectors

    def for_tangents(self) -> "Solved":
        return self._replace(system=self.system.for_tangents())

    def residuals(self) -> Vectors:
        """Return what the steps miss by, and then the conditions. No step waits for another."""
        system = self.system

        def step(inputs: tuple) -> Parts:
            t, h, y, increment = inputs
            return system.step_chunk(t, h, y, increment, self.paths.own)

        ys = blocks.split(self.ys[:-1], 1)
        steps = (system.ts[:-1], jnp.diff(system.ts), ys, self.paths.increments)
        if system.solver.has_blocks or isinstance(ys, tuple):
            stepped = blocks.join(jax.vmap(step)(steps), 1)
        else:  # in reverse, the stages of all the steps of a large state would not fit at once
            stepped = jax.lax.map(jax.checkpoint(step), steps)
        misfit = system.misfit(self.ys[system.condition_points], self.paths.own, False)
        return jnp.concatenate([stepped - self.ys[1:], misfit[None]])


class _Carried(NamedTuple):
    """A tangent or an adjoint, on its way along a strip."""

    now: Vector
    by_slot: Vectors
    kept: Array | None  # by step


def residuals_of(varied: PyTree, fixed: PyTree, ys: Vectors) -> Vectors:
    """Return the residuals, as a function of the parts of `(system, paths)` that vary."""
    system, paths = eqx.combine(varied, fixed)
    return Solved(system.for_tangents(in_inputs=True), paths, ys).residuals()


def factorise_about(
    equations: Equations, slots: Slots, nodes: Nodes, active: Flags, floor: Vector
) -> tuple[Mesh, Orthogonal]:
    """Factorise the Jacobian at a solution, which is the guess of the `equations`.

    The kernels are those of the solve. No component counts as smaller than `floor`.
    """
    mesh = _mesh_through(slots, nodes, active)
    sweep = linearise(equations, mesh, equations.guess)
    unit = _units(sweep.peak, sweep.reach, floor)
    return mesh, factorise(mesh, sweep.jacobian, unit)


@kernel
@fused
def _mesh_through(slots: Slots, nodes: Nodes, active: Flags) -> Mesh:
    # The solution is known everywhere, so a node at each seam costs nothing.
    return make_mesh(slots, nodes | (slots.forced | slots.seams)[:, None], active)


@kernel
@fused
def _units(peak: Vector, reach: Matrix, floor: Vector) -> Vector:
    return measure_scales(jnp.maximum(peak, floor), peak, reach, reach).unit


class ByBlocks(NamedTuple):
    """The `LinearSolver` that condenses each segment to a block, and factorises those."""

    solved: Solved
    mesh: Mesh
    factors: Orthogonal

    @classmethod
    def about(
        cls, solved: Solved, slots: Slots, starts: Vectors, nodes: Nodes, active: Flags
    ) -> "ByBlocks":
        """Return the solver for a chunk, with those states and shooting points at the slots."""
        equations = Equations.exact(solved.system, solved.paths, starts)
        floor: EitherArray = np.zeros(starts.shape[1:], starts.dtype)
        return cls(solved, *factorise_about(equations, slots, nodes, active, floor))

    def solve(self, rhs: Vectors) -> Vectors:
        solved, mesh, factors = self
        no_starts = _zeros_by_slot(factors)
        jumps, _ = _segment_ends(solved, mesh, rhs, no_starts)
        starts = solve_at_nodes(mesh, factors, jumps, rhs[-1])
        return cast(Array, filled_in(solved, mesh, rhs, starts)[1])

    def solve_transposed(self, x_bar: Vectors) -> Vectors:
        solved, mesh, factors = self
        zero: EitherArray = np.zeros(x_bar.shape[1:], x_bar.dtype)
        no_ends = _zeros_by_slot(factors)
        first_pass = _adjoint_at_starts if is_staging() else _adjoint_filled_in  # one kernel less
        starts_bar, _ = first_pass(solved, mesh, x_bar, no_ends, zero)
        r_bar, beta_bar = _solve_transposed(mesh, factors, starts_bar)
        _, rhs_bar = _adjoint_filled_in(solved, mesh, x_bar, r_bar, beta_bar)
        return cast(Array, rhs_bar)


@bookkeeping
def _zeros_by_slot(factors: Orthogonal) -> Vectors:
    return jnp.zeros_like(factors.system.G[:, 0])


@kernel
@fused
def solve_at_nodes(mesh: Mesh, factors: Orthogonal, r: Vectors, b: Vector) -> Vectors:
    """Return the values at the nodes that cancel the residuals `r` and `b`."""
    return factors.solve(mesh, r, b)


@kernel
@fused
def _solve_transposed(mesh: Mesh, factors: Orthogonal, x_bar: Vectors) -> tuple[Vectors, Vector]:
    return factors.solve_transposed(mesh, x_bar)


def _step_and_state(solved: Solved, n: Array) -> tuple[Callable[[Parts], Parts], Parts]:
    return solved.system.stepping(solved.paths, n), blocks.settled(blocks.split(at(solved.ys, n)))


def _add(parts: Parts, series: Vectors, n: Array) -> Parts:
    return jax.tree.map(jnp.add, parts, blocks.split(at(series, n)))


def _forward(
    fill: bool, solved: Solved, mesh: Mesh, rhs: Vectors, starts: Vectors
) -> tuple[Vectors, Vectors | None]:
    """Carry a tangent through each segment, from `starts` at its first node.

    Returns what arrives at each slot. To `fill` is also to return the tangent at each grid point.
    """
    points = len(rhs)
    longest = longest_leg(mesh, points)
    final = at(starts, mesh.slots.last)

    def step(n: Array, x: Parts) -> Parts:
        advance, y = _step_and_state(solved, n)
        pushed = sharing(lambda y, x: jax.jvp(advance, (y,), (x,))[1])(y, x)
        return _add(pushed, rhs, n)

    def along(strip: Mesh, starts: Vectors, _: None) -> tuple[Vectors, Array | None]:
        def leg(begin: Array, n: Array, old: _Carried) -> _Carried:
            parts = blocks.split(old.now)
            parts, kept = take_steps(strip, longest, begin, n, step, parts, old.kept)
            x = blocks.settled(blocks.join(parts))
            leaving = blocks.where(at(strip.nodes, n), at(starts, n), x)
            return _Carried(leaving, put(old.by_slot, n, x), kept)

        kept = blank_rows(strip, longest, points, final) if fill else None
        end = strip.forward(leg, _Carried(starts[0], jnp.zeros_like(starts), kept))
        return end.by_slot, end.kept

    arrivals, kept = mesh.side_by_side(along, starts)
    return arrivals, by_grid_point(kept, mesh, points, final) if fill else None


@kernel
@fused
def _segment_ends(*inputs: PyTree) -> tuple[Vectors, Vectors | None]:
    return _forward(False, *inputs)


@kernel
@fused
def filled_in(*inputs: PyTree) -> tuple[Vectors, Vectors | None]:
    return _forward(True, *inputs)


def _backward(
    fill: bool, solved: Solved, mesh: Mesh, x_bar: Vectors, ends: Vectors, beta_bar: Vector
) -> tuple[Vectors, Vectors | None]:
    """Carry the adjoint back through each segment, from `ends` at its last node.

    Returns the adjoint at each segment's start. To `fill` is also to return that of each step's
    `rho`, followed by `beta_bar`.
    """
    points = len(x_bar)
    longest = longest_leg(mesh, points)
    last = at(x_bar, at(mesh.slots.points, mesh.slots.last))
    zero = jnp.zeros_like(last)

    def step(n: Array, adjoint: Parts) -> Parts:
        advance, y = _step_and_state(solved, n)
        pulled = sharing(lambda y, x: jax.vjp(advance, y)[1](x)[0])(y, adjoint)
        return _add(pulled, x_bar, n)

    def along(strip: Mesh, ends: Vectors, _: None) -> tuple[Vectors, Array | None]:
        def leg(begin: Array, n: Array, old: _Carried) -> _Carried:
            parts = blocks.split(blocks.where(at(strip.nodes, n), at(ends, n), old.now))
            parts, kept = take_steps(strip, longest, begin, n, step, parts, old.kept, reverse=True)
            return _Carried(blocks.settled(blocks.join(parts)), put(old.by_slot, n, old.now), kept)

        kept = blank_rows(strip, longest, points, zero) if fill else None
        end = strip.backward(leg, _Carried(last, jnp.zeros_like(ends), kept))
        return put(end.by_slot, 0, end.now), end.kept

    starts_bar, kept = mesh.side_by_side(along, ends, seam_from="after")
    if not fill:
        return starts_bar, None
    return starts_bar, put(by_grid_point(kept, mesh, points, zero), points - 1, beta_bar)


@kernel
@fused
def _adjoint_at_starts(*inputs: PyTree) -> tuple[Vectors, Vectors | None]:
    return _backward(False, *inputs)


@kernel
@fused
def _adjoint_filled_in(*inputs: PyTree) -> tuple[Vectors, Vectors | None]:
    return _backward(True, *inputs)
