"""One level: the observable on a grid, less that on a coarser one, on the same paths.

The directions that matter most come from scrambled Sobol points: the paths' own parameters, and
the Brownian motion at a few knots, in the order of a Brownian bridge. The rest is pseudo-random.
Independent scramblings give the standard error.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import scipy
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from .._jax.code import kernel
from .._jax.settings import on_accelerator
from .._model.args import Normal, PerPath
from .._model.levy import Increment, join, wedge
from .._model.results import SUCCESSFUL
from .._prepared.solution import Flat
from .._runtime.devices import in_threads
from .._shooting.system import Paths
from .job import Job, observed, spread, workers

SCRAMBLINGS = 16  # which give a standard error to within a fifth
_CHUNKS_ON_A_GPU = 64
_KNOTS = 32  # beyond which a bridge has under 1% of the variance of a smooth observable
_MOST_DIMENSIONS = 256  # beyond which Sobol's points do no better than random ones
# Exaggerating the paths multiplies the range of a polynomial of degree 6 by less than this. A
# greater factor shows a jump or a kink that no path has reached yet.
_SURPRISE = 100


class GridPair(NamedTuple):
    fine: Job
    coarse: Job | None
    bridge: Float[Array, "knots knots"]  # from normals to the increments between the knots
    stretch: Array  # for each step, the knots that it lies between

    @property
    def factor(self) -> int:
        return 1 if self.coarse is None else (len(self.fine.ts) - 1) // (len(self.coarse.ts) - 1)


class _Compared(NamedTuple):
    """A chunk of paths, with a column for each observed number."""

    values: Array
    coarse: Array
    exaggerated: Array  # the values, were each path twice as far from the chunk's mean
    fine_ok: Array
    ok: Array  # on both grids
    distance: Array  # between the two grids' solutions, relative to their size


class Level:
    """Running sums, with a row for each scrambling and a column for each observed number."""

    def __init__(self, fine: Job, coarse: Job | None, mesh: Mesh):
        from scipy.stats import qmc  # here, since importing it takes half a second

        self.steps = len(fine.ts) - 1
        self._mesh = mesh
        prepared = fine.prepared
        self._parameters = sum(
            math.prod(x.shape) for x in prepared.sources if isinstance(x, Normal)
        )
        self._rows = {len(x.values) for x in prepared.sources if isinstance(x, PerPath)}
        if len(self._rows) > 1:
            raise ValueError(f"The PerPath leaves must be equally long, not {sorted(self._rows)}.")
        noises = prepared.model.layout.noise_dim
        bridge, stretch = _bridge(np.asarray(fine.ts), max(1, min(_KNOTS, 128 // max(noises, 1))))
        self._pair = GridPair(fine, coarse, bridge, stretch)  # pyright: ignore[reportArgumentType]
        self._dimensions = 1 + self._parameters + len(bridge) * noises
        seed = np.asarray(jr.key_data(fine.key)).ravel().tolist()
        self._generators = [np.random.default_rng([*seed, i]) for i in range(SCRAMBLINGS)]
        sobol = min(self._dimensions, _MOST_DIMENSIONS)
        self._engines = [qmc.Sobol(sobol, rng=rng) for rng in self._generators]
        numbers = (self.steps + 1) * prepared.guess.shape[2]
        self.chunk = max(SCRAMBLINGS, min(2048, 1 << (2**18 // numbers).bit_length()))
        self.chunk *= 1 << (mesh.size - 1).bit_length()
        self.paths = 0
        self.failed = 0
        self.failed_fine = 0
        self.mismatched = 0
        self._sums = np.zeros(())
        self._counts = np.zeros((), int)
        self._value_variance = np.zeros(())  # in the first chunk
        self.path_variance = np.zeros(())  # of the differences, likewise
        self.range = np.zeros(())  # the furthest that a value has been from its chunk's mean
        self.largest = np.zeros(())  # the same for a difference
        self.foreseen = np.zeros(())  # what `largest` may be, by the coarser levels
        self._beyond = np.zeros(())  # `range`, on the first chunk's exaggerated paths
        self.discrete = np.True_

    @property
    def cost(self) -> float:
        """The cost of a path, in steps. Each solve also costs some to start."""
        return (self.steps + 16) * (1 if self._pair.coarse is None else 1.5)

    @property
    def mean(self) -> np.ndarray:
        return self._sums.sum(0) / max(self._counts.sum(), 1)

    @property
    def variance(self) -> np.ndarray:
        """The variance of `mean`."""
        means = self._sums / np.maximum(self._counts, 1)
        return np.maximum(means.var(0, ddof=1) / SCRAMBLINGS, self.unseen**2)

    @property
    def unseen(self) -> np.ndarray:
        """What one more rare path might do to `mean`. Its chance may be 1 in `paths`."""
        stakes = [
            self.largest,
            self.foreseen,
            self.discrete * np.maximum(self.range, 1),
            np.where(self._beyond > _SURPRISE * self.range, self._beyond, 0),
        ]
        return functools.reduce(np.maximum, stakes) / self.paths

    @property
    def lost(self) -> float:
        """The share of the paths that failed or strayed."""
        return (self.failed + self.mismatched) / self.paths

    @property
    def is_coupled(self) -> bool:
        """Whether the two grids agree well enough for their difference to be worth sampling."""
        allowed = self._value_variance / 2 + 1e-3 * self.discrete
        usable = self.failed <= 2 * self.failed_fine and self.failed < self.paths / 2
        return usable and not self.mismatched and not np.any(self.path_variance > allowed)

    def double(self, on_chunk: Callable[[int], object]) -> None:
        """Sobol points are balanced only in powers of two."""
        new = max(self.paths, self.chunk)
        # A GPU takes many chunks in a call, once there are so many.
        chunks = (
            _CHUNKS_ON_A_GPU if on_accelerator() and new >= _CHUNKS_ON_A_GPU * self.chunk else 1
        )
        starts = range(self.paths, self.paths + new, chunks * self.chunk)
        inputs = ((x, np.concatenate([self._points() for _ in range(chunks)])) for x in starts)
        for result in in_threads(self._run, inputs, min(len(starts), workers(self._mesh))):
            for parts in zip(*(np.split(x, chunks) for x in result), strict=True):
                self._add(_Compared(*parts))
                on_chunk(self.chunk)

    def _points(self) -> np.ndarray:
        each = self.chunk // SCRAMBLINGS
        spare = self._dimensions - self._engines[0].d
        pairs = zip(self._engines, self._generators, strict=True)
        # Half a unit of their last bit centres the points, and keeps them off zero.
        return np.concatenate(
            [np.c_[e.random(each) + 2.0**-31, rng.random((each, spare))] for e, rng in pairs]
        )

    def _run(self, inputs: tuple[int, np.ndarray]) -> _Compared:
        start, points = inputs
        dtype = self._pair.fine.prepared.guess.dtype
        points = np.roll(points, 0 if self._rows else 1, axis=1)  # the best go to what is used
        rows = (points[:, 0] * max(self._rows, default=1)).astype(np.int32)
        numbers = np.arange(start, start + len(points)).astype(np.uint32)
        normals = scipy.special.ndtri(points[:, 1:]).astype(dtype)
        shares = spread(_sample, self._mesh, self._pair, numbers, rows, normals)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(points)], *shares)

    def _add(self, chunk: _Compared) -> None:
        ok = np.asarray(chunk.ok)
        wide = np.result_type(chunk.values, float)
        values = np.where(ok[:, None], chunk.values, 0).astype(wide)
        differences = values - np.where(ok[:, None], chunk.coarse, 0)
        self._sums = self._sums + differences.reshape(SCRAMBLINGS, -1, values.shape[1]).sum(1)
        self._counts = self._counts + ok.reshape(SCRAMBLINGS, -1, 1).sum(1)
        if ok.any():
            values = values[ok]
            differences = differences[ok]
            if not self.paths:
                self._value_variance = values.var(0)
                self.path_variance = differences.var(0)
                beyond = np.abs(np.asarray(chunk.exaggerated)[ok] - values.mean(0))
                is_first = self._pair.coarse is None
                self._beyond = beyond.max(0, initial=0, where=np.isfinite(beyond) & is_first)
            self.range = np.maximum(self.range, _reach(values))
            self.largest = np.maximum(self.largest, _reach(differences))
            self.discrete = self.discrete & np.all(values == values.round(), axis=0)
            # Far apart, and far more so than the grids alone put most pairs.
            distance = np.asarray(chunk.distance)[ok]
            self.mismatched += int(np.sum(distance > max(0.5, 20 * np.median(distance))))
        self.paths += len(ok)
        self.failed += int(np.sum(~ok))
        self.failed_fine += int(np.sum(~chunk.fine_ok))


def _reach(values: np.ndarray) -> np.ndarray:
    return np.abs(values - values.mean(0)).max(0)


def _bridge(ts: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    knots = np.linspace(0, len(ts) - 1, min(most, len(ts) - 1) + 1).round().astype(int)
    order = [len(knots) - 1]
    spans = [(0, len(knots) - 1)]
    for a, b in spans:  # which grows meanwhile, from long spans to short
        if b - a > 1:
            order.append((a + b) // 2)
            spans += [(a, order[-1]), (order[-1], b)]
    times = ts[knots[order]].astype(float) - ts[0]
    factor = np.linalg.cholesky(np.minimum(times[None], times[:, None]))[np.argsort(order)]
    stretch = np.searchsorted(knots, np.arange(len(ts) - 1), side="right") - 1
    return np.diff(factor, axis=0, prepend=0).astype(ts.dtype), stretch


def _sample(pair: GridPair, numbers: Array, rows: Array, normals: Array) -> _Compared:
    fine, coarse = _draw(pair, numbers, rows, normals)
    solved = pair.fine.prepared.solve(fine, parallel=False)
    other = None if pair.coarse is None else pair.coarse.prepared.solve(coarse, parallel=False)
    return _compare(pair, fine.own, solved, other)


@kernel
def _draw(pair: GridPair, numbers: Array, rows: Array, normals: Array) -> tuple[Paths, Paths]:
    prepared, key, ts, _ = pair.fine
    parameters = []
    for source in prepared.sources:
        size = math.prod(source.shape) if isinstance(source, Normal) else 0
        own = normals[:, :size]
        normals = normals[:, size:]
        parameters.append(
            own.reshape(len(own), *source.shape) if isinstance(source, Normal) else None
        )
    hs = jnp.diff(ts)
    knots = len(pair.bridge)

    def pinned(free: Increment, normals: Array) -> tuple[Increment, Increment | None]:
        """Move a free draw by straight lines, so that it passes through the knots."""
        wanted = jnp.matmul(
            pair.bridge, normals.reshape(knots, free.dW.shape[1]), precision="highest"
        )
        drawn, lengths = (jax.ops.segment_sum(x, pair.stretch, knots, True) for x in (free.dW, hs))
        shift = (((wanted - drawn) / lengths[:, None])[pair.stretch] * hs[:, None]).astype(
            free.dW.dtype
        )
        A = None if free.A is None or free.H is None else free.A + wedge(free.H, shift)
        fine = Increment(free.dW + shift, free.H, A)
        return fine, None if pair.coarse is None else join(
            fine, ts.astype(shift.dtype), pair.factor
        )

    fine, coarse = jax.vmap(pinned)(prepared.draw(key, ts, numbers).increments, normals)
    own = prepared.own_values(rows, parameters)
    return Paths(fine, own), Paths(coarse, own)  # pyright: ignore[reportArgumentType]


@kernel
def _compare(pair: GridPair, own: list[Array], fine: Flat, coarse: Flat | None) -> _Compared:
    def numbers(job: Job, flat: Flat) -> tuple[Array, Array]:
        leaves = jax.tree.leaves(observed(job.prepared, job.observe, own, flat))
        values = jnp.concatenate([x.reshape(len(x), -1) for x in leaves], axis=1)
        return values, (flat.code == SUCCESSFUL) & jnp.isfinite(values).all(1)

    values, ok = numbers(pair.fine, fine)
    if pair.coarse is None or coarse is None:
        mean = jnp.nanmean(fine.zs, axis=0, keepdims=True)
        exaggerated = numbers(pair.fine, fine._replace(zs=2 * fine.zs - mean))[0]
        return _Compared(values, jnp.zeros_like(values), exaggerated, ok, ok, jnp.zeros(len(ok)))
    other, other_ok = numbers(pair.coarse, coarse)
    peaks = jnp.maximum(jnp.abs(fine.zs).max(1), jnp.abs(coarse.zs).max(1))
    sizes = jnp.maximum(peaks, jnp.nanmean(peaks, axis=0, keepdims=True))
    sizes = jnp.maximum(sizes, jnp.finfo(sizes.dtype).eps ** 0.5 * sizes.max(1, keepdims=True))
    distance = jnp.abs(fine.zs[:, :: pair.factor] - coarse.zs).max(1) / jnp.where(
        sizes > 0, sizes, 1
    )
    return _Compared(values, other, values, ok, ok & other_ok, distance.max(1))


def level_key(key: PRNGKeyArray, halvings: int, coupled: bool) -> PRNGKeyArray:
    return jr.fold_in(key, 2 * halvings + coupled)
