"""An event as a function of `z`, the standard normals behind a path and its parameters.

Its *margin* is the most by which an entry of the observable exceeds its threshold, so the event is
`margin > 0`. Everything that goes in or comes out here is NumPy's.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from .._ensemble.job import Job, observed_numbers, spread, workers
from .._jax.code import kernel
from .._jax.settings import on_accelerator
from .._jax.tracing import EitherArray
from .._model.args import Normal
from .._model.brownian import map_keys, path_keys
from .._model.levy import Increment, draw, wedge
from .._model.solution import Solution
from .._runtime.chunks import padded
from .._runtime.control import to_numpy
from .._runtime.devices import in_threads
from .._shooting.system import Paths

_MOST_PATHS_A_CALL = 264  # a CPU's chunk, and about what is drawn between two looks at the weights
_MOST_PATHS_ON_A_GPU = 4096  # which take no longer there than a few
_MOST_NUMBERS_A_CALL = 2**23  # in the trajectories
_MOST_STEPS_OF_A_SEARCH = 60  # of Newton's method. A search strays to where there is no solution.
# Halvings of a line through the boundary. The first narrow it to where a smooth margin is linear,
# and the others must then shrink its change.
_HALVINGS = (6, 4)

Normals = Float[np.ndarray, "paths normals"]


class Points(NamedTuple):
    """Some values of all that is random."""

    z: Normals
    rows: Int[np.ndarray, " paths"]  # of the `PerPath` leaves
    # Which paths of the key lend their Levy areas. A search has none, and these are negative.
    numbers: Int[np.ndarray, " paths"]

    def take(self, which: np.ndarray | slice) -> "Points":
        return Points(*(x[which] for x in self))

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> "Points":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Particles(NamedTuple):
    """Points whose weights add up to the chance of any set."""

    points: Points
    weights: Float[np.ndarray, " paths"]
    margin: Float[np.ndarray, " paths"]


class Crossings(NamedTuple):
    lines: Int[np.ndarray, " crossings"]  # which segments cross the boundary
    shares: Float[np.ndarray, " crossings"]  # of their length, at which they do
    slopes: Float[np.ndarray, " crossings"]  # the size of the margin's there, per length
    entries: Int[np.ndarray, " crossings"]
    has_jump: bool  # whether the margin leaps over 0 on any


class Gradients(NamedTuple):
    margin: Float[np.ndarray, " paths"]  # of one entry. It is NaN where the solve failed.
    gradient: Normals
    entry: Int[np.ndarray, " paths"]


class Event:
    """Evaluates margins, a fixed number of paths at a time, and counts the solves."""

    def __init__(
        self,
        job: Job,
        above: np.ndarray,
        is_lower: bool,
        mesh: Mesh,
        on_solves: Callable[[int], object],
    ):
        prepared = job.prepared
        _, points, d = prepared.guess.shape
        self.job = job
        self.solves = 0
        self.failures = 0
        self.dimension = (points - 1) * prepared.model.layout.noise_dim + sum(
            math.prod(x.shape) for x in prepared.sources if isinstance(x, Normal)
        )
        self.rows = job.rows or 1
        self.dtype = prepared.guess.dtype
        self.units = np.ones(above.shape)  # in which the entries' margins are compared
        self._above = np.asarray(above, float)
        self._sign = -1.0 if is_lower else 1.0
        hurried = np.minimum(np.asarray(prepared.max_steps), np.int32(_MOST_STEPS_OF_A_SEARCH))
        prepared = dataclasses.replace(prepared, max_steps=jax.device_put(hurried))
        # On a wild path the grid may give a solution that the equation lacks, which is no evidence.
        self._in_a_hurry = job._replace(prepared=prepared)
        # But a search may pass through such a place.
        self._unjudged = job._replace(prepared=dataclasses.replace(prepared, check=None))
        self._mesh = mesh
        self._on_solves = on_solves
        lanes = prepared.chunk_size(mesh)
        fitting = max(1, _MOST_NUMBERS_A_CALL // (points * d))
        most = _MOST_PATHS_ON_A_GPU if on_accelerator() else _MOST_PATHS_A_CALL
        self.size = min(most, fitting, max(32, 4 * lanes))
        prepared.require_room(self.size, "Use fewer states or steps.")

    def margins(
        self, points: Points, is_search: bool = False
    ) -> Float[np.ndarray, "paths entries"]:
        """Return the margin of each entry, or NaN for a path that was not solved."""
        stride = self.size * self._mesh.size
        job = self._in_a_hurry if is_search else self.job

        def run(start: int) -> np.ndarray:
            inputs = _filled(points.take(slice(start, start + stride)), stride, self.dtype)
            return np.concatenate(spread(_observe_all, self._mesh, job, *inputs))

        starts = range(0, len(points.z), stride)
        values = np.concatenate(list(in_threads(run, starts, workers(self._mesh), always=True)))
        margins = self._margins(values[: len(points.z)])
        self._count(margins.max(1))
        return margins

    def slopes(self, points: Points, entries: Int[np.ndarray, " paths"]) -> Gradients:
        """Return the margins of those entries, with gradients. For -1, it is the largest."""
        chunks = (slice(x, x + self.size) for x in range(0, len(entries), self.size))
        found = _joined([self._linearised(points.take(x))(entries[x]) for x in chunks])
        self._count(found.margin)
        return found

    def slopes_at(self, point: Points, entries: Int[np.ndarray, " entries"]) -> Gradients:
        """Return the same for many entries at one point, by one solve and an adjoint for each."""
        pull = self._linearised(point.take(np.zeros(min(len(entries), self.size), int)))
        found = _joined(
            [pull(entries[x : x + self.size]) for x in range(0, len(entries), self.size)]
        )
        self._count(found.margin[:1])
        return found

    def _linearised(self, points: Points) -> Callable[[np.ndarray], Gradients]:
        z, *rest = _filled(points, self.size, self.dtype)
        values, pull = jax.vjp(lambda z: _observe(self._unjudged, z, *rest), z)
        margins = self._margins(np.asarray(values))

        def gradients(entries: np.ndarray) -> Gradients:
            asked = padded(entries, self.size)
            entry = np.where(asked < 0, np.nan_to_num(margins, nan=-np.inf).argmax(1), asked)
            chosen = np.arange(len(self.units))[None] == entry[:, None]
            (gradient,) = pull(chosen.astype(values.dtype))
            gradient = self._sign * np.asarray(gradient, float) / self.units[entry, None]
            return Gradients(*(x[: len(entries)] for x in (margins[chosen], gradient, entry)))

        return gradients

    def crossings(self, starts: Points, steps: Normals) -> Crossings:
        """Bisect those of the segments from the starts that enter or leave the event."""

        def margins_at(shares: np.ndarray, lines: np.ndarray) -> np.ndarray:
            points = starts.take(lines)
            return self.margins(points._replace(z=points.z + shares[:, None] * steps[lines]), True)

        lines = np.arange(len(steps))
        ends = np.stack([margins_at(np.full(len(lines), x), lines) for x in (0.0, 1.0)])
        lines = np.flatnonzero(np.prod(np.where(ends.max(2) > 0, 1, -1), 0) < 0)
        ends = ends[:, lines]
        bracket = np.outer([0.0, 1.0], np.ones(len(lines)))
        changes = []
        for halvings in _HALVINGS:
            for _ in range(halvings if len(lines) else 0):
                middle = margins_at(bracket.mean(0), lines)
                side = ((middle.max(1) > 0) == (ends[1].max(1) > 0)).astype(int)
                bracket[side, np.arange(len(lines))] = bracket.mean(0)
                ends[side, np.arange(len(lines))] = middle
            changes.append(np.abs(ends[1].max(1) - ends[0].max(1)))
        rounding = 4 * np.finfo(self.dtype).eps * np.max(np.abs(self._above) / self.units)
        has_jump = bool(np.any(changes[1] > changes[0] / 2 + rounding))
        slopes = changes[0] * 2 ** _HALVINGS[0]
        is_solved = np.isfinite(changes[1] + slopes)
        found = (lines, bracket.mean(0), slopes, ends.max(0).argmax(1))
        return Crossings(*(x[is_solved] for x in found), has_jump)  # pyright: ignore

    def weighted_sum(
        self, points: Points, entries: np.ndarray, weights: np.ndarray, inputs: tuple[Job, Array]
    ) -> Array:
        """Sum the margins of one call's points, for a job and thresholds that may be traced."""
        job, above = inputs
        values = _observe(job, *_filled(points, self.size, self.dtype))
        chosen = np.zeros(values.shape, values.dtype)  # of one shape, so that it compiles once
        chosen[np.arange(len(entries)), entries] = self._sign * weights / self.units[entries]
        return jnp.sum(chosen * jnp.where(chosen != 0, values - above[None], 0))

    def solutions(self, points: Points) -> list[Solution]:
        """Return the solution at each point."""
        prepared = self.job.prepared
        found = []
        for start in range(0, len(points.z), self.size):
            some = points.take(slice(start, start + self.size))
            z, rows, numbers, wanted = _filled(some, self.size, self.dtype)
            paths = _paths(self.job, z, rows, numbers)
            flat = to_numpy(prepared.solve(paths, wanted=wanted))
            for k in range(len(some.z)):
                own, one = jax.tree.map(lambda x, k=k: x[k : k + 1], (to_numpy(paths.own), flat))
                found.append(prepared.solution(own, one._replace(closest=None), True))
        self.solves += len(found)
        return found

    def _margins(self, values: np.ndarray) -> np.ndarray:
        return self._sign * (values - self._above[None]) / self.units[None]

    def _count(self, margins: np.ndarray) -> None:
        self.solves += len(margins)
        self.failures += int(np.isnan(margins).sum())
        self._on_solves(len(margins))


def _joined(parts: list[Gradients]) -> Gradients:
    return Gradients(*map(np.concatenate, zip(*parts, strict=True)))


def _filled(points: Points, size: int, dtype: np.dtype) -> tuple[EitherArray, ...]:
    """Fill the points up to a whole call, and say which are wanted."""
    typed = (points.z.astype(dtype), points.rows.astype(np.int32), points.numbers.astype(np.int32))
    return *(padded(x, size) for x in typed), np.arange(size) < len(points.z)


@kernel
def _paths(job: Job, z: Array, rows: Array, numbers: Array) -> Paths:
    prepared = job.prepared
    hs = jnp.diff(job.ts).astype(z.dtype)
    dim = prepared.model.layout.noise_dim
    used = len(hs) * dim
    dW = z[:, :used].reshape(len(z), len(hs), dim) * jnp.sqrt(hs)[None, :, None]
    normals = []
    for source in prepared.sources:
        shape = source.shape if isinstance(source, Normal) else (0,)
        size = math.prod(shape)
        normals.append(z[:, used : used + size].reshape(len(z), *shape))
        used += size
    increments = _with_areas(job, dW, numbers) if prepared.levy else Increment(dW, None, None)
    return Paths(increments, prepared.own_values(rows, normals))


def _with_areas(job: Job, dW: Array, numbers: Array) -> Increment:
    """Add areas that have their own law, given the increments."""

    def one(key: Array, dW: Array, is_drawn: Array) -> Increment:
        free = draw(key, jnp.diff(job.ts), dW.shape[1], job.prepared.levy)
        assert free.H is not None
        A = None if free.A is None else free.A + wedge(free.H, dW - free.dW)
        H, A = jax.tree.map(lambda x: (is_drawn * x).astype(dW.dtype), (free.H, A))
        return Increment(dW, H, A)

    return map_keys(one, path_keys(job.key, jnp.maximum(numbers, 0)), dW, numbers >= 0)


def _observe(
    job: Job,
    z: Array,
    rows: Array,
    numbers: Array,
    wanted: Bool[Array, " paths"],
    parallel: bool = True,
) -> Float[Array, "paths entries"]:
    paths = _paths(job, z, rows, numbers)
    flat = job.prepared.solve(paths, parallel=parallel, wanted=wanted)
    return observed_numbers(job, paths.own, flat)


_observe_all = functools.partial(_observe, parallel=False)
