"""One level: the observable on a grid, less that on a coarser one, on the same paths.

The directions that matter most come from scrambled Sobol points: the paths' own parameters, and
the Brownian motion at a few knots, in the order of a Brownian bridge. The rest is pseudo-random.
Independent scramblings give the standard error.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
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
from .._model.args import Normal
from .._model.brownian import numpy_generator, path_keys
from .._model.draw import normals_behind
from .._model.field import Spectrum
from .._model.levy import Increment, join, wedge
from .._prepared.solution import Flat
from .._runtime.devices import in_threads
from .._shooting.system import Paths
from .job import Job, observed_numbers, spread, workers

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


class Seeds(NamedTuple):
    numbers: np.ndarray  # of the key's paths, which give the detail
    rows: np.ndarray  # of the `PerPath` leaves
    quantiles: np.ndarray  # of the normals that matter most

    def for_a_solve(self, pair: GridPair) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        normals = scipy.special.ndtri(self.quantiles).astype(pair.fine.prepared.guess.dtype)
        return self.numbers, self.rows, normals


def _joined(chunks: Iterable[Seeds]) -> Seeds:
    return Seeds(*map(np.concatenate, zip(*chunks, strict=True)))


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
        self.steps = len(fine.ts) - 1
        self._mesh = mesh
        prepared = fine.prepared
        normals = [x for x in prepared.sources if isinstance(x, Normal)]
        self._parameters = sum(map(_leading, normals))
        self._rows = fine.rows
        noises = prepared.model.layout.noise_dim
        bridge, stretch = _bridge(np.asarray(fine.ts), max(1, min(_KNOTS, 128 // max(noises, 1))))
        self.pair = GridPair(fine, coarse, bridge, stretch)  # pyright: ignore[reportArgumentType]
        self._dimensions = 1 + self._parameters + len(bridge) * noises
        numbers = (self.steps + 1) * prepared.guess.shape[2]
        numbers += sum(math.prod(x.shape) for x in normals) // 4
        self.chunk = max(SCRAMBLINGS, min(2048, 1 << (2**18 // numbers).bit_length()))
        self.chunk *= 1 << (mesh.size - 1).bit_length()
        self._chunks = self.chunks()
        self.paths = 0
        self.left_out: list[int] = []  # the numbers of the paths that failed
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
    def failed(self) -> int:
        return len(self.left_out)

    @property
    def cost(self) -> float:
        """The cost of a path, in steps. Each solve also costs some to start."""
        return (self.steps + 16) * (1 if self.pair.coarse is None else 1.5)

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
        calls = new // (chunks * self.chunk)
        inputs = (_joined(itertools.islice(self._chunks, chunks)) for _ in range(calls))
        for result in in_threads(self._run, inputs, min(calls, workers(self._mesh))):
            for parts in zip(*(np.split(x, chunks) for x in result), strict=True):
                self._add(_Compared(*parts))
                on_chunk(self.chunk)

    def chunks(self) -> Iterator[Seeds]:
        """Yield what decides the level's paths, from the first on."""
        from scipy.stats import qmc  # here, since importing it takes half a second

        generators = [numpy_generator(self.pair.fine.key, i) for i in range(SCRAMBLINGS)]
        sobol = min(self._dimensions, _MOST_DIMENSIONS)
        engines = [(qmc.Sobol(sobol, rng=rng), rng) for rng in generators]
        each = self.chunk // SCRAMBLINGS
        spare = self._dimensions - sobol
        for start in itertools.count(0, self.chunk):
            # Half a unit of their last bit centres the points, and keeps them off zero.
            parts = [
                np.c_[e.random(each) + 2.0**-31, rng.random((each, spare))] for e, rng in engines
            ]
            points = np.roll(np.concatenate(parts), 0 if self._rows else 1, 1)  # the best are used
            yield Seeds(
                np.arange(start, start + self.chunk).astype(np.uint32),
                (points[:, 0] * (self._rows or 1)).astype(np.int32),
                points[:, 1:],
            )

    def _run(self, draws: Seeds) -> _Compared:
        shares = spread(_sample, self._mesh, self.pair, *draws.for_a_solve(self.pair))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(draws.rows)], *shares)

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
                is_first = self.pair.coarse is None
                self._beyond = beyond.max(0, initial=0, where=np.isfinite(beyond) & is_first)
            self.range = np.maximum(self.range, _reach(values))
            self.largest = np.maximum(self.largest, _reach(differences))
            self.discrete = self.discrete & np.all(values == values.round(), axis=0)
            # Far apart, and far more so than the grids alone put most pairs.
            distance = np.asarray(chunk.distance)[ok]
            self.mismatched += int(np.sum(distance > max(0.5, 20 * np.median(distance))))
        self.left_out.extend(self.paths + np.flatnonzero(~ok))
        self.paths += len(ok)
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
    fine, coarse = draw_pair(pair, numbers, rows, normals)
    solved = pair.fine.prepared.solve(fine, parallel=False)
    other = coarse and pair.coarse and pair.coarse.prepared.solve(coarse, parallel=False)
    return _compare(pair, (fine.own, coarse and coarse.own), solved, other)


@kernel
def draw_pair(
    pair: GridPair, numbers: Array, rows: Array, normals: Array
) -> tuple[Paths, Paths | None]:
    prepared, key, ts, _ = pair.fine
    parameters = normals_behind(prepared.sources, path_keys(key, numbers), normals.dtype)
    for i, source in enumerate(prepared.sources):
        if isinstance(source, Normal):
            leading, normals = jnp.split(normals, [_leading(source)], axis=1)
            rest = parameters[i].reshape(len(rows), -1)[:, leading.shape[1] :]
            parameters[i] = jnp.concatenate([leading, rest], 1).reshape(parameters[i].shape)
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
    fine = Paths(fine, prepared.own_values(rows, parameters))
    if pair.coarse is None or coarse is None:
        return fine, None
    # On the coarser grid a field has only the first of its harmonics.
    pairs = zip(parameters, pair.coarse.prepared.sources, strict=True)
    parameters = [x[:, : len(law.std)] if isinstance(law, Spectrum) else x for x, law in pairs]
    return fine, Paths(coarse, pair.coarse.prepared.own_values(rows, parameters))


def _leading(source: Normal) -> int:
    """Return how many of its entries come from Sobol's points. A field's first matter most."""
    size = math.prod(source.shape)
    return min(size, _MOST_DIMENSIONS // 2) if isinstance(source, Spectrum) else size


@kernel
def _compare(pair: GridPair, owns: tuple, fine: Flat, coarse: Flat | None) -> _Compared:
    def numbers(job: Job, flat: Flat) -> tuple[Array, Array]:
        values = observed_numbers(job, owns[job is not pair.fine], flat)
        return values, jnp.isfinite(values).all(1)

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
