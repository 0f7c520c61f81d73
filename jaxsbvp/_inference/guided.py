"""Importance weights for an initial value problem with noisy readings, by integrating forward.

In the model that is linearised about the likeliest path, all that the readings from node j on say
of the state there is a Gaussian function `psi[j]`. Each segment's normals are drawn as that model
would draw them given `psi[j + 1]`, from wherever the path really is. The true equation then ends at
`x`, where the linear one would end at `x_lin`, and the path's weight is the linear model's
likelihood times the product of `psi(x) / psi(x_lin)`, and of the same ratio for the readings. This
is the twisted proposal of Guarniero, Johansen and Lee (JASA 112, 2017).

It is far cheaper than the `push`, since a path is one sweep and solves nothing.
But its weights grow uneven as the readings get sharp, and exact ones it would never meet.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from .._jax.fusion import fused
from .._jax.loops import map_rows
from . import equations, pseudo_observations
from .linearised import Path, solve_about
from .proposal import Draws, opposite_normals
from .stretch import Stretch

# Of Student's t, from which the priors are drawn. Where the data bound one on one side only, its
# tail is the prior's, and Gaussian draws would give weights of infinite variance.
_FREEDOM = 12
_MOST_WIDENED = 8  # priors, beyond which the draws of a t are too uneven in length

Deviations = Float[Array, "D lanes"]  # of states, from the likeliest path


class Twist(NamedTuple):
    """`log psi = slope' dx - dx' curvature dx / 2`, up to a constant."""

    slope: Float[Array, "... D"]
    curvature: Float[Array, "... D D"]

    def log(self, dx: Deviations) -> Float[Array, " lanes"]:
        return jnp.sum(dx * (self.slope[:, None] - _times(self.curvature, dx) / 2), 0)


class Move(NamedTuple):
    """The move into a node is `dx_lin = shift + Phi dx + Psi z`, for standard normals `z`."""

    shift: Float[Array, "... D"]
    Phi: Float[Array, "... D D"]
    Psi: Float[Array, "... D normals"]


class Guide(NamedTuple):
    """The push on the normals is `Psi' (offset - gain dx_lin + spread e)`, for further normals `e`.

    `dx_lin` is where the free normals lead. It is the draw of `push`, for one segment.
    """

    twist: Twist
    offset: Float[Array, "... D"]
    gain: Float[Array, "... D D"]
    spread: Float[Array, "... D D"]


def paired(stretch: Stretch, mode: Path, key: PRNGKeyArray, paths: int) -> Draws:
    """Draw one chunk of paths in opposite pairs, with their log weights by node."""
    about, centre = solve_about(stretch, mode)
    centres = mode.x
    nodes, D, _ = centres.shape
    sigma = jnp.where(stretch.seen, stretch.sigma, 1)[..., None]
    H = about.slopes.H[..., 0] / sigma
    misses = (about.values.observed - stretch.values[..., None]) / sigma
    readings = Twist(-jnp.sum(H * misses, 1), jnp.einsum("npd,npe->nde", H, H))

    start = stretch.initial_state
    likeliest = centres[0, D - stretch.model.priors :, 0]
    into_first = jax.jacfwd(start)(likeliest)
    shift = start(likeliest) - centres[0, :, 0] - into_first @ likeliest
    first = Move(shift, jnp.zeros((D, D), shift.dtype), into_first)
    Psi = about.Psi.reshape(nodes - 1, D, mode.steps[0].size)
    pushed = jnp.sum(Psi * mode.steps.reshape(nodes - 1, 1, Psi.shape[2]), 2)
    moves = Move((about.values.ends - centres[1:])[..., 0] - pushed, about.slopes.Phi[..., 0], Psi)
    first_guide, guides = _guides(first, moves, readings)

    def normals(number: int, *shape: int) -> Array:
        return opposite_normals(jr.fold_in(key, number), (*shape, paths), shift.dtype)

    draws = normals(0, stretch.model.priors + D)
    priors, log_widening = _draw_priors(first, first_guide, draws, normals(1, _FREEDOM))
    x = jax.vmap(start, -1, -1)(priors)
    linear = first.shift[:, None] + _times(first.Psi, priors)
    first_term = first_guide.twist.log(x - centres[0]) - first_guide.twist.log(linear)

    def run(x: Array, stretch: Stretch, segments: tuple) -> tuple[Array, Array]:
        def segment(x: Array, inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
            ts, hs, here, there, move, guide, draws = inputs
            z, linear = _draw(move, guide, x - here, draws)
            z = z.reshape(*stretch.noise_shape[1:], paths)
            end = equations.flow(stretch.model, ts, hs, x, z)[0]
            return end, (end, guide.twist.log(end - there) - guide.twist.log(linear))

        return jax.lax.scan(segment, x, segments)[1]

    draws = normals(2, nodes - 1, Psi.shape[2] + D)
    segments = (stretch.ts, stretch.hs, centres[:-1], centres[1:], moves, guides, draws)
    ends, terms = fused(run)(x, stretch, segments)
    x = jnp.concatenate([x[None], ends])
    terms = jnp.concatenate([(first_term - log_widening)[None], terms])

    true = (equations.read_instrument(stretch, x)[0] - stretch.values[..., None]) / sigma
    linear = misses + jnp.sum(H[..., None] * (x - centres)[:, None], 2)
    terms -= jnp.sum((true - linear) * (true + linear), 1) / 2
    if stretch.pseudo is not None:
        terms += pseudo_observations.log_ratios(stretch, x)
    terms = terms.at[0].add(centre.log_likelihood(stretch))
    terms = jnp.where(jnp.isfinite(x).all((0, 1))[None], terms, jnp.nan)
    # Without noise the terms all come from the priors, so windows would mean nothing.
    return Draws(jnp.moveaxis(x, -1, 0), (terms if Psi.size else terms.sum(0, keepdims=True)).T)


def _times(matrix: Array, x: Array) -> Array:
    """Return a product that can be fused, unlike `@`."""
    columns = (matrix[:, k, None] * x[None, k] for k in range(len(x)))
    return sum(columns, jnp.zeros((len(matrix), x.shape[1]), x.dtype))


def _guides(first: Move, moves: Move, readings: Twist) -> tuple[Guide, Guide]:
    """Return the guides of the priors and of the segments, by the backward information filter."""
    eye = jnp.eye(len(first.shift), dtype=first.shift.dtype)

    def back(later: Twist, inputs: tuple[Array, Array, Array, Twist]) -> tuple[Twist, tuple]:
        shift, Phi, W, reading = inputs
        twist = Twist(*map(jnp.add, later, reading))
        damping = jnp.linalg.inv(eye + twist.curvature @ W)
        slope = Phi.T @ damping @ (twist.slope - twist.curvature @ shift)
        curvature = Phi.T @ damping @ twist.curvature @ Phi
        return Twist(slope, (curvature + curvature.T) / 2), (twist, damping)

    def joined(a: Array, b: Array) -> Array:
        return jnp.concatenate([a[None], b])

    W = joined(first.Psi @ first.Psi.T, moves.Psi @ moves.Psi.swapaxes(1, 2))
    inputs = (joined(first.shift, moves.shift), joined(first.Phi, moves.Phi), W, readings)
    twist, damping = jax.lax.scan(back, Twist(0 * eye[0], 0 * eye), inputs, reverse=True)[1]
    values, vectors = map_rows(jnp.linalg.eigh, twist.curvature)
    root = vectors * jnp.sqrt(jnp.maximum(values, 0))[:, None] @ vectors.swapaxes(1, 2)
    offset = jnp.sum(damping * twist.slope[:, None], 2)
    guides = Guide(twist, offset, damping @ twist.curvature, damping @ root)
    return jax.tree.map(lambda x: x[0], guides), jax.tree.map(lambda x: x[1:], guides)


def _draw(move: Move, guide: Guide, dx: Deviations, draws: Array) -> tuple[Array, Deviations]:
    """Return the normals, and where the linear model goes with them."""
    free = draws[: move.Psi.shape[1]]
    calm = move.shift[:, None] + _times(move.Phi, dx)
    push = guide.offset[:, None] - _times(guide.gain, calm + _times(move.Psi, free))
    z = free + _times(move.Psi.T, push + _times(guide.spread, draws[len(free) :]))
    return z, calm + _times(move.Psi, z)


def _draw_priors(move: Move, guide: Guide, draws: Array, more: Array) -> tuple[Array, Array]:
    """Draw from a t, by `more` normals, and give the log ratio of its density to a Gaussian's."""
    size = move.Psi.shape[1]
    nowhere = jnp.zeros((len(move.shift), draws.shape[1]), draws.dtype)
    z = _draw(move, guide, nowhere, draws)[0]
    if not 0 < size <= _MOST_WIDENED:
        return z, nowhere[0]
    centre = _draw(move, guide, nowhere, 0 * draws)[0]
    away = (z - centre) / jnp.sqrt(jnp.mean(more**2, 0))[None]
    moved = move.Psi @ away
    distance = jnp.sum(away**2, 0) + jnp.sum(moved * (guide.twist.curvature @ moved), 0)
    power = (_FREEDOM + size) / 2
    constant = gammaln(power) - gammaln(_FREEDOM / 2) - size / 2 * jnp.log(_FREEDOM / 2)
    return centre + away, constant - power * jnp.log1p(distance / _FREEDOM) + distance / 2
