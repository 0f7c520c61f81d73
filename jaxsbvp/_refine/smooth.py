"""The error without noise.

Two half steps against one whole step show where the error is made. Once those defects are small,
every step is halved and the problem is solved again. The change, at the old points and between
them, is the estimate, and the finer solution is the answer.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.control import namespace, to_numpy
from .estimate import ErrorEstimate, Round, can_split, sizes_of
from .grid import Counts, Grid, Parents
from .steps import probe, stepped

_MOST_PARTS = 8  # of a step in a round, since a large defect says little of the order
_STIFF = 30  # a step this many times the fastest time scale no longer damps that mode
# At a resonance the sensitivity is the inverse of the grid's error, which a halving cuts by four or
# more. A regular problem's settles, though a small one may jump while the grid is coarse.
_RESONANT_GROWTH = 2.5
_LEAST_RESONANT = 10
_RESOLVED = 2  # times the fastest time scale, for a step at a turning point
_DIP = (
    2  # of the rate, against two steps away. About a simple zero, on even steps, it is 3 or more.
)
_LEAST_GAIN = 1.2  # of the error in a round. With less, and defects near rounding, it has stalled.
_MOST_STALLS = 2
_STANDS_OUT = 100  # times both its neighbours' defects, which no smooth solution does


class Memory(NamedTuple):
    target: Float[Array, ""]  # for a step's defect
    halved: Bool[Array, ""]  # whether this grid is the last one, halved
    largest: Float[Array, ""]  # the last grid's largest defect
    sensitivity: Float[Array, " paths"]  # on the last grid, by path
    error: Float[Array, ""]  # the last estimate that was too large
    stalls: Int[Array, ""]


def first_memory(tol: Array, paths: int) -> Memory:
    xp = namespace(tol)
    nothing = xp.full((), np.inf, tol.dtype)
    return Memory(
        tol / 2, xp.asarray(False), nothing, xp.ones(paths, tol.dtype), nothing, xp.int32(0)
    )


def carry_over(old: Round, grid: Grid, parents: Parents, straight: Array) -> Array:
    """Return the old solution on the new grid, by shorter steps.

    Where those fail, it is `straight`.
    """
    xp = namespace(old.flat)
    begin = old.grid.ts[parents[:-1]]
    inputs = (begin, grid.ts[:-1] - begin, old.flat.zs[:, parents[:-1]], grid.increments, old.own)
    zs = to_numpy(stepped(old.prepared.system, grid.steps, *inputs))
    fits = xp.isfinite(zs).all(2, keepdims=True) & grid.used[None, :, None]
    return xp.concatenate([xp.where(fits, zs, straight[:, :-1]), straight[:, -1:]], axis=1)


def estimate(this: Round, old: Memory, tol: Array, least: Array, order: int) -> ErrorEstimate:
    xp = namespace(this.flat)
    prepared, grid, _, flat, solved = this
    eps = np.finfo(tol.dtype).eps
    defects, hidden, stiffness, sizes, lost = _local_errors(this, least, tol)
    defect = defects.max(1)
    condition = flat.stats["condition"]

    change = (xp.abs(flat.zs - prepared.guess) / sizes).max((1, 2))
    # Rounding leaves an error that halving need not show, and so does a switch within a step.
    errors = xp.maximum(change, xp.maximum(eps * (1 + condition / 10), hidden.max()))
    errors = xp.where(old.halved & solved, xp.maximum(errors, lost), np.inf)
    error = xp.where(solved, errors, 0).max()
    # A resonance shows as a sensitivity that grows as the grid's own error shrinks.
    sensitivity = xp.where(solved, flat.sensitivity, 1)
    resonant = (sensitivity > _LEAST_RESONANT) & (sensitivity > _RESONANT_GROWTH * old.sensitivity)
    accepted = old.halved & (error <= tol) & ~resonant.any()
    errors = xp.where(resonant, np.inf, errors)

    missed = old.halved & (error > tol)
    tighter = xp.minimum(old.target, old.largest) * (tol / error / 2) ** (1 + 1 / order)
    target = xp.maximum(xp.where(missed, tighter, old.target), 16 * eps)
    stalls = old.stalls + (missed & (error > old.error / _LEAST_GAIN) & (defect.max() < 1e3 * eps))
    counts = _counts(grid, defect / target, hidden / target, stiffness, order)
    halve = (counts.max() <= 2) & (hidden.max() <= target) | (counts.max() <= 1)
    counts = xp.where(halve, 1 + can_split(grid, 2), counts) * grid.used
    memory = Memory(
        target, halve, defect.max(), sensitivity, xp.where(missed, error, old.error), stalls
    )
    return ErrorEstimate(
        errors, accepted, counts.astype(np.int32), stalls >= _MOST_STALLS, defects, memory
    )


class _Local(NamedTuple):
    """The first three are by step, and for the worst path."""

    defects: Float[Array, "steps d"]
    hidden: Float[Array, " steps"]  # what the stages may miss
    stiffness: Float[Array, " steps"]
    sizes: Float[Array, "paths 1 d"]
    lost: Float[Array, " paths"]  # by path: the error that rounding has built up


def _local_errors(this: Round, least: Array, tol: Array) -> _Local:
    xp = namespace(this.flat)
    prepared, grid, own, flat, solved = this
    ts = grid.ts[:-1]
    hs = xp.diff(grid.ts)
    start = flat.zs[:, :-1]
    end = flat.zs[:, 1:]

    def half_step(ts: Array, zs: Array) -> Array:
        return to_numpy(stepped(prepared.system, grid.steps, ts, hs / 2, zs, grid.increments, own))

    middle = half_step(ts, start)
    found = to_numpy(probe(prepared.model, grid.steps, grid.ts, (start, middle, end), own))
    counted = solved[:, None] & grid.used[None]
    rounding = xp.where(xp.isfinite(found.rounding), found.rounding, 0).sum(1, keepdims=True)
    sizes = sizes_of(flat.zs, rounding, least, tol)

    def worst(x: Array) -> Array:
        x = xp.where(xp.isfinite(x), x, 1)
        return xp.where(counted.reshape(counted.shape + (1,) * (x.ndim - 2)), x, 0).max(0)

    defects = worst(xp.abs(half_step(ts + hs / 2, middle) - end) / sizes)
    hidden = worst(found.hidden / sizes)
    # Steps that are small beside the state round the same way each time, and halving them may
    # not change that. A flow that forgets its past forgets those errors too.
    drift = xp.abs(xp.cumsum(xp.where(counted[..., None], found.lost, 0), axis=1)) / sizes
    lost = drift.max((1, 2)) / (1 + xp.nansum(xp.where(counted, found.stiffness, 0), axis=1))
    return _Local(xp.maximum(defects, hidden), hidden.max(1), worst(found.stiffness), sizes, lost)


def _counts(grid: Grid, excess: Array, hidden: Array, stiffness: Array, order: int) -> Counts:
    """Return into how many parts to cut each step, given its defect over the target."""
    xp = namespace(grid)
    counts = xp.clip(xp.ceil(excess ** (1 / (order + 1))), 1, _MOST_PARTS)
    # The order is lower across a switch or at a singular end, which stand out from their sides.
    before = xp.pad(excess, (1, 0))[:-1]
    after = xp.pad(excess, (0, 1))[1:]
    alone = (excess > 1) & (excess > _STANDS_OUT * xp.maximum(before, after))
    counts = xp.where(hidden > 1, 4, xp.where(alone, xp.maximum(counts, 4), counts))

    # A layer that is not resolved sheds a fast mode, which stiff steps carry along undamped. It
    # spoils them all alike, so only its possible sources are cut: the ends and the turning points
    # first, then the peaks.
    spoiled = (excess > 1) & (stiffness > _STIFF)
    numbers = xp.arange(len(excess))
    at_an_end = (numbers == 0) | (numbers == grid.steps - 1)
    turning = (excess > 1) & (stiffness > _RESOLVED) & _near_a_turning_point(grid, stiffness)
    sources = xp.where(turning.any() & spoiled.any(), turning, spoiled & at_an_end)
    peaks = spoiled & (excess >= xp.maximum(before, after)) & (excess > excess.max() / 4)
    others = xp.where(sources.any(), 1, xp.minimum(counts, 2))
    is_cut = sources | peaks & ~sources.any()
    counts = xp.where(is_cut, _MOST_PARTS, xp.where(spoiled, others, counts))
    return xp.where(can_split(grid, counts) & grid.used, counts, 1)


def _near_a_turning_point(grid: Grid, stiffness: Array) -> Bool[Array, " steps"]:
    """Return the steps at and beside which the fastest rate dips, as it does on changing sign."""
    xp = namespace(grid, stiffness)
    hs = xp.diff(grid.ts)
    rates = xp.pad(xp.where(grid.used, stiffness / xp.where(grid.used, hs, 1), 0), 2)
    left, before, here, after, right = (rates[i : i + len(hs)] for i in range(5))
    dips = (here <= xp.minimum(before, after)) & (_DIP * here < xp.minimum(left, right))
    return dips | xp.roll(dips, 1) | xp.roll(dips, -1)
