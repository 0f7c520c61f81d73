"""The rounds of refinement."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._flatten.pose import Posed
from .._jax.code import large_program
from .._jax.tracing import EitherArray, batch_max, is_staging
from .._model.results import INVALID_INPUT, SINGULAR, SUCCESSFUL
from .._prepared.batch import no_closest
from .._prepared.linearised import Linearised
from .._prepared.method import Method
from .._prepared.prepared import Prepared
from .._prepared.solution import Flat
from .._prepared.solve import first_try
from .._runtime.chunks import padded
from .._runtime.control import is_concrete, is_much_used, namespace, repeat, to_numpy, when
from .._runtime.devices import Placement, is_default
from .._shooting.system import Paths
from . import noisy, smooth
from .estimate import ErrorEstimate, Round, can_split
from .grid import Grid, Parents, subdivide

_FEWEST_STEPS = 8  # of the first grid, so that an interval alone is not judged by one step
_MOST_ROUNDS = np.int32(80)  # more than halving a step down to rounding takes
# Newton's steps on a grid, after so many failures. On a coarse grid a failure is most likely the
# grid's doing, and a long search would only find a spurious solution.
_PATIENCE = np.array([50, 50, 50, 800, 100], np.int32)
# After a failure each step is cut in so many, and those where layers are in more: at the ends, and
# where the guess jumps.
_PARTS_ON_FAILURE = 3
_PARTS_AT_A_LAYER = 8
_JUMP = 0.9  # of all that a component of the guess travels, in one step
_SINGULAR_ROUNDS = 3  # by which the grid is 9 times as fine, so that it is the problem's fault
_COLLAPSED_ROUNDS = 2


class Refinement(NamedTuple):
    """What stays the same from round to round."""

    posed: Posed
    method: Method  # with its defaults
    guess: Callable[[Array], Array] | None  # the user's, on a grid
    own: list[Array]
    keys: PRNGKeyArray | None  # one for each path, if there is noise
    tol: Float[Array, ""]
    most_steps: int
    most_alone: int  # that one path would be allowed
    most_failures: int = len(_PATIENCE)
    most_rounds: Any = _MOST_ROUNDS
    chunk_size: int | None = None
    mesh: Placement = None

    def prepared(self, grid: Grid, guess: EitherArray) -> Prepared:
        """Return the problem on that grid."""
        posed = self.posed._replace(guess=guess)
        prepared = Prepared.on_grid(posed, grid.ts, grid.steps, self.method)
        return dataclasses.replace(prepared, estimates_rate=False)  # a finer grid is the remedy

    def solve(self, prepared: Prepared, paths: Paths) -> Flat:
        return prepared.solve(paths, self.chunk_size, self.mesh)


class RefinementState(NamedTuple):
    grid: Grid
    flat: Flat
    estimate: ErrorEstimate
    least: Float[Array, "1 1 d"]  # the size below which each component counts as zero
    failures: Int[Array, ""]  # rounds in which most paths failed
    rounds: Int[Array, ""]
    newton_steps: Int[Array, " paths"]
    running: Bool[Array, ""]
    linearised: Linearised | None = None  # of a point on a branch, if it came with the rounds


def capacity_for(steps: int, most: int) -> int:
    """Return a padded size. They are few and far apart, so that most problems compile just one."""
    return min(max(512, 8 ** -(-(steps - 1).bit_length() // 3)), max(512, most))


def had_every_chance(state: RefinementState) -> bool:
    """Return whether a path that is still unsolved has been given the most patient round."""
    return bool(state.failures > np.argmax(_PATIENCE))


def refine(job: Refinement, grid: Grid) -> RefinementState:
    """Solve, estimate and split until the error is within the tolerance, or cannot be."""
    assert job.guess is not None
    if job.keys is None:
        grid = _with_fewest_steps(grid, job.most_steps)
    guess = job.guess(grid.ts)
    state = None
    # Where no guess is resized, all first tries are alike, and share their compiled code.
    is_near = job.posed.model.layout.unknowns.size == (job.posed.model.plane is not None)
    method = job.method._replace(is_long_run=False, is_near=is_near or job.method.is_near)
    inputs = (job._replace(method=method, guess=None, most_failures=1), grid, guess)
    is_light = job.keys is None and len(grid.increments.dW) == 1
    is_light = is_light and job.method.is_light_for(job.posed.model) and is_concrete(inputs)
    if is_light and is_much_used(job.method.is_long_run, inputs):
        state = to_numpy(_easy_rounds(*inputs))
    if state is None or state.flat.code[0] != SUCCESSFUL:
        state = _begin(job, grid, guess)
    elif not state.running:
        return state

    def turn(old: RefinementState) -> tuple[RefinementState, Array]:
        new = _one_round(job, old if is_staging() else _with_room(old, job.most_steps), job.solve)
        return new, new.running

    with np.errstate(all="ignore"):
        return repeat(turn, state)


@large_program
def _easy_rounds(job: Refinement, grid: Grid, guess: Array) -> RefinementState:
    """Refine in one compiled call, while the first try succeeds and the arrays have room."""

    def turn(old: RefinementState) -> tuple[RefinementState, Array]:
        new = _one_round(job, old, first_try)
        has_room = new.estimate.counts.sum() < len(grid.ts)
        return new, new.running & has_room & (new.flat.code[0] == SUCCESSFUL)

    end = repeat(turn, _begin(job, grid, guess))
    if job.posed.model.plane is None:
        return end
    paths = Paths(end.grid.increments, job.own)
    return end._replace(linearised=job.prepared(end.grid, guess).linearised(paths, end.flat))


def _one_round(
    job: Refinement, old: RefinementState, solve: Callable[..., Flat]
) -> RefinementState:
    xp = namespace(old.failures)
    grid, parents = subdivide(old.grid, old.estimate.counts, job.keys)
    prepared = job.prepared(grid, _start(job, old, grid, parents))
    patience = xp.minimum(xp.asarray(_PATIENCE)[old.failures], to_numpy(prepared.max_steps))
    prepared = dataclasses.replace(prepared, max_steps=patience)
    flat = to_numpy(solve(prepared, Paths(grid.increments, job.own)))._replace(reach=None)
    this = Round(prepared, grid, job.own, flat, flat.code == SUCCESSFUL)
    # A batch on a GPU stays there.
    judge = _judge if namespace(flat) is xp else _judge_in_place
    order = getattr(job.method.stepper, "_order", 2)
    return to_numpy(judge(job._replace(posed=None, method=None, guess=None), order, old, this))


def _with_fewest_steps(grid: Grid, most: int) -> Grid:
    xp = namespace(grid.ts)
    shares = xp.diff(grid.ts) / (grid.ts[-1] - grid.ts[0])
    parts = xp.ceil(shares * _FEWEST_STEPS - 1e-3).clip(1).astype(np.int32) * grid.used
    if xp is np and parts.max() == 1:
        return grid
    fits = parts.sum() <= min(most, len(parts))
    return subdivide(grid, xp.where(fits, parts, grid.used).astype(np.int32), None)[0]


def _begin(job: Refinement, grid: Grid, guess: Array) -> RefinementState:
    """Return the state as if a round had failed, so that the first starts from the guess."""
    xp = namespace(grid.ts)
    paths = len(grid.increments.dW)
    zs = namespace(grid, guess).broadcast_to(guess, (paths, *guess.shape[1:]))
    real = xp.zeros(paths, guess.dtype)
    whole = xp.zeros(paths, np.int32)
    stats = {"num_steps": whole, "num_segments": whole, "residual": real, "condition": real}
    flat = Flat(zs, whole + INVALID_INPUT, xp.zeros(zs.shape[:2], bool), stats, None, real)
    if xp is jnp and paths == 1 and is_default(job.mesh):
        flat = flat._replace(closest=no_closest(zs))
    memory = smooth.first_memory(job.tol, paths) if job.keys is None else ()
    no = xp.asarray(False)
    defects = xp.zeros(zs[0, 1:].shape, zs.dtype)
    estimate = ErrorEstimate(real + np.inf, no, grid.used.astype(np.int32), no, defects, memory)
    least = np.finfo(zs.dtype).eps ** 1.5 * _guess_sizes(guess)[None, None]
    return RefinementState(grid, flat, estimate, least, xp.int32(0), xp.int32(0), whole, ~no)


def _guess_sizes(guess: Array) -> Float[Array, " d"]:
    """Return the size of each component's guess, or of the largest that varies if that is more."""
    xp = namespace(guess)
    peaks = xp.abs(guess).max((0, 1))
    varies = xp.ptp(guess, axis=1).max(0) > 0
    return xp.maximum(peaks, xp.minimum(peaks.max(), xp.where(varies, peaks, 1).max()))


def _with_room(state: RefinementState, most: int) -> RefinementState:
    capacity = max(len(state.grid.ts) - 1, capacity_for(int(state.estimate.counts.sum()), most))
    return state._replace(
        grid=state.grid.widened(capacity),
        flat=state.flat._replace(zs=padded(state.flat.zs, capacity + 1, "edge", axis=1)),
        estimate=state.estimate._replace(counts=padded(state.estimate.counts, capacity)),
    )


def _start(job: Refinement, old: RefinementState, grid: Grid, parents: Parents) -> Array:
    """Return the last solution on the new grid, or the guess for a path that has none."""
    xp = namespace(grid, old.flat)
    zs = old.flat.zs
    solved = old.flat.code == SUCCESSFUL

    def carried() -> Array:
        after = xp.minimum(parents + 1, old.grid.steps)
        begin = old.grid.ts[parents]
        length = old.grid.ts[after] - old.grid.ts[parents]
        share = ((grid.ts - begin) / xp.where(length > 0, length, 1))[None, :, None]
        straight = zs[:, parents] + share * (zs[:, after] - zs[:, parents])
        if job.keys is not None:
            return straight
        last = Round(job.prepared(old.grid, zs), old.grid, job.own, old.flat, solved)
        return smooth.carry_over(last, grid, parents, straight)

    start = when(batch_max(solved.any()), carried, lambda: zs)
    if (guess := job.guess) is None:
        return start

    def mended() -> Array:
        return xp.where(solved[:, None, None], start, guess(grid.ts))

    return when(batch_max(~solved.all() & (old.rounds > 0)), mended, lambda: start)


def _judge(job: Refinement, order: int, old: RefinementState, this: Round) -> RefinementState:
    xp = namespace(this.flat)
    grid = this.grid
    valid = this.flat.code != INVALID_INPUT
    if job.keys is None:
        found = smooth.estimate(this, old.estimate.memory, job.tol, old.least, order)
    else:
        found = noisy.estimate(this, job.keys, job.tol, old.least)

    # Where Newton failed, or too few steps saw the noise, the whole grid is too coarse.
    failed = 2 * this.solved.sum() <= valid.sum() - (this.solved.sum() > 0)
    if job.keys is None:
        # Each member of a batch gets the grids and the patience that it would get alone. The last
        # of those failures must not end the run, and must leave room for the others to finish.
        has_chances = (old.failures < len(_PATIENCE) - 1) & (8 * grid.steps <= job.most_steps)
        failed = (valid & ~this.solved).any() & (has_chances | ~this.solved.any())
    has_few_steps = grid.steps < min(4 * _FEWEST_STEPS, job.most_steps // 2)
    coarse = failed if job.keys is None else failed | has_few_steps
    parts = 2
    if job.keys is None:
        numbers = np.arange(len(grid.used))
        may_be_a_layer = (
            (numbers == 0) | (numbers == grid.steps - 1) | _at_a_jump(this.prepared.guess)
        )
        parts = xp.where(may_be_a_layer, _PARTS_AT_A_LAYER, _PARTS_ON_FAILURE)
        parts = xp.where((parts * grid.used).sum() <= job.most_steps, parts, 2)
    counts = xp.where(coarse, xp.where(can_split(grid, parts), parts, 1) * grid.used, found.counts)
    memory = found.memory and found.memory._replace(halved=found.memory.halved & ~failed)
    found = found._replace(
        accepted=found.accepted & ~coarse, counts=counts.astype(np.int32), memory=memory
    )

    # With noise a round only halves the steps, so two rounds make one chance.
    ends_a_chance = True if job.keys is None else old.rounds % 2 == 1
    failures = old.failures + (failed & ends_a_chance)
    is_out_of_chances = (failures >= job.most_failures) | (old.rounds + 1 >= job.most_rounds)
    stuck = is_out_of_chances | found.hopeless & ~coarse
    stuck |= (failures >= _SINGULAR_ROUNDS) & (this.flat.code == SINGULAR).all()
    # A guess that has twice collapsed to an equilibrium is no loop. A long search from it would
    # only stray to some cycle that winds round several times.
    stuck |= (failures >= _COLLAPSED_ROUNDS) & xp.isinf(this.flat.stats["condition"]).all()
    room = (counts.sum() <= job.most_steps) & (counts.sum() > grid.steps)
    running = ~found.accepted & ~stuck & room & valid.any()
    newton_steps = old.newton_steps + this.flat.stats["num_steps"]
    return RefinementState(
        grid, this.flat, found, old.least, failures, old.rounds + 1, newton_steps, running
    )


_judge_in_place = large_program(_judge)


def _at_a_jump(guess: Array) -> Bool[Array, " steps"]:
    """Return the steps in which the guess jumps, with their neighbours."""
    xp = namespace(guess)
    moves = xp.abs(xp.diff(to_numpy(guess), axis=1))
    jumps = (moves > _JUMP * moves.sum(1, keepdims=True)).any((0, 2))
    return jumps | xp.pad(jumps, (1, 0))[:-1] | xp.pad(jumps, (0, 1))[1:]
