"""The error with noise.

Two half steps along a Brownian bridge, against the whole step, give a defect for each step. The
linearised problem carries them to an error of the whole path. One such error may be small by
chance, so several are pooled. These trial bridges are thrown away and the real ones are drawn
afresh, so the grid depends on no value that the path does not keep: see Foster and Jelincic, On
the convergence of adaptive approximations for stochastic differential equations.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._flatten.layout import TIME
from .._flatten.model import Model
from .._jax.code import kernel
from .._linear.scaling import ROUNDINGS
from .._model.bridge import bisect
from .._model.brownian import map_keys
from .._model.levy import Increment
from .._prepared.derivative import solve_linearised
from .._runtime.chunks import even_lanes, lanes_last, map_chunks, most_lanes, padded, paths_first
from .._runtime.control import namespace, to_numpy
from .._shooting.system import Paths, System
from .._shooting.tangent import Solved
from .estimate import ErrorEstimate, Round, can_split, sizes_of
from .steps import probe, stepped

_POOLED = 8  # trial bridges, which give a root mean square to within a quarter
_TRIAL_STREAM = 2**31  # far from the streams that draw the path itself
# Halving removes half the variance of the error at strong order 1/2, and more at higher ones.
_WHOLE_ERROR = 2**0.5
# The shares of the variance whose steps are not halved: far from `tol`, and within twice it.
_SPARED_FAR = 0.05
_SPARED_NEAR = 0.25


class _Paths(NamedTuple):
    keys: PRNGKeyArray
    paths: Paths
    zs: Float[Array, "paths points d"]
    nodes: Bool[Array, "paths points"]
    solved: Bool[Array, " paths"]


def estimate(this: Round, keys: PRNGKeyArray, tol: Array, least: Array) -> ErrorEstimate:
    xp = namespace(this.flat)
    prepared, grid, own, flat, solved = this
    inputs = _Paths(keys, Paths(grid.increments, own), flat.zs, flat.nodes, solved)
    errors, squares = to_numpy(_trials(prepared.system, inputs, least, tol))
    errors = xp.where(solved & xp.isfinite(errors), errors, np.inf)
    error = xp.sqrt(xp.where(solved, errors**2, 0).sum() / xp.maximum(solved.sum(), 1))
    # The steps that carry most of the variance. Halving the others would gain far less.
    variance = squares.max(1)
    ranked = xp.sort(variance)
    spared = xp.cumsum(ranked) <= ranked.sum() * xp.where(
        error > 2 * tol, _SPARED_FAR, _SPARED_NEAR
    )
    split = variance >= ranked[xp.minimum(spared.sum(), len(ranked) - 1)] * (ranked[-1] > 0)
    counts = (1 + (split & can_split(grid, 2))) * grid.used
    hopeless = error < 100 * np.finfo(tol.dtype).eps
    return ErrorEstimate(
        errors, error <= tol, counts.astype(np.int32), hopeless, xp.sqrt(squares), ()
    )


@kernel
def _trials(system: System, per_path: _Paths, least: Array, tol: Array) -> tuple[Array, Array]:
    """Return each path's root mean square error, and each step's sum of squared defects."""
    zs = per_path.zs
    paths = len(zs)
    repeats = -(-_POOLED // len(zs))
    lanes = even_lanes(paths * repeats, most_lanes(zs.shape[1], zs.shape[2], zs.dtype))

    def one_chunk(numbers: Array) -> tuple[Array, Array]:
        keys, paths, zs, nodes, solved = jax.tree.map(lambda x: x[numbers // repeats], per_path)
        streams = jnp.uint32(_TRIAL_STREAM) + (numbers % repeats).astype(np.uint32)
        keys = map_keys(lambda key, i: jr.fold_in(jr.fold_in(key, i), system.steps), keys, streams)
        defects = _defects(system, keys, paths, zs)
        about = Solved(system, jax.tree.map(lanes_last, paths), lanes_last(zs))
        forcing = lanes_last(padded(defects, zs.shape[1], axis=1))
        errors = paths_first(solve_linearised(about, lanes_last(nodes), solved, forcing, system))
        # A constant rounds nothing, however large it is.
        largest = jnp.where(jnp.ptp(zs, axis=1) > 0, jnp.abs(zs).max(1), 0).max(1)
        sizes = sizes_of(zs, largest[:, None, None] / ROUNDINGS, least, tol)
        relative = jnp.nan_to_num(defects / sizes, nan=1, posinf=1, neginf=1)
        squares = jnp.where(solved[:, None, None], jnp.minimum(relative**2, 1), 0)
        return squares, _WHOLE_ERROR * (jnp.abs(errors) / sizes).max((1, 2))

    squares, errors = map_chunks(one_chunk, jnp.arange(paths * repeats), lanes)
    return jnp.sqrt(jnp.mean(errors.reshape(paths, repeats) ** 2, axis=1)), squares.sum(0)


def _defects(system: System, keys: PRNGKeyArray, paths: Paths, zs: Array) -> Array:
    ts = system.ts[:-1]
    hs = jnp.diff(system.ts)
    shares = jnp.full_like(hs, 0.5)
    halves = map_keys(lambda key, x: bisect(key, hs, shares, x, 4), keys, paths.increments)

    def half_step(zs: Array, half: tuple[Array, Increment]) -> tuple[Array, None]:
        number, increments = half
        begin = ts + number * hs / 2
        return stepped(system, system.steps, begin, hs / 2, zs, increments, paths.own), None

    both = (jnp.arange(2, dtype=hs.dtype), jax.tree.map(lambda *x: jnp.stack(x), *halves))
    ends = jax.lax.scan(half_step, zs[:, :-1], both)[0]
    model = cast(Model, system.equation)
    if model.callbacks.drift.reads(TIME):
        straight = (zs[:, :-1], (zs[:, :-1] + zs[:, 1:]) / 2, zs[:, 1:])
        ends += probe(model, system.steps, system.ts, straight, paths.own).hidden
    return jnp.where((hs > 0)[None, :, None], ends - zs[:, 1:], 0)
