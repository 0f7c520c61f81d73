"""Follow the flow from the start, which suits conditions that are all or mostly there."""

import dataclasses

from ..._linear.blocks import Flags
from ..newton import Limits
from .base import AbstractStrategy, Choice, Plan, Record, Review


@dataclasses.dataclass(frozen=True)
class March(AbstractStrategy):
    """Meet conditions that read the start alone, and step forward, however chaotic the flow."""

    known: bool = False  # that the conditions are of that kind

    def wants(self, record: Record) -> Choice:
        return self.known or record.one_sided

    def plan(self, record: Record) -> Plan:
        return Plan(placed=False, detached=True, limits=Limits(max_steps=20, leap=1.0))


@dataclasses.dataclass(frozen=True)
class SimpleShooting(AbstractStrategy):
    """A few steps on one segment, only to find the next strategy a start."""

    def plan(self, record: Record) -> Plan:
        return Plan(placed=False, wary=True, limits=Limits(max_steps=3, leap=1.0))

    def review(self, record: Record, passed: Flags) -> Review:
        return Review(False, keep_progress=False, explains=False)
