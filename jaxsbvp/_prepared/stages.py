"""How wide the work is, from the first try at every path to the last at a few.

Each stage is the same kernels at other widths: so many paths in a chunk, and so many strips side by
side. From Python, a stage that no path reaches is never compiled.
"""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._flatten.pose import like_own
from .._jax.settings import on_accelerator
from .._jax.tracing import EitherArray, is_traced
from .._linear.blocks import is_small
from .._linear.mesh import Slots, Strips, make_slots
from .._model.args import Normal
from .._runtime.arrays import standard_size
from .._runtime.chunks import even_lanes, matrix_free_bytes, most_lanes, working_bytes
from .._runtime.memory import require_memory
from .._shooting.segmentation import GrowthBound
from .._shooting.steps import LONGEST_TILE, most_tiles, tile_length
from .._shooting.system import Solver, System

if TYPE_CHECKING:
    from .prepared import Prepared

_MANY = 64  # paths whose retries are worth compiling a wide stage for
_FEW = 6  # paths that are quicker one at a time than in a chunk
_TANGENT_LANES = 32  # a tangent keeps more for each grid point than a solve, so fewer fit the cache
MUCH_USED = 4096  # paths, after which a problem is taken to be no longer being edited
_THREADS = 2**18  # that a large GPU runs at once: an H100 has 132 times 2,048
_MUCH_USED_ON_A_GPU = 2**24  # at millions a second, fewer would not repay the wait
_WARPS = 64  # lanes, below which a GPU saves nothing
_NARROW = 8  # lanes, which cost Python no more than one does
# A lone path is padded to at least so many steps, so that most grids share their compiled code.
_LONE_STEPS = 512
_CHEAP_BYTES = 2**26  # well under what JAX itself takes


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Stage:
    lanes: int
    slots: int
    strips: Strips = Strips()
    tiled: bool = False  # whether the slots are the ends of tiles, and not every grid point
    first_only: bool = False  # whether it gives just the first strategy, to every path
    least: int = 1  # the fewest waiting paths for which it runs
    staged_after: float = math.inf  # so many paths, from Python: see `runner`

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
        options: dict[str, Any] = {"staged": self.staged, "dense": self.solver.has_blocks}
        # A GPU's retries are narrow, so the first try sets its width.
        options["slots"] = self.first_slots if on_accelerator() and self.adaptive else None
        return self.chunk_size or most_lanes(self.points, self.d, self.dtype, None, **options)

    @property
    def fitted_lanes(self) -> int:
        """The width that idles few lanes. From Python, it is one of eight in each octave."""
        lanes = even_lanes(self.paths, self.most_lanes)
        spacing = 1 if self.staged else max(8, standard_size(lanes, 1) // 16)
        return lanes if lanes == 1 else min(self.most_lanes, lanes + -lanes % spacing)

    def first(self, lanes: int, strips: Strips) -> Stage:
        slots = self.first_slots
        return Stage(lanes, slots, strips, tiled=slots < self.points, first_only=True)


def much_used() -> int:
    """Return after how many paths a try is compiled as a whole, and on a GPU unrolled."""
    return _MUCH_USED_ON_A_GPU if on_accelerator() else MUCH_USED


def plan_stages(work: Workload) -> tuple[Stage, ...]:
    """Return the stages of a solve, in order."""
    if not work.solver.has_blocks:
        return (_without_a_matrix(work),)
    stages = _for_an_accelerator(work) if on_accelerator() else _for_a_cpu(work)
    return stages if work.has_retries else (dataclasses.replace(stages[0], first_only=True),)


def tangent_lanes(system: System, ys: EitherArray, chunk_size: int | None) -> int:
    """Return the width of a staged tangent of those trajectories."""
    most = chunk_size or most_lanes(
        ys.shape[1], ys.shape[2], ys.dtype, dense=system.solver.has_blocks
    )
    return even_lanes(len(ys), most if on_accelerator() else min(most, _TANGENT_LANES))


def tangent_slots(system: System) -> Slots:
    """Return the slots of a staged tangent: every grid point for blocks, and else the tiles."""
    points = len(system.ts)
    if system.solver.has_blocks:
        strips = Strips.of_length(LONGEST_TILE, points) if on_accelerator() else Strips()
        return make_slots(jnp.int32(points - 1), system.condition_points, 1, points, False, strips)
    count = most_tiles(points - 1) + 1 + len(system.condition_points)
    tile = tile_length(system.steps)
    return make_slots(system.steps, system.condition_points, tile, count, True, Strips())


def _without_a_matrix(work: Workload) -> Stage:
    """Use one stage and one strip, since each step waits for the last."""
    few = work.paths < _FEW and not on_accelerator()
    # From Python a CPU's sizes are fixed, so that another batch compiles nothing.
    is_fitted = work.staged or on_accelerator()
    lanes = 1 if few else work.fitted_lanes if is_fitted else work.most_lanes
    stage = work.first(lanes, Strips())
    return dataclasses.replace(stage, first_only=not work.solver.iterates)


def _for_an_accelerator(work: Workload) -> tuple[Stage, ...]:
    """Put all that can be side by side, since a turn of a loop costs a launch at any width."""
    lanes = work.fitted_lanes
    if not work.adaptive:
        return (Stage(lanes, work.points, Strips.of_length(LONGEST_TILE, work.points, "never")),)
    # Strips only make up the threads that the paths leave idle. Joining them moves the most bytes.
    strips = max(1, _THREADS // lanes)
    first = work.first(
        lanes, Strips.of_length(-(-(work.first_slots - 1) // strips), work.first_slots)
    )
    first = dataclasses.replace(first, staged_after=0 if work.is_long_run else much_used())
    wide = Stage(lanes, work.points, Strips.of_length(LONGEST_TILE, work.points, "sometimes"))
    # A retry has a slot at every point, so these move half the bytes of the first try.
    narrow = dataclasses.replace(wide, lanes=min(lanes, max(_WARPS, lanes // 32)))
    if work.staged or lanes <= 4 * narrow.lanes:
        return first, narrow
    return first, dataclasses.replace(wide, lanes=4 * narrow.lanes, least=2 * narrow.lanes), narrow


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


def _is_cheap(points: int, d: int, dtype: np.dtype) -> bool:
    """Return whether one path can afford a slot at each of so many points without a thought."""
    return is_small(d) or working_bytes(points, points, d, dtype) <= _CHEAP_BYTES


def plan_widths(prepared: "Prepared", count: int, chunk_size: int | None, has_own: bool) -> Widths:
    """Return how to lay out so many paths: from Python, or staged if the set-up is traced."""
    _, points, d = prepared.guess.shape
    dtype = prepared.guess.dtype
    staged = is_traced(prepared)
    steps = prepared.system.steps if staged else np.asarray(prepared.system.steps)
    tiled = isinstance(prepared.rule, GrowthBound)
    # Another rule sees the grid as it is, and a grid that is being refined has its own padding.
    solver = prepared.system.solver
    if tiled and not staged and steps == points - 1 and (solver.has_blocks or is_small(d)):
        usual = standard_size(points - 1, _LONE_STEPS)
        is_lone = count == 1 and _is_cheap(usual, d, dtype)
        points = 1 + (usual if is_lone else standard_size(points - 1, LONGEST_TILE))
    # One path without noise costs little, so its first step reads the guess at every point.
    alone = not (prepared.model.layout.noise_dim or has_own) and _is_cheap(points, d, dtype)
    alone &= solver.has_blocks
    work = Workload(
        paths=count,
        points=points,
        d=d,
        dtype=dtype,
        inner_conditions=prepared.inner_conditions,
        chunk_size=chunk_size,
        adaptive=tiled and prepared.strategies[0].placed,
        tiled=tiled and not alone,
        staged=staged,
        is_long_run=prepared.is_long_run,
        solver=solver,
        has_retries=len(prepared.strategies) > 1,
    )
    return Widths(points, np.int32(1) if alone else tile_length(steps), plan_stages(work))


def require_room(prepared: "Prepared", paths: int, remedy: str, points: int | None = None) -> None:
    """Refuse so many paths at once if they do not fit in memory, by default on its own grid."""
    points = points or prepared.guess.shape[1]
    layout = prepared.model.layout
    d = layout.size
    dtype = np.dtype(layout.state.dtype)
    # The states and increments as they are made and as they are returned.
    stored = paths * points * (2 * d + 2 * layout.noise_dim + 1) * dtype.itemsize
    # A path's own parameters as they are drawn, as they are kept, and in a chunk.
    own = (like_own(x, dtype) for x in prepared.sources if isinstance(x, Normal))
    stored += 3 * paths * sum(x.size * x.dtype.itemsize for x in own)
    what = f"Solving {paths:,} path(s) of {d:,} state(s) on {points:,} points"
    remedy = remedy if paths > 1 else "Use fewer states or points, or a smaller `max_points`."
    if not prepared.system.solver.has_blocks:
        require_memory(stored + matrix_free_bytes(points, d, dtype), what, remedy)
        return
    if not is_small(d):
        remedy += " With an explicit stepper and the default segmentation, it needs no matrix."
    slots = points if _is_cheap(points, d, dtype) else min(points, most_tiles(points - 1) + 1)
    require_memory(stored + working_bytes(points, slots, d, dtype), what, remedy)


def chunk_size_for(prepared: "Prepared", mesh: Mesh) -> int:
    """Return the most paths that one of those devices should solve at a time."""
    _, points, d = prepared.guess.shape
    dense = prepared.system.solver.has_blocks
    return most_lanes(points, d, prepared.guess.dtype, mesh.local_devices[0], mesh.size > 1, dense)
