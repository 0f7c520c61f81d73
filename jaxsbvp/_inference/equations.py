"""The boundary value problem of a conditioned path.

Its noise is a free draw plus a push along the likeliest path's costates. The push is found with
the states, so that the segments join, and the observations and the conditions hold:

    x[j + 1] = F(x[j], draw + Psi' lam[j + 1])
    h(x[j]) + sigma (draw + sigma mu[j]) = value[j]
    b(x) + rho (draw + rho nu) = 0,           rho = 1 in the rows of the priors, and 0 elsewhere
    lam[j] = Phi' lam[j + 1] + H' mu[j] + B' nu,      with lam = 0 at the start and past the end

`Phi`, `Psi`, `H` and `B` in these are the likeliest path's Jacobians. Every array ends in a lane
axis.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._jax.fused_gradient import differentiable
from .._jax.loops import map_rows
from .._jax.settings import on_accelerator
from .._linear import blocks
from .._linear.blocks import Parts
from .._linear.staircase import named_rows, solve_shooting, solve_staircase
from .._linear.system import Determinant
from .._model.levy import Increment
from .._steppers.gauss import Gauss
from . import pseudo_observations
from .stretch import LatentModel, Stretch


class LatentNoise(NamedTuple):
    """Standard normals, which are 0 where they have no use."""

    steps: Float[Array, "segments steps m lanes"]
    errors: Float[Array, "nodes p lanes"]
    priors: Float[Array, "D lanes"]


class Unknowns(NamedTuple):
    x: Float[Array, "nodes D lanes"]
    lam: Float[Array, "nodes D lanes"]
    mu: Float[Array, "nodes p lanes"]
    nu: Float[Array, "D lanes"]


class Values(NamedTuple):
    """`F`, `h` and `b`."""

    ends: Float[Array, "segments D lanes"]
    observed: Float[Array, "nodes p lanes"]
    misfit: Float[Array, "D lanes"]


class Slopes(NamedTuple):
    """Their Jacobians in the states. `H` is 0 where nothing was seen."""

    Phi: Float[Array, "segments D D lanes"]
    H: Float[Array, "nodes p D lanes"]
    B: Float[Array, "nodes D D lanes"]


def sum_over(x: Array, axes: int) -> Array:
    """Sum over so many leading axes: on a CPU by a loop, which unlike a long sum can be fused."""
    x = x.reshape(math.prod(x.shape[:axes]), *x.shape[axes:])
    if on_accelerator():
        return x.sum(0)
    zero = jnp.zeros(x.shape[1:], x.dtype)
    return jax.lax.scan(lambda total, row: (total + row, None), zero, x)[0]


def scaled(factor: Array, tree: PyTree) -> PyTree:
    """Multiply by a factor for each lane."""
    return jax.tree.map(lambda x: jax.lax.broadcast(factor, x.shape[:-1]) * x, tree)


def squared_norm(noise: LatentNoise) -> Array:
    return sum(sum_over(x * x, x.ndim - 1) for x in noise)  # pyright: ignore[reportReturnType]


def flow(model: LatentModel, ts: Array, hs: Array, x: Array, normals: Array) -> tuple[Array, Array]:
    """Return the end of one segment, and the state before each of its steps."""
    d = model.states
    own = jax.vmap(model.parameters, -1, -1)(x)
    step = jax.vmap(model.prepared.system.step, (None, None, -1, -1, -1), -1)

    def advance(y: Parts, inputs: tuple[Array, Array, Array]) -> tuple[Parts, Parts]:
        t, h, dW = inputs
        return step(t, h, y, Increment(dW), own), y

    dW = jnp.sqrt(hs)[:, None, None] * normals
    end, ys = jax.lax.scan(advance, blocks.split(x[:d]), (ts, hs, dW))
    return jnp.concatenate([blocks.join(end), x[d:]]), blocks.join(ys, 1)


def read(stretch: Stretch, x: Array) -> tuple[Array, Array, Array, Array]:
    """Return `h`, `H`, `b` and `B`."""
    model = stretch.model
    d = model.states

    def conditions(xs: Array) -> tuple[Array, Array]:
        misfit = model.prepared.model.boundary(xs[:, :d], model.parameters(xs[0]), False)
        misfit = jnp.where(stretch.is_first, misfit, xs[0, :d] - stretch.start)
        misfit = jnp.concatenate([misfit, -xs[0, d:]])
        return misfit, misfit

    B, misfit = jax.vmap(jax.jacrev(conditions, has_aux=True), -1, -1)(x[stretch.condition_points])
    by_node = jnp.zeros((len(x), len(B), *B.shape[2:]), B.dtype)
    by_node = by_node.at[stretch.condition_points].add(B.swapaxes(0, 1))
    return *read_instrument(stretch, x), misfit, by_node


def read_instrument(stretch: Stretch, x: Array) -> tuple[Array, Array]:
    """Return `h` and `H`. With a `log_density`, they are those of the pseudo-observations."""
    seen = stretch.seen[..., None]

    def observe(x: Array) -> tuple[Array, Array]:
        value = stretch.model.observe(x)
        return value, value

    if stretch.model.instrument.density is None:
        x = pseudo_observations.at_readings(stretch, x)
        H, observed = jax.vmap(jax.vmap(jax.jacfwd(observe, has_aux=True), -1, -1))(x)
    else:
        # As good as no bound on the pull, so that the curvature is raised no more than it must be.
        most_pull = float(jnp.finfo(x.dtype).eps) ** -0.375
        pseudo = stretch.pseudo or pseudo_observations.expand(stretch, x).factorised(most_pull)
        H = jnp.broadcast_to(pseudo.matrix, (*pseudo.matrix.shape[:-1], x.shape[-1]))
        observed = pseudo_observations.misses(pseudo, x)
    return jnp.where(seen, observed, 0), jnp.where(seen[..., None], H, 0)


def linearise_segments(stretch: Stretch, x: Array, normals: Array) -> tuple[Array, Array, Array]:
    """Return `F`, `Phi` and `Psi`."""

    def one(inputs: tuple[Array, ...]) -> tuple[Array, ...]:
        ts, hs, x, normals = inputs
        end, pull = jax.vjp(lambda *a: flow(stretch.model, ts, hs, *a)[0], x, normals)
        return end, *jax.vmap(pull)(blocks.identity(x))

    def one_forwards(inputs: tuple[Array, ...]) -> tuple[Array, ...]:
        ts, hs, x, normals = inputs
        size = len(x)
        both = jnp.concatenate([x, normals.reshape(-1, x.shape[1])])

        def end_from(both: Array) -> Array:
            return flow(stretch.model, ts, hs, both[:size], both[size:].reshape(normals.shape))[0]

        end, columns = blocks.push(end_from, both, blocks.identity(both))
        rows = blocks.transpose(columns)
        return end, rows[:, :size], rows[:, size:].reshape(size, *normals.shape)

    # In reverse, JAX drops an implicit step's own rule from a scan, and cannot go back over it
    # again.
    is_implicit = isinstance(getattr(stretch.model.prepared.system.advance, "stepper", None), Gauss)
    return map_rows(one_forwards if is_implicit else one, (stretch.ts, stretch.hs, x[:-1], normals))


def pushed(stretch: Stretch, Psi: Array, draw: LatentNoise, u: Unknowns) -> LatentNoise:
    """Return the draw with the push of those multipliers."""
    steps = draw.steps + blocks.total(Psi * u.lam[1:, :, None, None], 1)
    errors = draw.errors + stretch.sigma[..., None] * u.mu
    return LatentNoise(steps, errors, draw.priors + stretch.model.is_prior * u.nu)


def pushed_segments(
    stretch: Stretch, Psi: Array, x: Array, normals: Array
) -> tuple[Array, Array, Array]:
    """Return `F`, and its Jacobians in the state and in the costate that pushes the noise."""

    def one(inputs: tuple[Array, ...]) -> tuple[Array, ...]:
        ts, hs, Psi, x, normals = inputs
        Psi = jnp.broadcast_to(Psi, (len(x), *normals.shape))
        unit = blocks.identity(x)

        def along(*directions: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda *a: flow(stretch.model, ts, hs, *a)[0], (x, normals), directions)

        directions = jnp.concatenate([unit, 0 * unit]), jnp.concatenate([0 * Psi, Psi])
        end, columns = jax.vmap(along, 0, (None, 1))(*directions)
        return end, columns[:, : len(x)], columns[:, len(x) :]

    return map_rows(one, (stretch.ts, stretch.hs, Psi, x[:-1], normals))


def residuals(stretch: Stretch, values: Values, x: Array, noise: LatentNoise) -> Values:
    """Return by how much the first three equations fail."""
    errors = stretch.sigma[..., None] * noise.errors - stretch.values[..., None]
    misfit = values.misfit + stretch.model.is_prior * noise.priors
    return Values(values.ends - x[1:], values.observed + errors, misfit)


def correction(
    stretch: Stretch, slopes: Slopes, W: Array, reference: Slopes, misses: Values
) -> tuple[Unknowns, Determinant]:
    """Return the step in the states, and the multipliers. `W` is `F`'s Jacobian in the costate.

    A running sum `s` of the conditions, and a copy of `nu` at each node, keep the matrix banded.
    An initial value needs neither. Its `B` is its own inverse, so `nu = -B' lam` at the start.
    """
    _, D, lanes = misses.ends.shape
    p = misses.observed.shape[1]
    general = not stretch.model.initial_value
    sizes = {"x": D, "lam": D, "mu": p} | ({"s": D, "nu": D} if general else {})
    # Eliminating a shared matrix once, and not in each lane, is several times faster.
    sides = lanes if all(x.shape[-1] == 1 for x in (*slopes, W, *reference)) else 1
    rows = named_rows(sizes, lanes // sides, W.dtype, sides)
    one = np.eye(D, dtype=W.dtype)[..., None]
    variances = jnp.where(stretch.seen, stretch.sigma**2, 1)[:, :, None, None]
    variances = variances * np.eye(p, dtype=W.dtype)[None, ..., None]
    here = (slopes.H, variances, slopes.B, misses.observed)
    Phi_t, H_t, B_t = (x.swapaxes(1, 2) for x in reference)
    rho = stretch.model.is_prior[..., None]

    def joining(stage: tuple) -> Array:
        Phi, W, gap, (Phi_t, H_t, B_t), (H, variance, B, miss) = stage
        carried = [({"s": -one}, {"s": one, "x": -B}, None), ({"nu": -one}, {"nu": one}, None)]
        return rows(
            ({"x": Phi}, {"x": -one, "lam": W}, gap),
            ({"lam": -one, "mu": H_t, "nu": B_t}, {"lam": Phi_t}, None),
            ({}, {"x": H, "mu": variance}, miss),
            *carried * general,
        )

    H, variance, B, miss = (x[0] for x in here)
    first = [({"x": H, "mu": variance}, miss)]
    last = [({"lam": -one, "mu": H_t[-1], "nu": B_t[-1]}, None)]
    if general:
        first += [({"lam": one}, None), ({"s": one, "x": -B}, None)]
        last += [({"s": one, "nu": rho * one}, misses.misfit)]
    else:
        first += [({"x": B, "lam": -rho * B_t[0]}, misses.misfit)]
    stages = (slopes.Phi, W, misses.ends, (Phi_t, H_t[:-1], B_t[:-1]), [x[1:] for x in here])
    options = (stretch.model.by_node, sides)
    u, determinant = solve_staircase(rows(*first), joining, stages, rows(*last), *options)
    x, lam, mu, *rest = jnp.split(u, np.cumsum(list(sizes.values()))[:-1], axis=1)
    nu = rest[1][-1] if general else -blocks.matvec(B_t[0], lam[0])
    return Unknowns(x, lam, mu, nu), determinant


def shooting_determinant(stretch: Stretch, slopes: Slopes) -> Determinant:
    """Return the determinant of the problem itself, with given noise and without the readings."""
    if stretch.model.initial_value:
        return Determinant.one(slopes.B[0, 0, 0])
    return differentiable(_shooting_determinant)(stretch.model, slopes)


def _shooting_determinant(model: LatentModel, slopes: Slopes) -> Determinant:
    return solve_shooting(slopes.Phi, slopes.B, by_node=model.by_node)[1]
