"""Where each path stands, and what the outcome of a try makes of that."""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from .._jax.code import bookkeeping
from .._jax.fusion import fused
from .._linear.blocks import Flags, Lanes
from .._model.results import (
    GRID_TOO_COARSE,
    INVALID_INPUT,
    NONFINITE,
    NOT_CONVERGED,
    SINGULAR,
    STALLED,
    SUCCESSFUL,
)
from .continuation import Continuation
from .newton import Status
from .strategies import DONE, Need, Strategy, from_row
from .verdict import Accuracy, Verdict

Packed = Float[Array, "lanes fields"]  # a `Progress`: see `pack`

_CLEARLY_REGULAR = 1e-4  # what rounding may do to the answer: a twentieth of what float32 allows


class Progress(NamedTuple):
    strategy: Int[Array, " lanes"]  # its place in the order, or `DONE`
    continuation: Continuation
    steps: Int[Array, " lanes"]
    code: Int[Array, " lanes"]
    residual: Lanes
    condition: Lanes
    sensitivity: Lanes
    resumable: Flags  # whether an iterate has been kept
    moved: Flags  # whether a strategy that `tests_guess` took a step
    one_sided: Flags  # whether the conditions read the first state alone
    degenerate: Flags  # whether the equations were met where they are singular
    doubted: Flags  # whether a try converged to where they are too ill-conditioned
    ever_regular: Flags  # whether they were anything but plainly singular somewhere


# For a path that is not to be tried. The types of the numbers are those of the fields.
_UNTRIED = cast(Any, Progress)(
    strategy=DONE,
    continuation=cast(Any, Continuation)(tries=0, reached=0.0, stride=0.0),
    steps=0,
    code=INVALID_INPUT,
    residual=np.nan,
    condition=np.nan,
    sensitivity=np.nan,
    resumable=False,
    moved=False,
    one_sided=False,
    degenerate=False,
    doubted=False,
    ever_regular=False,
)


class Outcome(NamedTuple):
    """What a try says of each path."""

    verdict: Verdict
    status: Status  # of Newton's method, with the chord steps counted in
    steep: Flags  # whether the try was called off, since a tile alone grows too much
    accuracy: Accuracy | None = None  # of the grid, if it was judged
    fault: Int[Array, " lanes"] | None = None  # a code that says why it failed, or else 0


class Entry(NamedTuple):
    progress: Packed
    keep: Flags  # whether the try's iterate should replace the kept one
    given_up: Flags
    is_coarse: Flags  # whether it met the discrete equations, and they are not the real ones
    is_real: Flags  # whether the try was at the problem itself, and got to finite values


def pack(progress: Progress) -> Packed:
    """Return one array with a row for each path, so that moving paths takes one operation."""
    return jnp.stack([x.astype(progress.residual.dtype) for x in jax.tree.leaves(progress)], 1)


def unpack(packed: Packed) -> Progress:
    """Undo `pack`, for NumPy's arrays or JAX's."""
    defaults, structure = jax.tree.flatten(_UNTRIED)
    types = [{bool: bool, int: np.int32}.get(type(x), packed.dtype) for x in defaults]
    return structure.unflatten([x.astype(kind) for x, kind in zip(packed.T, types, strict=True)])


def first_progress(dtype: DTypeLike) -> Float[np.ndarray, "2 fields"]:
    """Return the packed rows of a path that is not to be tried, and of one that is."""
    return np.array([jax.tree.leaves(x) for x in (_UNTRIED, _UNTRIED._replace(strategy=0))], dtype)


@bookkeeping
@fused
def enter(row: Array, packed: Packed, outcome: Outcome, tile: Array, max_steps: Array) -> Entry:
    """Enter the outcome of a try with the strategy `row`, and choose each path's next."""
    strategy = from_row(row)
    old = unpack(packed)
    verdict, status, steep, accuracy, fault = outcome
    # Without the segments' Jacobians, only conditions on the start are known to fix a solution.
    is_sound = jnp.logical_not(strategy.detached) | verdict.one_sided
    # The estimate of the condition varies from try to try, so one of many may be low by luck.
    may_be_lucky = old.doubted & (verdict.condition > _CLEARLY_REGULAR / np.finfo(row.dtype).eps)
    verdict = verdict._replace(regular=verdict.regular & ~may_be_lucky)
    is_discrete_solution = verdict.met & verdict.regular & is_sound
    error = jnp.zeros_like(verdict.residual) if accuracy is None else accuracy.error
    is_coarse = is_discrete_solution & (error > 0)
    is_nonlinear = status.steps > 1
    # A step may have jumped a pole of the flow, to a solution that the real equation lacks.
    may_be_spurious = is_coarse & strategy.wary & is_nonlinear
    passed = is_discrete_solution & ~may_be_spurious

    in_stages = jnp.logical_or(strategy.raises_noise, strategy.releases_dynamics)
    begun = old.continuation.begun(strategy)
    is_last_stage = ~in_stages | (begun.level == 1)
    continuation, has_next_stage = begun.after(passed)
    has_next_stage &= in_stages
    is_answer = passed & strategy.answers & is_last_stage
    solved = is_answer & ~is_coarse

    # An iterate that failed on an easier problem, or on the way to a start, is worth nothing.
    is_the_problem = strategy.answers & ~in_stages
    new = _diagnose(old, verdict, solved, strategy.explains, status.finite & is_the_problem)
    code = new.code
    if fault is not None:
        code = jnp.where(~is_answer & (fault > 0) & strategy.explains, fault, code)
    # A solution of the discrete equations says more than any later failure to find another.
    blames_grid = is_coarse & ~old.degenerate | (old.code == GRID_TOO_COARSE) & ~solved
    new = new._replace(
        code=jnp.where(blames_grid, GRID_TOO_COARSE, code),
        continuation=continuation._replace(tries=jnp.where(has_next_stage, continuation.tries, 0)),
        steps=old.steps + status.steps,
        doubted=old.doubted | status.near_enough & verdict.tame & ~verdict.regular,
        moved=old.moved | status.moved & strategy.tests_guess,
        one_sided=jnp.where(status.finite, verdict.one_sided, old.one_sided),
    )

    on_tiles = strategy.tiled & (tile > 1)
    following = _next_strategy(strategy, new, steep | on_tiles)
    following = jnp.where(has_next_stage, old.strategy, following)
    lacks_digits = verdict.met & verdict.blurred & strategy.explains & is_the_problem
    is_out_of_steps = new.steps >= max_steps
    # A path that was too steep has not had its try at all.
    is_hopeless = (lacks_digits | is_out_of_steps) & ~steep
    following = jnp.where(is_answer | is_hopeless, DONE, following)
    given_up = ~solved & (following == DONE)

    # An iterate on tiles says nothing of the steps within them, from which a retry would start.
    is_worth_resuming = is_the_problem & status.moved & ~may_be_spurious & ~on_tiles
    keep = passed | given_up | is_worth_resuming
    new = new._replace(strategy=following, resumable=old.resumable | keep)
    return Entry(pack(new), keep, given_up, is_coarse, status.finite & is_last_stage)


def _next_strategy(strategy: Strategy, progress: Progress, steep: Flags) -> Int[Array, " lanes"]:
    """Return the first of the later strategies that each path has a need for."""
    needs = {
        Need.ANY: True,
        Need.STEEP: steep,
        Need.ONE_SIDED: progress.one_sided,
        Need.BAD_GUESS: ~progress.moved | (progress.code != NOT_CONVERGED),
    }
    places = (jnp.where(has, strategy.following[need], DONE) for need, has in needs.items())
    return functools.reduce(jnp.minimum, places)


def _diagnose(
    old: Progress, verdict: Verdict, solved: Flags, explains: Array | bool, seen: Flags
) -> Progress:
    """Explain a failure by the last try at the problem itself that got anywhere.

    The problem is singular only if a solution was found to be, or if every try found it so on
    segments that hardly grow. Anywhere else it is the iterate that is at fault.
    """
    degenerate = old.degenerate | seen & ~verdict.regular & verdict.met & explains
    ever_regular = old.ever_regular | seen & (verdict.regular | ~verdict.tame)
    unexplained = (old.code == INVALID_INPUT) | (old.code == NONFINITE)
    telling = solved | seen & (explains | unexplained)
    code = jnp.where(degenerate | ~ever_regular, SINGULAR, NOT_CONVERGED)
    code = jnp.where((old.code >= STALLED) & ~(seen & explains), old.code, code)
    return old._replace(
        code=jnp.where(solved, SUCCESSFUL, jnp.where(unexplained & ~seen, NONFINITE, code)),
        residual=jnp.where(telling, verdict.residual, old.residual),
        condition=jnp.where(telling, verdict.condition, old.condition),
        sensitivity=verdict.sensitivity,
        degenerate=degenerate,
        ever_regular=ever_regular,
    )
