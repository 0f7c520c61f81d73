"""The shooting points of a chunk of paths, and the loops over them.

A *slot* is a grid point that may be a shooting point: every one, or only the ends of tiles of a
few steps. Each path has a mask over the slots, its *nodes*. So there is no capacity to choose, and
no gather between paths.

The slots are cut into *strips* of equal length, which are worked on side by side. A CPU has one
strip, since a chunk of paths already fills its cache. A GPU has many, since it pays for each turn
of a loop and hardly at all for the width of a turn.
"""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from .._jax.loops import fold, masked_scan
from .._jax.tracing import any_lane, batch_max
from .._runtime.control import namespace
from .blocks import at, put

Carry = TypeVar("Carry")

# Enough to see the size of a solution that has a single segment, and few enough to cost nothing.
_LOOKOUTS = 8


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Strips:
    """How wide the work is. It is fixed at compile time, and changes no answer.

    Attributes:
        count: How many strips lie side by side.
        masked: Whether loops visit every slot, under masks. Otherwise they stop only where some
            path has a node, which is less work, but makes a GPU wait for its host at each turn.
        cut: Whether the paths have a node at the start of every strip. The elimination does not
            mind, but a sweep can only start a strip where the state is known.
    """

    count: int = 1
    masked: bool = False
    cut: Literal["always", "sometimes", "never"] = "always"

    @classmethod
    def of_length(
        cls, length: int, slots: int, cut: Literal["always", "sometimes", "never"] = "always"
    ) -> "Strips":
        """Return as few strips as each span at most `length` gaps between slots."""
        return cls(-(-(slots - 1) // length), True, cut)

    def length(self, slots: int) -> int:
        return -(-(slots - 1) // self.count)


class Slots(NamedTuple):
    """The grid points that may be nodes. The arrays end in spare ones, at the last grid point."""

    points: Int[Array, " slots"]  # the grid index of each
    last: Int[Array, ""]  # the slot of the grid's end
    condition_points: Int[Array, " times"]  # the slots at which the conditions read the state
    condition_at: Int[
        Array, " slots"
    ]  # one of the condition points there, or their count if none is
    forced: Bool[
        Array, " slots"
    ]  # the ends and the condition points, which are nodes of every path
    lookouts: Bool[Array, " slots"]  # where every path records its size, node or not
    seams: Bool[Array, " slots"]  # where a strip starts
    strips: Strips


def make_slots(
    steps: Array,
    condition_points: Array,
    tile: Array | int,
    count: int,
    tiled: bool,
    strips: Strips,
) -> Slots:
    """Make `count` slots: at every point, or if `tiled` at tile ends and condition points."""
    xp = namespace(steps, condition_points)
    numbers = xp.arange(count, dtype=np.int32)
    if tiled:
        points = xp.minimum(xp.concatenate([numbers * tile, condition_points]), steps)
        points = xp.sort(points)
        repeated = points == xp.roll(points, 1)
        points = xp.sort(xp.where(repeated, steps, points))[:count]
        condition_points = xp.sum(points[None] < condition_points[:, None], axis=1, dtype=np.int32)
    else:
        points = xp.minimum(numbers, steps)
    last = xp.sum(points < steps, dtype=np.int32)

    condition_at = xp.full(count, len(condition_points), np.int32)
    if xp is np:
        condition_at[condition_points] = np.arange(len(condition_points))
    else:
        condition_at = condition_at.at[condition_points].min(
            jnp.arange(len(condition_points), dtype=np.int32)
        )
    forced = (condition_at < len(condition_points)) | (numbers == 0) | (numbers == last)
    spacing = tile * -(-steps // (tile * _LOOKOUTS))
    lookouts = (points % spacing == 0) & (numbers < last) | (numbers == last)
    seams = (numbers % strips.length(count) == 0) & (numbers < last)
    return Slots(
        points.astype(np.int32),
        last,
        condition_points,
        condition_at,
        forced,
        lookouts,
        seams,
        strips,
    )


class Stops(NamedTuple):
    """The slots that any path of a chunk needs."""

    slots: Int[Array, " slots"]  # in order, then padding
    filled: Int[Array, ""]


class Mesh(NamedTuple):
    """The nodes of a chunk of paths. A *leg* leads from one stop of a loop to the next."""

    slots: Slots
    nodes: Bool[Array, "slots lanes"]
    sizes: Int[Array, " lanes"]  # how many nodes each path has
    stops: Stops | None  # `None` if the loops are masked, and so stop at every slot

    @property
    def masked(self) -> bool:
        return self.stops is None

    def forward(
        self, body: Callable[[Array, Array, Carry], Carry], carry: Carry, reverse: bool = False
    ) -> Carry:
        """Fold `body(begin, end, carry)` over the legs, from first to last."""

        def turn(i: Array, carry: Carry) -> Carry:
            return body(self._stop(i), self._stop(i + 1), carry)

        return fold(self._legs, turn, carry, reverse, is_short=False)

    def backward(self, body: Callable[[Array, Array, Carry], Carry], carry: Carry) -> Carry:
        """Fold `body(begin, end, carry)` over the legs, from last to first."""
        return self.forward(body, carry, reverse=True)

    def scan(self, body: Callable[[Array, Array | bool, Carry], Carry], carry: Carry) -> Carry:
        """Scan `body(slot, is_real, carry)` over the ends of the legs.

        The turns that only fill up the scan are given slot 0, at which no leg ends.
        """
        if self.stops is None:
            return fold(
                self._legs, lambda i, carry: body(i + 1, True, carry), carry, is_short=False
            )
        legs = self.stops.filled - 1

        def turn(i: Array, carry: Carry) -> Carry:
            return body(jnp.where(i < legs, self._stop(i + 1), 0), i < legs, carry)

        return masked_scan(legs, turn, carry)

    def summarise(self, measure: Callable[[Array], "Totals"], zero: "Totals") -> "Totals":
        """Combine `measure(slot)` over the stops. It must give zeros at any other slot."""
        if self.stops is None:
            return summarise_rows(len(self.nodes), measure, zero, at_once=True)
        return summarise_rows(self.stops.filled, lambda i: measure(self._stop(i)), zero, False)

    def tabulate(self, row: Callable[[Array], Array], blank: Array) -> Array:
        """Return an array that holds `row(slot)` at the stops."""
        if self.stops is None:
            return jax.vmap(row)(jnp.arange(len(blank), dtype=np.int32))

        def write(i: Array, table: Array) -> Array:
            return put(table, self._stop(i), row(self._stop(i)))

        return fold(self.stops.filled, write, blank)

    def side_by_side(
        self,
        fn: Callable[["Mesh", PyTree, PyTree], tuple[PyTree, PyTree]],
        by_slot: PyTree,
        by_strip: PyTree = None,
        seam_from: Literal["before", "after"] = "before",
    ) -> tuple[PyTree, PyTree]:
        """Apply `fn(strip, by_slot, by_strip)` to each strip, as if it were the whole mesh.

        `fn` also returns arrays by slot and by strip. The slot that two strips share gets its
        value from the strip before it or after it.
        """
        slots = self.slots
        if slots.strips.count == 1:
            rows, own = fn(self, by_slot, jax.tree.map(lambda x: x[0], by_strip))
            return rows, jax.tree.map(lambda x: x[None], own)

        def one_strip(marks: dict[str, Array], nodes: Array, *inputs: PyTree) -> PyTree:
            own_slots = slots._replace(strips=Strips(masked=True), **marks)
            return fn(Mesh(own_slots, nodes, self.sizes, None), *inputs)

        names = ("points", "condition_at", "forced", "lookouts", "seams")
        marks = {name: getattr(slots, name) for name in names}
        pieces = jax.tree.map(lambda x: _cut(x, slots.strips), (marks, self.nodes, by_slot))
        rows, own = jax.vmap(one_strip)(*pieces, by_strip)
        return jax.tree.map(lambda x: _glue(x, seam_from)[: len(self.nodes)], rows), own

    @property
    def _legs(self) -> Array | int:
        return len(self.nodes) - 1 if self.stops is None else self.stops.filled - 1

    def _stop(self, i: Array) -> Array:
        return i if self.stops is None else at(self.stops.slots, i)


def make_mesh(slots: Slots, nodes: Bool[Array, "slots lanes"], active: Array) -> Mesh:
    """Return the mesh that serves the active lanes. The others compute values that nobody reads."""
    if slots.strips.masked:
        return Mesh(slots, nodes, nodes.sum(0, dtype=np.int32), None)
    needed = any_lane(nodes & active[None] | slots.lookouts[:, None])

    def collect(n: Array, carry: tuple[Stops, Array]) -> tuple[Stops, Array]:
        stops, sizes = carry
        stops = Stops(put(stops.slots, stops.filled, n), stops.filled + at(needed, n))
        return stops, sizes + at(nodes, n)

    no_stops = Stops(jnp.zeros(len(nodes), np.int32), jnp.int32(0))
    no_nodes = jnp.zeros(active.shape, np.int32)
    stops, sizes = fold(batch_max(slots.last) + 1, collect, (no_stops, no_nodes))
    return Mesh(slots, nodes, sizes, stops)


class Totals(NamedTuple):
    """Terms that are not negative, to be combined over rows."""

    sums: PyTree = None
    maxima: PyTree = None


def summarise_rows(
    count: Array | int, measure: Callable[[Array], Totals], zero: Totals, at_once: bool
) -> Totals:
    """Combine `measure(i)` over `range(count)`: in a loop, or `at_once` for a fixed count."""
    if at_once:
        terms = jax.vmap(measure)(jnp.arange(count, dtype=np.int32))
        return Totals(
            jax.tree.map(lambda x: x.sum(0), terms.sums),
            jax.tree.map(lambda x: x.max(0), terms.maxima),
        )

    def include(i: Array, total: Totals) -> Totals:
        term = measure(i)
        return Totals(
            jax.tree.map(jnp.add, total.sums, term.sums),
            jax.tree.map(jnp.maximum, total.maxima, term.maxima),
        )

    return fold(count, include, zero)


def _cut(x: Array, strips: Strips) -> Array:
    """Turn `(slots, ...)` into `(strips, length + 1, ...)`, and fill the last with spare slots."""
    length = strips.length(len(x))
    spare = strips.count * length + 1 - len(x)
    if spare:
        filler = jnp.zeros_like(x[-1:]) if x.dtype == bool else x[-1:]
        x = jnp.concatenate([x, jnp.repeat(filler, spare, axis=0)])
    firsts = jax.lax.slice_in_dim(x, 0, len(x) - 1, length)[:, None]
    others = x[1:].reshape(strips.count, length, *x.shape[1:])
    return jnp.concatenate([firsts, others], axis=1)


def _glue(x: Array, seam_from: str) -> Array:
    def end_to_end(rows: Array) -> Array:
        return rows.reshape(rows.shape[0] * rows.shape[1], *rows.shape[2:])

    if seam_from == "before":
        return jnp.concatenate([x[0, :1], end_to_end(x[:, 1:])])
    return jnp.concatenate([end_to_end(x[:, :-1]), x[-1, -1:]])
