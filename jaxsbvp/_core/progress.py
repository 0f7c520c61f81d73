"""Enter the outcome of a try in the paths' records."""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._linear.blocks import Flags
from .._model.results import INVALID_INPUT, NONFINITE, NOT_CONVERGED, SINGULAR, SUCCESSFUL
from .._runtime.control import namespace, pick
from .._runtime.kernel import bookkeeping
from .._runtime.types import Structure
from .attempt import Outcome
from .strategies.base import AbstractStrategy, Choice, Plan, Record

Packed = Float[Array, "fields lanes"]  # a `Record`: see `pack`


class Entry(NamedTuple):
    record: Packed
    keep: Flags  # whether the try's iterate should replace the kept one
    given_up: Flags


def pack(record: Record) -> Packed:
    """As one array, with a row per field, so that moving paths about takes one operation."""
    xp = namespace(record)
    leaves = jax.tree.leaves(record)
    return xp.stack(xp.broadcast_arrays(*(x.astype(record.residual.dtype) for x in leaves)))


def unpack(rows: Packed) -> Record:
    leaves, structure = _fields(rows.dtype)
    return structure.unflatten([rows[i].astype(x.dtype) for i, x in enumerate(leaves)])


@cache
def _fields(dtype: np.dtype) -> tuple[list[np.ndarray], Structure]:
    return jax.tree.flatten(_blank(np.zeros(0, bool), 0, dtype))


@bookkeeping
def blank_records(valid: Flags, strategies: int, dtype: np.dtype) -> Float[Array, "paths fields"]:
    """Packed, with a row per path."""
    return namespace(valid).array(pack(_blank(valid, strategies, dtype)).T, order="K")


def _blank(valid: Flags | np.ndarray, strategies: int, dtype: np.dtype) -> Record:
    xp = namespace(valid)

    def full(value: float, dtype: DTypeLike) -> Array:
        return xp.full(valid.shape, value, dtype)

    return Record(
        xp.where(valid, 0, strategies).astype(np.int32),
        full(0, np.int32),
        (full(0, dtype), full(0, dtype)),
        full(0, np.int32),
        full(INVALID_INPUT, np.int32),
        full(np.nan, dtype),
        full(np.nan, dtype),
        full(np.nan, dtype),
        *(full(False, bool) for _ in range(6)),
    )


@bookkeeping
def next_plan(strategies: Sequence[AbstractStrategy], index: Array | int, packed: Packed) -> Plan:
    record = unpack(packed)
    plan = pick(index, [partial(strategy.plan, record) for strategy in strategies])
    return plan._replace(resume=plan.resume & record.resumable)


@bookkeeping
def enter(
    strategies: Sequence[AbstractStrategy],
    index: Array | int,
    packed: Packed,
    plan: Plan,
    outcome: Outcome,
    max_steps: Array,
) -> Entry:
    xp = namespace(packed)
    old = unpack(packed)
    verdict = outcome.verdict
    finite = outcome.finite
    doubted = plan.wary & verdict.met & verdict.regular & verdict.spiked
    # Without the segments' Jacobians, only conditions on the start are known to fix a solution.
    sound = xp.logical_not(plan.detached) | verdict.one_sided
    passed = verdict.met & verdict.regular & ~doubted & sound
    review = pick(index, [partial(s.review, old, passed) for s in strategies])
    solved = passed & review.solved

    new = _diagnose(old, outcome, solved, review.explains, review.keep_progress)._replace(
        steps=old.steps + outcome.steps,
        memory=tuple(xp.zeros_like(old.residual) + x for x in review.memory),
        moved=old.moved | outcome.moved & (index <= 1),
        steep=outcome.steep | plan.tiled,
        one_sided=verdict.one_sided & finite | old.one_sided & ~finite,
    )
    following = xp.full_like(old.strategy, len(strategies))
    for i in reversed(range(len(strategies))):
        following = xp.where((i > index) & strategies[i].wants(new), i, following)
    following = xp.where(review.again, index, following)
    # A path that was too steep has not had its try, whatever the budget.
    done = solved | (new.steps >= max_steps) & ~outcome.steep
    following = xp.where(done, len(strategies), following)
    given_up = ~solved & (following == len(strategies))
    progress = review.keep_progress & ~doubted & outcome.moved & xp.logical_not(plan.tiled)
    keep = passed | progress | given_up
    tries = xp.where(review.again, old.tries + 1, 0)
    new = new._replace(strategy=following, tries=tries, resumable=old.resumable | keep)
    return Entry(pack(new), keep, given_up)


def _diagnose(
    old: Record, outcome: Outcome, solved: Flags, explains: Choice, real: Choice
) -> Record:
    """A failure is explained by the last try at the problem itself that got anywhere.

    The problem is singular only if a solution was found to be, or if every try found it so on
    segments that hardly grow. Anywhere else it is the iterate that is at fault.
    """
    xp = namespace(old)
    verdict = outcome.verdict
    seen = outcome.finite & real
    irregular = ~verdict.regular
    degenerate = old.degenerate | seen & irregular & verdict.met & explains
    ever_regular = old.ever_regular | seen & (verdict.regular | ~verdict.tame)
    unexplained = (old.code == INVALID_INPUT) | (old.code == NONFINITE)
    telling = solved | seen & (explains | unexplained)
    code = xp.where(degenerate | ~ever_regular, SINGULAR, NOT_CONVERGED)
    return old._replace(
        code=xp.where(solved, SUCCESSFUL, xp.where(unexplained & ~seen, NONFINITE, code)),
        residual=xp.where(telling, verdict.residual, old.residual),
        condition=xp.where(telling, verdict.condition, old.condition),
        sensitivity=verdict.sensitivity,
        degenerate=degenerate,
        ever_regular=ever_regular,
    )
