"""An initial value problem, which is one pass over the grid: no Jacobian, and no Newton step."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.code import kernel
from .._jax.fusion import fused
from .._jax.loops import known_if_gpu, masked_scan
from .._linear import blocks
from .._linear.blocks import Flags, Lanes, Vector, Vectors, at, put
from .._linear.mesh import Slots
from .._linear.scaling import relative
from .._shooting.accuracy import Errors, judge
from .._shooting.attempt import Chunk, Shared, Tried
from .._shooting.defects import Check, Range, measure
from .._shooting.newton import Status
from .._shooting.start import Nodes
from .._shooting.strategies import MARCH, Outcome, enter, in_order
from .._shooting.system import Paths, Solver, System
from .._shooting.tangent import Solved
from .._shooting.verdict import Verdict, is_blurred
from .passes import backward, forward
from .products import pulling, pushing
from .sweep import Tables

# How much the sum of the defects is taken to be amplified at most, before that is looked into. An
# eccentric orbit shears its errors by thousands. With noise, no magnified error counts. And for a
# large state, which as a rule is damped, looking takes twice as long as the steps did.
_SHEARED = 1e4
_ADDED_UP = 30.0
_MOST_MAGNIFIED = 4  # more than a wave's error seems to gain as it passes between the components


def _attempt(shared: Shared, slots: Slots, chunk: Chunk, row: Array) -> Tried:
    """Step forward from the initial state. It takes the place of a try."""
    system = shared.system
    check = shared.check
    ys, is_inside = _step_forward(system, chunk.paths, chunk.active)
    solved = Solved(system, chunk.paths, ys)
    span, defects = measure(*solved, check)
    outcome, nodes, amplification = _decide(slots, system.steps, span, is_inside, check)

    def carry(defects: Vectors, ranges: Vector, _: Flags) -> Errors:
        about = solved.for_tangents()
        bounded = _unmagnified(about, defects, ranges)
        whole = bounded if check and check.is_noisy else ByMarching(about).solve(defects)
        return Errors(whole, bounded, outcome.verdict.one_sided)

    accuracy = judge(
        check, shared.tolerance, solved, span, span.high, defects, amplification, carry
    )
    outcome = outcome._replace(accuracy=accuracy)
    entry = enter(row, chunk.progress, outcome, shared.tile, shared.max_steps)
    return Tried(ys, nodes, cast(Array, np.zeros(ys.shape[1:], np.int32)), outcome, entry)


@kernel
@fused
def _step_forward(system: System, paths: Paths, active: Flags) -> tuple[Vectors, Flags]:
    def initial(own: list[Array], _: Array) -> tuple[Vector, Array]:
        return system.equation.initial_state(own)

    first, is_inside = jax.vmap(initial, -1, -1)(paths.own, active)
    passed = forward(system, lambda n, y: system.stepping(paths, n)(y), first, None, keep=True)
    return cast(Array, passed.by_point), is_inside


@kernel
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


class ByMarching(NamedTuple):
    """The `LinearSolver` of an initial value problem, whose condition is `x[0] + beta = 0`."""

    solved: Solved

    def solve(self, rhs: Vectors) -> Vectors:
        return _march(self.solved, rhs)

    def solve_transposed(self, x_bar: Vectors) -> Vectors:
        return _march_back(self.solved, x_bar)


@kernel
@fused
def _march(solved: Solved, rhs: Vectors) -> Vectors:
    passed = forward(solved.system, pushing(*solved, Tables(), rhs), -rhs[-1], None, keep=True)
    return cast(Array, passed.by_point)


@kernel
@fused
def _march_back(solved: Solved, x_bar: Vectors) -> Vectors:
    passed = backward(solved.system, pulling(*solved, Tables()), x_bar[0], None, x_bar)
    return put(passed.by_point, len(x_bar) - 1, -passed.vector)


@kernel
@fused
def _unmagnified(solved: Solved, defects: Vectors, ranges: Vector) -> Vectors:
    """Carry the defects forward, but forget them whenever the flow has magnified them.

    Growth counts only beyond that of the solution itself.
    """
    system, _, ys = solved
    push = pushing(*solved, Tables(), None)

    def size(x: Vector) -> Lanes:
        return relative(jnp.where(ranges > 0, x, 0), ranges)

    def turn(n: Array, old: tuple) -> tuple:
        errors, error, growth, reach = old
        carried = blocks.join(push(n, blocks.split(error)))
        further = jnp.maximum(reach, size(at(ys, n + 1) - ys[0]))
        gain = size(carried) / size(error) * reach / further
        growth = jnp.fmax(growth * gain, 1)
        is_kept = (growth <= _MOST_MAGNIFIED) & jnp.isfinite(size(carried))
        error = blocks.where(is_kept, carried, 0) + at(defects, n)
        errors = put(errors, jnp.where(n < system.steps, n + 1, 0), error)
        return errors, error, jnp.where(is_kept, growth, 1), further

    zero = jnp.zeros_like(ys[0])
    start = (jnp.zeros_like(ys), zero, zero[0] + 1, zero[0])
    errors, *_ = masked_scan(known_if_gpu(system.steps, len(ys) - 1), turn, start)
    is_padding = np.arange(len(ys)) > system.steps
    last = at(errors, system.steps)
    return jnp.where(is_padding[:, None, None], last[None], put(errors, 0, zero))


MARCHING = Solver(
    _attempt,
    lambda solved, *_: ByMarching(solved),
    lambda _: in_order(MARCH),
    has_blocks=False,
    iterates=False,
)
