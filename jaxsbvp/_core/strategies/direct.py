"""Newton's method on the problem as it stands."""

import dataclasses

from ..._linear.blocks import Flags
from ..newton import Limits
from .base import AbstractStrategy, Choice, Plan, Record, Review


@dataclasses.dataclass(frozen=True)
class Quick(AbstractStrategy):
    """Long segments are cheap, but not worth following once they need much damping."""

    tiled: bool
    wary: bool

    def wants(self, record: Record) -> Choice:
        return self.tiled or record.steep

    def plan(self, record: Record) -> Plan:
        limits = Limits(max_steps=12, min_damping=0.2, bold=True)
        return Plan(tiled=self.tiled, follow=True, wary=self.wary, limits=limits)


@dataclasses.dataclass(frozen=True)
class Patient(AbstractStrategy):
    """The points that the user's rule asks for, and no others, from the guess or from theta."""

    from_theta: bool = False

    def plan(self, record: Record) -> Plan:
        return Plan(from_theta=self.from_theta, limits=Limits(max_steps=100))

    def review(self, record: Record, passed: Flags) -> Review:
        return Review(passed, explains=not self.from_theta)


@dataclasses.dataclass(frozen=True)
class Resume(AbstractStrategy):
    """Go on from the last iterate, with points placed along it and on shorter segments."""

    pieces: int
    limits: Limits
    denser: bool = False
    wary: bool = False

    def plan(self, record: Record) -> Plan:
        return Plan(
            resume=True, denser=self.denser, pieces=self.pieces, wary=self.wary, limits=self.limits
        )

    def review(self, record: Record, passed: Flags) -> Review:
        return Review(passed, explains=self.limits.leap == 0)
