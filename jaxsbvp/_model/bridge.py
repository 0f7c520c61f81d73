"""Cut a step of a Brownian motion in two, given what it does over the whole step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray

from .levy import Increment, antisymmetric, wedge

Lengths = Float[Array, " steps"]

Halves = tuple[Increment, Increment]

# Choosing among so many draws is importance resampling, whose bias falls as one over their number.
_CANDIDATES = 64


class _Choice(NamedTuple):
    score: Float[Array, "steps 1"]
    parts: Halves


def bisect(
    key: PRNGKeyArray, hs: Lengths, shares: Lengths, whole: Increment, candidates: int = _CANDIDATES
) -> tuple[Increment, Increment]:
    """Return each step's parts before and after that share of it, which add up to it exactly.

    Increments and space-time areas have their exact conditional law. The areas between
    components have none that can be sampled. Each part's is taken as normal, with its exact
    variance given the part's increment and space-time area (Foster, Numerical approximations for
    stochastic differential equations, Oxford 2020). Those are chosen among some `candidates` by how
    likely they make the whole area. So the areas have the means and variances that order 1 needs.
    """
    u = shares[:, None]
    h = hs[:, None]
    if whole.A is None or whole.dW.shape[-1] < 2:
        zero = None if whole.A is None else jnp.zeros_like(whole.A)
        first, second = _gaussian_parts(key, h, u, whole)
        return first._replace(A=zero), second._replace(A=zero)

    def consider(i: Array, best: _Choice) -> _Choice:
        draw, choice = jr.split(jr.fold_in(key, i))
        parts = _gaussian_parts(draw, h, u, whole)
        gap, _, variances = _area_terms(h, u, whole, parts)
        variance = sum(variances) + jnp.finfo(h.dtype).tiny
        score = -jnp.triu(gap**2 / variance + jnp.log(variance), 1).sum((1, 2)) / 2
        score = (score + jr.gumbel(choice, score.shape, score.dtype))[:, None]
        return jax.tree.map(
            lambda a, b: jnp.where(score < best.score, b, a), _Choice(score, parts), best
        )

    blank = whole._replace(A=None)
    nothing = _Choice(jnp.full_like(h, -jnp.inf), (blank, blank))
    parts = jax.lax.fori_loop(0, candidates, consider, nothing).parts
    gap, means, (early, late) = _area_terms(h, u, whole, parts)
    share = jnp.where(early > 0, early / (early + late), 0)
    normal = jr.normal(jr.fold_in(key, candidates), gap.shape, gap.dtype)
    first = antisymmetric(share * gap + jnp.sqrt(share * late) * normal)
    areas = (means[0] + first, means[1] + gap - first)
    return parts[0]._replace(A=antisymmetric(areas[0])), parts[1]._replace(
        A=antisymmetric(areas[1])
    )


def _gaussian_parts(
    key: PRNGKeyArray, h: Array, u: Array, whole: Increment
) -> tuple[Increment, Increment]:
    """Condition a free draw, by adding the line and the parabola that make up the difference."""
    v = 1 - u
    z = jr.normal(key, (2 if whole.H is None else 4, *whole.dW.shape), whole.dW.dtype)
    first = jnp.sqrt(u * h) * z[0]
    second = jnp.sqrt(v * h) * z[1]
    dW = first + u * (whole.dW - first - second)
    if whole.H is None:
        return Increment(dW), Increment(whole.dW - dW)
    early = jnp.sqrt(u * h / 12) * z[2]
    late = jnp.sqrt(v * h / 12) * z[3]
    gap = whole.H - (u * early + v * late + (v * first - u * second) / 2)
    dW += 6 * u * v * gap
    return Increment(dW, early + u * u * gap), Increment(whole.dW - dW, late + v * v * gap)


def _area_terms(
    h: Array, u: Array, whole: Increment, parts: Halves
) -> tuple[Array, list[Array], list[Array]]:
    """Return what the parts' areas must add to their means, those means, and their variances."""
    assert whole.A is not None
    means = []
    variances = []
    for part, length in zip(parts, (u * h, (1 - u) * h), strict=True):
        assert part.H is not None
        means.append(wedge(part.H, part.dW))
        squares = part.H**2
        length = length[..., None]
        variances.append(length**2 / 20 + length / 5 * (squares[:, :, None] + squares[:, None]))
    return whole.A - wedge(parts[0].dW, parts[1].dW) / 2 - sum(means), means, variances


def split_evenly(key: PRNGKeyArray, hs: Lengths, whole: Increment, factor: int) -> Increment:
    """Cut each step into `factor` equal parts, by halving as nearly as can be."""
    pieces, level = {factor: ([0], whole)}, 0  # by their length in parts: where they start
    done = []
    while pieces:
        following: dict[int, list[tuple[list[int], Increment]]] = {}
        for length, (starts, increments) in pieces.items():
            if length == 1:
                done.append((starts, increments))
                continue
            half = length // 2
            level = level + 1
            lengths = jnp.tile(hs, len(starts)) * length / factor
            shares = jnp.full_like(lengths, half / length)
            first, second = bisect(jr.fold_in(key, level), lengths, shares, increments)
            following.setdefault(half, []).append((starts, first))
            following.setdefault(length - half, []).append(([s + half for s in starts], second))
        pieces = {length: _joined(groups) for length, groups in following.items()}
    starts, increments = _joined(done)
    order = jnp.argsort(jnp.array(starts))

    def interleave(x: Array) -> Array:
        return x.reshape(factor, len(hs), *x.shape[1:])[order].swapaxes(0, 1).reshape(x.shape)

    return jax.tree.map(interleave, increments)


def _joined(groups: list[tuple[list[int], Increment]]) -> tuple[list[int], Increment]:
    starts = [start for group, _ in groups for start in group]
    return starts, jax.tree.map(lambda *x: jnp.concatenate(x), *(x for _, x in groups))
