"""Push drawn paths on to the readings, and weigh them for that.

Let G(z) = 0 say that the normals z reproduce the K observed numbers, and let Q be an orthonormal
basis for the rows of its Jacobian at the likeliest path. A draw is moved along Q until G = 0. With
c its coordinates along Q, its weight is phi(c) / |det(G'(z) Q)|, whose mean is the density of the
data. This is akin to randomize-then-optimize (Bardsley, Solonen, Haario and Laine, 2014).

With a `log_density`, the draws are conditioned on pseudo-observations, and the weights make up the
difference.
"""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._jax.settings import on_accelerator, with_own_settings
from .._linear import blocks
from .._linear.system import Determinant
from .._model.brownian import map_keys, path_keys
from .._runtime.chunks import even_lanes, lanes_last, map_chunks, paths_first
from . import equations, homotopy, pseudo_observations
from .equations import LatentNoise, Unknowns
from .linearised import (
    Conditioned,
    LinearModel,
    Path,
    condition_draw,
    linearise,
    no_draw,
    solve_about,
    under,
)
from .proposal import Draws, opposite_normals
from .stretch import PseudoObservations, Stretch

_FOR_WEIGHTS = 1e-4  # a last step that is ample where only the weight is kept, and saves a turn
_CHUNK_BYTES = 2**27  # so that a chunk on every core, with its gradient, still fits a laptop
MOST_LANES = 64  # paths in a chunk on a CPU
# Of a pseudo-observation, in its standard deviations. A bound keeps the weights' squares small.
_MOST_PULL = 30.0
# Rounds of moment matching, their draws, and the share of the way that each goes. Over a hundred
# readings with Student's errors, more rounds no longer make the weights more even.
_ROUNDS, _DRAWS, _SHARE = 5, 256, 0.7


class _Frame(NamedTuple):
    """What the paths of a stretch share."""

    about: LinearModel
    centre: Conditioned  # for a draw of zero
    shooting: Determinant

    @classmethod
    def at(cls, stretch: Stretch, mode: Path) -> "_Frame":
        about, centre = solve_about(stretch, mode)
        return cls(about, centre, equations.shooting_determinant(stretch, about.slopes))


def independent(
    stretch: Stretch, mode: Path, key: PRNGKeyArray, paths: int, side_by_side: int = 1
) -> Draws:
    """Draw paths that each have a key of their own. A GPU holds so many stretches at once."""
    frame = _Frame.at(stretch, mode)
    masks = ((stretch.hs > 0)[..., None], stretch.seen, stretch.model.is_prior[:, 0] > 0)

    def draw(key: PRNGKeyArray) -> LatentNoise:
        normals = partial(jr.normal, key, dtype=stretch.ts.dtype)
        noise = _as_noise(normals, stretch, stretch.noise_shape)
        return LatentNoise(*(jnp.where(mask, x, 0) for mask, x in zip(masks, noise, strict=True)))

    def chunk(numbers: Array) -> Draws:
        noise = jax.tree.map(lanes_last, map_keys(draw, path_keys(key, numbers)))
        return jax.tree.map(paths_first, _push(stretch, frame, noise)[0])

    fitting = lanes_that_fit(len(stretch.model.is_prior), stretch.values.shape[1], stretch.ts.shape)
    most = 16 * fitting // side_by_side if on_accelerator() else min(MOST_LANES, fitting)
    return map_chunks(chunk, jnp.arange(paths), even_lanes(paths, max(1, most)))


def paired(stretch: Stretch, mode: Path, key: PRNGKeyArray, paths: int) -> Draws:
    """Draw one chunk of paths in opposite pairs, with their log weights by node."""
    model = stretch.model
    stretch = stretch._replace(model=dataclasses.replace(model, by_node=not model.linear))
    frame = _Frame.at(stretch, mode)
    if model.linear:
        frame = frame._replace(about=_with_few_normals(stretch, frame.about))
    noise = _paired_noise(stretch, frame.about, key, paths)
    draws = _push(stretch, frame, noise, small=_FOR_WEIGHTS)[0]
    log_weights = jnp.where(jnp.asarray(draws.folded)[None], jnp.nan, draws.log_weights)
    return Draws(paths_first(draws.x), log_weights.T)


def lanes_that_fit(D: int, p: int, shape: tuple[int, ...]) -> int:
    """Return how many paths of so many segments and steps fit the memory of a chunk."""
    segments, steps = shape
    n = 4 * D + p  # unknowns at a node
    return _CHUNK_BYTES // (8 * segments * (2 * n * n + steps * n))


@eqx.filter_custom_jvp
def _push(
    stretch: Stretch, frame: _Frame, draw: LatentNoise, *, small: float = 0
) -> tuple[Draws, Unknowns]:
    """Return the draws with the lanes last, and what solves the equations of their push."""
    linear = condition_draw(stretch, frame.about, draw)
    if stretch.model.linear:
        return _weigh(stretch, frame, draw, linear.noise, None, linear.u), linear.u
    end = homotopy.solve(stretch, frame.about, frame.centre.u, draw, linear.u, small)
    return _weigh(stretch, frame, draw, linear.noise, end, end.u), end.u


@_push.def_jvp
@with_own_settings
def _(primals: tuple[Stretch, _Frame, LatentNoise], tangents: PyTree, **options: float) -> PyTree:
    """Differentiate Newton steps from the solution, each of which stays where it is."""
    found, u = _push(*jax.lax.stop_gradient(primals), **options)
    solved = found.log_weights.sum(0) < jnp.inf
    start = _or_else(solved, u, primals[1].centre.u)
    draw = _or_else(solved, primals[2], no_draw(primals[0], primals[1].about.path))

    @jax.checkpoint
    def again(stretch: Stretch, frame: _Frame) -> tuple[Draws, Unknowns]:
        linear = condition_draw(stretch, frame.about, draw)
        if stretch.model.linear:
            return _weigh(stretch, frame, draw, linear.noise, None, linear.u), linear.u

        def newton(u: Unknowns, _: None) -> tuple[Unknowns, homotopy.PushResult]:
            end = homotopy.newton_step(stretch, frame.about, draw, u)
            return end.u, end

        # The second step's determinant moves with the first, and second derivatives hold.
        ends = jax.lax.scan(newton, jax.lax.stop_gradient(start), length=2)[1]
        end = jax.tree.map(lambda x: x[-1], ends)._replace(is_solved=solved)
        return _weigh(stretch, frame, draw, linear.noise, end, end.u), end.u

    def keep_value(old: Array, new: Array) -> Array:
        if not eqx.is_inexact_array(old):
            return old
        return old + jnp.where(jnp.isfinite(new), new - jax.lax.stop_gradient(new), 0)

    moved, tangent = eqx.filter_jvp(again, primals[:2], tangents[:2])
    return jax.tree.map(keep_value, (found, u), moved), tangent


def _weigh(
    stretch: Stretch,
    frame: _Frame,
    draw: LatentNoise,
    linear: LatentNoise,
    end: homotopy.PushResult | None,
    u: Unknowns,
) -> Draws:
    """Weigh the pushed draws. `linear` is the linear model's push, which may need no `end`."""
    noise = linear if end is None else equations.pushed(stretch, frame.about.Psi, draw, u)
    terms = jnp.zeros_like(u.x[:, 0])
    terms = terms.at[0].set(frame.centre.log_likelihood(stretch) + frame.shooting.log)
    folded = jnp.zeros(terms.shape[1], bool)
    stats = (jnp.ones_like(folded, np.int32), terms[-1])
    if end is not None:
        # The linear model's normals have the same part across Q, so their squares leave c's.
        terms -= (_squares_by_node(noise) - _squares_by_node(linear)) / 2
        shooting = equations.shooting_determinant(stretch, end.slopes)
        terms += shooting.terms(len(terms)) - end.determinant.terms(len(terms))
        terms = terms.at[0].add(frame.centre.determinant.log - frame.shooting.log)
        terms = jnp.where(end.is_solved[None], terms, jnp.nan)
        sign = frame.centre.determinant.sign * frame.shooting.sign
        folded = end.is_solved & (end.determinant.sign * shooting.sign != sign)
        stats = (end.iterations, end.size)
    is_solved = jnp.isfinite(terms.sum(0)) & jnp.isfinite(u.x).all((0, 1))
    x, normals = _or_else(is_solved, Path(u.x, noise.steps), frame.about.path)
    if stretch.pseudo is not None:  # a path that the readings rule out has the weight 0
        terms += _by_segment(pseudo_observations.log_ratios(stretch, x))
    return Draws(x, jnp.where(is_solved[None], terms, jnp.nan), normals, folded, *stats)


def _or_else(solved: Array, own: PyTree, likeliest: PyTree) -> PyTree:
    """Put the likeliest path in place of one that failed, whose NaN would reach the gradient."""
    shared = jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape), likeliest, own)
    return blocks.where(solved, own, shared)


def _by_segment(terms: Array) -> Array:
    """Count each node's term with the segment that leads to it, as the determinants do."""
    return jnp.roll(terms, -1, 0).at[0].add(terms[0]).at[-1].set(0)


def _squares_by_node(noise: LatentNoise) -> Array:
    steps = jnp.pad(jnp.sum(noise.steps**2, (1, 2)), ((0, 1), (0, 0)))
    errors = _by_segment(jnp.sum(noise.errors**2, 1))
    return (steps + errors).at[0].add(jnp.sum(noise.priors**2, 0))


def fit_pseudo_observations(
    stretch: Stretch, mode: Path, key: PRNGKeyArray
) -> PseudoObservations | None:
    """Return the Gaussian readings to sample with, in place of those with a `log_density`."""
    if stretch.model.instrument.density is None:
        return None
    about = _with_few_normals(stretch, linearise(stretch, mode))
    # A stream of its own, past the numbers of the paths.
    noise = _paired_noise(stretch, about, jr.fold_in(key, np.uint32(2**31)), _DRAWS)

    def improve(pseudo: PseudoObservations, _: None) -> tuple[PseudoObservations, None]:
        given = stretch._replace(pseudo=pseudo)
        observed, H = equations.read_instrument(given, mode.x)
        values = about.values._replace(observed=observed)
        model = about._replace(values=values, slopes=about.slopes._replace(H=H))
        x = condition_draw(given, model, noise).u.x
        return pseudo_observations.match_moments(given, x, _SHARE).factorised(_MOST_PULL), None

    first = pseudo_observations.expand(stretch, mode.x).factorised(_MOST_PULL)
    return jax.lax.scan(improve, first, length=_ROUNDS)[0] if stretch.model.is_random else first


def _as_noise(normals: PyTree, stretch: Stretch, steps: tuple[int, ...]) -> LatentNoise:
    """Call `normals` with the shape of one long column, and cut that into the parts of a draw."""
    shapes = (steps, stretch.values.shape, stretch.model.is_prior.shape[:1])
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    parts = zip(jnp.split(normals((ends[-1],)), ends[:-1]), shapes, strict=True)
    return LatentNoise(*(x.reshape(*shape, *x.shape[1:]) for x, shape in parts))


def _paired_noise(
    stretch: Stretch, about: LinearModel, key: PRNGKeyArray, paths: int
) -> LatentNoise:
    def normals(shape: tuple[int]) -> Array:
        return opposite_normals(key, (*shape, paths), stretch.ts.dtype)

    noise = _as_noise(normals, stretch, about.path.steps.shape[:-1])
    # Any other normal that moves nothing is harmless.
    return noise._replace(priors=stretch.model.is_prior * noise.priors)


def _with_few_normals(stretch: Stretch, about: LinearModel) -> LinearModel:
    """Return the same linear model with a normal for each state in a segment, not for each step."""
    if math.prod(about.path.steps.shape[1:3]) <= len(stretch.model.is_prior):
        return about
    W, misses = under(stretch, about, no_draw(stretch, about.path))
    nothing = jnp.zeros_like(misses.ends)
    factor = pseudo_observations.Expansion(nothing, nothing, W).factorised(1.0).matrix
    return about._replace(
        path=about.path._replace(steps=nothing[:, None]),
        values=about.values._replace(ends=misses.ends + about.path.x[1:]),
        Psi=factor.swapaxes(1, 2)[:, :, None],
    )
