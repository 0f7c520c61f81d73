"""The rounds of refinement."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._jax.lockstep import batch_max
from .._jax.tracing import is_traced
from .._model.results import INVALID_INPUT, SINGULAR, SUCCESSFUL
from .._runtime.chunks import padded
from .._runtime.control import namespace, repeat, to_numpy, when
from .._shooting.system import Paths
from .._solving.method import Setup
from .._solving.paths import Flat
from . import noisy, smooth
from .estimate import ErrorEstimate, Round, can_split
from .grid import Grid, Parents, subdivide

_FEWEST_STEPS = 8  # of the first grid, so that an interval alone is not judged by one step
_MOST_ROUNDS = 80  # more than halving a step down to rounding takes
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

    set_up: Callable[[Grid, Array], Setup]
    guess: Callable[[Array], Array]  # the user's, on a grid
    solve: Callable[[Setup, Paths], Flat]
    own: list[Array]
    keys: PRNGKeyArray | None  # one for each path, if there is noise
    tol: Float[Array, ""]
    most_steps: int
    most_alone: int  # that one path would be allowed
    order: int
    most_failures: int = len(_PATIENCE)


class RefinementState(NamedTuple):
    grid: Grid
    flat: Flat
    estimate: ErrorEstimate
    least: Float[Array, "1 1 d"]  # the size below which each component counts as zero
    failures: Int[Array, ""]  # rounds in which most paths failed
    rounds: Int[Array, ""]
    newton_steps: Int[Array, " paths"]
    running: Bool[Array, ""]


def capacity_for(steps: int, most: int) -> int:
    """Return a padded size. They are few and far apart, so that most problems compile just one."""
    return min(max(512, 8 ** -(-(steps - 1).bit_length() // 3)), max(512, most))


def had_every_chance(state: RefinementState) -> bool:
    """Return whether a path that is still unsolved has been given the most patient round."""
    return bool(state.failures > np.argmax(_PATIENCE))


def refine(job: Refinement, grid: Grid) -> RefinementState:
    def one_round(old: RefinementState) -> RefinementState:
        old = old if is_traced(old) else _with_room(old, job.most_steps)
        grid, parents = subdivide(old.grid, old.estimate.counts, job.keys)
        setup = job.set_up(grid, _start(job, old, grid, parents))
        patience = xp.minimum(xp.asarray(_PATIENCE)[old.failures], setup.max_steps)
        setup = eqx.tree_at(lambda s: s.max_steps, setup, patience)
        flat = to_numpy(job.solve(setup, Paths(grid.increments, job.own)))._replace(reach=None)
        return _judge(job, old, Round(setup, grid, job.own, flat, flat.code == SUCCESSFUL))

    xp = namespace(grid)
    with np.errstate(all="ignore"):
        return repeat(lambda state: state.running, one_round, _begin(job, grid))


def _begin(job: Refinement, grid: Grid) -> RefinementState:
    """Return the state as if a round had failed, so that the first starts from the guess."""
    xp = namespace(grid)
    paths = len(grid.increments.dW)
    guess = job.guess(grid.ts)
    zs = xp.broadcast_to(guess, (paths, *guess.shape[1:]))
    real = xp.zeros(paths, guess.dtype)
    whole = xp.zeros(paths, np.int32)
    stats = {"num_steps": whole, "num_segments": whole, "residual": real, "condition": real}
    flat = Flat(zs, whole + INVALID_INPUT, xp.zeros(zs.shape[:2], bool), stats, None, real)
    if xp is jnp:
        inputs = (job.set_up(grid, zs), Paths(grid.increments, job.own))
        shapes = jax.eval_shape(job.solve, *inputs).closest
        flat = flat._replace(closest=jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes))
    memory = ()
    parts = 1
    if job.keys is None:
        memory = smooth.first_memory(job.tol, paths)
        span = grid.ts[-1] - grid.ts[0]
        parts = xp.ceil(xp.diff(grid.ts) / span * _FEWEST_STEPS - 1e-3).clip(1).astype(np.int32)
        parts = xp.where(parts.sum(where=grid.used) <= job.most_steps, parts, 1)
    no = xp.asarray(False)
    counts = (grid.used * parts).astype(np.int32)
    estimate = ErrorEstimate(real + np.inf, no, counts, no, xp.zeros_like(zs[0, 1:]), memory)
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
    xp = namespace(grid)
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
        last = Round(job.set_up(old.grid, zs), old.grid, job.own, old.flat, solved)
        return smooth.carry_over(last, grid, parents, straight)

    start = when(batch_max(solved.any()), carried, lambda: zs)
    return when(
        batch_max(~solved.all()),
        lambda: xp.where(solved[:, None, None], start, job.guess(grid.ts)),
        lambda: start,
    )


def _judge(job: Refinement, old: RefinementState, this: Round) -> RefinementState:
    xp = namespace(this.flat)
    grid = this.grid
    valid = this.flat.code != INVALID_INPUT
    if job.keys is None:
        found = smooth.estimate(this, old.estimate.memory, job.tol, old.least, job.order)
    else:
        found = noisy.estimate(this, job.keys, job.tol, old.least)

    # Where Newton failed, or too few steps saw the noise, the whole grid is too coarse.
    failed = 2 * this.solved.sum() <= valid.sum() - (this.solved.sum() > 0)
    if job.keys is None:
        # Each member of a batch gets the grids and the patience that it would get alone. The last
        # of those failures must not end the run, and must leave room for the others to finish.
        has_chances = (old.failures < len(_PATIENCE) - 1) & (8 * grid.steps <= job.most_steps)
        failed = (valid & ~this.solved).any() & (has_chances | ~this.solved.any())
    coarse = failed | (grid.steps < min(4 * _FEWEST_STEPS, job.most_steps // 2)) & (
        job.keys is not None
    )
    parts = 2
    if job.keys is None:
        numbers = np.arange(len(grid.used))
        may_be_a_layer = (numbers == 0) | (numbers == grid.steps - 1) | _at_a_jump(this.setup.guess)
        parts = xp.where(may_be_a_layer, _PARTS_AT_A_LAYER, _PARTS_ON_FAILURE)
        parts = xp.where((parts * grid.used).sum() <= job.most_steps, parts, 2)
    counts = xp.where(coarse, xp.where(can_split(grid, parts), parts, 1) * grid.used, found.counts)
    memory = found.memory and found.memory._replace(halved=found.memory.halved & ~failed)
    found = found._replace(
        accepted=found.accepted & ~coarse, counts=counts.astype(np.int32), memory=memory
    )

    # With noise a round only halves, so every other failure counts.
    failures = old.failures + (failed & ((job.keys is None) | (old.rounds % 2 == 1)))
    stuck = (
        found.hopeless & ~coarse
        | (failures >= job.most_failures)
        | (old.rounds + 1 >= _MOST_ROUNDS)
    )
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


def _at_a_jump(guess: Array) -> Bool[Array, " steps"]:
    """Return the steps in which the guess jumps, with their neighbours."""
    xp = namespace(guess)
    moves = xp.abs(xp.diff(to_numpy(guess), axis=1))
    jumps = (moves > _JUMP * moves.sum(1, keepdims=True)).any((0, 2))
    return jumps | xp.pad(jumps, (1, 0))[:-1] | xp.pad(jumps, (0, 1))[1:]
