"""How wide the work is, from the first try at every path to the last at a few.

Each stage is the same code at other widths: so many paths in a chunk, and so many strips side by
side. Called from Python, a stage that no path reaches is never compiled.
"""

from typing import NamedTuple

from .._core.sweep import LONGEST_TILE, most_tiles
from .._linear.mesh import Strips
from .._runtime.chunks import even_lanes
from .._runtime.control import cores
from .._runtime.settings import on_accelerator

_CHUNKS = 4  # to a call from Python, which costs about as much as one of them
_MANY = 64  # paths whose retries are worth compiling a wide stage for
_FEW = 6  # paths that are quicker one at a time than in a chunk


class Stage(NamedTuple):
    lanes: int
    slots: int
    strips: Strips = Strips()
    tiled: bool = False  # whether the slots are the ends of tiles, and not every grid point
    first_only: bool = False  # whether it gives just the first strategy, to every path
    least: int = 1  # the fewest waiting paths for which it runs
    chunks: int = 1  # to a call
    apart: bool = False  # whether Python hands each path to a staged copy of this stage
    parallel: bool = False

    @property
    def threads(self) -> int:
        return cores() if self.parallel else 1


class Workload(NamedTuple):
    """What the widths are chosen from."""

    paths: int
    points: int  # of the grid, with its padding
    inner_anchors: int  # at most so many anchors lie within tiles
    most_lanes: int
    adaptive: bool  # whether the solver is free to add shooting points
    tiled: bool  # whether the first try may place them at the ends of tiles alone
    staged: bool  # whether all of it is compiled as one program
    parallel: bool

    @property
    def first_slots(self) -> int:
        tiled = most_tiles(self.points - 1) + 1 + self.inner_anchors
        return min(self.points, tiled) if self.tiled else self.points


def plan_stages(work: Workload) -> list[Stage]:
    return _for_an_accelerator(work) if on_accelerator() else _for_a_cpu(work)


def _for_an_accelerator(work: Workload) -> list[Stage]:
    """A turn of a loop costs a launch, whatever its width. So all that can be is side by side."""
    lanes = even_lanes(work.paths, work.most_lanes)
    if not work.adaptive:
        return [Stage(lanes, work.points, Strips.of_length(LONGEST_TILE, work.points, "never"))]
    slots = work.first_slots
    first = Stage(lanes, slots, Strips.of_length(1, slots), slots < work.points, first_only=True)
    retries = Stage(lanes, work.points, Strips.of_length(LONGEST_TILE, work.points, "sometimes"))
    return [first, retries]


def _for_a_cpu(work: Workload) -> list[Stage]:
    """A chunk of paths fills the vector units and the cache, so there is one strip."""
    # For a lone path, tiles side by side took twice as long. A first stage on tiles saved at most a
    # quarter of the time, and would compile the solver twice.
    single = Stage(1, work.points, parallel=work.parallel)
    if work.paths == 1 or work.paths < min(_FEW, work.most_lanes):
        return [single]
    # From Python the sizes are fixed, so that another batch compiles nothing.
    lanes = even_lanes(work.paths, work.most_lanes) if work.staged else work.most_lanes
    wide = single._replace(lanes=lanes, chunks=1 if work.staged or lanes == 1 else _CHUNKS)
    if not work.tiled:
        return [wide]
    slots = work.first_slots
    first = wide._replace(slots=slots, tiled=slots < work.points, first_only=True)
    if lanes == 1:
        return [first, wide]
    # A staged program must compile all its stages, which three would make too long a wait.
    if work.staged:
        return [first, single]
    return [first, wide._replace(least=_MANY), single._replace(apart=True)]
