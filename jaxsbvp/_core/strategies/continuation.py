"""Solve an easier problem, and turn it into the real one in stages."""

import dataclasses
from typing import ClassVar

from ..._linear.blocks import Flags, Lanes
from ..._runtime.control import namespace
from ..newton import Limits
from .base import DENSE, SHORT, AbstractStrategy, Plan, Record, Review

_TRIES = 40  # at up to 12 steps each, which leaves some of Newton's 800 for the rest
_FIRST_STRIDE = 1 / 8  # from which four successes reach the end
_SMALLEST_STRIDE = 2.0**-12  # six failures in a row, which is what a fold looks like
_LIMITS = Limits(max_steps=12, min_damping=1e-2)  # a shorter stride is cheaper than a long search


@dataclasses.dataclass(frozen=True)
class _Continuation(AbstractStrategy):
    """The level rises from 0 to 1, by strides that double on success and shrink on failure."""

    origin: ClassVar[float]  # the level that is solved from the outset, or -1

    def _stage(self, record: Record) -> tuple[Lanes, Lanes, Lanes]:
        """The level that has been reached, the stride, and the level to try."""
        xp = namespace(record)
        fresh = record.tries == 0
        reached, stride = record.memory
        reached = xp.where(fresh, self.origin, reached)
        stride = xp.where(fresh, _FIRST_STRIDE, stride)
        return reached, stride, xp.where(reached < 0, 0, xp.minimum(1, reached + stride))

    def review(self, record: Record, passed: Flags) -> Review:
        xp = namespace(record)
        reached, stride, level = self._stage(record)
        stride = xp.where(passed, 2 * stride, (level - reached) / 4)
        reached = xp.where(passed, level, reached)
        again = (reached >= 0) & (stride >= _SMALLEST_STRIDE) & (record.tries + 1 < _TRIES)
        return Review(
            solved=passed & (level == 1),
            again=again,
            keep_progress=False,
            explains=False,
            memory=(reached, stride),
        )


@dataclasses.dataclass(frozen=True)
class RaiseNoise(_Continuation):
    """Start without noise."""

    origin: ClassVar[float] = -1.0

    def plan(self, record: Record) -> Plan:
        reached, _, level = self._stage(record)
        return Plan(resume=reached >= 0, noise=level, pieces=SHORT, limits=_LIMITS)


@dataclasses.dataclass(frozen=True)
class ReleaseDynamics(_Continuation):
    """Start from equations that the guess solves, in which the dynamics are slowed to a halt."""

    origin: ClassVar[float] = 0.0

    def plan(self, record: Record) -> Plan:
        reached, _, level = self._stage(record)
        return Plan(resume=reached > 0, slack=1 - level, pieces=DENSE, limits=_LIMITS)
