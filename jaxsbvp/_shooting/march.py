"""An initial value problem, which is one pass over the grid: no Jacobian, and no Newton step."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.fusion import fused
from .._linear import blocks
from .._linear.blocks import Flags, Lanes, Vector, Vectors
from .._linear.mesh import Slots
from .._runtime.driver import Driver
from .accuracy import Errors, judge, unmagnified
from .attempt import Chunk, Shared, Tried
from .defects import Check, Range, measure
from .newton import Status
from .passes import forward
from .progress import Outcome, enter
from .start import Nodes
from .system import Paths, System
from .tangent import Solved
from .tangent_by_products import ByMarching
from .verdict import Verdict, is_blurred

# How much the sum of the defects is taken to be amplified at most, before that is looked into. An
# eccentric orbit shears its errors by thousands. With noise, no magnified error counts. And for a
# large state, which as a rule is damped, looking takes twice as long as the steps did.
_SHEARED = 1e4
_ADDED_UP = 30.0


def march(driver: Driver, shared: Shared, slots: Slots, chunk: Chunk, row: Array) -> Tried:
    """Step forward from the initial state. It takes the place of a try."""
    call = driver.call
    system = shared.system
    check = shared.check
    ys, is_inside = call(_step_forward, system, chunk.paths, chunk.active)
    solved = Solved(system, chunk.paths, ys)
    span, defects = call(measure, *solved, check)
    outcome, nodes, amplification = call(_decide, slots, system.steps, span, is_inside, check)

    if check is not None:

        def carry(ranges: Vector, suspects: Flags) -> Errors:
            about = solved.for_tangents()
            bounded = call(unmagnified, about, defects.by_step, ranges)
            whole = bounded if check.is_noisy else ByMarching(about).solve(driver, defects.by_step)
            return Errors(whole, bounded, outcome.verdict.one_sided)

        most = shared.tolerance.most_error
        accuracy = judge(driver, check, solved, span, defects, amplification, most, carry)
        outcome = outcome._replace(accuracy=accuracy)
    entry = call(enter, row, chunk.progress, outcome, shared.tile, shared.max_steps)
    return Tried(ys, nodes, cast(Array, np.zeros(ys.shape[1:], np.int32)), outcome, entry)


@fused
def _step_forward(system: System, paths: Paths, active: Flags) -> tuple[Vectors, Flags]:
    def initial(own: list[Array], _: Array) -> tuple[Vector, Array]:
        return system.equation.initial_state(own)

    first, is_inside = jax.vmap(initial, -1, -1)(paths.own, active)
    passed = forward(system, lambda n, y: system.stepping(paths, n)(y), first, None, keep=True)
    return cast(Array, passed.by_point), is_inside


def _decide(
    slots: Slots, steps: Array, span: Range, is_inside: Flags, check: Check | None
) -> tuple[Outcome, Nodes, Lanes]:
    """Return the outcome, the two ends as nodes, and the amplification that `judge` takes."""
    is_finite = jnp.isfinite(span.peak).all(0)
    blurred = is_blurred(span.peak, span.high - span.low, steps)
    zero = jnp.zeros_like(span.low[0])
    no = jnp.zeros_like(is_finite)
    verdict = Verdict(
        met=is_finite & is_inside,
        regular=~blurred,
        tame=~no,
        blurred=blurred,
        one_sided=~no,
        residual=zero,
        condition=zero + 1,
        sensitivity=zero + 1,
        misses=jnp.zeros((2, *span.low.shape), zero.dtype),
    )
    status = Status(zero, jnp.zeros(no.shape, np.int32), is_finite, no, no, no)
    may_shear = check is not None and not check.is_noisy and blocks.is_small(len(span.low))
    amplification = jnp.where(verdict.met, zero + (_SHEARED if may_shear else _ADDED_UP), 0)
    return Outcome(verdict, status, no), slots.forced[:, None] & ~no[None], amplification
