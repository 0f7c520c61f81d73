"""One level: the observable on a grid, less that on a coarser one, on the same paths.

The directions that matter most come from scrambled Sobol points: the paths' own parameters, and
the Brownian motion at a few knots, in the order of a Brownian bridge. The rest is pseudo-random.
Independent scramblings give the standard error.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import scipy
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.system import Paths
from .._model.args import Normal, PerPath
from .._model.levy import Increment, join, wedge
from .._model.results import SUCCESSFUL
from .._runtime.control import in_threads
from .._solving.draw import draw_paths, own_values
from .._solving.paths import Flat, solve_flat
from .job import Job, observed, spread, workers

SCRAMBLINGS = 16
_KNOTS = 32
_MOST_DIMENSIONS = 256


class Pair(NamedTuple):
    fine: Job
    coarse: Job | None
    bridge: Float[Array, "knots knots"]  # from normals to the increments between the knots
    stretch: Array  # for each step, the knots that it lies between

    @property
    def factor(self) -> int:
        return 1 if self.coarse is None else (len(self.fine.ts) - 1) // (len(self.coarse.ts) - 1)


class Level:
    """Running sums, with a row for each scrambling and a column for each observed number."""

    def __init__(self, fine: Job, coarse: Job | None, mesh: Mesh):
        from scipy.stats import qmc  # here, since importing it takes half a second

        self.steps, self._mesh, setup = len(fine.ts) - 1, mesh, fine.setup
        self._parameters = sum(math.prod(x.shape) for x in setup.sources if isinstance(x, Normal))
        self._rows = {len(x.values) for x in setup.sources if isinstance(x, PerPath)}
        if len(self._rows) > 1:
            raise ValueError(f"The PerPath leaves must be equally long, not {sorted(self._rows)}.")
        noises = setup.model.layout.noise_dim
        bridge, stretch = _bridge(np.asarray(fine.ts), max(1, min(_KNOTS, 128 // max(noises, 1))))
        self._pair = Pair(fine, coarse, bridge, stretch)  # pyright: ignore[reportArgumentType]
        self._dimensions = 1 + self._parameters + len(bridge) * noises
        seed = np.asarray(jr.key_data(fine.key)).ravel().tolist()
        self._generators = [np.random.default_rng([*seed, i]) for i in range(SCRAMBLINGS)]
        sobol = min(self._dimensions, _MOST_DIMENSIONS)
        self._engines = [qmc.Sobol(sobol, rng=rng) for rng in self._generators]
        numbers = (self.steps + 1) * setup.guess.shape[2]
        self.chunk = max(SCRAMBLINGS, min(2048, 1 << (2**18 // numbers).bit_length()))
        self.chunk *= 1 << (mesh.size - 1).bit_length()
        self.paths = self.failed = self.failed_fine = self.mismatched = 0
        self._sums: Any = 0.0
        self._counts: Any = 0
        self._moments: Any = 0.0  # of the first chunk's values and differences
        self.range: Any = 0.0
        self.discrete: Any = True

    @property
    def cost(self) -> float:
        """Of a path, in steps. Each solve also costs some to start."""
        return (self.steps + 16) * (1 if self._pair.coarse is None else 1.5)

    @property
    def mean(self) -> np.ndarray:
        return self._sums.sum(0) / max(self._counts.sum(), 1)

    @property
    def variance(self) -> np.ndarray:
        """Of `mean`. An event that was not seen may still have a chance of 1 in `paths`."""
        means = self._sums / np.maximum(self._counts, 1)
        unseen = self.discrete * (np.maximum(self.range, 1) / self.paths) ** 2
        return means.var(0, ddof=1) / SCRAMBLINGS + unseen

    @property
    def path_variance(self) -> np.ndarray:
        return self._moments[1]

    @property
    def is_coupled(self) -> bool:
        """Whether the two grids agree well enough for their difference to be worth sampling."""
        values, differences = self._moments
        usable = self.failed <= 2 * self.failed_fine and self.failed < self.paths / 2
        return (
            usable
            and not self.mismatched
            and not np.any(differences > values / 2 + 1e-3 * self.discrete)
        )

    def double(self, on_chunk: Any) -> None:
        """Sobol points are balanced only in powers of two."""
        starts = range(self.paths, max(2 * self.paths, self.chunk), self.chunk)
        inputs = ((start, self._points()) for start in starts)
        for result in in_threads(self._run, inputs, min(len(starts), workers(self._mesh))):
            self._add(*result)
            on_chunk(self.chunk)

    def _points(self) -> np.ndarray:
        each, spare = self.chunk // SCRAMBLINGS, self._dimensions - self._engines[0].d
        pairs = zip(self._engines, self._generators, strict=True)
        # Half a unit of their last bit centres the points, and keeps them off zero.
        return np.concatenate(
            [np.c_[e.random(each) + 2.0**-31, rng.random((each, spare))] for e, rng in pairs]
        )

    def _run(self, inputs: tuple[int, np.ndarray]) -> list[np.ndarray]:
        (start, points), dtype = inputs, self._pair.fine.setup.guess.dtype
        points = np.roll(points, 0 if self._rows else 1, axis=1)  # the best go to what is used
        rows = (points[:, 0] * max(self._rows, default=1)).astype(np.int32)
        numbers = np.arange(start, start + self.chunk).astype(np.uint32)
        normals = scipy.special.ndtri(points[:, 1:]).astype(dtype)
        shares = spread(_sample, self._mesh, self._pair, numbers, rows, normals)
        return [np.concatenate(x)[: self.chunk] for x in zip(*shares, strict=True)]

    def _add(self, values: Any, coarse: Any, fine_ok: Any, ok: Any, distance: Any) -> None:
        wide = np.result_type(values, float)
        values, coarse = (np.where(ok[:, None], x, 0).astype(wide) for x in (values, coarse))
        differences = values - coarse
        self._sums += differences.reshape(SCRAMBLINGS, -1, values.shape[1]).sum(1)
        self._counts += ok.reshape(SCRAMBLINGS, -1, 1).sum(1)
        if ok.any():
            if not self.paths:
                self._moments = values[ok].var(0), differences[ok].var(0)
            self.range = np.maximum(self.range, np.abs(values[ok] - values[ok].mean(0)).max(0))
            self.discrete &= np.all(values == values.round(), axis=0)
            # Far apart, and far more so than the grids alone put most pairs.
            self.mismatched += int(np.sum(distance[ok] > max(0.5, 20 * np.median(distance[ok]))))
        elif not self.paths:
            self._moments = 0.0, 0.0
        self.paths += len(ok)
        self.failed += int(np.sum(~ok))
        self.failed_fine += int(np.sum(~fine_ok))


def _bridge(ts: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    knots = np.linspace(0, len(ts) - 1, min(most, len(ts) - 1) + 1).round().astype(int)
    order, spans = [len(knots) - 1], [(0, len(knots) - 1)]
    for a, b in spans:  # which grows meanwhile, from long spans to short
        if b - a > 1:
            order.append((a + b) // 2)
            spans += [(a, order[-1]), (order[-1], b)]
    times = ts[knots[order]].astype(float) - ts[0]
    factor = np.linalg.cholesky(np.minimum(times[None], times[:, None]))[np.argsort(order)]
    stretch = np.searchsorted(knots, np.arange(len(ts) - 1), side="right") - 1
    return np.diff(factor, axis=0, prepend=0).astype(ts.dtype), stretch


def _sample(pair: Pair, numbers: Array, rows: Array, normals: Array) -> Any:
    fine, coarse = _draw(pair, numbers, rows, normals)
    solved = solve_flat(pair.fine.setup, fine, parallel=False)
    other = None if pair.coarse is None else solve_flat(pair.coarse.setup, coarse, parallel=False)
    return _compare(pair, fine.own, solved, other)


@jax.jit
def _draw(pair: Pair, numbers: Array, rows: Array, normals: Array) -> tuple[Paths, Paths]:
    (setup, key, ts, _), parameters = pair.fine, []
    for source in setup.sources:
        size = math.prod(source.shape) if isinstance(source, Normal) else 0
        own, normals = normals[:, :size], normals[:, size:]
        parameters.append(
            own.reshape(len(own), *source.shape) if isinstance(source, Normal) else None
        )
    hs, knots = jnp.diff(ts), len(pair.bridge)

    def pinned(free: Increment, normals: Array) -> tuple[Increment, Increment | None]:
        """A free draw, moved by straight lines to pass through the knots."""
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

    fine, coarse = jax.vmap(pinned)(draw_paths(setup, key, ts, numbers).increments, normals)
    own = own_values(setup, rows, parameters)
    return Paths(fine, own), Paths(coarse, own)  # pyright: ignore[reportArgumentType]


@jax.jit
def _compare(pair: Pair, own: list[Array], fine: Flat, coarse: Flat | None) -> Any:
    def numbers(job: Job, flat: Flat) -> tuple[Array, Array]:
        leaves = jax.tree.leaves(observed(job.setup, job.observe, own, flat))
        values = jnp.concatenate([x.reshape(len(x), -1) for x in leaves], axis=1)
        return values, (flat.code == SUCCESSFUL) & jnp.isfinite(values).all(1)

    values, ok = numbers(pair.fine, fine)
    if pair.coarse is None or coarse is None:
        return values, jnp.zeros_like(values), ok, ok, jnp.zeros(len(ok))
    other, other_ok = numbers(pair.coarse, coarse)
    peaks = jnp.maximum(jnp.abs(fine.zs).max(1), jnp.abs(coarse.zs).max(1))
    sizes = jnp.maximum(peaks, jnp.nanmean(peaks, axis=0, keepdims=True))
    sizes = jnp.maximum(sizes, jnp.finfo(sizes.dtype).eps ** 0.5 * sizes.max(1, keepdims=True))
    distance = jnp.abs(fine.zs[:, :: pair.factor] - coarse.zs).max(1) / jnp.where(
        sizes > 0, sizes, 1
    )
    return values, other, ok, ok & other_ok, distance.max(1)


def level_key(key: PRNGKeyArray, halvings: int, coupled: bool) -> PRNGKeyArray:
    return jr.fold_in(key, 2 * halvings + coupled)
