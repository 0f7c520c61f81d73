"""How wide the work is, from the first try at every path to the last at a few.

Each stage is the same kernels at other widths: so many paths in a chunk, and so many strips side by
side. Driven from Python, a stage that no path reaches is never compiled.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.settings import on_accelerator
from .._jax.types import EitherArray
from .._linear.blocks import is_small
from .._linear.mesh import Slots, Strips, make_slots
from .._runtime.arrays import standard_size
from .._runtime.chunks import even_lanes, most_lanes
from .._shooting.attempt import Tried, attempt
from .._shooting.march import march
from .._shooting.matrix_free import attempt_matrix_free
from .._shooting.steps import LONGEST_TILE, most_tiles, tile_length
from .._shooting.system import Solver, System

_MANY = 64  # paths whose retries are worth compiling a wide stage for
_FEW = 6  # paths that are quicker one at a time than in a chunk
_TANGENT_LANES = 32  # a tangent keeps more for each grid point than a solve, so fewer fit the cache
MUCH_USED = 4096  # paths, after which a problem is taken to be no longer being edited
_NARROW = 8  # lanes, which cost Python no more than one does


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Stage:
    lanes: int
    slots: int
    strips: Strips = Strips()
    tiled: bool = False  # whether the slots are the ends of tiles, and not every grid point
    first_only: bool = False  # whether it gives just the first strategy, to every path
    least: int = 1  # the fewest waiting paths for which it runs
    staged_after: float = math.inf  # so many paths, when it is driven from Python: see `runner`
    attempt: Callable[..., Tried] = attempt

    def make_slots(
        self, steps: EitherArray, condition_points: EitherArray, tile: EitherArray
    ) -> Slots:
        return make_slots(steps, condition_points, tile, self.slots, self.tiled, self.strips)


class Widths(NamedTuple):
    """How a batch is laid out."""

    points: int  # of the grid, with its padding
    tile: EitherArray
    stages: tuple[Stage, ...]


class Workload(NamedTuple):
    """What the widths are chosen from."""

    paths: int
    points: int  # of the grid, with its padding
    d: int
    dtype: np.dtype
    inner_conditions: int  # at most so many condition points lie within tiles
    chunk_size: int | None
    adaptive: bool  # whether the solver is free to add shooting points
    tiled: bool  # whether the first try may place them at the ends of tiles alone
    staged: bool  # whether all of it is compiled as one program
    is_long_run: bool  # whether many more paths are sure to follow
    solver: Solver
    has_retries: bool

    @property
    def first_slots(self) -> int:
        tiled = most_tiles(self.points - 1) + 1 + self.inner_conditions
        return min(self.points, tiled) if self.tiled else self.points

    @property
    def most_lanes(self) -> int:
        options = {"staged": self.staged, "dense": self.solver is Solver.DENSE}
        return self.chunk_size or most_lanes(self.points, self.d, self.dtype, None, **options)

    def first(self, lanes: int, strips: Strips) -> Stage:
        slots = self.first_slots
        return Stage(lanes, slots, strips, tiled=slots < self.points, first_only=True)


def plan_stages(work: Workload) -> tuple[Stage, ...]:
    """Return the stages of a solve, in order."""
    if work.solver is not Solver.DENSE:
        return (_without_a_matrix(work),)
    stages = _for_an_accelerator(work) if on_accelerator() else _for_a_cpu(work)
    return stages if work.has_retries else (dataclasses.replace(stages[0], first_only=True),)


def tangent_lanes(most: int) -> int:
    """Return the width of a staged tangent, given that of a solve."""
    return most if on_accelerator() else min(most, _TANGENT_LANES)


def tangent_slots(system: System) -> Slots:
    """Return the slots of a staged tangent: every grid point for blocks, and else the tiles."""
    points = len(system.ts)
    if system.solver is Solver.DENSE:
        strips = Strips.of_length(LONGEST_TILE, points) if on_accelerator() else Strips()
        return make_slots(jnp.int32(points - 1), system.condition_points, 1, points, False, strips)
    count = most_tiles(points - 1) + 1 + len(system.condition_points)
    tile = tile_length(system.steps)
    return make_slots(system.steps, system.condition_points, tile, count, True, Strips())


def _without_a_matrix(work: Workload) -> Stage:
    """Use one stage and one strip, since each step waits for the last."""
    few = work.paths < _FEW and not on_accelerator()
    paths = work.paths if work.staged else standard_size(work.paths, 1)
    # From Python a CPU's sizes are fixed, so that another batch compiles nothing.
    is_fitted = work.staged or on_accelerator()
    lanes = 1 if few else even_lanes(paths, work.most_lanes) if is_fitted else work.most_lanes
    stage = work.first(lanes, Strips())
    if work.solver is Solver.MARCH:
        return dataclasses.replace(stage, attempt=march)
    return dataclasses.replace(stage, attempt=attempt_matrix_free, first_only=False)


def _for_an_accelerator(work: Workload) -> tuple[Stage, ...]:
    """Put all that can be side by side, since a turn of a loop costs a launch at any width."""
    # From Python the sizes are few, so that another batch seldom compiles anything.
    paths = work.paths if work.staged else standard_size(work.paths, 1)
    lanes = even_lanes(paths, work.most_lanes)
    if not work.adaptive:
        return (Stage(lanes, work.points, Strips.of_length(LONGEST_TILE, work.points, "never")),)
    first = work.first(lanes, Strips.of_length(1, work.first_slots))
    retries = Stage(lanes, work.points, Strips.of_length(LONGEST_TILE, work.points, "sometimes"))
    return first, retries


def _for_a_cpu(work: Workload) -> tuple[Stage, ...]:
    """Use one strip, since a chunk of paths fills the vector units and the cache."""
    single = Stage(1, work.points)
    if work.paths == 1 or work.paths < min(_FEW, work.most_lanes):
        # A first stage on tiles would compile the solver twice, which pays only for large blocks.
        saves_blocks = not is_small(work.d) and work.first_slots < work.points
        return (work.first(1, Strips()), single) if saves_blocks else (single,)
    # From Python the sizes are fixed, so that another batch compiles nothing.
    lanes = even_lanes(work.paths, work.most_lanes) if work.staged else work.most_lanes
    wide = Stage(lanes, work.points, staged_after=MUCH_USED if lanes > 1 else math.inf)
    first = work.first(lanes, Strips()) if work.tiled else wide
    at_once = work.is_long_run and lanes > 1
    first = dataclasses.replace(first, staged_after=0 if at_once else wide.staged_after)
    if not work.tiled:
        return (first,)
    # A staged program must compile all its stages, which three would make too long a wait.
    if work.staged or lanes == 1:
        return first, single
    if lanes <= _NARROW:
        return first, wide
    return first, dataclasses.replace(wide, least=_MANY), dataclasses.replace(wide, lanes=_NARROW)
