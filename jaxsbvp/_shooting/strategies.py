"""What to try for a path, and what to try next when that fails.

A strategy is plain data. So all of them share one compiled try, from Python and under `jit`.
"""

import enum
import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .newton import Limits

SHORT = 64  # pieces, on which most nonlinear problems are nearly linear
DENSE = 2048  # pieces. At a step a piece, shooting is a global method.
DONE = 255  # the place in the order of a path that needs no more tries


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
    # What to solve: see `Equations` and `continuation`.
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
_MARCH = Strategy(Need.ONE_SIDED, placed=False, detached=True, limits=Limits(20, leap=1.0))
# A shorter stride of a continuation is cheaper than a long search.
_STRIDE = Strategy(limits=Limits(max_steps=12, min_damping=1e-2), explains=False)


@functools.cache
def matrix_free_strategies(constant_guess: bool, most: int) -> tuple[Strategy, ...]:
    """Return the order of the tries at a large state. Any `pieces` mean a node at every tile."""
    # A dissipative flow soon forgets a poor start, unless nodes keep putting it back.
    free = Strategy(limits=Limits(max_steps=20, min_damping=1e-2), tests_guess=True)
    guided = free._replace(pieces=SHORT, limits=Limits(max_steps=40, min_damping=1e-3))
    other = guided._replace(need=Need.BAD_GUESS, tests_guess=False)
    rows = (
        *((free, guided) if constant_guess else (guided, free)),
        leap(SHORT, 1 / 3, max_steps=30),
        leap(1, 1.0, max_steps=15)._replace(placed=False),
        # Start off a symmetry, and then where the rest of the drift is not too stiff.
        other._replace(jitter=0.1),
        other._replace(scale=0.1),
    )
    return in_order(*rows[:most])


@functools.cache
def strategies(
    adaptive: bool, prefers_theta: bool, constant_guess: bool, initial_value: bool
) -> tuple[Strategy, ...]:
    """Return the order of the tries."""
    if initial_value:
        return in_order(_MARCH)
    # Start near the guess: off a kink or a symmetry, and then shrunk towards zero.
    other = Strategy(Need.BAD_GUESS, pieces=DENSE if adaptive else 1, limits=Limits(leap=1 / 16))
    others = (other._replace(jitter=0.01), other._replace(scale=0.5), other._replace(scale=0.0))
    if not adaptive:
        # Theta only ever replaces a guess that is a constant state.
        from_theta = PATIENT._replace(from_theta=True, explains=False)
        direct = (PATIENT, from_theta) if constant_guess else (PATIENT,)
        return in_order(*direct[:: -1 if prefers_theta else 1], _MARCH, *others)

    # Long segments are cheap, but not worth following once they need much damping.
    bold = Limits(max_steps=12, min_damping=0.2, bold=True)
    quick = Strategy(head_start=True, limits=bold, wary=True, tests_guess=True)
    return in_order(
        quick._replace(tiled=True),  # which is enough for most paths
        quick._replace(need=Need.STEEP),
        _MARCH,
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
