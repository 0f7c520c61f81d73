"""How wide the chunks are, from the first try at every path to the last at a few.

Each stage is the same code at another size. Called from Python, one that no path reaches is
never compiled.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.sweep import LONGEST_TILE
from .._runtime.chunks import even_lanes
from .._runtime.control import cores, namespace

_TILES = 32  # a grid of few steps has shorter tiles, so as to have about this many
_CHUNKS = 4  # to a call from Python, which costs about as much as one of them
_MANY = 64  # paths whose retries are worth compiling a wide stage for
_FEW = 6  # paths that are quicker one at a time than in a chunk


class Stage(NamedTuple):
    lanes: int
    slots: int
    tiled: bool = False  # whether the slots are the ends of tiles, and not every grid point
    first_only: bool = False  # whether it gives just the first strategy, to every path
    least: int = 1  # the fewest waiting paths for which it runs
    chunks: int = 1  # to a call
    apart: bool = False  # whether Python hands each path to a staged copy of this stage
    parallel: bool = False

    @property
    def threads(self) -> int:
        return cores() if self.parallel else 1


def tile_length(steps: Any) -> Any:
    xp, length = namespace(steps), 1
    for power in range(1, LONGEST_TILE.bit_length()):
        length = xp.where(steps > _TILES << power - 1, 1 << power, length)
    return xp.asarray(length, np.int32)


def plan_stages(
    paths: int, points: int, anchors: int, most: int, tiled: bool, staged: bool, parallel: bool
) -> list[Stage]:
    """For a grid of that capacity, with at `most` so many lanes. See `Stage` for the rest."""
    on_cpu = jax.default_backend() == "cpu"
    single = Stage(1, points, parallel=parallel)
    if paths == 1 or on_cpu and paths < _FEW and most > paths:
        return [single]
    # From Python the sizes are fixed, so that another batch compiles nothing.
    lanes = even_lanes(paths, most) if staged else most
    wide = single._replace(lanes=lanes, chunks=1 if staged or lanes == 1 else _CHUNKS)
    if not tiled:
        return [wide]
    slots = min(points, max(_TILES, -(-(points - 1) // LONGEST_TILE)) + 1 + anchors)
    first = wide._replace(slots=slots, tiled=slots < points, first_only=True)
    if not on_cpu or lanes == 1:
        return [first, wide]
    # A staged program must compile all its stages, which three would make too long a wait.
    if staged:
        return [first, single]
    return [first, wide._replace(least=_MANY), single._replace(apart=True)]
