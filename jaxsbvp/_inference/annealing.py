"""Conditioned paths of an initial value problem that has no one reference path.

Populations of forward paths meet the data by degrees: a blur on the observations shrinks, and at
each stage they are reweighted, resampled, and shaken by Crank-Nicolson moves of their normals
(Del Moral, Doucet and Jasra, 2006; Cotter, Roberts, Stuart and White, 2013). Once the problem is
nearly linear across the blur, a short push removes it. The populations share only their schedule,
so their disagreement measures the error.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree
from scipy import optimize, special

from .._jax.code import large_program
from .._runtime.devices import cores, in_threads
from . import forward
from .forward import Forward, Normals
from .proposal import Draws
from .stretch import Stretch
from .weights import Summary, systematic

_POPULATIONS = 16  # at the least
_SIZE = 256  # of a population, in which a stage's mean weight is then known to about 4%
_MOVES = 20  # in a stage. At the share `_ACCEPTED`, they leave one path in a thousand unmoved.
_MOST_STAGES = 40  # each narrows the blur by up to a half, so together by up to twelve digits
_KEPT = 0.7  # the effective share of a population that a stage keeps
_ACCEPTED = 0.3  # the share of moves
_SLIGHT = 0.1  # a push, in standard deviations. The likelihood's bias is about its square.
_MOST_LOST = 0.01  # a share of the paths
_MOST_SPREAD = 0.7  # among the populations' log-likelihoods
_MOST_SEEN = 16  # numbers in a stretch
_MOST_NORMALS = 4000  # in a path, over the stretches that are annealed


class _Job(NamedTuple):
    stretch: Stretch
    rows: np.ndarray
    key: PRNGKeyArray


class _Population(NamedTuple):
    z: Normals
    misses: Array


class _Arrivals(NamedTuple):
    paths: Forward
    log_weights: Array  # -inf for a path that did not arrive
    last_step: Array
    slight: Array


def affordable(stretches: list[Stretch]) -> bool:
    """Return whether annealing these stretches has a chance, within about a minute."""
    model = stretches[0].model
    is_forward = model.initial_value and model.instrument.density is None
    is_short = sum(map(_count, stretches)) <= _MOST_NORMALS
    return is_forward and is_short and all(0 < np.sum(x.seen) <= _MOST_SEEN for x in stretches)


@np.errstate(all="ignore")  # what is not finite fails the tests below
def anneal(stretch: Stretch, key: PRNGKeyArray, first: Draws) -> tuple[Draws, Summary] | None:
    """Return draws to replace the `first`, or `None` if they would be no more certain."""
    job = _Job(stretch, np.flatnonzero(stretch.seen), key)
    sigma = np.ravel(stretch.sigma)[job.rows, None]
    count = len(first.solved)
    populations = _each(_begin, job, [()] * max(_POPULATIONS, -(-count // _SIZE)))
    misses = np.concatenate([p.misses for p in populations], 1)
    if not np.isfinite(misses).all(0).mean() > 1 - _MOST_LOST:
        return None
    scale = np.nanquantile(np.abs(misses), 0.7, axis=1, keepdims=True) + sigma
    sharpness = 0.0
    stride = 0.5
    logs = np.zeros(len(populations))

    def precision(sharpness: float) -> np.ndarray:  # of the blur and the error together
        return sharpness / (scale**2 + sharpness * sigma**2)

    for stage in range(1, _MOST_STAGES + 1):
        sharpness, gains = _sharpen(precision, sharpness, populations)
        logs += _log_mean(gains, 1)
        if not np.std(logs) < 3 * _MOST_SPREAD:
            return None
        shared = (precision(sharpness), np.asarray(stride, sigma.dtype), np.int32(stage))
        inputs = [(*own, *shared) for own in zip(populations, gains, strict=True)]
        populations, accepted = zip(*_each(_shake, job, inputs), strict=True)
        stride = min(2, stride * math.exp(3 * (np.mean(accepted) - _ACCEPTED)))

        inputs = [(population, scale**2 / sharpness) for population in populations]
        if not _arrived(_each(_push, job, inputs[:1])):
            continue
        if _arrived(arrivals := _each(_push, job, inputs)):
            logs += np.log(precision(sharpness) / (2 * math.pi)).sum() / 2
            return _pool(job, arrivals, logs, first)
    return None


def _count(stretch: Stretch) -> int:
    return math.prod(stretch.noise_shape) + stretch.model.priors


def _each(program: Callable, job: _Job, inputs: Sequence[tuple[PyTree, ...]]) -> list[PyTree]:
    def one(number: int) -> PyTree:
        return jax.device_get(program(job, np.int32(number), *inputs[number]))

    # The first goes alone, so that the program compiles once.
    return [one(0), *in_threads(one, range(1, len(inputs)), cores())]


def _sharpen(
    precision: Callable[[float], np.ndarray], old: float, populations: Sequence[_Population]
) -> tuple[float, np.ndarray]:
    """Sharpen as far as leaves the weights even, at most fourfold, and return their logarithms."""
    squares = np.stack([p.misses for p in populations]) ** 2

    def gains(log_rise: float) -> np.ndarray:
        change = precision(old + math.exp(log_rise)) - precision(old)
        return np.nan_to_num(-np.sum(change * squares, 1) / 2, nan=-np.inf, neginf=-np.inf)

    def excess(log_rise: float) -> float:
        x = gains(log_rise)
        return np.mean(np.exp(2 * _log_mean(x, 1) - _log_mean(2 * x, 1))) - _KEPT

    rise: Any = math.log(3 * old or 1)
    if excess(rise) < 0 < excess(rise - 40):
        rise = optimize.brentq(excess, rise - 40, rise, xtol=0.01)
    return old + math.exp(rise), gains(rise)


def _stream(job: _Job, number: ArrayLike, stage: ArrayLike) -> PRNGKeyArray:
    return jr.fold_in(jr.fold_in(job.key, number), stage)


@large_program
def _begin(job: _Job, number: Array) -> _Population:
    shape = (_count(job.stretch), _SIZE)
    z = jr.normal(_stream(job, number, 0), shape, job.stretch.ts.dtype)
    return _Population(z, forward.run(job.stretch, job.rows, z).misses)


@large_program
def _shake(
    job: _Job,
    number: Array,
    old: _Population,
    gains: Array,
    precision: Array,
    stride: Array,
    stage: Array,
) -> tuple[_Population, Array]:
    """Resample, and then move each path's normals within windows of time of many lengths."""
    first, rest = jr.split(_stream(job, number, stage))
    dtype = old.z.dtype
    places = jnp.linspace(0, 1, len(old.z), dtype=dtype)[:, None]

    def move(old: _Population, key: PRNGKeyArray) -> tuple[_Population, Array]:
        keys = jr.split(key)
        centre, width, reach, chance = jr.uniform(keys[0], (4, _SIZE), dtype)
        width = 0.05**width
        step = jnp.minimum(1, stride * 5 ** (2 * reach - 1) / jnp.sqrt(width))
        # Single precision is ample for a proposal, and twice as fast to draw.
        fresh = jr.normal(keys[1], old.z.shape, jnp.float32).astype(dtype)
        moved = jnp.sqrt(1 - step**2)[None] * old.z + step[None] * fresh
        z = jnp.where(jnp.abs(places - centre[None]) < width[None], moved, old.z)
        new = _Population(z, forward.run(job.stretch, job.rows, z).misses)
        accept = jnp.log(chance) < jnp.sum(precision * (old.misses**2 - new.misses**2), 0) / 2
        return jax.tree.map(lambda a, b: jnp.where(accept[None], a, b), new, old), accept.mean()

    rows = systematic(first, jax.nn.log_softmax(gains), _SIZE)
    resampled = jax.tree.map(lambda x: x[:, rows], old)
    new, accepted = jax.lax.scan(move, resampled, jr.split(rest, _MOVES))
    return new, accepted.mean()


@large_program
def _push(job: _Job, number: Array, old: _Population, blur: Array) -> _Arrivals:
    """Put the paths on the data. On a linear problem, the weights undo the blur exactly."""
    sigma = job.stretch.sigma.ravel()[job.rows, None]
    draw = jr.normal(_stream(job, number, _MOST_STAGES + 1), old.misses.shape, sigma.dtype)
    errors = (draw * jnp.sqrt(blur * (blur + sigma**2)) - sigma * old.misses) / (blur + sigma**2)
    new = forward.project(job.stretch, job.rows, old.z, errors)
    before = jnp.concatenate([old.z, errors])
    after = jnp.concatenate([new.z, new.errors])
    log_weights = jnp.sum((before - after) * (before + after), 0) / 2 + new.log_stretch
    arrived = (new.last_step < jnp.finfo(sigma.dtype).eps ** 0.45) & jnp.isfinite(log_weights)
    slight = jnp.maximum(jnp.linalg.norm(before - after, axis=0), abs(new.log_stretch)) < _SLIGHT
    paths = forward.run(job.stretch, job.rows, new.z)
    arrived &= jnp.isfinite(paths.x).all((0, 1))
    return _Arrivals(paths, jnp.where(arrived, log_weights, -jnp.inf), new.last_step, slight)


def _arrived(arrivals: Sequence[_Arrivals]) -> bool:
    lost = np.mean([np.isinf(x.log_weights) for x in arrivals])
    return bool(lost < _MOST_LOST and np.mean([x.slight for x in arrivals]) > 0.9)


def _pool(
    job: _Job, arrivals: Sequence[_Arrivals], logs: np.ndarray, first: Draws
) -> tuple[Draws, Summary] | None:
    """Return equally weighted paths from all the populations, if those agree."""
    log_weights = np.stack([x.log_weights for x in arrivals]) + logs[:, None]
    log_mean = _log_mean(log_weights)
    totals = _log_mean(log_weights, 1) - log_mean
    variance = np.var(np.exp(totals), ddof=1) / len(logs)
    if not np.std(totals, ddof=1) < _MOST_SPREAD:
        return None
    # All of them may miss a narrow kind of path. If the first sample saw it, that shows.
    if _least_log_mean(first) > log_mean + 3 * variance**0.5 + 0.2:
        return None

    weights = special.softmax(log_weights)
    count = len(first.solved)
    key = _stream(job, len(logs), 0)
    rows = np.asarray(systematic(key, np.log(weights.ravel()).astype(first.x.dtype), count))
    pooled = jax.tree.map(lambda *x: np.moveaxis(np.concatenate(x, -1), -1, 0), *arrivals)
    ess = 1 / (_relative_variance(pooled.paths.x, weights) + 1 / count)
    (x, normals, _), _, last_step, _ = jax.tree.map(lambda x: x[rows], pooled)
    # The first sample's arrays are filled with these, so a scalar serves for all the paths.
    terms = log_mean / first.log_weights.shape[1]
    draws: Any = (x, terms, normals, False, forward.PROJECTION_STEPS, last_step)
    summary: Any = (-math.log(count), log_mean, variance, ess, False)
    return Draws(*draws), Summary(*summary)


def _log_mean(logs: np.ndarray, axis: int | None = None) -> Any:
    return special.logsumexp(logs, axis, 1 / np.size(logs, axis))


def _least_log_mean(draws: Draws) -> float:
    """Bound the likelihood below, by the mean weight with the largest tenth cut down."""
    logs = np.sort(
        np.where(draws.solved & ~np.asarray(draws.folded), draws.log_weights.sum(1), -np.inf)
    )
    return _log_mean(np.minimum(logs, logs[int(0.9 * (len(logs) - 1))]))


def _relative_variance(x: np.ndarray, weights: np.ndarray) -> float:
    """Return the variance of the mean state over one path's, where that is worst."""
    x = x.reshape(*weights.shape, *x.shape[1:])
    x = np.where(weights[..., None, None] > 0, x, 0)
    x = x - np.tensordot(weights, x, 2)
    errors = np.sum(np.einsum("rp,rpnd->rnd", weights, x) ** 2, (0, 1))
    spreads = np.tensordot(weights, x**2, 2).sum(0)
    # A component that the noise does not reach has only rounding in both.
    worst = np.max(errors / spreads, where=spreads > 1e-12 * spreads.max(), initial=0)
    return max(worst * len(weights) / (len(weights) - 1), np.sum(weights**2))
