"""What to try for a path, and what to try next when that fails.

A strategy is plain data. So all of them share one compiled try, from Python and under `jit`.
"""

import enum
import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from .._jax.code import bookkeeping
from .._jax.fusion import fused
from .._jax.tracing import EitherArray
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
from .newton import Limits, Status
from .verdict import Accuracy, Verdict

SHORT = 64  # pieces, on which most nonlinear problems are nearly linear
DENSE = 2048  # pieces. At a step a piece, shooting is a global method.
DONE = 255  # the place in the order of a path that needs no more tries

# Of a continuation:
_TRIES = 40  # at up to 12 steps each, which leaves some of Newton's 800 for the rest
_FIRST_STRIDE = 1 / 8  # from which four successes reach the end
_SMALLEST_STRIDE = 2.0**-12  # six failures in a row, which is what a fold looks like

Packed = Float[Array, "lanes fields"]  # a `Progress`: see `pack`

_CLEARLY_REGULAR = 1e-4  # what rounding may do to the answer: a twentieth of what float32 allows


class Need(enum.IntEnum):
    """Which paths a strategy is worth trying on."""

    ANY = 0
    STEEP = 1  # whose first try was on tiles, and might do better step by step
    ONE_SIDED = 2  # whose conditions read the first state alone
    BAD_GUESS = 3  # that took no step from the guess, or met singular or non-finite values


class Strategy(NamedTuple):
    """One try. Within a kernel, each field is an array."""

    need: int = Need.ANY
    # Where to start.
    resume: bool = False  # from the kept iterate, if there is one, and not from the guess
    scale: float = 1.0  # multiply the guess by this,
    jitter: float = 0.0  # and disturb it by this share of its size
    from_theta: bool = False
    # Where to cut.
    placed: bool = True  # use the segmentation's points
    tiled: bool = False  # place them at the ends of tiles only
    denser: bool = False  # tighten the segmentation, and keep the last try's points as well
    pieces: int = 1  # how many equal ones to cut on top of those
    # What to solve: see `Equations` and `Continuation`.
    raises_noise: bool = False
    releases_dynamics: bool = False
    detached: bool = False
    # How to iterate.
    head_start: bool = False  # take the first step about the guess at every tile: see `survey`
    limits: Limits = Limits()
    # What to make of the outcome. A stepper can jump a pole of the flow, to a solution that the
    # real equation lacks. A wary try looks further, if its solution has large defects.
    wary: bool = False
    answers: bool = True  # a solution is an answer, and not only a start for the next strategy
    explains: bool = True  # a failure says something about the problem itself
    tests_guess: bool = False  # a step shows that the guess is not at fault
    following: tuple[int, ...] = (DONE,) * len(Need)  # the next strategy for each need


def in_order(*rows: Strategy) -> tuple[Strategy, ...]:
    """Link the strategies, so that each knows which comes next."""

    def next_for(need: Need, place: int) -> int:
        return next((i for i in range(place + 1, len(rows)) if rows[i].need == need), DONE)

    return tuple(
        row._replace(following=tuple(next_for(need, place) for need in Need))
        for place, row in enumerate(rows)
    )


def leap(pieces: int, length: float, max_steps: int = 40, wary: bool = False) -> Strategy:
    """Start again from the guess, and take any finite step that is damped to `length` or less."""
    return Strategy(pieces=pieces, limits=Limits(max_steps, leap=length), wary=wary, explains=False)


# The points that the user's rule asks for, and no others.
PATIENT = Strategy(limits=Limits(max_steps=100), tests_guess=True)
# A head start's first correction is for the guess at every tile. If that is poor only between the
# nodes, as where a thin layer has moved, no damping passes the test on it. This has no head start.
FROM_THE_NODES = Strategy(Need.BAD_GUESS, limits=Limits(max_steps=12, min_damping=0.2))
# Meet conditions that read the start alone, and step forward, however chaotic the flow.
MARCH = Strategy(Need.ONE_SIDED, placed=False, detached=True, limits=Limits(20, leap=1.0))
# A shorter stride of a continuation is cheaper than a long search.
_STRIDE = Strategy(limits=Limits(max_steps=12, min_damping=1e-2), explains=False)


@functools.cache
def strategies(adaptive: bool, prefers_theta: bool, constant_guess: bool) -> tuple[Strategy, ...]:
    """Return the order of the tries."""
    # Start near the guess: off a kink or a symmetry, and then shrunk towards zero.
    other = Strategy(Need.BAD_GUESS, pieces=DENSE if adaptive else 1, limits=Limits(leap=1 / 16))
    others = (other._replace(jitter=0.01), other._replace(scale=0.5), other._replace(scale=0.0))
    if not adaptive:
        # Theta only ever replaces a guess that is a constant state.
        from_theta = PATIENT._replace(from_theta=True, explains=False)
        direct = (PATIENT, from_theta) if constant_guess else (PATIENT,)
        return in_order(*direct[:: -1 if prefers_theta else 1], MARCH, *others)

    # Long segments are cheap, but not worth following once they need much damping.
    bold = Limits(max_steps=12, min_damping=0.2, bold=True)
    quick = Strategy(head_start=True, limits=bold, wary=True, tests_guess=True)
    return in_order(
        quick._replace(tiled=True),  # which is enough for most paths
        quick._replace(need=Need.STEEP),
        MARCH,
        # For a layer that the guess did not show, and that needs points of its own.
        Strategy(resume=True, denser=True, pieces=SHORT, limits=Limits(12, 0.1), wary=True),
        # For an oscillator, whose Jacobian is singular between the guess and the solution.
        leap(SHORT, 1 / 4, max_steps=30, wary=True),
        # A few steps of simple shooting give the next a start that at least follows the flow.
        leap(1, 1.0, max_steps=3, wary=True)._replace(placed=False, answers=False),
        Strategy(resume=True, pieces=DENSE, limits=Limits(max_steps=30)),
        # The same leaps where even short segments overflow, and then with less and less care.
        leap(DENSE, 1 / 16),
        leap(DENSE, 1 / 4),
        leap(SHORT, 1.0),
        _STRIDE._replace(raises_noise=True, pieces=SHORT),
        # For a corner or a shock, far from a constant guess.
        _STRIDE._replace(releases_dynamics=True, pieces=DENSE),
        # Where continuation ends at a fold, leap off it.
        leap(DENSE, 1 / 2, max_steps=100)._replace(resume=True),
        # For a hardening spring, which has no solution near the guess: see `_linear.walk`.
        Strategy(limits=Limits(max_steps=60, leap=1.0, walk=1.0), explains=False),
        Strategy(limits=Limits(max_steps=60, leap=1.0, walk=-1.0), explains=False),
        *others,
    )


@functools.cache
def as_table(rows: tuple[Strategy, ...], dtype: np.dtype) -> Float[np.ndarray, "strategies fields"]:
    """Return the strategies as one array, whose rows a kernel can be given at run time."""
    return np.array([jax.tree.leaves(row) for row in rows], dtype)


def from_row(row: Float[Array, " fields"]) -> Strategy:
    """Return the strategy that is a row of such a table."""
    defaults, structure = jax.tree.flatten(Strategy())
    types = [{bool: bool, float: row.dtype}.get(type(x), np.int32) for x in defaults]
    return structure.unflatten([x.astype(kind) for x, kind in zip(row, types, strict=True)])


class Continuation(NamedTuple):
    """How far each path has come in turning an easier problem into the real one.

    The level rises from 0 to 1, by strides that double on success and shrink on failure. It is the
    share of the noise, or one less the homotopy parameter of `Equations`.
    """

    tries: Int[Array, " lanes"]
    reached: Lanes  # the highest level that is solved, or -1 if not even 0 is
    stride: Lanes

    def begun(self, strategy: Strategy) -> "Continuation":
        """Set out the paths that are new to the strategy. The guess solves the homotopy at 0."""
        fresh = self.tries == 0
        reached = jnp.where(fresh, jnp.where(strategy.raises_noise, -1, 0), self.reached)
        return Continuation(self.tries, reached, jnp.where(fresh, _FIRST_STRIDE, self.stride))

    @property
    def level(self) -> Lanes:
        """The level to try."""
        return jnp.where(self.reached < 0, 0, jnp.minimum(1, self.reached + self.stride))

    def resumes(self, strategy: Strategy) -> Flags:
        """Return whether there is a solution at a lower level to start from."""
        of_noise = strategy.raises_noise & (self.reached >= 0)
        return of_noise | strategy.releases_dynamics & (self.reached > 0)

    def after(self, passed: Flags) -> tuple["Continuation", Flags]:
        """Return the state after a try at `level`, and whether another is worth it."""
        stride = jnp.where(passed, 2 * self.stride, (self.level - self.reached) / 4)
        reached = jnp.where(passed, self.level, self.reached)
        again = (reached >= 0) & (stride >= _SMALLEST_STRIDE) & (self.tries + 1 < _TRIES)
        return Continuation(self.tries + 1, reached, stride), again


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


def unpack(packed: EitherArray) -> Progress:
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
