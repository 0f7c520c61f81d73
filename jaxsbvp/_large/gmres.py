"""The shooting system for a large state, solved from products with it alone.

Going forward from node to node eliminates all the unknowns but the first, which leaves `d`
equations. Where a disturbance grows so much that this would lose its digits, the elimination starts
afresh, at a *break*, and that adds `d` more.

GMRES solves what is left. A flow that damps its fast modes has a Jacobian near zero but for a few
slow ones, so the number of products depends on the dynamics and not on `d` (Lust and Roose, SIAM J.
Sci. Comput. 19, 1998). It is GMRES in the form that keeps the images of its directions orthonormal
(Jiranek and Rozloznik, Numer. Algorithms 53, 2010). That needs no triangular solve, always has its
best answer at hand, and can forget its oldest directions in place of a restart.

Newton's method solves with one matrix after another. The directions that were made for an earlier
one still tell of the slow modes, so they serve as a preconditioner, as in Broyden's second method.
That saves a sixth of the products on a damped ring, and a third on an unstable orbit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.code import donating, kernel
from .._jax.loops import fold, known_if_gpu
from .._jax.settings import on_accelerator
from .._jax.tracing import batch_max
from .._linear import blocks
from .._linear.blocks import Flags, Lanes, at, put
from .._runtime.control import repeat

Condensed = Float[Array, "breaks d lanes"]
Pair = Float[Array, "2 breaks d lanes"]  # a direction, and its image
Basis = Float[Array, "directions 2 breaks d lanes"]

MOST_BREAKS = 8
# A weakly damped problem needs a direction for each slow mode, and more with each break.
_DIRECTIONS = 80
_DIRECTIONS_A_BREAK = 16
_MOST_CYCLES = 6  # through those directions. Each must halve the residual.
_TRUSTED = 0.3  # the share of a residual that the preconditioner alone may leave, to be relied on
_STAGNATION = 0.9  # of the residual, above which it would all but repeat a direction


class Goal(NamedTuple):
    """When to stop, in the Euclidean norm."""

    residual: Lanes
    most_amplification: Lanes  # beyond which the system counts as singular
    relative: Lanes | None = None  # the residual must also be within this share of the solution
    # Where the caller checks the answer anyway, the last direction may go without its product.
    is_checked: Flags | None = None


class Search(NamedTuple):
    x: Condensed
    residual: Condensed
    following: Condensed  # from which the next direction is made
    norm: Lanes  # of the residual
    first_norm: Lanes
    cycle_norm: Lanes  # when the directions were last all used
    amplification: Lanes  # a lower bound on the norm of the inverse
    running: Flags
    is_hasty: Flags  # whether it stopped on the promise of such a last direction


def capacity(breaks: int) -> int:
    """Return how many directions are kept."""
    return _DIRECTIONS + _DIRECTIONS_A_BREAK * breaks


class Directions(NamedTuple):
    """The directions so far, of which the basis holds the last."""

    basis: Basis
    stale: Int[Array, ""]  # how many were made for earlier matrices
    fresh: Int[Array, ""]  # and how many since, whose images are orthonormal

    def less_the_fresh(self, pair: Pair) -> Pair:
        """Take from an image its share in each fresh one, and from its direction the same."""
        fresh = batch_max(self.fresh)
        return self._less(pair, batch_max(self.stale) + fresh, jnp.minimum(fresh, len(self.basis)))

    def less_the_stale(self, pair: Pair) -> Pair:
        """Do that with the stale ones that are left, from the latest back."""
        stale = batch_max(self.stale)
        room = jnp.maximum(len(self.basis) - batch_max(self.fresh), 0)
        return self._less(pair, stale, jnp.minimum(stale, room), reverse=True)

    def _less(self, pair: Pair, end: Array, count: Array, reverse: bool = False) -> Pair:
        if on_accelerator() and not reverse:  # all at once, and twice, which keeps them orthogonal
            ages = (end - 1 - np.arange(len(self.basis), dtype=np.int32)) % len(self.basis)
            for _ in range(2):
                shares = jnp.sum(self.basis[:, 1] * pair[1:], (1, 2))
                shares = jnp.where((ages < count)[:, None], shares, 0)
                pair = pair - jnp.sum(shares[:, None, None, None] * self.basis, 0)
            return pair

        def project(i: Array, pair: Pair) -> Pair:
            earlier = at(self.basis, (end - count + i) % len(self.basis))
            share = jnp.where(i < count, _inner(earlier[1], pair[1]), 0)
            return pair - share[None, None, None] * earlier

        return fold(known_if_gpu(count, len(self.basis)), project, pair, reverse)


_State = tuple[Directions, Search]
_add = kernel(jnp.add)


@kernel
def no_directions(like: Condensed) -> Directions:
    basis = jnp.zeros((capacity(len(like)), 2, *like.shape), like.dtype)
    return Directions(basis, jnp.int32(0), jnp.int32(0))


def gmres(
    product: Callable[[Condensed], Condensed],
    precondition: Callable[[Condensed], Condensed],
    rhs: Condensed,
    goal: Goal,
    active: Flags,
    earlier: Directions | None = None,
) -> tuple[Search, Directions]:
    """Search for the `x` with `product(x) + rhs = 0`, in the lanes that are `active`.

    It goes on from the `earlier` directions, which it uses up.
    """

    def towards(directions: Directions, image: Condensed) -> Condensed:
        if earlier is None:
            return precondition(image)
        known, rest = _recall(directions, image)
        return _add(known, precondition(rest))

    def turn(state: _State) -> tuple[_State, Flags]:
        directions, search = state
        direction = towards(directions, search.following)
        state = _extend(directions, search, direction, product(direction), goal)
        return state, state[1].running

    directions = no_directions(rhs) if earlier is None else earlier
    first = _begin(directions, rhs, active)
    directions, search = repeat(turn, (directions, first))
    if goal.is_checked is not None:
        search = _finish(search, towards(directions, search.residual))
    return search, directions


@kernel
def _recall(directions: Directions, image: Condensed) -> tuple[Condensed, Condensed]:
    """Return what the stale directions say has that image, and the part that they do not span."""
    negated, rest = directions.less_the_stale(jnp.stack([jnp.zeros_like(image), image]))
    return -negated, rest


@kernel
def _finish(search: Search, direction: Condensed) -> Search:
    return search._replace(x=search.x + blocks.where(search.is_hasty, direction, 0))


def norm(x: Condensed) -> Lanes:
    """Return the Euclidean norm of each lane."""
    return jnp.sqrt(_inner(x, x))


def _inner(a: Condensed, b: Condensed) -> Lanes:
    return jnp.sum(a * b, (0, 1))


@kernel
def _begin(directions: Directions, rhs: Condensed, active: Flags) -> Search:
    """Return the best answer that the fresh directions give."""
    x, miss = directions.less_the_fresh(jnp.stack([jnp.zeros_like(rhs), rhs]))
    size = norm(miss)
    unknown = jnp.full_like(size, np.inf)
    running = active & (size > 0)
    no = jnp.zeros_like(running)
    return Search(x, -miss, -miss, size, norm(rhs), unknown, 0 * size, running, no)


@donating
def _extend(
    directions: Directions, old: Search, direction: Condensed, image: Condensed, goal: Goal
) -> _State:
    """Add a direction, and go along it as far as lessens the residual."""
    basis = directions.basis
    pair = directions.less_the_fresh(jnp.stack([direction, image]))
    pair = pair / norm(pair[1])[None, None, None]
    # A direction with no image at all shows a singular system.
    amplification = jnp.nan_to_num(norm(pair[0]), nan=np.inf, posinf=np.inf)
    is_usable = old.running & jnp.isfinite(amplification)
    pair = blocks.where(is_usable, pair, 0)

    distance = _inner(pair[1], old.residual)[None, None]
    x = old.x + distance * pair[0]
    residual = old.residual - distance * pair[1]
    size = norm(residual)
    # What the earlier directions solved leaves no new one, but it shows in `x`.
    amplification = jnp.fmax(amplification, norm(x) / (old.first_norm + size))
    amplification = jnp.maximum(old.amplification, jnp.where(old.running, amplification, 0))

    is_met = size <= goal.residual
    if goal.relative is not None:
        is_met &= size <= goal.relative * norm(x)
    # A whole step along the last direction left this share of what it came from. The next is alike.
    share = norm(image - old.following) / norm(old.following)
    is_hasty = is_usable & (share < _TRUSTED) & (size * share <= goal.residual)
    is_hasty &= goal.is_checked is not None and goal.is_checked
    is_met |= is_hasty
    count = batch_max(directions.fresh) + 1
    ends_cycle = count % len(basis) == 0
    is_slow = size > jnp.minimum(old.cycle_norm, old.first_norm) / 2
    is_stalled = ends_cycle & (is_slow | (count >= _MOST_CYCLES * len(basis)))
    search = Search(
        x=x,
        residual=residual,
        following=blocks.where(size < _STAGNATION * old.norm, residual, pair[1]),
        norm=size,
        first_norm=old.first_norm,
        cycle_norm=jnp.where(ends_cycle, size, old.cycle_norm),
        amplification=amplification,
        running=is_usable & ~is_met & ~is_stalled & (amplification < goal.most_amplification),
        is_hasty=old.is_hasty | is_hasty,
    )
    place = (batch_max(directions.stale) + count - 1) % len(basis)
    return Directions(put(basis, place, pair), directions.stale, count), search
