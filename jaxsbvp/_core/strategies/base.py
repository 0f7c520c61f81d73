"""What a strategy is: it plans a try from a path's record, and reviews how the try went.

A plan is plain data, so that under `jit` all strategies share one compiled try. The arrays are
NumPy's or traced, and `namespace` gives the matching functions.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

from ..newton import Limits

SHORT, DENSE = 64, 2048  # numbers of pieces. At a step a piece, shooting is a global method.


class Record(NamedTuple):
    """Where each path stands."""

    strategy: Any  # its place in the order, or past the end once the path is done with
    tries: Any  # with that strategy
    memory: tuple[Any, Any]  # two numbers that the strategy may keep between its tries
    steps: Any
    code: Any
    residual: Any
    condition: Any
    sensitivity: Any
    resumable: Any  # whether an iterate has been kept
    moved: Any  # whether one of the first two strategies took a step
    steep: Any  # whether the first try was on tiles, and might do better step by step
    one_sided: Any  # whether the conditions read the first state alone
    degenerate: Any  # whether the equations were met where they are singular
    ever_regular: Any  # whether they were anything but plainly singular somewhere


class Plan(NamedTuple):
    """One try. The first three fields may differ between paths."""

    resume: Any = False  # start from the kept iterate, if there is one, and not from the guess
    noise: Any = 1.0  # the share of the noise to keep
    slack: Any = 0.0  # see `Equations`
    scale: Any = 1.0  # multiply the guess by this,
    jitter: Any = 0.0  # and disturb it by this share of its size
    from_theta: Any = False
    tiled: Any = False  # place points at the ends of tiles only
    placed: Any = True  # use the segmentation's points
    denser: Any = False  # tighten the segmentation, and keep the last try's points as well
    pieces: Any = 1  # how many equal ones to cut on top of those
    follow: Any = False  # take the first step about the guess at every tile: see `survey`
    detached: Any = False  # see `Equations`
    # A stepper can jump a pole of the flow, to a solution that the real equation lacks. A wary
    # try drops a solution with such a spike. If it is only a layer, a later one finds it again.
    wary: Any = False
    limits: Limits = Limits()


class Review(NamedTuple):
    solved: Any
    again: Any = False  # stay with this strategy
    keep_progress: Any = True  # keep an iterate that moved, though it did not converge
    explains: Any = True  # a failure here says something about the problem itself
    memory: tuple[Any, Any] = (0.0, 0.0)


@dataclasses.dataclass(frozen=True)
class AbstractStrategy(abc.ABC):
    def wants(self, record: Record) -> Any:
        """Which paths it is worth trying."""
        return True

    @abc.abstractmethod
    def plan(self, record: Record) -> Plan: ...

    def review(self, record: Record, passed: Any) -> Review:
        """`passed` is whether the equations of the plan were solved."""
        return Review(passed)
