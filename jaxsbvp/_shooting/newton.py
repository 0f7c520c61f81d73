"""Newton's method with Deuflhard's error-oriented damping (NLEQ-ERR), in lockstep over lanes.

P. Deuflhard, Newton Methods for Nonlinear Problems, Springer 2004, section 3.3.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from . import blocks, elimination
from .blocks import Lanes, Vector
from .elimination import Bases, Factors, Matrices, Vectors
from .lockstep import batch_max
from .mesh import Mesh
from .scaling import Scales, measure_scales, relative
from .sweep import Equations, Linearisation, linearise
from .system import at, put
from .tolerance import Tolerance, residual_error, significant
from .walk import Heading, steer


class Limits(NamedTuple):
    """How hard each lane tries.

    A `bold` lane has other tries to fall back on. It takes longer steps than the worst-case
    estimate allows, and stops one sweep early when the rate of convergence promises enough.
    Steps damped to `leap` or less are taken whenever they are finite, monotone or not. That
    crosses the places where the Jacobian is singular, at which careful damping stalls. `walk` is
    the sense in which to set out on a walk, or 0.
    """

    max_steps: Int[Array, " lanes"]
    min_damping: Lanes
    leap: Lanes
    walk: Lanes
    bold: Bool[Array, " lanes"]


class Workspace(NamedTuple):
    """Buffers with a row per grid point, of which only the rows at stops are ever touched.

    They pass from one chunk to the next, since clearing them would cost as much as a sweep.
    """

    G: Matrices
    trial_G: Matrices
    bases: Bases
    r: Vectors
    trial_r: Vectors
    correction: Vectors
    simplified: Vectors
    scratch: Vectors

    @classmethod
    def allocate(cls, points: int, d: int, lanes: int, dtype: Any) -> "Workspace":
        m, v = jnp.zeros((points, d, d, lanes), dtype), jnp.zeros((points, d, lanes), dtype)
        return cls(m, m, Bases(m, m, m), v, v, v, v, v)


class Iterate(NamedTuple):
    """The last accepted point of each lane, with its linearisation and Newton correction."""

    starts: Vectors
    work: Workspace
    B: Float[Array, "anchors d d lanes"]
    b: Vector
    closing: blocks.Matrix
    scales: Scales
    length: Vector  # the root mean square of the correction, by component
    heading: Heading
    damping: Lanes  # for the next trial; 0 before the first sweep
    steps: Int[Array, " lanes"]
    follow: Bool[Array, ""]  # whether the next sweep is linearised about the guess
    finite: Bool[Array, " lanes"]  # whether any point could be evaluated
    moved: Bool[Array, " lanes"]  # whether any step was accepted
    converged: Bool[Array, " lanes"]
    running: Bool[Array, " lanes"]

    @property
    def factors(self) -> Factors:
        return Factors(self.work.G, self.work.bases, self.closing, self.scales.unit)


def iterate(
    equations: Equations,
    starts: Vectors,
    work: Workspace,
    active: Bool[Array, " lanes"],
    tolerance: Tolerance,
    limits: Limits,
    global_start: Bool[Array, ""] | None,
    stragglers: Int[Array, ""] | int,
) -> Iterate:
    """Iterate until every active lane has converged, stalled or used up its steps.

    With `global_start`, the first step is that of Newton's method on the whole grid, which reads
    `starts` between the shooting points too. So it is the shape of a guess that picks the
    solution, even if its components disagree, as when a slope is left at zero. `None` is
    false, and saves compiling that step.

    Up to `stragglers` lanes may be left running. They are about to take a full step, so a new
    call from their iterates goes on exactly as this one would have.
    """
    about = None if global_start is None else blocks.split(starts, 1)
    mesh, anchors = equations.mesh, equations.system.anchors
    eps = float(jnp.finfo(starts.dtype).eps)
    # Without a floor, a solution that is zero could never be met to a relative tolerance.
    floor = eps**2 * jnp.max(jnp.abs(equations.guess), axis=0)

    def turn(old: Iterate) -> Iterate:
        work, damping, first = old.work, old.damping, old.damping == 0

        def start(n: Array) -> Vector:
            return at(old.starts, n) + blocks.where(
                ~first, damping[None] * at(work.correction, n), 0
            )

        trial = linearise(equations, start, work.trial_G, work.trial_r, about, old.follow)
        scratch, simplified = elimination.solve(
            mesh, old.factors, trial.r, trial.b, work.scratch, work.simplified
        )

        # The natural monotonicity test: would the old Jacobian correct the trial by less?
        def against_prediction(n: Array) -> list[Vector]:
            return [
                at(simplified, n),
                at(simplified, n) - (1 - damping)[None] * at(work.correction, n),
            ]

        lengths, _ = _measure(mesh, against_prediction, old.scales.unit)
        weight = jnp.maximum(significant(old.scales, tolerance), old.length)
        full, remaining, surprise = (_norm(x, weight) for x in (old.length, *lengths))
        finite = _is_finite(trial)
        contracts = (remaining < full) | (remaining <= tolerance.rtol)
        accept = old.running & finite & (contracts | (damping <= limits.leap))

        def commit(n: Array, kept: Any) -> Any:
            starts, G, r = at(kept, n)
            moved = starts + blocks.where(~first, damping[None] * at(work.correction, n), 0)
            return put(kept, n, blocks.where(accept, (moved, *at(trial[:2], n)), (starts, G, r)))

        starts, G, r = mesh.each_stop(commit, (old.starts, work.G, work.r))
        scales = measure_scales(jnp.maximum(trial.peak, floor), trial.reach)
        B, b, scales = blocks.where(accept, (trial.B, trial.b, scales), (old.B, old.b, old.scales))
        # A lane that rejected its trial gets the same factors and correction again.
        factors = elimination.factorise(mesh, G, B, anchors, scales.unit, work.bases)
        scratch, z = elimination.eliminate(mesh, factors, r, b, scratch)
        z, heading = steer(z, factors.closing, mesh.sizes, old.heading)
        correction = elimination.substitute(mesh, factors, scratch, z, work.correction)

        def against_simplified(n: Array) -> list[Vector]:
            return [at(correction, n), at(correction, n) - at(simplified, n)]

        (length, change), (largest, _) = _measure(mesh, against_simplified, scales.unit)
        error = relative(largest, tolerance.of(significant(scales, tolerance)))
        rate = _norm(length, weight) / full
        error *= jnp.where(limits.bold & (damping == 1) & (rate < 0.1), rate, 1)
        # The residuals are checked in full afterwards. Here they only keep a lane going whose
        # correction is small because its segments are steep.
        near = residual_error(trial.gap, b, B, tolerance.of(scales.size)) ** 2 * tolerance.rtol
        converged = accept & (error <= 1) & (near <= 1)

        predicted = damping / rate * remaining / _norm(change, weight)
        predicted *= jnp.where(limits.bold, 4, 1)
        corrected = jnp.clip(damping**2 * full / (2 * surprise), damping / 10, damping / 2)
        damping = jnp.where(
            accept,
            # 0/0 on a linear problem, where a full step is right.
            jnp.where(first | ~(predicted < 1), 1, jnp.maximum(predicted, damping / 10)),
            jnp.where(finite & jnp.isfinite(corrected), corrected, damping / 4),
        )
        damping = jnp.where(finite, jnp.maximum(damping, limits.leap), damping)
        steps = old.steps + (old.running & ~first).astype(jnp.int32)
        hopeful = (
            jnp.isfinite(length).all(0)
            & (damping >= limits.min_damping)
            & (steps < limits.max_steps)
        )
        return Iterate(
            starts,
            Workspace(G, trial.G, factors.bases, r, trial.r, correction, simplified, scratch),
            B,
            b,
            factors.closing,
            scales,
            length,
            heading,
            damping,
            steps,
            follow=jnp.array(False),
            finite=old.finite | accept,
            moved=old.moved | accept & ~first,
            converged=old.converged | converged,
            running=old.running & hopeful & ~converged,
        )

    zero, no = jnp.zeros_like(starts[0]), jnp.zeros_like(active)
    block = jnp.zeros_like(work.G[0])
    initial = Iterate(
        starts,
        work,
        B=jnp.zeros((len(anchors), *block.shape), block.dtype),
        b=zero,
        closing=block,
        scales=Scales(zero, zero, zero),
        length=zero,
        heading=Heading(zero, limits.walk),
        damping=zero[0],
        steps=jnp.zeros(active.shape, jnp.int32),
        follow=jnp.array(False) if global_start is None else global_start,
        finite=no,
        moved=no,
        converged=no,
        running=active,
    )

    def unfinished(state: Iterate) -> Array:
        restartable = state.moved & (state.damping == 1)
        return batch_max(jnp.sum(state.running * jnp.where(restartable, 1, len(no)))) > stragglers

    return jax.lax.while_loop(unfinished, turn, initial)


def _measure(mesh: Mesh, vectors: Any, unit: Vector) -> tuple[list[Vector], list[Vector]]:
    """The root mean square and the maximum of two node values, component by component."""

    def add(n: Array, carry: Any) -> Any:
        squares, peaks = carry
        xs = vectors(n)
        return (
            [s + (x / unit) ** 2 for s, x in zip(squares, xs, strict=True)],
            [jnp.maximum(p, jnp.abs(x)) for p, x in zip(peaks, xs, strict=True)],
        )

    zeros = [jnp.zeros_like(unit)] * 2
    squares, peaks = mesh.each_stop(add, (zeros, zeros))
    return [unit * jnp.sqrt(s / mesh.sizes[None].astype(s.dtype)) for s in squares], peaks


def _norm(length: Vector, weight: Vector) -> Lanes:
    return jnp.sqrt(jnp.sum(jnp.where(weight > 0, length / weight, 0) ** 2, axis=0))


def _is_finite(trial: Linearisation) -> Bool[Array, " lanes"]:
    return jnp.isfinite(jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in trial[2:]])).all(0)
