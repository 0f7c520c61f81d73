"""What a strategy is: it plans a try from a path's record, and reviews how the try went.

A plan is plain data, so that under `jit` all strategies share one compiled try. The arrays are
NumPy's or traced, and `namespace` gives the matching functions.
"""

import abc
import dataclasses
from typing import NamedTuple

from jaxtyping import Array, Bool, Int

from ..._linear.blocks import Flags, Lanes
from ..newton import Limits

SHORT, DENSE = 64, 2048  # numbers of pieces. At a step a piece, shooting is a global method.

Counts = Int[Array, " lanes"]
Choice = Bool[Array, "*lanes"] | bool  # for each path, or for all of them


class Record(NamedTuple):
    """Where each path stands."""

    strategy: Counts  # its place in the order, or past the end once the path is done with
    tries: Counts  # with that strategy
    memory: tuple[Lanes, Lanes]  # two numbers that the strategy may keep between its tries
    steps: Counts
    code: Counts
    residual: Lanes
    condition: Lanes
    sensitivity: Lanes
    resumable: Flags  # whether an iterate has been kept
    moved: Flags  # whether one of the first two strategies took a step
    steep: Flags  # whether the first try was on tiles, and might do better step by step
    one_sided: Flags  # whether the conditions read the first state alone
    degenerate: Flags  # whether the equations were met where they are singular
    ever_regular: Flags  # whether they were anything but plainly singular somewhere


class Plan(NamedTuple):
    """One try. The first three fields may differ between paths."""

    resume: Choice = False  # start from the kept iterate, if there is one, and not from the guess
    noise: Lanes | float = 1.0  # the share of the noise to keep
    slack: Lanes | float = 0.0  # see `Equations`
    scale: Array | float = 1.0  # multiply the guess by this,
    jitter: Array | float = 0.0  # and disturb it by this share of its size
    from_theta: Choice = False
    tiled: Choice = False  # place points at the ends of tiles only
    placed: Choice = True  # use the segmentation's points
    denser: Choice = False  # tighten the segmentation, and keep the last try's points as well
    pieces: Array | int = 1  # how many equal ones to cut on top of those
    follow: Choice = False  # take the first step about the guess at every tile: see `survey`
    detached: Choice = False  # see `Equations`
    # A stepper can jump a pole of the flow, to a solution that the real equation lacks. A wary
    # try drops a solution with such a spike. If it is only a layer, a later one finds it again.
    wary: Choice = False
    limits: Limits = Limits()


class Review(NamedTuple):
    solved: Choice
    again: Choice = False  # stay with this strategy
    keep_progress: Choice = True  # keep an iterate that moved, though it did not converge
    explains: Choice = True  # a failure here says something about the problem itself
    memory: tuple[Lanes | float, Lanes | float] = (0.0, 0.0)


@dataclasses.dataclass(frozen=True)
class AbstractStrategy(abc.ABC):
    def wants(self, record: Record) -> Choice:
        """Which paths it is worth trying."""
        return True

    @abc.abstractmethod
    def plan(self, record: Record) -> Plan: ...

    def review(self, record: Record, passed: Flags) -> Review:
        """`passed` is whether the equations of the plan were solved."""
        return Review(passed)
