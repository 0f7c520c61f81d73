"""Start near the guess, when it is the guess itself that is degenerate or overflows."""

import dataclasses

from ..._model.results import NOT_CONVERGED
from ..newton import Limits
from .base import AbstractStrategy, Choice, Plan, Record


@dataclasses.dataclass(frozen=True)
class OtherGuess(AbstractStrategy):
    """A guess that is disturbed, off a kink or a symmetry, or shrunk towards zero."""

    pieces: int
    scale: float = 1.0
    jitter: float = 0.0

    def wants(self, record: Record) -> Choice:
        return ~record.moved | (record.code != NOT_CONVERGED)

    def plan(self, record: Record) -> Plan:
        limits = Limits(max_steps=40, leap=1 / 16)
        return Plan(scale=self.scale, jitter=self.jitter, pieces=self.pieces, limits=limits)
