"""An event as a function of `z`, the standard normals behind a path and its parameters.

Its *margin* is the most by which an entry of the observable exceeds its threshold, so the event is
`margin > 0`. Everything that goes in or comes out here is NumPy's.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from .._ensemble.job import Job, observed, spread, workers
from .._jax.code import kernel, large_program
from .._jax.tracing import EitherArray
from .._model.args import Normal, PerPath
from .._model.brownian import map_keys, path_keys
from .._model.levy import Increment, draw, wedge
from .._model.results import SUCCESSFUL
from .._model.solution import Solution
from .._prepared.solution import Flat
from .._runtime.chunks import padded
from .._runtime.control import to_numpy
from .._runtime.devices import in_threads
from .._shooting.system import Paths

_MOST_PATHS_A_CALL = 264  # a CPU's chunk, and about what is drawn between two looks at the weights
_MOST_NUMBERS_A_CALL = 2**23  # in the trajectories
_MOST_STEPS_OF_A_SEARCH = 60  # of Newton's method. A search strays to where there is no solution.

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
    def joined(cls, parts: list["Points"]) -> "Points":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Gradients(NamedTuple):
    margin: Float[np.ndarray, " paths"]  # of one entry. It is NaN where the solve failed.
    gradient: Normals
    entry: Int[np.ndarray, " paths"]


class Event:
    """Evaluates margins, a fixed number of paths at a time, and counts the solves."""

    def __init__(self, job: Job, above: np.ndarray, mesh: Mesh, on_solves: Callable[[int], object]):
        prepared = job.prepared
        _, points, d = prepared.guess.shape
        self.job = job
        self.solves = 0
        self.failures = 0
        self.dimension = (points - 1) * prepared.model.layout.noise_dim + sum(
            math.prod(x.shape) for x in prepared.sources if isinstance(x, Normal)
        )
        lengths = {len(x.values) for x in prepared.sources if isinstance(x, PerPath)}
        if len(lengths) > 1:
            raise ValueError(f"The PerPath leaves must be equally long, not {sorted(lengths)}.")
        self.rows = max(lengths, default=1)
        self.dtype = prepared.guess.dtype
        self.units = np.ones(above.shape)  # in which the entries' margins are compared
        self._above = above
        hurried = np.minimum(np.asarray(prepared.max_steps), np.int32(_MOST_STEPS_OF_A_SEARCH))
        self._in_a_hurry = job._replace(
            prepared=dataclasses.replace(prepared, max_steps=jax.device_put(hurried), check=None)
        )
        self._mesh = mesh
        self._on_solves = on_solves
        lanes = prepared.chunk_size(mesh)
        fitting = max(1, _MOST_NUMBERS_A_CALL // (points * d))
        self.size = min(_MOST_PATHS_A_CALL, fitting, max(32, 4 * lanes))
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
        margins = (values[: len(points.z)] - self._above[None]) / self.units[None]
        self._count(margins.max(1))
        return margins

    def slopes(self, points: Points, entries: Int[np.ndarray, " paths"]) -> Gradients:
        """Return the margins of those entries, with gradients. For -1, it is the largest."""
        parts = []
        for start in range(0, len(entries), self.size):
            own = slice(start, start + self.size)
            z, *rest = _filled(points.take(own), self.size, self.dtype)
            values, pull = jax.vjp(lambda z, rest=rest: _observe(self._in_a_hurry, z, *rest), z)
            margins = (np.asarray(values) - self._above[None]) / self.units[None]
            asked = padded(entries[own], self.size)
            entry = np.where(asked < 0, np.nan_to_num(margins, nan=-np.inf).argmax(1), asked)
            chosen = np.arange(len(self.units))[None] == entry[:, None]
            (gradient,) = pull(chosen.astype(values.dtype))
            gradient = np.asarray(gradient, float) / self.units[entry, None]
            parts.append(Gradients(margins[chosen], gradient, entry))
        found = Gradients(*(np.concatenate(x)[: len(entries)] for x in zip(*parts, strict=True)))
        self._count(found.margin)
        return found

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

    def _count(self, margins: np.ndarray) -> None:
        self.solves += len(margins)
        self.failures += int(np.isnan(margins).sum())
        self._on_solves(len(margins))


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
    return _entries(job, paths.own, job.prepared.solve(paths, parallel=parallel, wanted=wanted))


_observe_all = functools.partial(_observe, parallel=False)


@large_program
def _entries(job: Job, own: list[Array], flat: Flat) -> Array:
    leaves = jax.tree.leaves(observed(job.prepared, job.observe, own, flat))
    values = jnp.concatenate([x.reshape(len(x), -1) for x in leaves], axis=1)
    return jnp.where((flat.code == SUCCESSFUL)[:, None], values, np.nan)
