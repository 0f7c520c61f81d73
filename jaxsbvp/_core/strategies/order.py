"""What to try for a path, and what to try next when that fails."""

from ..newton import Limits
from ..segmentation import AbstractSegmentation
from .base import DENSE, SHORT, AbstractStrategy
from .continuation import RaiseNoise, ReleaseDynamics
from .direct import Patient, Quick, Resume
from .forward import March, SimpleShooting
from .other_guess import OtherGuess
from .search import Leap, Walk


def strategies(
    segmentation: AbstractSegmentation, constant_guess: bool, initial_value: bool, wary: bool
) -> tuple[AbstractStrategy, ...]:
    """Refinement need not be `wary` of spikes, since it finds out what they are."""
    if initial_value:
        return (March(known=True),)
    pieces = DENSE if segmentation.adaptive else 1
    others = (OtherGuess(pieces, jitter=0.01), OtherGuess(pieces, 0.5), OtherGuess(pieces, 0.0))
    if not segmentation.adaptive:
        # Theta only ever replaces a guess that is a constant state.
        tries = (Patient(), Patient(from_theta=True)) if constant_guess else (Patient(),)
        return (*tries[:: -1 if segmentation.prefers_theta else 1], March(), *others)
    return (
        Quick(tiled=True, wary=wary),  # which is enough for most paths
        Quick(tiled=False, wary=wary),  # for a flow that grows too much within a tile
        March(),  # for a chaotic flow whose conditions are all at the start
        # For a layer that the guess did not show, and that needs points of its own.
        Resume(SHORT, Limits(max_steps=12, min_damping=0.1), denser=True, wary=wary),
        # For an oscillator, whose Jacobian is singular between the guess and the solution.
        Leap(SHORT, 1 / 4, max_steps=30, wary=wary),
        SimpleShooting(),  # which gives the next a start that at least follows the flow
        Resume(DENSE, Limits(max_steps=30)),
        # The same leaps where even short segments overflow, and then with less and less care.
        Leap(DENSE, 1 / 16),
        Leap(DENSE, 1 / 4),
        Leap(SHORT, 1.0),
        RaiseNoise(),
        ReleaseDynamics(),  # for a corner or a shock, far from a constant guess
        # Where continuation ends at a fold, leap off it.
        Resume(DENSE, Limits(max_steps=100, leap=1 / 2)),
        # For a hardening spring, which has no solution near the guess.
        Walk(1.0),
        Walk(-1.0),
        *others,
    )
