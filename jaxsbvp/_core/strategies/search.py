"""Start again from the guess, and get past the places where the Jacobian is singular."""

import dataclasses

from ..._linear.blocks import Flags
from ..newton import Limits
from .base import AbstractStrategy, Plan, Record, Review


@dataclasses.dataclass(frozen=True)
class Leap(AbstractStrategy):
    """On short segments, take any finite step that is damped to `length` or less."""

    pieces: int
    length: float
    max_steps: int = 40
    wary: bool = False

    def plan(self, record: Record) -> Plan:
        limits = Limits(self.max_steps, leap=self.length)
        return Plan(pieces=self.pieces, wary=self.wary, limits=limits)

    def review(self, record: Record, passed: Flags) -> Review:
        return Review(passed, explains=False)


@dataclasses.dataclass(frozen=True)
class Walk(AbstractStrategy):
    """Stride along the direction that the conditions determine worst: see `_linear.walk`."""

    sense: float

    def plan(self, record: Record) -> Plan:
        return Plan(limits=Limits(max_steps=60, leap=1.0, walk=self.sense))

    def review(self, record: Record, passed: Flags) -> Review:
        return Review(passed, explains=False)
