"""What to try for a path, and what to try next when that fails."""

from typing import Any, NamedTuple

from .segmentation import AbstractSegmentation

_SHORT, _DENSE = 64, 2048  # at a step a piece, shooting becomes a global method


class Rung(NamedTuple):
    """One way to try. In a chunk, each field holds one value per lane."""

    resume: Any = False  # from the last iterate, rather than from the guess
    from_theta: Any = False
    denser: Any = False  # tighten the segmentation, and keep the last try's points as well
    pieces: Any = 1  # how many equal ones to cut on top of the segmentation's
    simple: Any = False  # leave out the segmentation's points: only to find the next try a start
    in_noise: Any = False  # continue from no noise
    in_blend: Any = False  # continue from the guess: see `Equations`
    wary: Any = False  # drop a solution that has a spike
    # The rest are those of `Limits`.
    max_steps: Any = 40
    min_damping: Any = 1e-4
    leap: Any = 0.0
    walk: Any = 0.0
    bold: Any = False


def ladder(segmentation: AbstractSegmentation, constant_guess: bool) -> list[Rung]:
    """The tries in order."""
    if not segmentation.adaptive:
        # Theta only ever replaces a guess that is a constant state.
        rungs = [Rung(max_steps=100)] + constant_guess * [Rung(from_theta=True, max_steps=100)]
        return rungs[::-1] if segmentation.prefers_theta else rungs
    return [
        # Long segments are cheap, but not worth following once they need much damping.
        Rung(bold=True, wary=True, max_steps=12, min_damping=0.2),
        Rung(resume=True, denser=True, wary=True, pieces=_SHORT, max_steps=12, min_damping=0.1),
        Rung(wary=True, pieces=_SHORT, leap=1 / 4, max_steps=30),
        # With all conditions at the start, simple shooting follows even a chaotic flow.
        Rung(simple=True, wary=True, leap=1.0, max_steps=3),
        Rung(resume=True, pieces=_DENSE, max_steps=30),
        Rung(pieces=_DENSE, leap=1 / 16),
        Rung(pieces=_DENSE, leap=1 / 4),
        Rung(pieces=_SHORT, leap=1.0),
        Rung(in_noise=True, pieces=_SHORT, max_steps=12, min_damping=1e-2),
        Rung(in_blend=True, pieces=_DENSE, max_steps=12, min_damping=1e-2),
        # Where continuation ends at a fold, leap off it.
        Rung(resume=True, pieces=_DENSE, leap=1 / 2, max_steps=100),
        Rung(walk=1.0, leap=1.0, max_steps=60),
        Rung(walk=-1.0, leap=1.0, max_steps=60),
    ]
