"""The linear boundary value problem for a tangent, and its transpose.

    x[n + 1] = A[n] x[n] + rho[n],        sum_j B[j] x[anchors[j]] + beta = 0

`A[n]` is the Jacobian of step n along the solution. Either problem is two passes over the grid,
with the block elimination in between.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linear import blocks, elimination
from .._linear.blocks import Matrices, Parts, Vector, Vectors, at, put
from .._linear.elimination import Factors
from .._linear.mesh import Mesh, Strips, make_mesh, make_slots
from .._linear.scaling import measure_scales
from .._runtime.kernel import fused
from .._runtime.settings import on_accelerator
from .._runtime.tuning.sharing import sharing
from .sweep import LONGEST_TILE, Equations, linearise, take_steps
from .system import Paths, System


class Solved(NamedTuple):
    """A chunk of solutions, with what they solve."""

    system: System
    paths: Paths
    ys: Vectors

    def every_step(self) -> Vectors:
        """Each state but the last, stepped once. The steps are independent, so this is no loop."""
        step = jax.vmap(
            jax.vmap(self.system.step, (None, None, -1, -1, -1), -1), (0, 0, 0, 0, None)
        )
        ts = self.system.ts
        ys = blocks.split(self.ys[:-1], 1)
        return blocks.join(step(ts[:-1], jnp.diff(ts), ys, *self.paths), 1)

    def residuals(self) -> Vectors:
        """What the steps miss by, then the conditions in the last row."""
        misfit = self.system.misfit(self.ys[self.system.anchors], self.paths.own, False)
        return jnp.concatenate([self.every_step() - self.ys[1:], misfit[None]])


def solve_linearised(
    solved: Solved, nodes: Bool[Array, "points lanes"], active: Array, rhs: Vectors
) -> Vectors:
    """Solve for `x`, differentiably and transposably. `rhs` holds `rho`, then `beta`."""
    frozen = jax.lax.stop_gradient(solved)
    system = frozen.system
    points = len(nodes)
    # The solution is known everywhere, so a node at each seam costs nothing.
    strips = Strips.of_length(LONGEST_TILE, points) if on_accelerator() else Strips()
    slots = make_slots(jnp.int32(points - 1), system.anchors, 1, points, False, strips)
    mesh = _make_mesh(slots, nodes | (slots.forced | slots.seams)[:, None], active)
    no_slack = jnp.zeros(len(active), rhs.dtype)
    equations = Equations(system, frozen.paths, frozen.ys, no_slack, jnp.asarray(False))
    sweep = linearise(equations, mesh, frozen.ys)
    factors = _factorise(mesh, sweep.G, sweep.B, sweep.peak, sweep.reach)

    def operator(x: Vectors) -> Vectors:
        return -jax.jvp(lambda ys: solved._replace(ys=ys).residuals(), (solved.ys,), (x,))[1]

    return jax.lax.custom_linear_solve(
        operator,
        rhs,
        lambda _, rhs: _solve(frozen, mesh, factors, rhs),
        lambda _, x_bar: _solve_transposed(frozen, mesh, factors, x_bar),
    )


_make_mesh = fused(make_mesh)


@fused
def _factorise(mesh: Mesh, G: Matrices, B: Array, peak: Vector, reach: Array) -> Factors:
    return elimination.factorise(mesh, G, B, measure_scales(peak, reach).unit)


def _step_and_state(solved: Solved, n: Array) -> tuple[Callable[[Parts], Parts], Parts]:
    return solved.system.stepping(solved.paths, n), blocks.settled(blocks.split(at(solved.ys, n)))


def _add(parts: Parts, series: Vectors, n: Array) -> Parts:
    return jax.tree.map(jnp.add, parts, blocks.split(at(series, n)))


def _solve(solved: Solved, mesh: Mesh, factors: Factors, rhs: Vectors) -> Vectors:
    jumps = fused(partial(_forward, False))(solved, mesh, rhs, jnp.zeros_like(rhs))
    starts = _starts(mesh, factors, jumps, rhs[-1])
    return fused(partial(_forward, True))(solved, mesh, rhs, starts)


@fused
def _starts(mesh: Mesh, factors: Factors, r: Vectors, b: Vector) -> Vectors:
    return elimination.substitute(mesh, factors, *elimination.eliminate(mesh, factors, r, b))


def _forward(fill: bool, solved: Solved, mesh: Mesh, rhs: Vectors, starts: Vectors) -> Vectors:
    """From `starts`, `fill` in the segments. Or from 0, record the end of each."""

    def step(n: Array, x: Parts) -> Parts:
        advance, y = _step_and_state(solved, n)
        pushed = sharing(lambda y, x: jax.jvp(advance, (y,), (x,))[1])(y, x)
        return _add(pushed, rhs, n)

    def along(strip: Mesh, starts: Vectors, _: None) -> tuple[Vectors, None]:
        def leg(begin: Array, n: Array, carry: tuple[Vector, Vectors]) -> tuple[Vector, Vectors]:
            x, xs = carry
            x, kept = take_steps(strip, 1, begin, n, step, blocks.split(x), xs if fill else None)
            x = blocks.settled(blocks.join(x))
            restart = at(starts, n) if fill else jnp.zeros_like(x)
            return blocks.where(at(strip.nodes, n), restart, x), kept if fill else put(xs, n, x)

        return strip.forward(leg, (starts[0], jnp.broadcast_to(starts[-1], starts.shape)))[1], None

    return mesh.side_by_side(along, starts)[0]


def _solve_transposed(solved: Solved, mesh: Mesh, factors: Factors, x_bar: Vectors) -> Vectors:
    starts_bar = fused(partial(_backward, False))(solved, mesh, x_bar, jnp.zeros_like(x_bar))
    r_bar, beta_bar = fused(elimination.solve_transposed)(mesh, factors, starts_bar)
    rho_bar = fused(partial(_backward, True))(solved, mesh, x_bar, r_bar)
    return put(rho_bar, len(x_bar) - 1, beta_bar)


def _backward(fill: bool, solved: Solved, mesh: Mesh, x_bar: Vectors, ends: Vectors) -> Vectors:
    """The transpose of `_forward` with the opposite `fill`.

    From `ends` at the segments' ends, `fill` in the adjoint of each step. Or from 0, record the
    adjoint of each segment's start.
    """

    def step(n: Array, adjoint: Parts) -> Parts:
        advance, y = _step_and_state(solved, n)
        pulled = sharing(lambda y, x: jax.vjp(advance, y)[1](x)[0])(y, adjoint)
        return _add(pulled, x_bar, n)

    def along(strip: Mesh, ends: Vectors, _: None) -> tuple[Vectors, None]:
        def leg(begin: Array, n: Array, carry: tuple[Vector, Vectors]) -> tuple[Vector, Vectors]:
            adjoint, out = carry
            out = out if fill else put(out, n, adjoint)
            restart = at(ends, n) if fill else jnp.zeros_like(adjoint)
            parts = blocks.split(blocks.where(at(strip.nodes, n), restart, adjoint))
            parts, kept = take_steps(strip, 1, begin, n, step, parts, out if fill else None, True)
            return blocks.settled(blocks.join(parts)), kept if fill else out

        adjoint, out = strip.backward(leg, (x_bar[-1], jnp.zeros_like(ends)))
        return out if fill else put(out, 0, adjoint), None

    return mesh.side_by_side(along, ends, seam_from="after")[0]
