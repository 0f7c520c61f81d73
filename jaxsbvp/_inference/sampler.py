"""Conditioned paths and their weights, with derivatives.

Let G(z) = 0 say that the normals z reproduce the K observed numbers, and let Q be an orthonormal
basis for the rows of its Jacobian at the reference. A draw is moved along Q until G = 0. With c
its coordinates along Q, its weight is phi(c) / |det(G'(z) Q)|, whose mean is the density of the
data. This is akin to randomize-then-optimize (Bardsley, Solonen, Haario and Laine, 2014).
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._linear import blocks
from .._model.brownian import map_keys
from .._runtime.chunks import even_lanes, lanes_last, paths_first
from .._runtime.kernel import fused
from .._runtime.lockstep import any_lane
from .._runtime.settings import on_accelerator, with_own_settings
from .._solving.draw import path_keys
from . import equations, reference
from .equations import Noise, Reference, Slopes, Unknowns, Values, squared_norm
from .record import Record, Stretch
from .reference import Search, Wrap, distance, linearise, no_draw, solve_linearised

_MOST_ITERATIONS = 60
_SHORTEST_STRIDE = 1e-3
_FOLLOWING_STEPS = 8  # of Gauss-Newton, through which the reference follows the parameters
_CHUNK_BYTES = 2**27


class Sample(NamedTuple):
    """Of one stretch, with the path axis first."""

    u: Unknowns
    ys: Array  # before each step of each segment
    normals: Array
    log_weights: Array
    solved: Array
    folded: Array  # whether the path lies where the push has several solutions
    steps: Array
    residual: Array


class _Frame(NamedTuple):
    """What the paths of a stretch share."""

    about: Reference
    centre: Unknowns  # the answer for a draw of zero
    offset: Array  # of the log weights
    sign: Array


@eqx.filter_custom_jvp
def sample(record: Record, key: PRNGKeyArray, *, paths: int) -> tuple[Sample, Search]:
    """Both have a leading axis over the stretches."""

    def one(inputs: Any) -> tuple[Sample, Search]:
        stretch, number = inputs
        found = reference.search(fused, record, stretch)
        frame = _frame(fused, record, stretch, found.x, found.steps)

        def chunk(draw: Noise, _: None) -> Sample:
            start, free = _first_guess(fused, record, stretch, frame, draw)
            return _weigh(
                fused,
                record,
                stretch,
                frame,
                draw,
                free,
                *_iterate(record, stretch, frame, draw, start),
            )

        return _in_chunks(chunk, record, stretch, jr.fold_in(key, number), paths, None), found

    return jax.lax.map(one, (record.stretches, jnp.arange(len(record.stretches.ts))))


@sample.def_jvp
@with_own_settings
def _(primals: Any, tangents: Any, *, paths: int) -> Any:
    (record, key), solved = (
        primals,
        sample(*jax.lax.stop_gradient(primals[:1]), primals[1], paths=paths),
    )
    moving = eqx.filter_jvp(lambda record: _follow(record, key, *solved), (record,), (tangents[0],))
    # The values are those that were found, and the tangents those of the steps from there.
    outputs = jax.tree.map(
        lambda a, b: a + (b - jax.lax.stop_gradient(b)) if eqx.is_inexact_array(a) else a,
        solved,
        moving[0],
    )
    return outputs, moving[1]


def _follow(record: Record, key: PRNGKeyArray, found: Sample, searches: Search) -> Any:
    """The same sample, by steps from itself that can be differentiated. Each stays where it is."""

    def plain(fn: Any) -> Any:
        return fn

    def one(inputs: Any) -> Sample:
        stretch, number, found, search = inputs

        def relax(point: Any) -> Any:
            about = linearise(plain, record, stretch, *point)
            u, noise, _ = solve_linearised(record, stretch, about, no_draw(stretch, *point))
            moved = jax.tree.map(
                lambda a, b: a + search.relaxation * (b - a), point, (u.x, noise.steps)
            )
            return jax.tree.map(lambda a, b: jax.lax.stop_gradient(a - b) + b, point, moved)

        def as_needed(point: Any, i: Array) -> Any:  # a linear problem needs just one
            return jax.lax.cond(i < search.iterations - 1, relax, plain, point), None

        point = jax.lax.scan(as_needed, (search.x, search.steps), jnp.arange(_FOLLOWING_STEPS))[0]
        frame = _frame(plain, record, stretch, *point)

        @jax.checkpoint
        def chunk(draw: Noise, found: Sample) -> Sample:
            # A failed path stands in for the reference, so that its NaN reaches no gradient.
            centre = jax.lax.stop_gradient(frame.centre)
            centre = jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape), centre, found.u)
            u, draw = blocks.where(found.solved, (found.u, draw), (centre, Noise(0, 0, 0)))  # pyright: ignore

            def newton(u: Unknowns, _: Any) -> Any:
                step, *about = _newton_step(plain, record, stretch, frame, draw, u)
                return jax.tree.map(jnp.add, u, step), about

            # The second step's determinant moves with the first, and second derivatives hold.
            u, about = jax.lax.scan(newton, u, length=2)
            free = _first_guess(plain, record, stretch, frame, draw)[1]
            last = jax.tree.map(lambda x: x[-1], about[1:])
            new = _weigh(
                plain,
                record,
                stretch,
                frame,
                draw,
                free,
                u,
                *last,
                found.solved,
                found.steps,
                found.residual,
            )
            return blocks.where(found.solved, new, jax.tree.map(jnp.zeros_like, new))

        return _in_chunks(chunk, record, stretch, jr.fold_in(key, number), len(found.solved), found)

    stretches = record.stretches
    return jax.lax.map(one, (stretches, jnp.arange(len(stretches.ts)), found, searches)), searches


def _in_chunks(
    fn: Any, record: Record, stretch: Stretch, key: PRNGKeyArray, paths: int, own: Any
) -> Sample:
    (J, L), p, rho = stretch.ts.shape, stretch.values.shape[1], equations.prior_rows(record)[:, 0]
    m, n, dtype = record.setup.model.layout.noise_dim, 4 * len(rho) + p, stretch.ts.dtype
    most = 2**14 if on_accelerator() else 64
    lanes = even_lanes(paths, int(np.clip(_CHUNK_BYTES // (8 * J * (2 * n * n + L * n)), 1, most)))

    def draw(key: PRNGKeyArray) -> Noise:
        shapes = ((J, L, m), (J + 1, p), rho.shape)
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        parts = jnp.split(jr.normal(key, (ends[-1],), dtype), ends[:-1])
        masks = ((stretch.hs > 0)[..., None], stretch.seen, rho > 0)
        return Noise(
            *(
                jnp.where(mask, x.reshape(shape), 0)
                for mask, x, shape in zip(masks, parts, shapes, strict=True)
            )
        )

    def chunk(numbers: Array) -> Sample:
        inputs = (map_keys(draw, path_keys(key, numbers)), jax.tree.map(lambda x: x[numbers], own))
        return jax.tree.map(paths_first, fn(*jax.tree.map(lanes_last, inputs)))

    numbers = jnp.minimum(jnp.arange(paths + -paths % lanes), paths - 1).reshape(-1, lanes)
    return jax.tree.map(
        lambda x: x.reshape(numbers.size, *x.shape[2:])[:paths], jax.lax.map(chunk, numbers)
    )


def _frame(wrap: Wrap, record: Record, stretch: Stretch, x: Array, steps: Array) -> _Frame:
    about = linearise(wrap, record, stretch, x, steps)
    centre, noise, determinant = wrap(solve_linearised)(
        record, stretch, about, no_draw(stretch, x, steps)
    )
    offset = (
        determinant.log
        - squared_norm(noise)
        - stretch.seen.sum().astype(x.dtype) * math.log(2 * math.pi)
    )
    sign = determinant.sign
    if not record.initial_value:
        sign *= wrap(equations.shooting_determinant)(about.slopes).sign
    return _Frame(about, centre, offset / 2, sign)


def _first_guess(wrap: Wrap, record: Record, stretch: Stretch, frame: _Frame, draw: Noise) -> Any:
    """The linearised model's answer, and its squared norm: the reference's plus that across Q."""
    u, noise, _ = wrap(solve_linearised)(record, stretch, frame.about, draw)
    return u, wrap(squared_norm)(noise)


def _newton_step(
    wrap: Wrap, record: Record, stretch: Stretch, frame: _Frame, draw: Noise, u: Unknowns
) -> Any:
    """The step, its size, the determinant of its matrix, and the slopes at `u`."""
    about = frame.about
    noise = equations.pushed(record, stretch, about.Psi, draw, u)
    ends, Phi, W = wrap(equations.pushed_segments)(record, stretch, about.Psi, u.x, noise.steps)
    observed, H, misfit, B = equations.read(record, stretch, u.x)
    # The multipliers are solved for whole, so that they follow the reference under a derivative.
    unpushed = Values(ends - blocks.total(W * u.lam[1:, None], 2), observed, misfit)
    misses, slopes = equations.residuals(record, stretch, unpushed, u.x, draw), Slopes(Phi, H, B)
    new, determinant = wrap(equations.correction)(record, stretch, slopes, W, about.slopes, misses)
    step = jax.tree.map(jnp.subtract, new, u)._replace(x=new.x)
    push = blocks.total(about.Psi * step.lam[1:, :, None, None], 1)
    return step, jax.lax.stop_gradient(distance(step.x, u.x, push)), determinant, slopes


class _Track(NamedTuple):
    """How far a path has come, from the reference at level 0 to its whole draw at level 1."""

    u: Unknowns
    slope: Unknowns  # in the level
    level: Array


def _iterate(record: Record, stretch: Stretch, frame: _Frame, draw: Noise, start: Unknowns) -> Any:
    """Newton's method from the first guess. Where that falters, the draw is let in by stages.

    So a path ends on the solution that is connected to the reference, which the weight is for.
    """
    zero, small = jnp.zeros_like(start.nu[0]), jnp.finfo(start.x.dtype).eps ** 0.45

    def scaled(factor: Array, tree: Any) -> Any:
        return jax.tree.map(lambda x: jax.lax.broadcast(factor, x.shape[:-1]) * x, tree)

    def turn(state: Any) -> Any:
        track, stride, u, last, steps, running, result = state
        level = jnp.minimum(1, track.level + stride)
        step, size, *about = _newton_step(fused, record, stretch, frame, scaled(level, draw), u)
        u = jax.tree.map(jnp.add, u, step)
        arrived, lost = size <= jnp.where(level == 1, small, 0.03), ~(size < last)
        chord = scaled(1 / (level - track.level), jax.tree.map(jnp.subtract, u, track.u))
        stride = jnp.where(
            arrived, 1.5 * stride, jnp.where(lost, (level - track.level) / 3, stride)
        )
        track = blocks.where(arrived, _Track(u, chord, level), track)
        onward = scaled(jnp.minimum(stride, 1 - track.level), track.slope)
        result = blocks.where(running, (u, *about, arrived & (level == 1), size), result)
        u = blocks.where(arrived | lost, jax.tree.map(jnp.add, track.u, onward), u)
        steps += running
        running &= ~result[3] & (stride > _SHORTEST_STRIDE) & (steps < _MOST_ITERATIONS)
        return track, stride, u, jnp.where(arrived | lost, jnp.inf, size), steps, running, result

    centre, slopes = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (*x.shape[:-1], len(zero))),
        (frame.centre, frame.about.slopes),
    )
    track = _Track(centre, jax.tree.map(jnp.subtract, start, centre), zero)
    result = (start, equations.Determinant(zero, zero), slopes, zero > 0, zero)
    initial = (track, zero + 1, start, zero + jnp.inf, zero.astype(np.int32), zero == 0, result)
    *_, steps, _, result = jax.lax.while_loop(lambda state: any_lane(state[5]), turn, initial)
    return *result[:4], steps, result[4]


def _weigh(
    wrap: Wrap,
    record: Record,
    stretch: Stretch,
    frame: _Frame,
    draw: Noise,
    free: Array,
    u: Unknowns,
    determinant: Any,
    slopes: Slopes,
    solved: Array,
    *stats: Array,
) -> Sample:
    noise = equations.pushed(record, stretch, frame.about.Psi, draw, u)
    log, sign = determinant
    if not record.initial_value:
        shooting = wrap(equations.shooting_determinant)(slopes)
        log, sign = log - shooting.log, sign * shooting.sign
    log_weights = frame.offset - (wrap(squared_norm)(noise) - free) / 2 - log
    solved &= jnp.isfinite(log_weights)
    ys = wrap(_trajectories)(record, stretch, u.x, noise.steps)
    return Sample(u, ys, noise.steps, log_weights, solved, solved & (sign != frame.sign), *stats)


def _trajectories(record: Record, stretch: Stretch, x: Array, normals: Array) -> Array:
    inputs = (stretch.ts, stretch.hs, x[:-1], normals)
    return jax.lax.map(lambda inputs: equations.flow(record, *inputs)[1], inputs)
